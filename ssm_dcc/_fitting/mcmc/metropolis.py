"""Metropolis-Hastings for many chains in lockstep. With a particle engine it is PMMH.

Each chain keeps the likelihood estimate of its current point (Andrieu, Doucet and Holenstein
2010), so the target is the exact posterior for any number of particles.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ssm_dcc._fitting.target import LOG_LIKELIHOOD, LOG_PRIOR, UNCONSTRAINED, Target
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._types import Array

DEGREES_OF_FREEDOM = 5
MOST_SCREENING = math.log(30)
"""The surrogate may change a step's odds by this factor at most (Banterle et al. 2019)."""
SCORES = np.linspace(-2.3, 2.3, 9)
"""The normal scores of the knots. Between and beyond them the transform is linear."""
LEAST_GAIN = 0.15
"""The gain in log density for each point that a transform needs. Less may be the pool's noise."""


@dataclass(frozen=True)
class MarginalTransform:
    """A monotone change of each coordinate, which straightens a curved ridge of the posterior.

    Where only a product or a ratio of parameters is known, as of an epidemic's contact rate and its
    share of susceptibles, they rise and fall together along a curve. Their normal scores lie on a
    line.
    """

    knots: Array | None = None
    """(coordinate, knot). None leaves the coordinates as they are."""

    def apply(self, unconstrained: Array) -> tuple[Array, Array]:
        """The transformed points, and the logarithm of the Jacobian at each."""
        if self.knots is None:
            return unconstrained, np.zeros(len(unconstrained))
        pairs = [
            _linear(x, knots, SCORES) for x, knots in zip(unconstrained.T, self.knots, strict=True)
        ]
        transformed, slopes = np.transpose(pairs, (1, 2, 0))
        return transformed, np.log(slopes).sum(axis=1)

    def undo(self, transformed: Array) -> Array:
        if self.knots is None:
            return transformed
        columns = zip(transformed.T, self.knots, strict=True)
        return np.column_stack([_linear(u, SCORES, knots)[0] for u, knots in columns])


def _linear(x: Array, x_knots: Array, y_knots: Array) -> tuple[Array, Array]:
    """The broken line through the knots, and its slope."""
    piece = np.searchsorted(x_knots[1:-1], x)
    slopes = (np.diff(y_knots) / np.diff(x_knots))[piece]
    return y_knots[piece] + slopes * (x - x_knots[piece]), slopes


def _normal_fit(transform: MarginalTransform, pool: Array) -> float:
    """The pool's mean log density if its transform is normal, but for a constant."""
    transformed, log_jacobians = transform.apply(pool)
    sign, log_determinant = np.linalg.slogdet(np.atleast_2d(np.cov(transformed, rowvar=False)))
    return float(log_jacobians.mean() - log_determinant / 2) if sign > 0 else np.nan


def straightening(pool: Array) -> MarginalTransform:
    """The transform to the pool's normal scores, if a normal law then fits it clearly better."""
    knots = np.quantile(pool, special.ndtr(SCORES), axis=0).T
    if not (np.diff(knots) > 0).all():
        return MarginalTransform()
    gain = _normal_fit(MarginalTransform(knots), pool) - _normal_fit(MarginalTransform(), pool)
    return MarginalTransform(knots) if gain > LEAST_GAIN else MarginalTransform()


