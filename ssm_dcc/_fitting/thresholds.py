"""Parameters at whose values the likelihood jumps, such as the time of a break.

A gradient does not see a jump, so such a parameter is searched on a grid, and sampled by
Metropolis-Hastings.
"""

from dataclasses import replace

import numpy as np

from ssm_dcc._fitting.target import PriorWeights, Target
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._types import Array

LIKELIHOOD = PriorWeights(0.0, 0.0)
BASE_DRAWS = 16
REACH = 2.5
"""How far a line reaches to either side, in the prior's standard deviations."""
INTERVALS = 8
FINE_INTERVALS = 256
FOLLOWED = 3
MOST_HALVINGS = 30
LEAST_JUMP = 1e-3
ROUNDING = 1e-7
MOST_ENTRIES = 10
"""The entries of a longer array are moved together, and a jump makes thresholds of them all."""
GRID = 192
FINER_GRID = 33
REFINEMENTS = 2


def with_thresholds(target: Target) -> Target:
    if not target.has_gradient:
        return target
    prior = target.prior
    candidates = prior.sample(BASE_DRAWS, stream(0))
    base = candidates[target.log_density(candidates, LIKELIHOOD).argmax()]
    groups = []
    for name in prior.names:
        coordinates = np.flatnonzero((prior.owners == name) & ~prior.is_angle)
        if len(coordinates) > MOST_ENTRIES:
            groups.append(coordinates)
        else:
            groups += list(coordinates[:, None])
    is_moved = np.zeros((len(groups), prior.size), bool)
    for line, coordinates in enumerate(groups):
        is_moved[line, coordinates] = True
    is_threshold = is_moved[_jumping(target, base, is_moved)].any(axis=0)
    return replace(target, thresholds=tuple(np.flatnonzero(is_threshold).tolist()))


def _jumping(target: Target, base: Array, is_moved: Array) -> Array:
    """The lines through `base` where the likelihood's rise is not its derivative's integral.

    `is_moved` is (line, coordinate). When an interval is halved, the error of the trapezoid rule
    vanishes, but a jump stays.
    """
    prior = target.prior
    origins = np.where(is_moved, prior.centre, base)
    directions = is_moved * prior.widths

    def along(owners: Array, positions: Array) -> Array:
        """(point, 3): the position on its line, the log-likelihood and its derivative."""
        points = origins[owners] + positions[:, None] * directions[owners]
        _, values, gradients = target.value_and_gradient(points, None, LIKELIHOOD)
        derivatives = (np.where(is_moved[owners], gradients, 0.0) * directions[owners]).sum(axis=1)
        return np.column_stack([positions, values, derivatives])

    def along_range(owners: Array, n_intervals: int) -> Array:
        """(line, knot, 3)."""
        positions = np.tile(np.linspace(-REACH, REACH, n_intervals + 1), len(owners))
        return along(owners.repeat(n_intervals + 1), positions).reshape(len(owners), -1, 3)

    numbers = np.arange(len(is_moved))
    if not len(numbers):
        return numbers
    lines = list(along_range(numbers, INTERVALS))
    for line, knots in enumerate(lines):
        # Under a vague prior, all the knots may have missed the data.
        is_flat = np.isfinite(knots[0, 1]) and (knots[:, 1] == knots[0, 1]).all()
        # The curvature of many entries would hide the jump of one in a long interval.
        if is_flat or is_moved[line].sum() > 1:
            lines[line] = along_range(numbers[[line]], FINE_INTERVALS)[0]
    owners = numbers.repeat([len(knots) - 1 for knots in lines])
    left = np.vstack([knots[:-1] for knots in lines])
    right = np.vstack([knots[1:] for knots in lines])
    # Where the likelihood is hopeless, rounding makes steps of its own, as in 1 - expit(35).
    floors = np.array([_median_likelihood(knots) for knots in lines])
    for _ in range(MOST_HALVINGS):
        is_high = np.flatnonzero(np.maximum(left[:, 1], right[:, 1]) >= floors[owners])
        kept = is_high[_worst_intervals(owners[is_high], left[is_high], right[is_high])]
        owners = owners[kept]
        left = left[kept]
        right = right[kept]
        if not len(owners):
            break
        middle = along(owners, (left[:, 0] + right[:, 0]) / 2)
        owners = np.tile(owners, 2)
        left = np.vstack([left, middle])
        right = np.vstack([middle, right])
    return np.unique(owners)


def _median_likelihood(knots: Array) -> float:
    finite = knots[np.isfinite(knots[:, 1]), 1]
    return float(np.median(finite)) if len(finite) else np.inf


def _worst_intervals(owners: Array, left: Array, right: Array) -> Array:
    """For each line, the few intervals whose rise the derivatives explain least, if any."""
    with np.errstate(all="ignore"):
        integrals = (right[:, 0] - left[:, 0]) * (left[:, 2] + right[:, 2]) / 2
        errors = np.abs(right[:, 1] - left[:, 1] - integrals)
        excess = errors / (LEAST_JUMP + ROUNDING * np.abs(left[:, 1]))
    order = np.lexsort([-np.where(np.isfinite(excess), excess, 0.0), owners])
    rank = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return order[(rank < FOLLOWED) & (excess[order] > 1) & np.isfinite(excess[order])]


def scan(
    target: Target, weights: PriorWeights, unconstrained: Array, rng: np.random.Generator
) -> Array:
    """The point with each threshold in turn at its best value, among draws from its prior."""
    drawn = target.prior.sample(GRID, rng)
    for k in target.thresholds:
        grid = drawn[:, k]
        for _ in range(1 + REFINEMENTS):
            grid = np.unique(np.r_[grid, unconstrained[k]])
            tried = np.tile(unconstrained, (len(grid), 1))
            tried[:, k] = grid
            best = int(target.log_density(tried, weights).argmax())
            unconstrained = tried[best]
            grid = np.linspace(
                grid[max(best - 2, 0)], grid[min(best + 2, len(grid) - 1)], FINER_GRID
            )
    return unconstrained
