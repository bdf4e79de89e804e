"""Tells a mode from a place where the likelihood has no bound.

There, some forecast collapses onto an observed value, as when a state holds one observation and its
spread goes to zero. An ascent towards it meets no stationary point, and ends only when the
arithmetic gives out.
"""

import numpy as np

from ssm_dcc._engines.interface import FilterOptions
from ssm_dcc._fitting.optimise.bfgs import BfgsState, laplace_covariance, maximise
from ssm_dcc._fitting.target import PriorWeights, Target, ValueAndGradient
from ssm_dcc._inputs.draws import draw_at
from ssm_dcc._types import Array

STEPS = 150
MOST_RESTARTS = 8
TOLERANCE = 1e-7
STATIONARY = 0.02
"""The most that a Newton step may promise. In a collapse it promises about 1 for each value."""
ROUNDING = 1e-6
"""A collapse is lost by a step of this relative size to either side. A kink or a wall is not."""
LAST_DIGITS = 1e-12
"""At this width, rounding can fake a stationary point."""
LOST = 0.25
NECK = 10.0
"""The rise of the log prior for each coordinate, once a spread has shrunk by about e**10."""
HIGHEST_Z = 200.0
"""A spread that collapses around a fixed value has no such peak, but its density overflows.
This log density is for data in units of their standard deviations."""


def maximise_fully(
    target: Target, weights: PriorWeights, unconstrained: Array, inverse: Array
) -> tuple[BfgsState, bool]:
    """The BFGS state at the end of one ascent, and whether the log density is unbounded there."""

    def objective(points: Array, starts: Array) -> ValueAndGradient:
        return target.value_and_gradient(points, None, weights)

    prior = target.prior
    bfgs = BfgsState.starting(objective, unconstrained[None], inverse)
    tolerance = TOLERANCE if target.has_gradient else 1000 * TOLERANCE
    for restart in range(MOST_RESTARTS):
        before = bfgs.log_densities[0]
        maximise(objective, bfgs, prior.is_logarithmic, STEPS, tolerance)
        # BFGS may stall with a wrong curvature, so that is measured afresh.
        bfgs.inverse_hessians[0] = laplace_covariance(
            objective, bfgs.unconstrained[0], prior.widths, target.held
        )
        with np.errstate(all="ignore"):
            promised = bfgs.gradients[0] @ bfgs.inverse_hessians[0] @ bfgs.gradients[0] / 2
        if promised < STATIONARY:
            is_faked = _is_narrower(target, weights, bfgs.unconstrained[0], LAST_DIGITS)
            return bfgs, is_faked or _is_in_the_neck(target, weights, bfgs.unconstrained[0])
        if restart and not bfgs.log_densities[0] > before + STATIONARY:
            break
    return bfgs, is_at_rounding_limit(target, weights, bfgs.unconstrained[0], ROUNDING)


def is_at_rounding_limit(
    target: Target, weights: PriorWeights, unconstrained: Array, rounding: float
) -> bool:
    """Whether an ascent that is not known to be stationary has ended in a collapse."""
    is_narrow = _is_narrower(target, weights, unconstrained, rounding)
    return (
        is_narrow
        or _overflows(target, unconstrained)
        or _is_in_the_neck(target, weights, unconstrained)
    )


def _is_narrower(
    target: Target, weights: PriorWeights, unconstrained: Array, rounding: float
) -> bool:
    steps = np.diag(rounding * target.prior.scales_at(unconstrained))
    log_densities = target.log_density(
        np.vstack([unconstrained, unconstrained + steps, unconstrained - steps]), weights
    )
    return bool((log_densities[1:].reshape(2, -1).max(axis=0) < log_densities[0] - LOST).any())


def _is_in_the_neck(target: Target, weights: PriorWeights, unconstrained: Array) -> bool:
    """Whether the effects of a hierarchy have collapsed onto their mean, for a joint density."""
    if weights.density == weights.jacobian or not target.prior.hyperparameters:
        return False
    at_point, at_centre = target.prior.constrain(np.vstack([unconstrained, target.prior.centre]))[1]
    return bool(at_point > at_centre + NECK * target.prior.size)


def _overflows(target: Target, unconstrained: Array) -> bool:
    draws = target.prior.constrain(unconstrained[None])[0]
    data = target.datasets[0]
    z = target.engine.at(draw_at(draws, 0)).run(data[None], FilterOptions(0, 0)).z[0]
    spreads = np.ma.masked_invalid(data).std(axis=0).filled(0.0)
    log_units = ~np.isnan(data) @ np.log(np.where(spreads > 0, spreads, 1.0))
    return bool((z + log_units).max() > HIGHEST_Z)
