"""Standard errors and intervals of a maximum.

The observed information proposes them, and the log-likelihood at the ends of Wald's interval
decides. Where it has not fallen as a quadratic would, the profile gives the interval.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from ssm_dcc._fitting.filtered_profile import FilteredProfile
from ssm_dcc._fitting.optimise.search import Peak
from ssm_dcc._fitting.profile import FAR, WIDER_THAN_PRIOR, Profile
from ssm_dcc._fitting.target import Target
from ssm_dcc._inputs.draws import Draws
from ssm_dcc._types import Array

Z = float(special.ndtri(0.975))
NO_LOSS = 0.01
"""An estimate is on a boundary if a far move loses less log-likelihood than this."""
NARROW, WIDE = 0.02, 1.5
"""The steps of the differences, in standard errors. Kinks need the wide one, to average out."""
KINK_FACTOR = 2.0
"""A narrow step has met or missed a kink if its curvature is off the real fall by this factor."""
ASYMMETRY = 0.1
"""A Hessian is symmetric, so more than this shows gradients too rough for the narrow step."""
WEAK = 0.01
"""A direction with less information than this, on that scale, is tested for a ridge."""
QUADRATIC_LOSS = (0.1, 5.0)
"""One standard error away a quadratic loses 0.5. A straight ridge loses less, a bent one more."""
ON_RIDGE = 1e-3
"""A parameter may not be identified if this share of its squared gradient lies along a ridge."""
WALD_TOLERANCE = 0.15
"""Wald's interval stands if the likelihood ratio's root at each end is 1.96 to within this share.
Its two tails then hold 4% to 7%."""
BOUNDARY, NOT_IDENTIFIED, JUMP = "boundary", "not identified", "jump"


@dataclass(frozen=True)
class Errors:
    table: Array
    """(scalar, 4): the estimate, its standard error and its 95% interval, or NaN for those."""
    reasons: Array
    """(scalar,): why it has no standard error, or else an empty text."""
    factor: Array
    """(coordinate, direction): the covariance is factor factor', with the other directions held."""
    ends: Array
    """(2, scalar, coordinate): the points at the ends of the intervals, or NaN if there is none."""
    target: Target
    top: Array
    covariance: Array
    """(coordinate, coordinate): a profile's first guess, which leaves no direction out."""
    ways_in: Array
    """(scalar, coordinate): for one on a boundary, the move back to where it has a gradient."""
    edge_falls: Array
    """(scalar, 2): the fall at each end of its range, where filters have measured it."""
    filters: tuple[Target, float] | None = None
    """The noisy likelihood and its variance, if it is cheap enough to give the profiles."""

    def profile(self, scalar: int) -> Profile:
        """Other parameters may leave their boundaries along it, so they start inside."""
        origin = self.top + self.ways_in.sum(axis=0) - self.ways_in[scalar]
        most = self.edge_falls[scalar]
        arguments = self.target, self.top, self.covariance, scalar, origin, most
        return FilteredProfile(*self.filters, *arguments) if self.filters else Profile(*arguments)


def rescaled(
    target: Target, point: Array, axes: Array, most: Array, is_wide: bool = False
) -> Array:
    """Each column at the length of one standard error, by how the log density really falls.

    No coordinate moves by more than `most`. If it `is_wide`, a cliff on one side counts for less.
    """
    for _ in range(8):
        falls = target.falls(point, (1 + is_wide) * axes.T) / (1 + is_wide) ** 2
        falls = np.where(np.isfinite(falls), falls, falls[::-1])
        fall = np.sqrt(np.maximum(falls, 1e-3).prod(axis=0)) if is_wide else falls.mean(axis=0)
        factors = np.clip(np.sqrt(0.5 / np.maximum(fall, 1e-9)), 0.1, 10)
        factors = np.minimum(factors, 1 / np.abs(axes / most[:, None]).max(axis=0))
        axes = axes * factors
        if (np.abs(np.log(factors)) < 0.2).all():
            break
    return axes


