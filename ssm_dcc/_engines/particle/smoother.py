"""A particle smoother with an adaptive lag (after Alenlöv and Olsson 2019).

A row's state is the weighted mean over the ancestors of the present particles. That needs no
transition density. Resampling leaves ever fewer ancestors, so a row's estimate is fixed once they
are few: by then the later data have little more to say about it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ssm_dcc._types import Array

FEWEST_ANCESTORS = 0.01
"""The least effective number of ancestors of an open row, as a share of the particles."""
MOST_NUMBERS = 2**23
"""The most numbers that the rows whose estimates are still open may hold."""


@dataclass(frozen=True)
class Generation:
    """A filter's particles after one row, once it has resampled them if need be."""

    row: int
    particles: Array
    """(particle, ...), shaped as the model shapes them."""
    log_weights: Array
    """(particle,): the logarithms of the weights."""
    ancestors: Array
    """(particle,): each one's parent in the generation before."""


Recorder = Callable[[Generation], None]


class Smoother:
    """Estimates the mean of `features(x)` at each row of one series, given all the data."""

    def __init__(self, rows: range, features: Callable[[Array], Array]) -> None:
        self.rows = rows
        self._features = features
        self._means: dict[int, Array] = {}
        self._open: list[Generation] = []
        self._next_sweep = 0

    def add(self, generation: Generation) -> None:
        if generation.row == self.rows[0]:
            self._open = []
            self._next_sweep = 0
        self._open.append(
            replace(generation, particles=self._features(generation.particles).copy())
        )
        if generation.row >= self._next_sweep or generation.row == self.rows[-1]:
            weights = np.exp(generation.log_weights - generation.log_weights.max())
            self._sweep(weights / weights.sum())
            # So that the sweeps cost a few passes for each row.
            self._next_sweep = generation.row + len(self._open) // 4

    def means(self) -> Array:
        """(row, feature): the smoothed means."""
        return np.array([self._means[row] for row in self.rows])

    def _sweep(self, weights: Array) -> None:
        """Updates the open rows' means, and closes the rows that have few ancestors left."""
        n_open = 0
        for generation in reversed(self._open):
            has_weight = weights > 0  # A particle with none may have overflowed.
            self._means[generation.row] = weights[has_weight] @ generation.particles[has_weight]
            n_open += int(1 / (weights @ weights) >= FEWEST_ANCESTORS * len(weights))
            weights = np.bincount(generation.ancestors, weights, len(weights))
        n_open = min(n_open, MOST_NUMBERS // self._open[0].particles.size)
        self._open = self._open[-max(n_open, 1) :]
