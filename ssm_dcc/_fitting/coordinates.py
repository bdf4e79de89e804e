"""Finds the coordinates that are no plain line: thresholds, as a break's time, and circles.

The model's code proposes those that it may treat so, and the likelihood decides.
"""

from dataclasses import replace

import numpy as np

from ssm_dcc._compiler.operations import WAVES
from ssm_dcc._fitting.target import LIKELIHOOD, Target
from ssm_dcc._inputs.draws import Draws
from ssm_dcc._types import Array

REACH = 2.5
"""How far a line reaches to either side, in the prior's standard deviations."""
INTERVALS = 8, 256
LINE_COST = 5e7
"""Nanoseconds of likelihoods for a line's first intervals, within those bounds."""
FOLLOWED = 3
MOST_HALVINGS = 30
LEAST_JUMP = 1e-3
RELATIVE_ERROR = 1e-7
MOST_ENTRIES = 10
"""The entries of a longer array are moved together, and a jump makes thresholds of them all."""
_CIRCULAR_LAWS = ("VonMises", "WrappedCauchy", "vonmises", "wrapcauchy")
INSIDE = 1e-9
"""The ends of the range are tried from just inside it."""


def may_be_periodic(target: Target) -> bool:
    engine, mentions = target.engine, target.engine.spec.build.usage.mentions
    has_waves = any(map(mentions, WAVES)) and engine.has_free_waves
    return has_waves or any(map(mentions, _CIRCULAR_LAWS))


def with_circles(target: Target) -> Target:
    """Where the likelihood is the same at both ends of a uniform prior, the ends are joined.

    A wrong join would cost only speed: a uniform prior is uniform on the circle too.
    """
    spec = target.engine.spec
    joined = []
    for uniform in target.prior.uniforms():
        if not may_be_periodic(target) and not np.isclose(uniform.width, 2 * np.pi, rtol=1e-2):
            continue
        shares = np.array([INSIDE, 1 - INSIDE, 0.3, 0.6])
        draws: Draws = {name: np.stack([value] * 4) for name, value in spec.theta.items()}
        draws[uniform.name] = draws[uniform.name].astype(float)
        draws[uniform.name].reshape(4, -1)[:, uniform.entry] = uniform.low + uniform.width * shares
        keys = np.zeros(4, np.int64)
        totals = target.engine.likelihoods(draws, target.datasets[:1], target.n_particles, keys)
        # The tolerance lets 3.14 pass for pi.
        if np.isfinite(totals).all() and abs(totals[0] - totals[1]) < 0.02 * np.ptp(totals):
            joined.append(uniform)
    return replace(target, prior=target.prior.with_circles(joined)) if joined else target


def with_thresholds(target: Target) -> Target:
    prior = target.prior
    names = target.engine.stepwise_parameters
    is_threshold = prior.is_discrete.copy()
    if target.engine.has_noisy_likelihood:  # Its noise would pass for jumps.
        is_threshold |= np.isin(prior.owners, list(names or ()))
    else:
        lines = []
        for name in prior.names if names is None else sorted(names):
            axes = np.eye(prior.size)[(prior.owners == name) & ~prior.is_angle & ~is_threshold]
            lines += [axes.sum(axis=0)] if len(axes) > MOST_ENTRIES else list(axes)
        if lines:
            likelihood, is_moved = replace(target, weights=LIKELIHOOD), np.array(lines)
            base = prior.examples[likelihood.log_density(prior.examples).argmax()]
            middles = np.where(is_moved, prior.centre, base)
            found = jumping(likelihood, middles, REACH * is_moved * prior.widths)
            is_threshold |= is_moved[found].any(axis=0)
    return replace(target, thresholds=tuple(np.flatnonzero(is_threshold).tolist()))


def jumping(target: Target, middles: Array, halves: Array) -> Array:
    """Which of the lines from middle - half to middle + half hold a jump, by their numbers.

    As an interval is halved, its middle comes to lie on its chord, unless it holds a jump.
    """

    def knots_at(lines: Array, positions: Array) -> Array:
        """(point, 2): the position on its line, and the log density."""
        points = middles[lines] + positions[:, None] * halves[lines]
        return np.column_stack([positions, target.log_density(points)])

    n = int(np.clip(LINE_COST / target.engine.cost, *INTERVALS))
    numbers = np.arange(len(middles))
    positions = np.tile(np.linspace(-1, 1, n + 1), len(numbers))
    knots = knots_at(numbers.repeat(n + 1), positions).reshape(len(numbers), n + 1, 2)
    # Where the likelihood is hopeless, rounding makes steps of its axes, as in 1 - expit(35).
    floors = np.ma.median(np.ma.masked_invalid(knots[..., 1]), axis=1).filled(np.inf)
    lines = numbers.repeat(n)
    left, right = knots[:, :-1].reshape(-1, 2), knots[:, 1:].reshape(-1, 2)
    for _ in range(MOST_HALVINGS):
        middle = knots_at(lines, (left[:, 0] + right[:, 0]) / 2)
        with np.errstate(all="ignore"):
            gaps = np.abs(middle[:, 1] - (left[:, 1] + right[:, 1]) / 2)
            excess = gaps / (LEAST_JUMP + RELATIVE_ERROR * np.abs(middle[:, 1]))
        is_high = np.maximum(left[:, 1], right[:, 1]) >= floors[lines]
        excess = np.where(np.isfinite(excess) & is_high, excess, 0.0)
        order = np.lexsort([-excess, lines])
        rank = np.arange(len(order)) - np.searchsorted(lines[order], lines[order])
        kept = order[(rank < FOLLOWED) & (excess[order] > 1)]
        lines = np.tile(lines[kept], 2)
        if not len(lines):
            break
        left, right = np.vstack([left[kept], middle[kept]]), np.vstack([middle[kept], right[kept]])
    return np.unique(lines)
