"""Counts whose Poisson rate switches between K hidden states, with a stationary start.

`rates` has K entries. Row i of `transitions` holds the probabilities of moving from state i.
"""

from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import stats


class PoissonHMM(StateSpaceModel):
    def __init__(self, rates: Any, transitions: Any = ((1.0,),)) -> None:
        self.rates = np.asarray(rates)
        self.transitions = np.asarray(transitions)

    def PX0(self) -> dists.ProbDist:
        k = len(self.rates)
        stationary = np.linalg.solve(np.eye(k) - self.transitions.T + 1, np.ones(k))
        return dists.Categorical(p=np.maximum(stationary, 0))

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Categorical(p=self.transitions[xp])

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Poisson(rate=self.rates[x])


def prior_for(n_states: int, typical_count: float = 100.0) -> dict[str, Any]:
    rates = {"rates": [stats.expon(scale=typical_count)] * n_states}
    if n_states == 1:
        return rates
    return rates | {"transitions": [stats.dirichlet(np.ones(n_states))] * n_states}


prior = prior_for(2)
