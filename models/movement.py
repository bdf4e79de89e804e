"""Step lengths and turning angles of animals that switch between K behaviours, as in moveHMM.

The odds of each switch are log-linear in `dist_water`, the distance to water in metres.
"""

from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import stats

from ssm_dcc.distributions import VonMises, ZeroInflated


class Movement(StateSpaceModel):
    default_params = {
        "first": np.array([0.5, 0.5]),
        "intercepts": np.array([-2.0, -1.0]),  # For the switches, row by row.
        "slopes": np.array([-0.4, 0.6]),  # For each kilometre.
        "mean": np.array([0.35, 3.3]),
        "sd": np.array([0.35, 3.0]),
        "zero": np.array([0.02, 0.002]),
        "direction": np.array([3.0, 0.0]),
        "concentration": np.array([0.6, 1.5]),
    }

    def PX0(self) -> dists.ProbDist:
        return dists.Categorical(p=self.first)

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        odds = np.eye(len(self.first))
        switches = ~np.eye(len(self.first), dtype=bool)
        odds[switches] = np.exp(self.intercepts + self.slopes * self.dist_water[t] / 1000)
        return dists.Categorical(p=(odds / odds.sum(axis=1, keepdims=True))[xp])

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        length = dists.Gamma(a=(self.mean[x] / self.sd[x]) ** 2, b=self.mean[x] / self.sd[x] ** 2)
        turn = VonMises(self.direction[x], self.concentration[x])
        return dists.IndepProd(ZeroInflated(length, self.zero[x]), turn)


def prior_for(n_states: int) -> dict[str, Any]:
    """For steps of about 1, as in kilometres a day."""
    n_switches = n_states * (n_states - 1)
    return {
        "first": stats.dirichlet(np.ones(n_states)),
        "intercepts": [stats.norm(0, 3)] * n_switches,
        "slopes": [stats.norm(0, 3)] * n_switches,
        "mean": [stats.lognorm(1.5)] * n_states,
        "sd": [stats.lognorm(1.5)] * n_states,
        "zero": [stats.beta(1, 50)] * n_states,
        "direction": [stats.uniform(-np.pi, 2 * np.pi)] * n_states,
        "concentration": [stats.expon()] * n_states,
    }


prior = prior_for(2)
