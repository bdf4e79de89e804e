"""Red kangaroos with exponential growth at the rate `r` a year (Knape and de Valpine 2012)."""

from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel

from ssm_dcc.distributions import NegBinomial


class ExponentialKangaroo(StateSpaceModel):
    def PX0(self) -> dists.ProbDist:
        return dists.Normal(loc=0.0, scale=5.0)

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        years = self.times[t] - self.times[t - 1]
        return dists.Normal(loc=xp + self.r * years, scale=self.sigma * np.sqrt(years))

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.IID(NegBinomial(mean=np.exp(x), dispersion=self.tau), 2)


prior = {"r": dists.Uniform(-10, 10), "sigma": dists.Uniform(0, 10), "tau": dists.Uniform(0, 10)}
