"""The posterior as a function of unconstrained coordinates, for many points at once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssm_dcc._engines.exact.forward import ForwardEngine
from ssm_dcc._engines.interface import Engine, own_datasets
from ssm_dcc._errors import ModelError
from ssm_dcc._fitting.prior import Prior
from ssm_dcc._inputs.draws import Draws, draw_at, select
from ssm_dcc._types import Array

FREE, LOG_PRIOR, LOG_LIKELIHOOD = slice(0, -2), -2, -1
"""The columns of an array of points. The prior is that of the coordinates."""
DIFFERENCE = 1e-7


class Weights(NamedTuple):
    """Of two terms that are added to the log-likelihood."""

    density: float
    jacobian: float


POSTERIOR = Weights(1.0, 1.0)


class Slopes(NamedTuple):
    points: Array
    heights: Array
    """The weighted sum, or -inf where it or its gradient is not finite."""
    gradients: Array


def heights_of(points: Array) -> Array:
    return np.nan_to_num(points[..., LOG_PRIOR:].sum(axis=-1), nan=-np.inf, neginf=-np.inf)


@dataclass(frozen=True)
class Target:
    engine: Engine
    prior: Prior
    datasets: Array
    """One for all the points, or one for each."""
    n_particles: int

    @property
    def has_gradient(self) -> bool:
        return self.engine.is_exact and self.prior.is_continuous and self.engine.has_gradient

    def evaluate(self, free: Array, rng: np.random.Generator, which: Array | None = None) -> Array:
        """Points, with a log-likelihood of NaN where the model is not defined.

        `which` gives each point's data set, if the points are only some of them.
        """
        if not len(free):
            return np.empty((0, self.prior.size + 2))
        draws, log_prior, jacobian = self.prior.constrain(free)
        keys, live = rng.integers(2**63, size=len(free)), np.isfinite(log_prior + jacobian)
        totals = np.full(len(free), -np.inf)
        if live.any():
            draws = draws if live.all() else select(draws, live)
            datasets = self._datasets(live, which)
            totals[live] = self.engine.likelihoods(draws, datasets, self.n_particles, keys[live])
        totals[totals == np.inf] = np.nan
        return np.column_stack([free, np.where(live, log_prior + jacobian, -np.inf), totals])

    def _datasets(self, live: Array, which: Array | None) -> Array:
        return own_datasets(self.datasets, live if which is None else which[live])

    def slopes(
        self, free: Array, which: Array | None = None, weights: Weights = POSTERIOR,
        labels: Array | None = None,
    ) -> Slopes:  # fmt: skip
        """With `labels` (point, row, state), it takes the likelihood that expects those states."""
        if not self.has_gradient:
            return self._differences(free, which, weights, labels)
        draws, density, jacobian = self.prior.constrain(free)
        live, options = np.isfinite(density + jacobian), {}
        totals, adjoints = np.full(len(free), -np.inf), np.zeros((len(free), self.prior.n_scalars))
        if labels is not None:
            options["labels"] = labels if live.all() else labels[live]
        with np.errstate(all="ignore"):
            if live.any():
                draws = draws if live.all() else select(draws, live)
                totals[live], found = self.engine.gradients(
                    draws, self._datasets(live, which), **options
                )
                adjoints[live] = found[:, self.prior.positions_among(self.engine.spec.theta)]
            gradients = self.prior.pull_back(free, weights, adjoints)
        return _slopes(free, density, jacobian, totals, gradients, weights)

    def _differences(
        self, free: Array, which: Array | None, weights: Weights, labels: Array | None
    ) -> Slopes:
        """For a model that cannot be traced."""
        n, size = free.shape
        steps = DIFFERENCE * (1 + np.abs(free))
        moved = free[:, None] + np.vstack([np.zeros(size), np.eye(size)]) * steps[:, None]
        draws, density, jacobian = self.prior.constrain(moved.reshape(-1, size))
        owners, totals = np.arange(n).repeat(size + 1), np.full(len(density), -np.inf)
        for k in np.flatnonzero(np.isfinite(density + jacobian)):
            if k % (size + 1) == 0 or np.isfinite(totals[owners[k] * (size + 1)]):
                own = owners[k] if which is None else which[owners[k]]
                given = None if labels is None else labels[owners[k]]
                totals[k] = self._likelihood(draws, k, own % len(self.datasets), given)
        with np.errstate(all="ignore"):
            heights = totals + weights.density * density + weights.jacobian * jacobian
            heights = heights.reshape(n, size + 1)
            gradients = (heights[:, 1:] - heights[:, :1]) / steps
        first = slice(None, None, size + 1)
        return _slopes(free, density[first], jacobian[first], totals[first], gradients, weights)

    def _likelihood(self, draws: Draws, k: int, dataset: int, labels: Array | None) -> float:
        data = self.datasets[dataset]
        if labels is None:
            return self.engine.likelihoods(select(draws, [k]), data[None], 0, np.zeros(1, int))[0]
        assert isinstance(self.engine, ForwardEngine)
        try:
            with np.errstate(all="ignore"):
                return self.engine.at(draw_at(draws, k)).labelled_likelihood(data, labels)
        except ModelError as error:
            if error.is_mistake:
                raise
            return np.nan


def _slopes(
    free: Array, density: Array, jacobian: Array, totals: Array, gradients: Array, weights: Weights
) -> Slopes:
    with np.errstate(all="ignore"):
        heights = totals + weights.density * density + weights.jacobian * jacobian
        is_valid = np.isfinite(heights + gradients.sum(axis=1))
        points = np.column_stack([free, density + jacobian, totals])
    if is_valid.all():
        return Slopes(points, heights, gradients)
    return Slopes(
        points, np.where(is_valid, heights, -np.inf), np.where(is_valid[:, None], gradients, 0)
    )