@dataclass(frozen=True)
class Proposal:
    """Fitted to a pool of points, and then held fixed.

    A step is the difference of two of them, which follows a curved or many-peaked posterior.
    A jump is an independent draw from a Student law, which crosses a simple one at once.
    """

    pool: Array
    """(point, coordinate)."""
    jump_share: float
    smallest_step: float = 0.4
    screens: bool = False
    """Whether to use delayed acceptance, with the jumps' Student-t density as the surrogate."""
    transform: MarginalTransform = field(default_factory=MarginalTransform)
    """The pool, the steps and the jumps are on its scale."""

    @cached_property
    def cholesky(self) -> Array:
        cov = np.atleast_2d(np.cov(self.pool, rowvar=False))
        return np.linalg.cholesky(cov + np.diag(1e-9 * np.diag(cov) + 1e-20))

    def steps(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        d = self.pool.shape[1]
        first, second = self.pool[rng.integers(len(self.pool), size=(2, *shape))]
        blurred = first - second + 0.4 * rng.normal(size=(*shape, d)) @ self.cholesky.T
        scale = np.exp(rng.uniform(math.log(self.smallest_step), math.log(1.3), (*shape, 1)))
        return blurred * scale * 2.38 / math.sqrt(2 * d)

    def jumps(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        normal = rng.normal(size=(*shape, self.pool.shape[1])) @ self.cholesky.T
        chi_square = rng.chisquare(DEGREES_OF_FREEDOM, (*shape, 1))
        return self.mean + normal / np.sqrt(chi_square / DEGREES_OF_FREEDOM)

    @cached_property
    def mean(self) -> Array:
        return self.pool.mean(axis=0)

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.cholesky).T

    def log_jump_density(self, unconstrained: Array) -> Array:
        distance = (((unconstrained - self.mean) @ self._whitening) ** 2).sum(axis=-1)
        exponent = -0.5 * (DEGREES_OF_FREEDOM + unconstrained.shape[-1])
        return exponent * np.log1p(distance / DEGREES_OF_FREEDOM)


class ChainSegment(NamedTuple):
    path: Array
    """(step, chain, column)."""
    accepted: Array
    """(step, chain)."""
    jumped: Array
    """(step,)."""
    undefined: Array
    """(proposal, coordinate): the proposals at which the model was not defined."""


def walk(
    target: Target,
    proposal: Proposal,
    n_steps: int,
    points: Array,
    rng: np.random.Generator,
    inverse_temperature: float = 1.0,
) -> ChainSegment:
    """`inverse_temperature` is the power of the likelihood."""
    shape = n_steps, len(points)
    steps = proposal.steps(shape, rng)
    jumps = proposal.jumps(shape, rng)
    thresholds = -rng.exponential(size=shape)
    jump_densities = proposal.log_jump_density(jumps)
    jumped = np.diff(np.floor(np.arange(n_steps + 1) * proposal.jump_share)) > 0
    path = np.empty((n_steps, *points.shape))
    accepted = np.empty(shape, bool)
    undefined = []
    transform = proposal.transform
    near = partial(target.prior.near, centre=proposal.mean)
    for s in range(n_steps):
        stop_if_cancelled()
        current, log_jacobian = transform.apply(near(points[:, UNCONSTRAINED]))
        proposed = jumps[s] if jumped[s] else near(current + steps[s])
        correction = np.zeros(len(points))
        is_tried = np.ones(len(points), bool)
        if jumped[s]:
            correction = proposal.log_jump_density(current) - jump_densities[s]
            is_tried = (np.abs(near(proposed) - proposed) < 1).all(axis=1)  # Within one turn.
        elif proposal.screens:  # Delayed acceptance (Christen and Fox 2005).
            surrogate = proposal.log_jump_density(proposed) - proposal.log_jump_density(current)
            correction = -np.clip(surrogate, -MOST_SCREENING, MOST_SCREENING)
            is_tried = correction < rng.exponential(size=len(points))
        unconstrained = transform.undo(proposed)
        correction = correction + log_jacobian - transform.apply(unconstrained)[1]
        new = np.full(points.shape, -np.inf)
        new[is_tried] = target.evaluate(unconstrained[is_tried], rng, np.flatnonzero(is_tried))
        with np.errstate(invalid="ignore"):
            change = new[:, LOG_PRIOR:] - points[:, LOG_PRIOR:]
            ratio = change[:, 0] + inverse_temperature * change[:, 1] + correction
        accepted[s] = ratio > thresholds[s]
        path[s] = points = np.where(accepted[s, :, None], new, points)
        undefined.append(new[np.isnan(new[:, LOG_LIKELIHOOD]), UNCONSTRAINED])
    return ChainSegment(path, accepted, jumped, np.vstack(undefined))
