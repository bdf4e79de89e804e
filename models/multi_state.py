"""A disease that moves between grades in continuous time, seen at irregular visits, as in msm.

The data hold the grades 1, 2 and 3, and 4 for death. `times` holds the visits' times, in years.
"""

from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import linalg, stats

SOURCES, TARGETS = [0, 0, 1, 1, 1, 2, 2], [1, 3, 0, 2, 3, 1, 3]
"""The allowed moves, between states that count from 0."""


class MultiState(StateSpaceModel):
    default_params = {"rates": np.array([0.2, 0.03, 0.2, 0.3, 0.08, 0.15, 0.3])}

    def PX0(self) -> dists.ProbDist:
        return dists.Categorical(p=np.array([1.0, 0.0, 0.0, 0.0]))

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        generator = np.zeros((4, 4))
        generator[SOURCES, TARGETS] = self.rates
        generator -= np.diag(generator.sum(axis=1))
        chances = linalg.expm(generator * (self.times[t] - self.times[t - 1]))
        return dists.Categorical(p=np.maximum(chances, 0)[xp])  # Rounding may leave -1e-17.

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Dirac(x + 1)  # For grades that may be misread, return a Categorical.


prior = {"rates": [stats.expon()] * len(SOURCES)}
