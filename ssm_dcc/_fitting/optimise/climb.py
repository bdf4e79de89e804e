"""Takes one point all the way to its mode, or to a place where the likelihood has no bound.

There, some forecast collapses onto an observed value, as when a state holds one observation and its
spread goes to zero. An ascent meets no stationary point, and ends when the arithmetic gives out.
"""

import numpy as np

from ssm_dcc._engines.interface import FilterOptions
from ssm_dcc._fitting.optimise.bfgs import BfgsState, ascend, laplace_covariance
from ssm_dcc._fitting.optimise.scan import scan
from ssm_dcc._fitting.target import LIKELIHOOD, Target
from ssm_dcc._inputs.draws import draw_at
from ssm_dcc._types import Array

ASCENT_STEPS = 150
MOST_RESTARTS = 8
STRIDES = 12
ROUGH_RISE = 1e-3
STATIONARY = 0.02
"""The most that a Newton step may promise. In a collapse it promises about 1 for each value."""
TINY_STEP = 1e-6
"""A collapse is lost by a step of this relative size to either side. A kink or a wall is not."""
LAST_DIGITS = 1e-12
"""At this width, rounding can fake a stationary point."""
COLLAPSE_FALL = 0.25
FUNNEL_RISE = 10.0
"""The rise of the log prior for each coordinate, once a spread has shrunk by about e**10."""
HIGHEST_Z = 200.0
"""A spread that collapses around a fixed value has no such peak, but its density overflows.
This log density is for data in units of their standard deviations."""


def tolerance_for(target: Target) -> float:
    """Differences cannot follow a rise as far as a gradient can."""
    return 1e-7 if target.has_gradient else 1e-4


def climb(
    target: Target, unconstrained: Array, inverse: Array, tolerance: float = 0.0
) -> tuple[BfgsState, bool]:
    """The end of the ascent, with the curvature there, and whether it is stationary.

    BFGS may stall with a wrong curvature, and sees no jumps. So it starts afresh, from a measured
    curvature and the best thresholds, for as long as that gains anything.
    """
    bfgs = BfgsState.starting(target, unconstrained[None], inverse)
    tolerance = tolerance or tolerance_for(target)
    for restart in range(MOST_RESTARTS):
        before = bfgs.log_densities[0]
        reached = ascend(target, bfgs, ASCENT_STEPS, tolerance).log_densities[0]
        scanned = scan(target, _strided(target, bfgs), target.thresholds)
        if (scanned != bfgs.unconstrained[0]).any():
            bfgs = BfgsState.starting(target, scanned[None], inverse)
        bfgs.inverse_hessians[0] = laplace_covariance(target, bfgs.unconstrained[0])
        with np.errstate(all="ignore"):
            promised = bfgs.gradients[0] @ bfgs.inverse_hessians[0] @ bfgs.gradients[0] / 2
        if promised < STATIONARY and bfgs.log_densities[0] < reached + STATIONARY:
            return bfgs, True
        if restart and not bfgs.log_densities[0] > before + STATIONARY:
            break
    return bfgs, False


def summit_near(target: Target, rng: np.random.Generator) -> Array | None:
    """The maximum that an ascent from `target.start` reaches, or None if it ends in a collapse.

    On a log scale the end of a range is flat, so further ascents start from inside the range.
    """
    prior = target.prior
    start = prior.with_values(prior.centre[None], target.start, rng)[0]
    inside = np.clip(start, prior.centre - 2 * prior.widths, prior.centre + 2 * prior.widths)
    starts = np.unique([start, np.where(prior.is_logarithmic, inside, start)], axis=0)
    bfgs = BfgsState.starting(
        target, starts, np.array([laplace_covariance(target, k) for k in starts])
    )
    ends = ascend(target, bfgs, ASCENT_STEPS, ROUGH_RISE).best_first()
    if not len(ends.log_densities):
        return None
    top, is_stationary = climb(target, ends.unconstrained[0], ends.inverse_hessians[0], ROUGH_RISE)
    return (
        None if is_degenerate(target, top.unconstrained[0], is_stationary) else top.unconstrained[0]
    )


def _strided(target: Target, bfgs: BfgsState) -> Array:
    """The best of ever longer moves uphill, since a maximum may lie any distance from the prior."""
    prior, point = target.prior, bfgs.unconstrained[0]
    slopes = bfgs.gradients[0] * prior.widths_at(point) * prior.is_linear
    if target.weights != LIKELIHOOD or not (np.abs(slopes) > TINY_STEP).any():
        return point
    k = np.abs(slopes).argmax()
    points = np.tile(point, (STRIDES, 1))
    points[1:, k] += np.sign(slopes[k]) * prior.widths[k] * 4.0 ** np.arange(STRIDES - 1)
    found = target.log_density(points)
    return points[(found > found.max() - STATIONARY).argmax()]


def is_degenerate(target: Target, unconstrained: Array, is_stationary: bool) -> bool:
    """Whether an ascent that could go no further has ended in a collapse."""
    return (
        _is_narrower(target, unconstrained, LAST_DIGITS if is_stationary else TINY_STEP)
        or _is_in_a_funnel(target, unconstrained)
        or (not is_stationary and _overflows(target, unconstrained))
    )


def _is_narrower(target: Target, unconstrained: Array, rounding: float) -> bool:
    steps = np.diag(rounding * target.prior.scales_at(unconstrained))
    return bool((target.falls(unconstrained, steps).min(axis=0) > COLLAPSE_FALL).any())


def _is_in_a_funnel(target: Target, unconstrained: Array) -> bool:
    """Whether the effects of a hierarchy have collapsed onto their mean, for a joint density."""
    if target.weights.density == target.weights.jacobian or not target.prior.hyperparameters:
        return False
    at_point, at_centre = target.prior.constrain(np.vstack([unconstrained, target.prior.centre]))[1]
    return bool(at_point > at_centre + FUNNEL_RISE * target.prior.size)


def _overflows(target: Target, unconstrained: Array) -> bool:
    data = target.datasets[0]
    theta = draw_at(target.draws_at(unconstrained), 0)
    z = target.engine.at(theta).run(data[None], FilterOptions(0, 0)).z[0]
    spreads = np.ma.masked_invalid(data).std(axis=0).filled(0.0)
    log_units = ~np.isnan(data) @ np.log(np.where(spreads > 0, spreads, 1.0))
    return bool((z + log_units).max() > HIGHEST_Z)