def boundaries(target: Target, point: Array) -> tuple[Array, Array, Array]:
    """The directions to hold, each scalar's reason for having no error, and `Errors.ways_in`."""
    prior = target.prior
    edges = list(prior.edges())
    directions = np.array([edge.direction for edge in edges])
    # From one edge, the move to the other must first cross the flat way back to the centre.
    way_back = np.maximum((prior.centre - point) * directions, 0.0) * prior.is_logarithmic
    reach = FAR * np.where(prior.is_logarithmic, 1.0, prior.widths_at(point))
    way = way_back.max(axis=1, keepdims=True)
    further = reach * np.where(prior.is_linear, WIDER_THAN_PRIOR, 1.0)
    ends = [point + (length + way) * directions for length in (reach, further)]
    found = target.log_density(np.vstack([point, *ends]))
    near, far = np.split(found[1:] - found[0], 2)
    is_flat = (near > -NO_LOSS) & ((far > -NO_LOSS) | ~np.isfinite(far))
    has_jumps = directions[:, list(target.thresholds)].any(axis=1)

    owners = np.array([edge.scalar for edge in edges])
    n_flat = np.bincount(owners, is_flat)
    reasons = np.array(["", BOUNDARY, NOT_IDENTIFIED])[n_flat.astype(int)]
    for edge in edges:
        others = [k for k in edge.simplex if k != edge.scalar]
        if edge.simplex and (n_flat[others] > 0).all():  # It is one, since the others are zero.
            reasons[edge.scalar] = BOUNDARY
    reasons[owners[has_jumps]] = JUMP
    ways_in = np.zeros((len(reasons), prior.size))
    if (is_edge := is_flat & (reasons[owners] == BOUNDARY)).any():
        ways_in[owners[is_edge]] = _ways_in(target, point, -directions[is_edge])
    return directions[is_flat | has_jumps], reasons, ways_in


def _ways_in(target: Target, point: Array, directions: Array) -> Array:
    """By bisection, the moves that lose a tenth of a log unit."""
    top = target.log_density(point[None])
    step = (np.abs((target.prior.centre - point) * directions).max(axis=1, keepdims=True) + FAR) / 2
    lengths = np.zeros(step.shape)
    for _ in range(6):
        falls = top - target.log_density(point + (lengths + step) * directions)
        lengths += step * (falls < 0.1)[:, None]
        step /= 2
    return lengths * directions


def _information(target: Target, point: Array, basis: Array, step: float) -> Array:
    """Rows of minus the Hessian, one for each column of `basis`, in the coordinates."""
    ends = np.vstack([point + step * basis.T, point - step * basis.T])
    ahead, behind = np.split(target.value_and_gradient(ends).gradients, 2)
    return np.nan_to_num((behind - ahead) / (2 * step))


def _principal_axes(target: Target, peak: Peak, held: Array) -> tuple[Array, Array, Array]:
    """The axes (coordinate, axis), the information along each, and the coordinates with kinks."""
    prior, point = target.prior, peak.unconstrained
    sds = np.sqrt(np.diag(peak.covariance))
    scales = sds / np.sqrt(np.diag(linalg.pinvh(peak.covariance / np.outer(sds, sds), rtol=0)))
    axes = scales[:, None] * linalg.null_space(held * scales) if len(held) else np.diag(scales)
    most = FAR * np.where(prior.is_logarithmic, 1.0, WIDER_THAN_PRIOR * prior.widths_at(point))
    values, has_kinks = np.empty(0), np.zeros(prior.size, bool)
    for _ in range(2 if axes.size else 0):
        axes = rescaled(target, point, axes, most)
        information = _information(target, point, axes, NARROW) @ axes
        is_kinked = ~(np.abs(np.log(np.diag(information))) < np.log(KINK_FACTOR))
        is_off = is_kinked | (np.abs(information - information.T).max(axis=1) > ASYMMETRY)
        if is_off.any():
            information[is_off] = _information(target, point, axes[:, is_off], WIDE) @ axes
            information[np.ix_(~is_off, is_off)] = information[np.ix_(is_off, ~is_off)].T
        values, vectors = np.linalg.eigh((information + information.T) / 2)
        if not has_kinks.any():
            has_kinks = axes[:, is_kinked].any(axis=1)
        axes = axes @ vectors
        if not is_off.any():
            break
    return axes, values, has_kinks


