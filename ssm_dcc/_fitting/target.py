"""The posterior as a function of unconstrained coordinates, for many points at once."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ssm_dcc._engines.interface import Engine, datasets_of
from ssm_dcc._inputs.draws import Draws, Theta, draw_at, select
from ssm_dcc._priors.prior import Prior
from ssm_dcc._types import Array

UNCONSTRAINED = slice(0, -2)
"""An array of points has these columns first, and then `LOG_PRIOR` and `LOG_LIKELIHOOD`."""
LOG_PRIOR = -2
"""The column of the log prior density of the unconstrained coordinates."""
LOG_LIKELIHOOD = -1


class PriorWeights(NamedTuple):
    """The weights with which the log prior and the log Jacobian are added to the log-likelihood."""

    density: float
    jacobian: float


POSTERIOR = PriorWeights(1.0, 1.0)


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
class Tilt:
    """A linear estimate of an approximate log-likelihood's error. All arrays are (coordinate,)."""

    centre: Array
    slopes: Array
    reach: Array
    """Further from the centre it is flat, so that the posterior stays proper."""

    def __call__(self, unconstrained: Array) -> Array:
        return np.clip(unconstrained - self.centre, -self.reach, self.reach) @ self.slopes


@dataclass(frozen=True)
class Target:
    engine: Engine
    prior: Prior
    datasets: Array
    """(data set, row, component): one data set for all the points, or one for each."""
    n_particles: int
    start: Theta = field(default_factory=dict)
    """The user's starting values, for some or all of the parameters."""
    thresholds: tuple[int, ...] = ()
    """The coordinates along which the likelihood jumps."""
    held: tuple[int, ...] = ()
    """The coordinates that an ascent leaves alone: `value_and_gradient` gives them no gradient."""
    tilt: Tilt | None = None
    """`evaluate` adds it to the log-likelihood."""

    @property
    def has_gradient(self) -> bool:
        return (
            not self.engine.has_noisy_likelihood
            and self.prior.is_continuous
            and self.engine.has_gradient
        )

    @property
    def is_smooth(self) -> bool:
        return self.has_gradient and not self.thresholds

    def reconsider_engine(self, point: Array, is_early: bool = False) -> None:
        """`point` holds the coordinates of parameters that suit the data."""
        theta = draw_at(self.prior.constrain(point[None])[0], 0)
        self.engine.reconsider(theta, self.datasets[0], is_early)

    def log_density(self, unconstrained: Array, weights: PriorWeights) -> Array:
        """The log densities of `value_and_gradient` on the first data set, at less cost."""
        draws, density, jacobian = self.prior.constrain(unconstrained)
        live = np.isfinite(density + jacobian)
        totals = np.full(len(unconstrained), -np.inf)
        if live.any():
            keys = np.zeros(live.sum(), np.int64)
            totals[live] = self.engine.likelihoods(select(draws, live), self.datasets[:1], 0, keys)
        return _weighted_sum(totals, density, jacobian, weights)

    def evaluate(
        self, unconstrained: Array, rng: np.random.Generator, which: Array | None = None
    ) -> Array:
        """Points, with a log-likelihood of NaN where the model is not defined.

        `which` gives each point's data set, if the points are only some of them.
        """
        if not len(unconstrained):
            return np.empty((0, self.prior.size + 2))
        draws, log_prior, jacobian = self.prior.constrain(unconstrained)
        keys = rng.integers(2**63, size=len(unconstrained))
        live = np.isfinite(log_prior + jacobian)
        totals = np.full(len(unconstrained), -np.inf)
        if live.any():
            draws = draws if live.all() else select(draws, live)
            datasets = self._datasets(live, which)
            totals[live] = self.engine.likelihoods(draws, datasets, self.n_particles, keys[live])
        totals[totals == np.inf] = np.nan
        if self.tilt:
            totals[live] += self.tilt(unconstrained[live])
        return np.column_stack(
            [unconstrained, np.where(live, log_prior + jacobian, -np.inf), totals]
        )

    def _datasets(self, live: Array, which: Array | None) -> Array:
        return datasets_of(self.datasets, live if which is None else which[live])

    def value_and_gradient(
        self, unconstrained: Array, which: Array | None = None, weights: PriorWeights = POSTERIOR
    ) -> ValueAndGradient:
        """`which` gives each point's data set, if the points are only some of them."""
        if not self.has_gradient:
            found = self._differences(unconstrained, which, weights)
        else:
            found = self._derivatives(unconstrained, which, weights)
            # A formula may give 0 * inf, or overflow, where the likelihood itself is finite.
            lost = np.flatnonzero(~np.isfinite(found.gradients).all(axis=1))
            if len(lost):
                their_sets = lost if which is None else which[lost]
                by_differences = self._differences(unconstrained[lost], their_sets, weights)
                found.gradients[lost] = by_differences.gradients
        if self.held:
            found.gradients[:, self.held] = 0.0
        return found

    def _derivatives(
        self, unconstrained: Array, which: Array | None, weights: PriorWeights
    ) -> ValueAndGradient:
        draws, density, jacobian = self.prior.constrain(unconstrained)
        live = np.isfinite(density + jacobian)
        totals = np.full(len(unconstrained), -np.inf)
        adjoints = np.zeros((len(unconstrained), self.prior.n_scalars))
        with np.errstate(all="ignore"):
            if live.any():
                draws = draws if live.all() else select(draws, live)
                totals[live], found = self.engine.gradients(draws, self._datasets(live, which))
                adjoints[live] = found[:, self.prior.positions_among(self.engine.spec.theta)]
            gradients = self.prior.pull_back(unconstrained, weights, adjoints)
        return _value_and_gradient(unconstrained, density, jacobian, totals, gradients, weights)

    def _differences(
        self, unconstrained: Array, which: Array | None, weights: PriorWeights
    ) -> ValueAndGradient:
        """Forward differences. A coordinate that meets a wall gets a zero gradient."""
        n, size = unconstrained.shape
        steps = self.engine.difference_step * self.prior.scales_at(unconstrained)
        moved = unconstrained[:, None] + np.vstack([np.zeros(size), np.eye(size)]) * steps[:, None]
        draws, density, jacobian = self.prior.constrain(moved.reshape(-1, size))
        is_live = np.isfinite(density + jacobian).reshape(n, size + 1)
        totals = self._neighbours(draws, is_live, np.arange(n) if which is None else which)
        sums = _weighted_sum(totals.ravel(), density, jacobian, weights)
        log_densities = sums.reshape(totals.shape)
        with np.errstate(all="ignore"):
            gradients = (log_densities[:, 1:] - log_densities[:, :1]) / steps
        gradients[~np.isfinite(gradients)] = 0.0
        unmoved = slice(None, None, size + 1)
        return _value_and_gradient(
            unconstrained, density[unmoved], jacobian[unmoved], totals[:, 0], gradients, weights
        )

    def _neighbours(self, draws: Draws, is_live: Array, which: Array) -> Array:
        """(point, 1 + coordinate): the log-likelihood at each point, and after each step."""
        totals = np.full(is_live.shape, -np.inf)
        is_live = is_live & is_live[:, :1]

        def fill(is_wanted: Array) -> None:
            points, places = np.nonzero(is_wanted)
            if len(points):
                some = select(draws, points * is_live.shape[1] + places)
                datasets = datasets_of(self.datasets, which[points])
                keys = np.zeros(len(points), np.int64)
                totals[is_wanted] = self.engine.likelihoods(some, datasets, 0, keys)

        is_step = np.arange(is_live.shape[1]) > 0
        if self.engine.is_vectorised:
            fill(is_live)
        else:  # The steps from a point that is not defined would be wasted calls of the model.
            fill(is_live & ~is_step)
            fill(is_live & is_step & np.isfinite(totals[:, :1]))
        return totals


def _weighted_sum(totals: Array, density: Array, jacobian: Array, weights: PriorWeights) -> Array:
    with np.errstate(all="ignore"):
        log_densities = totals + weights.density * density + weights.jacobian * jacobian
    return np.where(np.isfinite(log_densities), log_densities, -np.inf)


def _value_and_gradient(
    unconstrained: Array,
    density: Array,
    jacobian: Array,
    totals: Array,
    gradients: Array,
    weights: PriorWeights,
) -> ValueAndGradient:
    log_densities = _weighted_sum(totals, density, jacobian, weights)
    with np.errstate(all="ignore"):
        points = np.column_stack([unconstrained, density + jacobian, totals])
    return ValueAndGradient(
        points, log_densities, np.where((log_densities > -np.inf)[:, None], gradients, 0.0)
    )
