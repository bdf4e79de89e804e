"""Metropolis-Hastings for many chains in lockstep. With a particle engine it is PMMH.

Each chain keeps the likelihood estimate of its current point (Andrieu, Doucet and Holenstein
2010), so the target is the exact posterior for any number of particles.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssm_dcc._engines.interface import Engine
from ssm_dcc._fitting.prior import Prior
from ssm_dcc._inputs.draws import select
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._types import Array

DEGREES_OF_FREEDOM = 5
FREE, LOG_PRIOR, LOG_LIKELIHOOD = slice(0, -2), -2, -1
"""The columns of an array of points."""


@dataclass(frozen=True)
class Target:
    engine: Engine
    prior: Prior
    datasets: Array
    """One for all the chains, or one for each."""
    n_particles: int

    def evaluate(self, free: Array, rng: np.random.Generator) -> Array:
        """Points, with a log-likelihood of NaN where the model is not defined."""
        draws, log_prior, jacobian = self.prior.constrain(free)
        keys, live = rng.integers(2**63, size=len(free)), np.isfinite(log_prior + jacobian)
        datasets = self.datasets if len(self.datasets) == 1 else self.datasets[live]
        totals = np.full(len(free), -np.inf)
        if live.any():
            draws = draws if live.all() else select(draws, live)
            totals[live] = self.engine.likelihoods(draws, datasets, self.n_particles, keys[live])
        totals[totals == np.inf] = np.nan
        return np.column_stack([free, np.where(live, log_prior + jacobian, -np.inf), totals])


@dataclass(frozen=True)
class Proposal:
    """Fitted to a pool of points, and then held fixed.

    A step is the difference of two of them, which follows a curved or many-peaked posterior.
    A jump is an independent draw from a Student law, which crosses a simple one at once.
    """

    pool: Array
    jump_share: float
    smallest_step: float = 0.4

    @cached_property
    def root(self) -> Array:
        cov = np.atleast_2d(np.cov(self.pool, rowvar=False))
        return np.linalg.cholesky(cov + np.diag(1e-9 * np.diag(cov) + 1e-20))

    def steps(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        d = self.pool.shape[1]
        first, second = self.pool[rng.integers(len(self.pool), size=(2, *shape))]
        blurred = first - second + 0.4 * rng.normal(size=(*shape, d)) @ self.root.T
        scale = np.exp(rng.uniform(math.log(self.smallest_step), math.log(1.3), (*shape, 1)))
        return blurred * scale * 2.38 / math.sqrt(2 * d)

    def jumps(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        normal = rng.normal(size=(*shape, self.pool.shape[1])) @ self.root.T
        return self._mean + normal / np.sqrt(
            rng.chisquare(DEGREES_OF_FREEDOM, (*shape, 1)) / DEGREES_OF_FREEDOM
        )

    @cached_property
    def _mean(self) -> Array:
        return self.pool.mean(axis=0)

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.root).T

    def log_jump_density(self, free: Array) -> Array:
        distance = (((free - self._mean) @ self._whitening) ** 2).sum(axis=-1)
        return (
            -0.5 * (DEGREES_OF_FREEDOM + free.shape[-1]) * np.log1p(distance / DEGREES_OF_FREEDOM)
        )


class ChainSegment(NamedTuple):
    path: Array
    """(step, chain, column)."""
    accepted: Array
    """(step, chain)."""
    jumped: Array
    """(step,)."""
    undefined: Array
    """The proposals at which the model was not defined."""


def walk(
    target: Target,
    points: Array,
    proposal: Proposal,
    n_steps: int,
    rng: np.random.Generator,
    inverse_temperature: float = 1.0,
) -> ChainSegment:
    """`inverse_temperature` is the power of the likelihood."""
    shape = n_steps, len(points)
    steps, jumps = proposal.steps(shape, rng), proposal.jumps(shape, rng)
    thresholds, jump_densities = -rng.exponential(size=shape), proposal.log_jump_density(jumps)
    jumped = np.diff(np.floor(np.arange(n_steps + 1) * proposal.jump_share)) > 0
    path, accepted = np.empty((n_steps, *points.shape)), np.empty(shape, bool)
    undefined = []
    for s in range(n_steps):
        stop_if_cancelled()
        new = target.evaluate(jumps[s] if jumped[s] else points[:, FREE] + steps[s], rng)
        with np.errstate(invalid="ignore"):
            change = new[:, LOG_PRIOR:] - points[:, LOG_PRIOR:]
            ratio = change[:, 0] + inverse_temperature * change[:, 1]
        if jumped[s]:
            ratio += proposal.log_jump_density(points[:, FREE]) - jump_densities[s]
        accepted[s] = ratio > thresholds[s]
        path[s] = points = np.where(accepted[s, :, None], new, points)
        undefined.append(new[np.isnan(new[:, LOG_LIKELIHOOD]), FREE])
    return ChainSegment(path, accepted, jumped, np.vstack(undefined))
