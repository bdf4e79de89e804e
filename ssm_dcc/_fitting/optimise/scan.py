"""Looks along each coordinate's whole range for what a local ascent cannot see.

That is a jump, as at the time of a break, or a higher peak, as a frequency has many. Each line is
evaluated at draws from the prior, and their number doubles for as long as that shows more peaks.
"""

from collections.abc import Iterable

import numpy as np

from ssm_dcc._fitting.coordinates import may_be_periodic
from ssm_dcc._fitting.target import Target
from ssm_dcc._runtime.streams import stream
from ssm_dcc._types import Array

FEWEST_POINTS = 15
DENSE_POINTS = 207
"""For a threshold, or a wave, whose many peaks a few points may all miss."""
MOST_LINE_POINTS = 2**14
MOST_COST = 2e9
"""Nanoseconds of likelihoods for one line."""
LEAST_PEAK = 1e-3
"""A smaller rise between neighbours is no peak."""
SMOOTH_PEAKS = 2
"""A line with no more has been resolved, however few its points."""


def scan(target: Target, unconstrained: Array, coordinates: Iterable[int], seed: int = 0) -> Array:
    """The point with each of these coordinates in turn at its best value."""
    best = unconstrained.copy()
    for k in coordinates:
        best[k] = _best_value(target, best, k, stream(seed))
    return best


def _best_value(target: Target, point: Array, k: int, rng: np.random.Generator) -> float:
    def along(positions: Array) -> Array:
        points = np.tile(point, (len(positions), 1))
        points[:, k] = positions
        return target.log_density(points)

    is_threshold = k in target.thresholds
    is_dense = is_threshold or may_be_periodic(target)
    count = DENSE_POINTS if is_dense else FEWEST_POINTS
    positions = np.r_[point[k], target.prior.sample(count, rng)[:, k]]
    values = along(positions)
    n_peaks = SMOOTH_PEAKS
    # Elsewhere, ever more peaks are only the roughness of an approximation.
    most = MOST_LINE_POINTS if is_dense else DENSE_POINTS
    while len(positions) < min(most, MOST_COST / target.engine.cost):
        before, n_peaks = n_peaks, _count_peaks(values[np.argsort(positions)])
        if n_peaks <= before or target.engine.has_noisy_likelihood:
            break
        more = target.prior.sample(len(positions), rng)[:, k]
        positions, values = np.r_[positions, more], np.r_[values, along(more)]
    for _ in range(2 * is_threshold):  # No gradient will finish the climb, so finer grids do.
        ordered = np.unique(positions)
        place = ordered.searchsorted(positions[values.argmax()])
        finer = np.linspace(ordered[max(place - 2, 0)], ordered[: place + 3][-1], 32)
        positions, values = np.r_[positions, finer], np.r_[values, along(finer)]
    return float(positions[values.argmax()])


def _count_peaks(values: Array) -> int:
    rises = np.diff(values[np.isfinite(values)])
    directions = np.sign(rises[np.abs(rises) > LEAST_PEAK])
    return int((np.diff(np.r_[1, directions, -1]) < 0).sum())
