"""Parameters at whose values the likelihood jumps, such as the time of a break.

A gradient does not see a jump, so such a parameter is searched on a grid, and sampled by
Metropolis-Hastings.
"""

from dataclasses import replace

import numpy as np

from ssm_dcc._fitting.target import Target, Weights
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._types import Array

LIKELIHOOD = Weights(0.0, 0.0)
BASE_DRAWS = 16
REACH = 2.5
"""In the prior's standard deviations."""
INTERVALS, FINE_INTERVALS, FOLLOWED, MOST_HALVINGS = 8, 256, 3, 30
LEAST_JUMP, ROUNDING = 1e-3, 1e-7
MOST_ENTRIES = 10
"""Of a longer array, only the first and the last entry are tried, and stand for all."""
GRID, FINER_GRID, REFINEMENTS = 192, 33, 2


def with_thresholds(target: Target) -> Target:
    if not target.has_gradient:
        return target
    prior = target.prior
    candidates = prior.sample(BASE_DRAWS, stream(0))
    base = candidates[target.weighted(candidates, LIKELIHOOD).argmax()]
    is_threshold, stands_for = np.zeros(prior.size, bool), dict[int, Array]()
    for name in prior.names:
        own = np.flatnonzero((prior.owners == name) & ~prior.is_angle)
        if len(own) > MOST_ENTRIES:
            stands_for |= {own[0]: own, own[-1]: own}
        else:
            stands_for |= {k: np.array([k]) for k in own}
    for k in _jumping(target, base, np.array(list(stands_for), int)):
        is_threshold[stands_for[k]] = True
    return replace(target, thresholds=tuple(np.flatnonzero(is_threshold).tolist()))


def _jumping(target: Target, base: Array, coordinates: Array) -> Array:
    """Those along which the likelihood's rise differs from the integral of its slope.

    When an interval is halved, the error of the trapezoid rule vanishes, but a jump stays.
    """
    prior = target.prior

    def along(owners: Array, positions: Array) -> Array:
        """(point, 3): the position, the height and the slope."""
        free, points = np.tile(base, (len(owners), 1)), np.arange(len(owners))
        free[points, owners] = positions
        _, heights, gradients = target.slopes(free, None, LIKELIHOOD)
        return np.column_stack([positions, heights, gradients[points, owners]])

    def along_range(owners: Array, n_intervals: int) -> Array:
        """(coordinate, knot, 3)."""
        offsets = np.outer(prior.widths[owners], np.linspace(-REACH, REACH, n_intervals + 1))
        positions = prior.centre[owners, None] + offsets
        return along(owners.repeat(n_intervals + 1), positions.ravel()).reshape(len(owners), -1, 3)

    if not len(coordinates):
        return coordinates
    lines = list(along_range(coordinates, INTERVALS))
    for position, knots in enumerate(lines):
        # Under a vague prior, all the knots may have missed the data.
        if np.isfinite(knots[0, 1]) and (knots[:, 1] == knots[0, 1]).all():
            lines[position] = along_range(coordinates[[position]], FINE_INTERVALS)[0]
    owners = coordinates.repeat([len(knots) - 1 for knots in lines])
    left, right = (
        np.vstack([knots[:-1] for knots in lines]),
        np.vstack([knots[1:] for knots in lines]),
    )
    for _ in range(MOST_HALVINGS):
        kept = _worst_intervals(owners, left, right)
        owners, left, right = owners[kept], left[kept], right[kept]
        if not len(owners):
            break
        middle = along(owners, (left[:, 0] + right[:, 0]) / 2)
        owners, left, right = (
            np.tile(owners, 2),
            np.vstack([left, middle]),
            np.vstack([middle, right]),
        )
    return np.unique(owners)


def _worst_intervals(owners: Array, left: Array, right: Array) -> Array:
    """For each coordinate, the few whose rise the slopes explain least, if they leave any."""
    with np.errstate(all="ignore"):
        integrals = (right[:, 0] - left[:, 0]) * (left[:, 2] + right[:, 2]) / 2
        errors = np.abs(right[:, 1] - left[:, 1] - integrals)
        excess = errors / (LEAST_JUMP + ROUNDING * np.abs(left[:, 1]))
    order = np.lexsort([-np.where(np.isfinite(excess), excess, 0.0), owners])
    rank = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return order[(rank < FOLLOWED) & (excess[order] > 1) & np.isfinite(excess[order])]


def scan(target: Target, weights: Weights, free: Array, rng: np.random.Generator) -> Array:
    """The point with each threshold in turn at its best value, among draws from its prior."""
    drawn = target.prior.sample(GRID, rng)
    for k in target.thresholds:
        grid = drawn[:, k]
        for _ in range(1 + REFINEMENTS):
            grid = np.unique(np.r_[grid, free[k]])
            tried = np.tile(free, (len(grid), 1))
            tried[:, k] = grid
            best = int(target.weighted(tried, weights).argmax())
            free = tried[best]
            grid = np.linspace(
                grid[max(best - 2, 0)], grid[min(best + 2, len(grid) - 1)], FINER_GRID
            )
    return free
