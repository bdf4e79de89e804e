"""Red kangaroos with logistic growth: d log X = (r - b X) dt + sigma dW.

From Knape and de Valpine (2012). The state is log X.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel

from ssm_dcc.distributions import EulerSteps, NegBinomial


class LogisticKangaroo(StateSpaceModel):
    def PX0(self) -> dists.ProbDist:
        return dists.Normal(loc=0.0, scale=5.0)

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return EulerSteps(self.grow, xp, duration=self.times[t] - self.times[t - 1], max_step=0.01)

    def grow(self, x: Any, dt: float, draw: Callable[..., Any]) -> Any:
        drift = self.r - self.b * np.exp(x)
        return draw(dists.Normal(loc=x + drift * dt, scale=self.sigma * np.sqrt(dt)))

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.IID(NegBinomial(mean=np.exp(x), dispersion=self.tau), 2)


prior = {
    "r": dists.Uniform(-10, 10),
    "b": dists.Uniform(0, 10),
    "sigma": dists.Uniform(0, 10),
    "tau": dists.Uniform(0, 10),
}
