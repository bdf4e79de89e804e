"""A stationary AR(1) process, observed with Gaussian noise."""

from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel


class AR1PlusNoise(StateSpaceModel):
    default_params = {"rho": 0.8, "sigma_x": 1.0, "sigma_y": 0.5}

    def PX0(self) -> dists.ProbDist:
        return dists.Normal(scale=self.sigma_x / np.sqrt(1 - self.rho**2))

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Normal(loc=self.rho * xp, scale=self.sigma_x)

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Normal(loc=x, scale=self.sigma_y)


prior = {
    "rho": dists.Uniform(-0.95, 0.98),
    "sigma_x": dists.Uniform(0.04, 2.6),
    "sigma_y": dists.Uniform(0.04, 2),
}
