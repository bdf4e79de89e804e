"""The likelihood and the prior as functions of unconstrained coordinates, for many points."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ssm_dcc._engines.interface import Engine, FilterOptions, datasets_of
from ssm_dcc._engines.noisy_likelihood import MOST_FIT_PARTICLES, Estimate, NoisyLikelihood
from ssm_dcc._errors import ModelError, column_order_advice, number_text
from ssm_dcc._fitting.surface import Surface
from ssm_dcc._inputs.draws import Draws, Theta, describe, draw_at, select
from ssm_dcc._priors.prior import Prior
from ssm_dcc._types import Array

UNCONSTRAINED = slice(0, -2)
"""An array of points has these columns first, and then `LOG_PRIOR` and `LOG_LIKELIHOOD`."""
LOG_PRIOR = -2
"""The column of the log prior density of the unconstrained coordinates."""
LOG_LIKELIHOOD = -1
FEWEST_FIT_PARTICLES = 32
COSTLY_FILTER = 2e8
"""In nanoseconds. A filter that would take longer makes do with a variance of up to one."""
_EDGE = "Give a value on the edge of its range a point mass of its own, or move it just inside."


class PriorWeights(NamedTuple):
    """The weights with which the log prior and the log Jacobian are added to the log-likelihood."""

    density: float
    jacobian: float


POSTERIOR = PriorWeights(1.0, 1.0)
LIKELIHOOD = PriorWeights(0.0, 0.0)
METHODS = {"mle": LIKELIHOOD, "map": PriorWeights(1.0, 0.0)}


class ValueAndGradient(NamedTuple):
    points: Array
    """(point, column)."""
    log_densities: Array
    """(point,): the log-likelihood plus the weighted prior terms, or -inf if not finite."""
    gradients: Array
    """(point, coordinate)."""


def log_posterior_of(points: Array) -> Array:
    return np.nan_to_num(points[..., LOG_PRIOR:].sum(axis=-1), nan=-np.inf, neginf=-np.inf)


@dataclass(frozen=True)
class Target:
    """In its methods, `which` gives each point's data set, if the points are only some of them."""

    engine: Engine
    prior: Prior
    datasets: Array
    """(data set, row, component): one data set for all the points, or one for each."""
    n_particles: int
    start: Theta = field(default_factory=dict)
    """The user's starting values, for some or all of the parameters."""
    weights: PriorWeights = POSTERIOR
    thresholds: tuple[int, ...] = ()
    """The coordinates along which the likelihood jumps."""
    held: tuple[int, ...] = ()
    """Further coordinates that an ascent leaves alone."""
    surface: Surface | None = None
    """It corrects the engine's log-likelihood, or stands in for it."""

    @property
    def has_gradient(self) -> bool:
        return self.engine.has_gradient and self.prior.is_continuous and not self.surface

    @property
    def is_worth_searching(self) -> bool:
        """A maximum or a finite chain needs a search so much that even slow differences will do."""
        engine = self.engine
        is_quick = engine.has_gradient or engine.n_states > 0 or engine.has_cheap_differences
        is_needed = self.weights != POSTERIOR or (is_quick and self.prior.is_continuous)
        return is_needed and not engine.has_noisy_likelihood

    @property
    def is_free(self) -> Array:
        """(coordinate,): whether an ascent moves it."""
        is_free = np.ones(self.prior.size, bool)
        is_free[[*self.thresholds, *self.held]] = False
        return is_free

    def draws_at(self, unconstrained: Array) -> Draws:
        return self.prior.constrain(np.atleast_2d(unconstrained))[0]

    def noise_at(self, unconstrained: Array, key: int) -> NoisyLikelihood:
        draws = self.draws_at(unconstrained)
        return NoisyLikelihood(self.engine, draws, self.datasets[0], key, is_conditional=True)

    def tuned(
        self, unconstrained: Array, variance: float | None, key: int, known: Estimate | None = None
    ) -> tuple["Target", float]:
        """With the particles for this variance of the log-likelihood, and the variance they give.

        With None, the count stays as it is. A `known` measurement saves the first one.
        """
        noisy = self.noise_at(unconstrained, key)
        found = known if known and variance else noisy.measure(self.n_particles)
        if variance is None:
            return self, found.variance
        unit_cost = found.particles_for(1.0) * self.engine.particle_cost
        variance = max(variance, min(unit_cost / COSTLY_FILTER, 1.0))
        found = noisy.refined(found, variance, MOST_FIT_PARTICLES)
        most = min(found.n_particles, MOST_FIT_PARTICLES)
        count = int(np.clip(found.particles_for(variance), FEWEST_FIT_PARTICLES, most))
        return replace(self, n_particles=count), found.variance * found.n_particles / count

    def _terms(self, unconstrained: Array, which: Array | None, keys: Array | None) -> Array:
        """(3, point): the log prior, the log Jacobian, and the log-likelihood or NaN."""
        draws, density, jacobian = self.prior.constrain(unconstrained)
        live = np.isfinite(density + jacobian)
        totals = np.where(live, 0.0, -np.inf)
        if live.any() and not (self.surface and self.surface.replaces_engine):
            keys = np.zeros(len(live), np.int64) if keys is None else keys
            draws = draws if live.all() else select(draws, live)
            datasets = self._datasets(live, which)
            totals[live] = self.engine.likelihoods(draws, datasets, self.n_particles, keys[live])
        totals[totals == np.inf] = np.nan
        if self.surface:
            totals += self.surface(self.prior.near(unconstrained, self.surface.centre))
        return np.array([np.where(live, density, -np.inf), np.where(live, jacobian, 0.0), totals])

    def _datasets(self, live: Array, which: Array | None) -> Array:
        return datasets_of(self.datasets, live if which is None else which[live])

    def _weighted(self, terms: Array) -> Array:
        with np.errstate(all="ignore"):
            sums = terms[2] + self.weights.density * terms[0] + self.weights.jacobian * terms[1]
        return np.where(np.isfinite(sums), sums, -np.inf)

    def log_density(
        self, unconstrained: Array, which: Array | None = None, keys: Array | None = None
    ) -> Array:
        """With no `keys`, the points' filters share their random numbers."""
        return self._weighted(self._terms(unconstrained, which, keys))

    def falls(self, point: Array, moves: Array) -> Array:
        """(2, move): how far the log density falls, backwards and forwards along each row."""
        found = self.log_density(np.vstack([point, point - moves, point + moves]))
        return found[0] - found[1:].reshape(2, -1)

    def evaluate(
        self, unconstrained: Array, rng: np.random.Generator, which: Array | None = None
    ) -> Array:
        """Points, with a log-likelihood of NaN where the model is not defined."""
        if not len(unconstrained):
            return np.empty((0, self.prior.size + 2))
        terms = self._terms(unconstrained, which, rng.integers(2**63, size=len(unconstrained)))
        return np.column_stack([unconstrained, terms[0] + terms[1], terms[2]])

    def value_and_gradient(
        self, unconstrained: Array, which: Array | None = None
    ) -> ValueAndGradient:
        which = np.arange(len(unconstrained)) if which is None else which
        with np.errstate(all="ignore"):
            if self.has_gradient:
                terms, gradients = self._derivatives(unconstrained, which)
                # A formula may give 0 * inf, or overflow, where the likelihood itself is finite.
                if (lost := ~np.isfinite(gradients).all(axis=1)).any():
                    terms[:, lost], gradients[lost] = self._differences(
                        unconstrained[lost], which[lost]
                    )
            else:
                terms, gradients = self._differences(unconstrained, which)
            points = np.column_stack([unconstrained, terms[0] + terms[1], terms[2]])
        log_densities = self._weighted(terms)
        gradients[log_densities == -np.inf] = 0.0
        gradients[:, [*self.thresholds, *self.held]] = 0.0
        return ValueAndGradient(points, log_densities, gradients)

    def _derivatives(self, unconstrained: Array, which: Array) -> tuple[Array, Array]:
        draws, density, jacobian = self.prior.constrain(unconstrained)
        live = np.isfinite(density + jacobian)
        totals = np.full(len(unconstrained), -np.inf)
        adjoints = np.zeros((len(unconstrained), self.prior.n_scalars))
        if live.any():
            draws = draws if live.all() else select(draws, live)
            totals[live], found = self.engine.gradients(draws, self._datasets(live, which))
            adjoints[live] = found[:, self.prior.positions_among(self.engine.spec.theta)]
        gradients = self.prior.pull_back(unconstrained, self.weights, adjoints)
        if self.engine.spec.condition_on:  # An impossible held row spoils both of its terms.
            gradients[np.isnan(totals)] = np.nan
        return np.array([density, jacobian, totals]), gradients

    def _differences(self, unconstrained: Array, which: Array) -> tuple[Array, Array]:
        """Forward differences. A coordinate that meets a wall gets a zero gradient."""
        n, size = unconstrained.shape
        free = self.is_free
        widths = self.prior.widths
        sizes = np.minimum(np.abs(unconstrained), widths) + np.minimum(widths, 1.0)
        steps = (unconstrained + self.engine.difference_step * sizes) - unconstrained
        axes = np.vstack([np.zeros(size), np.eye(size)[free]])
        moved = (unconstrained[:, None] + axes * steps[:, None]).reshape(-1, size)
        terms = self._terms(moved, which.repeat(len(axes)), None).reshape(3, n, len(axes))
        log_densities = self._weighted(terms)
        gradients = np.zeros((n, size))
        gradients[:, free] = (log_densities[:, 1:] - log_densities[:, :1]) / steps[:, free]
        return terms[..., 0], np.where(np.isfinite(gradients), gradients, 0.0)


