"""Standard errors of a maximum, from the observed information and the delta method.

They hold only where the log-likelihood is about quadratic, so that is tested. A parameter on a
boundary, or on a ridge, gets none.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, special

from ssm_dcc._fitting.optimise.bfgs import laplace_covariance
from ssm_dcc._fitting.target import PriorWeights, Target, ValueAndGradient
from ssm_dcc._inputs.draws import Draws, scalars
from ssm_dcc._priors.prior import Prior
from ssm_dcc._types import Array

FAR = 8.0
"""A move towards an edge, on a log or logit scale, or else in widths of the prior."""
WIDER_THAN_PRIOR = 100.0
"""A maximum ignores the prior's width, so its error may be far larger. A second move tests that."""
NO_LOSS = 0.01
"""An estimate is on a boundary if such a move loses less log-likelihood than this."""
STEP = 0.02
"""The step of the differences, in standard deviations given the other coordinates."""
WEAK = 0.01
"""A direction with less information than this, on that scale, is tested for a ridge."""
QUADRATIC_LOSS = (0.1, 5.0)
"""One standard error away a quadratic loses 0.5. A straight ridge loses less, a bent one more."""
ON_RIDGE = 1e-3
"""A parameter is not identified if this share of its squared gradient lies along a ridge."""
Z = special.ndtri(0.975)


@dataclass(frozen=True)
class Curvature:
    table: Array
    """(scalar, 4): the estimate, its standard error and its 95% interval, or NaN for those."""
    is_on_boundary: Array
    """(scalar,)."""
    factor: Array
    """(coordinate, direction): the covariance is factor factor', with the other directions held."""


def _boundaries(target: Target, weights: PriorWeights, point: Array) -> tuple[Array, Array, Array]:
    """The directions to hold; and the scalars on a boundary, and those with no error at all."""
    prior = target.prior
    edges = list(prior.edges())
    directions = np.array([edge.direction for edge in edges])
    # From one edge, the move to the other must first cross the flat way back to the centre.
    way_back = np.maximum((prior.centre - point) * directions, 0.0) * prior.is_logarithmic
    reach = FAR * np.where(prior.is_logarithmic, 1.0, prior.widths)
    way = way_back.max(axis=1, keepdims=True)
    further = reach * np.where(prior.is_logarithmic | prior.is_angle, 1.0, WIDER_THAN_PRIOR)
    ends = [point + (length + way) * directions for length in (reach, further)]
    found = target.log_density(np.vstack([point, *ends]), weights)
    near, far = np.split(found[1:] - found[0], 2)
    is_flat = (near > -NO_LOSS) & ((far > -NO_LOSS) | ~np.isfinite(far))
    has_jumps = directions[:, [*target.thresholds, *np.flatnonzero(prior.is_discrete)]].any(axis=1)

    owners = np.array([edge.scalar for edge in edges])
    n_flat = np.bincount(owners, is_flat)
    is_on_boundary = (n_flat == 1) & (np.bincount(owners, has_jumps) == 0)
    for edge in edges:
        others = [k for k in edge.simplex if k != edge.scalar]
        if edge.simplex and (n_flat[others] > 0).all():  # It is one, since the others are zero.
            is_on_boundary[edge.scalar] = True
    is_blank = is_on_boundary | (np.bincount(owners, is_flat | has_jumps) > 0)
    return directions[is_flat | has_jumps], is_on_boundary, is_blank


def _information(target: Target, weights: PriorWeights, point: Array, basis: Array) -> Array:
    """Minus the Hessian along the columns of `basis`, by central differences of the gradient."""
    ends = np.vstack([point + STEP * basis.T, point - STEP * basis.T])
    ahead, behind = np.split(target.value_and_gradient(ends, None, weights).gradients @ basis, 2)
    information = np.nan_to_num((behind - ahead) / (2 * STEP))
    return (information + information.T) / 2


def _scaled_basis(target: Target, weights: PriorWeights, point: Array, held: Array) -> Array:
    """(coordinate, direction): the directions that are not held, each of about unit information."""

    def objective(points: Array, _: Array) -> ValueAndGradient:
        return target.value_and_gradient(points, None, weights)

    covariance = laplace_covariance(objective, point, target.prior.widths, target.thresholds)
    sds = np.sqrt(np.diag(covariance))
    scales = sds / np.sqrt(np.diag(linalg.pinvh(covariance / np.outer(sds, sds), rtol=0)))
    return scales[:, None] * linalg.null_space(held * scales) if len(held) else np.diag(scales)


def curvature_at(target: Target, weights: PriorWeights, point: Array) -> Curvature:
    prior = target.prior
    held, is_on_boundary, is_blank = _boundaries(target, weights, point)
    basis = _scaled_basis(target, weights, point, held)
    estimate = prior.unwound_scalars(point[None])[0]
    table = np.column_stack([estimate, np.full((len(estimate), 3), np.nan)])
    if not basis.size:
        return Curvature(table, is_on_boundary, basis)

    values, vectors = np.linalg.eigh(_information(target, weights, point, basis))
    axes = basis @ vectors
    factor = axes / np.sqrt(np.maximum(values, 1e-12))
    found = target.log_density(np.vstack([point, point + factor.T, point - factor.T]), weights)
    losses = found[0] - found[1:].reshape(2, -1).mean(axis=0)
    is_quadratic = (losses > QUADRATIC_LOSS[0]) & (losses < QUADRATIC_LOSS[1])
    is_ridge = (values < WEAK) & ~is_quadratic

    shift = partial(_shifts, prior, point)
    gradients = (shift(STEP * axes.T) - shift(-STEP * axes.T)).T / (2 * STEP)
    is_blank |= (gradients[:, is_ridge] ** 2).sum(axis=1) > ON_RIDGE * (gradients**2).sum(axis=1)
    loadings = gradients[:, ~is_ridge] / np.sqrt(values[~is_ridge])
    factor = factor[:, ~is_ridge]
    sds = np.linalg.norm(loadings, axis=1)

    # Wald's interval on the unconstrained scale, which keeps it within the parameter's range.
    moves = Z * (loadings / np.maximum(sds, 1e-300)[:, None]) @ factor.T
    lower, upper = (estimate + np.diag(shift(sign * moves)) for sign in (-1, 1))
    table[~is_blank, 1:] = np.column_stack([sds, lower, upper])[~is_blank]
    return Curvature(table, is_on_boundary, factor)


def _shifts(prior: Prior, point: Array, moves: Array) -> Array:
    """(move, scalar): how the parameters change, where a periodic one does not jump."""
    columns = scalars(prior.constrain(np.vstack([point, point + moves]))[0])
    shifts = []
    for name, values in columns.items():
        change = values[1:] - values[0]
        period = prior.periods.get(name)
        shifts.append(change - period * np.rint(change / period) if period else change)
    return np.column_stack(shifts)


def sampling_draws(
    target: Target, weights: PriorWeights, point: Array, factor: Array, n: int,
    rng: np.random.Generator,
) -> Draws:  # fmt: skip
    """Draws from the estimate's normal law, less those that the likelihood itself rules out."""
    normals = rng.standard_normal((n // 2, factor.shape[1]))
    if 0 < factor.shape[1] < len(normals):  # So few draws should have just the right covariance.
        normals = np.linalg.qr(normals)[0] * np.sqrt(len(normals))
    normals = np.vstack([np.zeros(factor.shape[1]), normals, -normals])
    points = point + normals @ factor.T
    found = target.log_density(points, weights)
    shortfall = found[0] - (normals**2).sum(axis=1) / 2 - found
    return target.prior.constrain(points[shortfall <= rng.exponential(size=len(points))])[0]
