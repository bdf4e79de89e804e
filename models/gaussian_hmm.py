"""Gaussian observations whose mean and spread switch between K hidden states."""

from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import stats


class GaussianHMM(StateSpaceModel):
    default_params = {
        "means": np.array([-1.0, 2.0]),
        "scales": np.array([0.5, 1.0]),
        "transitions": np.array([[0.9, 0.1], [0.2, 0.8]]),
    }

    def PX0(self) -> dists.ProbDist:
        return dists.DiscreteUniform(lo=0, hi=len(self.means))

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Categorical(p=self.transitions[xp])

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Normal(loc=self.means[x], scale=self.scales[x])


N_STATES = 2
prior = {  # For data whose values are about 1 in size.
    "means": dists.IID(dists.Normal(loc=0, scale=10), N_STATES),
    "scales": dists.IID(dists.LogNormal(mu=0, sigma=1.5), N_STATES),
    "transitions": [stats.dirichlet(np.ones(N_STATES))] * N_STATES,
}
