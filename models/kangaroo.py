"""Red kangaroos, counted twice in each survey: a random walk in the log population.

The model of Knape and de Valpine (2012), as Lindholm et al. (2019) check it. `times` holds the
time of each survey, in years.
"""

from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel

from ssm_dcc.distributions import NegBinomial


class Kangaroo(StateSpaceModel):
    default_params = {"initial_mean": 0.0, "initial_sd": 5.0}

    def PX0(self) -> dists.ProbDist:
        return dists.Normal(loc=self.initial_mean, scale=self.initial_sd)

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        years = self.times[t] - self.times[t - 1]
        return dists.Normal(loc=xp, scale=self.sigma * np.sqrt(years))

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        count = NegBinomial(mean=np.exp(x), dispersion=self.tau)
        return dists.IndepProd(count, count)


prior = {"sigma": dists.Uniform(0, 10), "tau": dists.Uniform(0, 10)}