@np.errstate(all="ignore")
def errors_at(target: Target, peak: Peak, may_profile: bool = True) -> Errors:
    prior, point = target.prior, peak.unconstrained
    # A wall, beyond which the data are impossible, is a jump too.
    steps = NARROW * np.minimum(np.sqrt(np.diag(peak.covariance)), NARROW * prior.scales_at(point))
    walls = np.flatnonzero(np.isinf(target.falls(point, np.diag(steps))).any(axis=0))
    target = replace(target, thresholds=tuple({*target.thresholds, *walls.tolist()}))
    held, reasons, ways_in = boundaries(target, point)
    axes, values, has_kinks = _principal_axes(target, peak, held)
    factor = axes / np.sqrt(np.maximum(values, 1e-12))
    is_ridge = values < WEAK
    if is_ridge.any():
        losses = target.falls(point, factor.T).mean(axis=0)
        is_ridge &= ~((losses > QUADRATIC_LOSS[0]) & (losses < QUADRATIC_LOSS[1]))
    ahead, behind = (prior.shifts(point, point + sign * NARROW * axes.T) for sign in (1, -1))
    gradients = (ahead - behind).T / (2 * NARROW)
    on_ridge = (gradients[:, is_ridge] ** 2).sum(axis=1) > ON_RIDGE * (gradients**2).sum(axis=1)
    loadings = gradients[:, ~is_ridge] / np.sqrt(values[~is_ridge])
    factor = factor[:, ~is_ridge]
    sds = np.linalg.norm(loadings, axis=1)

    # Wald's interval on the unconstrained scale, which keeps it within the parameter's range.
    moves = Z * (loadings / np.maximum(sds, 1e-300)[:, None]) @ factor.T
    ends = np.array([point - moves, point + moves])
    shifts = np.array([np.diag(prior.shifts(point, side)) for side in ends])
    roots = np.sqrt(2 * target.falls(point, moves))
    may_be_flat = on_ridge | prior.directions[:, has_kinks].any(axis=1)
    is_wald = (np.abs(roots / Z - 1) < WALD_TOLERANCE).all(axis=0) & ~may_be_flat

    estimate = prior.unwound_scalars(point[None])[0]
    table = np.column_stack([estimate, sds, *(estimate + shifts)])
    loose = np.vstack([held * np.minimum(prior.widths, 1.0), axes.T[is_ridge] / WEAK**0.5])
    covariance = factor @ factor.T + loose.T @ loose
    edge_falls = np.full((len(table), 2), np.inf)
    errors = Errors(table, reasons, factor, ends, target, point, covariance, ways_in, edge_falls)
    for scalar in np.flatnonzero(~is_wald & (reasons == "") & may_profile):
        by_profile(errors, scalar, may_be_flat[scalar])
    table[reasons != "", 1:] = ends[:, reasons != ""] = np.nan
    return errors


def by_profile(errors: Errors, scalar: int, may_be_flat: bool) -> Profile:
    """Replaces Wald's interval, and the local standard error if the profile contradicts it."""
    profile = errors.profile(scalar)
    ends = [profile.crossing(sign, Z) for sign in (-1, 1)]
    if may_be_flat and min(profile.fall(end.position / 3) for end in ends) < NO_LOSS:
        errors.reasons[scalar] = NOT_IDENTIFIED
    row = errors.table[scalar]
    row[2:] = sorted(row[0] + end.shift for end in ends)
    for side, end in enumerate(ends):
        errors.ends[side, scalar] = profile.points[end.position] if end.is_closed else np.nan
    # A smooth skew leaves the local error between those of the two sides, and a kink does not.
    sides = [abs(end.shift) / Z for end in ends if end.is_closed]
    if sides and (row[1] < min(sides) or (len(sides) == 2 and row[1] > max(sides))):
        row[1] = np.mean(sides)
    return profile


@np.errstate(all="ignore")
def sampling_draws(errors: Errors, n: int, rng: np.random.Generator) -> Draws:
    """Draws from the estimate's normal law, less those that the likelihood itself rules out."""
    target, factor = errors.target, errors.factor
    normals = rng.standard_normal((n // 2, factor.shape[1]))
    if 0 < factor.shape[1] < len(normals):  # So few draws should have just the right covariance.
        normals = np.linalg.qr(normals)[0] * np.sqrt(len(normals))
    normals = np.vstack([np.zeros(factor.shape[1]), normals, -normals])
    points = errors.top + normals @ factor.T
    found = target.log_density(points)
    shortfall = found[0] - (normals**2).sum(axis=1) / 2 - found
    return target.draws_at(points[shortfall <= rng.exponential(size=len(points))])
