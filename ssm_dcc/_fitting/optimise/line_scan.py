"""Looks for a higher peak along each coordinate's whole range, as a frequency has many.

A local ascent stays on the peak where it starts. So each line through the best mode is evaluated
at draws from the prior, and their number doubles for as long as that shows more peaks.
"""

import numpy as np

from ssm_dcc._fitting.target import PriorWeights, Target
from ssm_dcc._fitting.thresholds import MOST_ENTRIES
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._types import Array

FEWEST_POINTS = 16
MOST_POINTS = 2**14
MOST_COST = 2e9
"""Nanoseconds of likelihoods for one line."""
LEAST_PROMINENCE = 1e-3
"""A smaller rise between neighbours may be rounding."""
SMOOTH_PEAKS = 2
"""A line with no more has been resolved, however few its points."""


def higher_point(target: Target, weights: PriorWeights, mode: Array, least: float) -> Array | None:
    """A point above `least` that differs from `mode` in one coordinate, if the scans meet one."""
    prior = target.prior
    names, counts = np.unique(prior.owners, return_counts=True)
    is_scanned = np.isin(prior.owners, names[counts <= MOST_ENTRIES])
    is_scanned[list(target.held)] = False
    positions = {k: np.empty(0) for k in np.flatnonzero(is_scanned)}
    values = dict(positions)
    n_peaks = dict.fromkeys(positions, SMOOTH_PEAKS)
    best = None
    n_new = FEWEST_POINTS
    rng = stream(0)
    while n_peaks:
        drawn = prior.sample(n_new, rng)
        for k in list(n_peaks):
            points = np.tile(mode, (n_new, 1))
            points[:, k] = drawn[:, k]
            found = target.log_density(points, weights)
            if found.max() > least:
                best = points[found.argmax()]
                least = found.max()
            positions[k] = np.r_[positions[k], drawn[:, k]]
            values[k] = np.r_[values[k], found]
            n_new_peaks = _count_peaks(values[k][np.argsort(positions[k])]) - n_peaks[k]
            n_peaks[k] += n_new_peaks
            n_points = len(positions[k])
            is_affordable = n_points < MOST_POINTS and n_points * target.engine.cost < MOST_COST
            if n_new_peaks <= 0 or not is_affordable:
                del n_peaks[k]
        n_new = max(len(line) for line in positions.values())
    return best


def _count_peaks(values: Array) -> int:
    rises = np.diff(values[np.isfinite(values)])
    directions = np.sign(rises[np.abs(rises) > LEAST_PROMINENCE])
    return int((np.diff(np.r_[1, directions, -1]) < 0).sum())
