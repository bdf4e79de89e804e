"""An autoregression whose intercept and slope switch between two regimes (Hamilton 1989).

The first observation has nothing before it, so run it with `condition_on=1`.
"""

from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import stats

import ssm_dcc


class SwitchingAR(StateSpaceModel):
    default_params = {
        "stay": np.array([0.9, 0.95]),
        "intercept": np.array([2.0, 0.0]),
        "slope": np.array([0.3, 0.8]),
        "sigma": 0.5,
    }
    y = ssm_dcc.Past()

    def PX0(self) -> dists.ProbDist:
        leave = 1 - self.stay
        return dists.Categorical(p=leave[::-1] / leave.sum())  # The stationary law.

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        a, b = self.stay
        return dists.Categorical(p=np.array([[a, 1 - a], [1 - b, b]])[xp])

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        if t == 0:
            return dists.Normal(scale=3.0)
        mean = self.intercept[x] + self.slope[x] * self.y[t - 1]
        return dists.Normal(loc=mean, scale=self.sigma)


prior = {  # For data whose values are about 1 in size.
    "stay": [stats.uniform()] * 2,
    "intercept": [stats.norm(0, 3)] * 2,
    "slope": [stats.norm(0.5, 0.5)] * 2,
    "sigma": stats.lognorm(1.5),
}
