"""Measures a particle filter's log-likelihood and its noise, and finds the particles it needs."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssm_dcc._engines.interface import Engine, FilterOptions
from ssm_dcc._inputs.draws import Draws, count, draw_at
from ssm_dcc._model.model_errors import skipping_undefined
from ssm_dcc._runtime.streams import key_for
from ssm_dcc._types import Array

N_FILTERS = 16
"""They give a standard deviation to about a fifth of itself."""
CLOSE_ENOUGH = 1.4
"""A variance within this factor of the wanted one is within the error of its own measurement."""
MOST_PARTICLE_GROWTH = 8
MOST_TRIES = 6
BUDGET = 2e9
"""The nanoseconds that one measurement may take, unless the user asks for more particles."""
USUAL_PARTICLES = 1000
MOST_FIT_PARTICLES = 20_000
"""A fit runs hundreds of filters, and gives none more particles unless the user asks for them."""
HOPELESS_VARIANCE = 11.0
"""Above it, PMMH accepts even a perfect proposal under 2% of the time (Pitt et al. 2012)."""


def is_hopeless(variance: float) -> bool:
    """An infinite variance says only that some filter lost all its particles. PMMH copes."""
    return HOPELESS_VARIANCE < variance < np.inf


@dataclass(frozen=True)
class Estimate:
    z: Array
    """(row,): it sums to the logarithm of the filters' mean likelihood, averaged over the draws."""
    row_variances: Array
    """(row,): the variance of one filter's z."""
    variance: float
    """That of one filter's log-likelihood. It is infinite if a filter lost all its particles."""
    n_draws: int
    n_repeats: int
    n_particles: int
    shortfall: float = 0.0
    """How much higher an independent filter came out. The standard error allows for it."""

    @property
    def log_likelihood(self) -> float:
        return float(self.z.sum())

    @property
    def standard_error(self) -> float:
        """The noisier the filters, the fewer of them carry the mean, down to about three."""
        n_effective = max(self.n_repeats * np.exp(-self.variance / 2), min(self.n_repeats, 3))
        return float(np.sqrt(self.variance / (n_effective * self.n_draws) + self.shortfall**2))

    def particles_for(self, variance: float) -> float:
        """The variance falls as one over the number of particles."""
        return self.n_particles * self.variance / variance


@dataclass(frozen=True)
class NoisyLikelihood:
    """That of one data set, under each of some draws."""

    engine: Engine
    draws: Draws
    data: Array
    key: int = 0
    is_conditional: bool = False
    """Whether the rows that `condition_on` holds are left out, as they are in a fit."""

    @property
    def _n_draws(self) -> int:
        return max(count(self.draws), 1)

    @property
    def _n_repeats(self) -> int:
        return max(-(-N_FILTERS // self._n_draws), 2)

    @property
    def n_filters(self) -> int:
        return self._n_draws * self._n_repeats

    def measure(self, n_particles: int) -> Estimate:
        z, row_variances = np.zeros((2, len(self.data)))
        variance = 0.0
        for k in range(self._n_draws):
            repeats = self._repeats(k, n_particles)
            with np.errstate(all="ignore"):
                totals = repeats.sum(axis=1)
                noise = totals.var(ddof=1) if np.isfinite(totals).all() else np.inf
                # The mean of the logarithms lies below the logarithm of the mean.
                gain = special.logsumexp(totals) - np.log(len(totals)) - totals.mean()
                gain += min(noise, 1.0) / (2 * len(totals))
                has_term = repeats.any(axis=0)
                share = np.nan_to_num(gain / has_term.sum(), posinf=0)
                z += repeats.mean(axis=0) + has_term * share
                row_variances += repeats.var(axis=0, ddof=1)
            variance += float(noise)
        n = self._n_draws
        return Estimate(z / n, row_variances / n, variance / n, n, self._n_repeats, n_particles)

    def _repeats(self, index: int, n_particles: int) -> Array:
        """(filter, row). A value of infinite density is left out, as it is of the checks."""
        key = key_for(self.key, index, n_particles)
        options = FilterOptions(n_particles, key, is_stratified=False)  # As in a fit.
        with skipping_undefined():  # More particles may meet a rare NaN.
            model = self.engine.at(draw_at(self.draws, index))
            z = model.repeat(self.data, options, self._n_repeats)
            is_held = ~self.engine.spec.is_free & self.is_conditional
            return np.where((z == np.inf) | is_held, 0.0, z)
        return np.full((self._n_repeats, len(self.data)), np.nan)

    @property
    def affordable_particles(self) -> int:
        return int(BUDGET / (self.n_filters * self.engine.particle_cost))

    def most_particles(self, asked: int) -> int:
        """The user's own count overrules the budget. A default one may only treble it."""
        affordable = self.affordable_particles
        return max(affordable, asked if asked > USUAL_PARTICLES else min(asked, 3 * affordable))

    def refined(self, estimate: Estimate, variance: float, most: int) -> Estimate:
        """With enough particles for this variance, unless even the `most` would be hopeless."""
        for _ in range(MOST_TRIES):
            n = estimate.n_particles
            if estimate.variance <= CLOSE_ENOUGH * variance or CLOSE_ENOUGH * n > most:
                break
            more = int(min(estimate.particles_for(variance), MOST_PARTICLE_GROWTH * n, most))
            before, estimate = estimate, self.measure(more)
            if before.variance < estimate.variance == np.inf:
                return before
            if is_hopeless(_variance_with(most, before, estimate)):
                break
        return estimate


def _variance_with(n_particles: int, fewer: Estimate, more: Estimate) -> float:
    """The variance falls as 1 / n, or at the faster rate seen while a filter left its collapse."""
    rate = 1.0
    if 0 < more.variance < np.inf:
        rate = np.log(fewer.variance / more.variance) / np.log(more.n_particles / fewer.n_particles)
    return float(more.variance * (more.n_particles / n_particles) ** max(rate, 1.0))
