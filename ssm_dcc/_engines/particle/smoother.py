"""A particle smoother with an adaptive lag (after Alenlöv and Olsson 2019).

A row's state is the weighted mean over the ancestors of the present particles. That needs no
transition density. Resampling leaves ever fewer ancestors, so a row's estimate is fixed once they
are few: by then the later data have little more to say about it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ssm_dcc._numerics.resampling import RESAMPLE_BELOW, systematic_sample
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._types import Array

FEWEST_ANCESTORS = 0.01
"""Their effective number, as a share of the particles."""
MOST_NUMBERS = 2**23
"""In the rows that are still open."""

Propagate = Callable[[int, Array | None], tuple[Array, Array]]
"""(row, xp) -> x, and each particle's log density of the observation."""


@dataclass(frozen=True)
class _Generation:
    row: int
    features: Array
    """(particle, column)."""
    parents: Array | None
    """Each particle's, in the generation before. None if there was no resampling."""


def smooth_series(
    propagate: Propagate, features: Callable[[Array], Array], rows: range, rng: np.random.Generator
) -> Array:
    """(row, column): the mean of `features(x)` given all the data."""
    means: dict[int, Array] = {}
    window: list[_Generation] = []
    x = None
    parents = None
    log_weights = np.zeros(1)
    next_sweep = 0
    for row in rows:
        stop_if_cancelled()
        x, densities = propagate(row, x)
        updated = log_weights + densities
        # As in the filters, an observation whose density is zero or infinite is passed over.
        is_usable = np.isfinite(updated.max())
        log_weights = updated - updated.max() if is_usable else log_weights + np.zeros(len(x))
        weights = np.exp(log_weights)
        weights /= weights.sum()
        window.append(_Generation(row, features(x), parents))
        if row >= next_sweep or row == rows[-1]:
            window = _sweep(window, weights, means)
            next_sweep = row + len(window) // 4  # So that sweeps cost a few passes a row.
        parents = None
        if 1 / (weights @ weights) < RESAMPLE_BELOW * len(x):
            parents = systematic_sample(log_weights, rng.random(), len(x)).astype(np.int64)
            x, log_weights = x[parents], np.zeros(len(x))
    return np.array([means[row] for row in rows])


def _sweep(window: list[_Generation], weights: Array, means: dict[int, Array]) -> list[_Generation]:
    """Updates the open rows' means, and returns those that stay open."""
    n = len(weights)
    n_open = 0
    for generation in reversed(window):
        held = weights > 0  # A particle with no weight may have overflowed.
        means[generation.row] = weights[held] @ generation.features[held]
        n_open += int(1 / (weights @ weights) >= FEWEST_ANCESTORS * n)
        if generation.parents is not None:
            weights = np.bincount(generation.parents, weights, n)
    n_open = min(max(n_open, 1), max(MOST_NUMBERS // window[0].features.size, 1))
    return window[-n_open:]