def no_possible_draw(target: Target, tried: Array, n_tried: int) -> ModelError:
    """`tried` holds the last of the points."""
    totals = tried[:, LOG_LIKELIHOOD]
    impossible, undefined = (
        why_undefined(target, tried[is_such.argmax(), UNCONSTRAINED])
        for is_such in (totals == -np.inf, np.isnan(totals))
    )
    return ModelError(
        f"The data are impossible, or the model undefined, under all {n_tried:,} draws from the "
        f"prior. {undefined if _EDGE in undefined else impossible} Check the data, and move or "
        "narrow the prior."
    )


def why_undefined(target: Target, unconstrained: Array) -> str:
    theta = draw_at(target.draws_at(unconstrained), 0)
    try:
        model = target.engine.at(theta)
        z = model.run(target.datasets[:1], FilterOptions(target.n_particles, 0)).z[0]
    except ModelError as error:
        return f"With {describe(theta)}: {error}"
    if not np.isfinite(z).all():
        t = int(np.isfinite(z).argmin())
        observed = ", ".join(map(number_text, target.datasets[0, t]))
        when = target.engine.spec.panel.describe(t)
        where = f"The observation {observed} at {when}"
        under = f"That is with {describe(theta)}."
        if z[t] == np.inf:
            return f"{where} has an infinite density. {_EDGE} {under}"
        unreached = ", or no particle reached it" if target.engine.has_noisy_likelihood else ""
        order = column_order_advice(target.engine.spec.n_components)
        return f"{where} is impossible{unreached}.{order} {under}"
    return f"One such value is {describe(theta)}."
