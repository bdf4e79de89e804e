"""Returns whose log variance is a stationary AR(1) process around `mu`."""

from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel


class StochasticVolatility(StateSpaceModel):
    default_params = {"mu": -1.0, "rho": 0.95, "sigma": 0.3}

    def PX0(self) -> dists.ProbDist:
        return dists.Normal(loc=self.mu, scale=self.sigma / np.sqrt(1 - self.rho**2))

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Normal(loc=self.mu + self.rho * (xp - self.mu), scale=self.sigma)

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Normal(loc=0.0, scale=np.exp(x / 2))


prior = {"mu": dists.Normal(scale=10), "rho": dists.Beta(9, 1), "sigma": dists.Gamma(1, 1)}
