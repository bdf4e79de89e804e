"""The profile of a likelihood that a particle filter only estimates.

No one surface can follow a curved ridge. So each position gets filters and a surface of its own,
around a guess from the positions before it.
"""

from typing import Any

import numpy as np
from scipy import optimize

from ssm_dcc._fitting import surface
from ssm_dcc._fitting.profile import Profile
from ssm_dcc._fitting.surface import RADIUS, NoisyValues
from ssm_dcc._fitting.target import Target
from ssm_dcc._runtime.streams import stream
from ssm_dcc._types import Array

POSITIONS = 8
"""About so many give both ends of an interval."""
MOST_MOVES = 5
FEWEST_FILTERS = 8
NEAR = 1.5
"""A top within so many standard errors of the filters' centre needs no further ones."""


def filters_per_position(n_others: int) -> int:
    return FEWEST_FILTERS + 2 * n_others * (n_others + 3)


class FilteredProfile(Profile):
    """For a scalar that is one coordinate."""

    finest = 0.06

    def __init__(self, filters: Target, variance: float, *arguments: Any) -> None:
        """`variance` is that of one of the `filters`. The `arguments` are a `Profile`'s."""
        super().__init__(*arguments)
        self._filters, self._variance = filters, variance
        self._rng = stream(self._scalar)
        self._is_other = filters.is_free & (self._direction == 0)
        k = np.abs(self._direction).argmax()
        given = self._covariance - np.outer(*[self._covariance[k]] * 2) / self._covariance[k, k]
        sizes, vectors = np.linalg.eigh(given[self._is_other][:, self._is_other])
        self._axes = np.zeros((len(self._top), len(sizes)))
        self._axes[self._is_other] = vectors * np.sqrt(np.maximum(sizes, 1e-24))

    def _filter(self, points: Array) -> Array:
        keys = self._rng.integers(2**63, size=len(points))
        return self._filters.log_density(points, keys=keys)

    def fall(self, position: float) -> float:
        if position not in self.falls:
            nearest = min(self.points, key=lambda at: abs(at - position))
            # The ridge goes straight on, or else it has levelled off, as at the end of a range.
            guesses = np.array([self._start(position), self.points[nearest]])
            guesses = np.where(self._is_other, guesses, self._top + position * self._direction)
            self.points[position], height = self._top_near(guesses[self._filter(guesses).argmax()])
            self.falls[position] = float(self._highest - height)
        return self.falls[position]

    def _top_near(self, centre: Array) -> tuple[Array, float]:
        axes = self._axes
        d = axes.shape[1]
        for _ in range(MOST_MOVES):
            half = self._rng.normal(size=(filters_per_position(d) // 2, d))
            points = centre + np.vstack([half, -half]) @ axes.T
            values = self._filter(points)
            if (is_finite := np.isfinite(values)).sum() < len(values) / 2 or not d:
                return centre, float(np.mean(values))
            sample = NoisyValues.weighed(points[is_finite], values[is_finite], self._variance)
            fitted = surface.replacement(sample, centre, axes)
            found = optimize.minimize(
                lambda v, at=centre, fitted=fitted: -fitted((at + axes @ v)[None])[0],
                np.zeros(d), bounds=[(-RADIUS, RADIUS)] * d, tol=1e-4 / (1 + abs(values.max())),
            )  # fmt: skip
            centre = centre + axes @ found.x
            if np.abs(found.x).max() < NEAR:
                break
        return centre, -found.fun
