"""The exact engine for models with no latent state, which bring their own two methods."""

from typing import Any

import numpy as np

from ssm_dcc._engines.base import Engine, Filter, Filtered, Job, Problem
from ssm_dcc._engines.methods import blaming
from ssm_dcc._engines.probe import wrong_width
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Draws, Theta, one
from ssm_dcc._kernels.noise import fill_normal
from ssm_dcc._runtime.randomness import new_seed, seeded_globals, stream
from ssm_dcc._types import Array

FAST_NORMALS = 4000
CACHED_NUMBERS = 2**15
"""The temporary arrays of a chunk this large stay in the processor's cache."""


class _Generator(np.random.Generator):
    """Draws large normal arrays with our vectorised sampler, about eight times as fast."""

    def standard_normal(self, size: Any = None, *args: Any, **options: Any) -> Any:
        if args or options or size is None or np.prod(size) < FAST_NORMALS:
            return super().standard_normal(size, *args, **options)
        values = np.empty(size)
        fill_normal(values.reshape(-1), new_seed(self))
        return values

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None or not np.all(np.greater_equal(scale, 0)):
            return super().normal(loc, scale, size)
        values = np.asarray(self.standard_normal(size))
        values *= np.asarray(scale)
        values += np.asarray(loc)
        return values


def draw(model: Any, n_times: int, n_sets: int, key: int) -> Array:
    """As the model shapes it: with or without an axis for the components."""
    with blaming(model, "simulate"), seeded_globals(key), np.errstate(all="ignore"):
        rng = _Generator(stream(key).bit_generator)
        datasets = np.array(model.simulate(n_times, n_sets, rng), float, order="C")
        if datasets.shape[:2] != (n_sets, n_times) or datasets.ndim > 3:
            raise ModelError(
                f"It returned shape {datasets.shape} for {n_sets} data sets of {n_times} times. "
                "Return (n_datasets, n_times) or (n_datasets, n_times, d), and give any "
                "covariate one value for each time."
            )
        if np.isnan(datasets).any():
            t = np.argwhere(np.isnan(datasets))[0, 1]
            raise ModelError(f"It drew NaN at t={t}. Keep the parameters in their range.")
    return datasets


class LatentFreeEngine(Engine):
    name = "exact"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        trial = draw(problem.build(**problem.theta), problem.n_times, 2, 0)
        self.flat = trial.ndim == 2
        if (width := 1 if self.flat else trial.shape[2]) != problem.n_components:
            raise wrong_width(width, np.empty((0, problem.n_times, problem.n_components)))

    def make(self, theta: Theta) -> "_DirectFilter":
        return _DirectFilter(self.problem.build(**theta), self.problem, self.flat)

    def likelihoods(self, draws: Draws, datasets: Array, n_particles: int, keys: Array) -> Array:
        totals = np.full(len(keys), np.nan)
        present = ~np.isnan(datasets).all(axis=2)
        with np.errstate(all="ignore"):
            for c in range(len(keys)):
                b = c % len(datasets)
                try:
                    totals[c] = (
                        self.make(one(draws, c)).terms(datasets[b : b + 1])[0, present[b]].sum()
                    )
                except ModelError as error:
                    if error.is_mistake:
                        raise
        return totals


class _DirectFilter(Filter):
    def __init__(self, model: Any, problem: Problem, flat: bool) -> None:
        self.model, self.problem, self.flat = model, problem, flat

    def simulate(self, n_sets: int, given: Array, n_particles: int, key: int) -> Array:
        datasets = draw(self.model, self.problem.n_times, n_sets, key)
        return datasets.reshape(n_sets, self.problem.n_times, -1)

    def chunk_size(self, n_particles: int) -> int:
        return CACHED_NUMBERS // self.problem.n_times

    def _shaped(self, datasets: Array) -> Array:
        return (datasets[..., 0] if self.flat else datasets).copy()

    def terms(self, datasets: Array) -> Array:
        with blaming(self.model, "log_likelihoods"):
            z = np.asarray(self.model.log_likelihoods(self._shaped(datasets)), float)
            if z.shape != datasets.shape[:2]:
                raise ModelError(
                    f"It returned shape {z.shape}, not {datasets.shape[:2]}. "
                    "Return one term for each data set and time."
                )
        return z

    def run_chunk(self, datasets: Array, job: Job, first: int) -> Filtered:
        z = self.terms(datasets)
        if np.isnan(z).any() or np.isnan(datasets).any():
            z = self._with_gaps(z, datasets)
        if not job.n_residuals or not hasattr(self.model, "residuals"):
            return Filtered(z)
        return Filtered(z, None, self._residuals(datasets[: job.n_residuals], job.key, first))

    def _with_gaps(self, terms: Array, datasets: Array) -> Array:
        gaps = np.isnan(datasets)
        z = np.where(gaps.all(axis=2), 0.0, terms)
        z[np.isinf(datasets).any(axis=2).cumsum(axis=1) > 0] = -np.inf
        for b, t in np.argwhere(np.isnan(z))[:1]:
            remedy = "Keep the parameters in their range."
            if gaps[b, : t + 1].any():
                remedy = "It must pass over the values that are missing (NaN)."
            raise ModelError(
                f"{type(self.model).__name__}.log_likelihoods gives NaN at t={t}, "
                f"for y={datasets[b, t].tolist()}. {remedy}"
            )
        return z

    def _residuals(self, datasets: Array, key: int, first: int) -> Array:
        """An interval collapses to the model's own randomised value."""
        with blaming(self.model, "residuals"):
            shaped = self._shaped(datasets)
            values = np.array(self.model.residuals(shaped, stream(key, 2, first)), float)
            present = np.isfinite(shaped)
            if values.shape != shaped.shape or not np.all(abs(values[present] - 0.5) <= 0.5 + 1e-9):
                raise ModelError(
                    "It must return an array shaped as `datasets`, with each observation's "
                    "predictive CDF: a number between 0 and 1."
                )
        return np.stack([values.reshape(datasets.shape)] * 2)
