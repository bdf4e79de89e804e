"""The exact engine for models with no latent state, which bring their own two methods."""

from typing import Any

import numpy as np

from ssm_dcc._engines.interface import Conditioning, Engine, Filter, Filtered, FilterOptions
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._laws.noise import Noise, drawing_from
from ssm_dcc._model.dry_run import wrong_width
from ssm_dcc._model.latent_free import simulate_directly
from ssm_dcc._model.model_errors import model_error_context
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._numerics.random_bits import fill_normal
from ssm_dcc._runtime.streams import FilterStream, new_seed, stream
from ssm_dcc._types import Array

FAST_NORMALS = 4000
DIRECT_CHUNK_NUMBERS = 2**15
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


def fast_generator(key: int) -> np.random.Generator:
    return _Generator(stream(key).bit_generator)


class LatentFreeEngine(Engine):
    name = "exact"
    is_exact = randomises_residuals = True

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        simulated = simulate_directly(spec.example, int(spec.panel.lengths[0]), 2, stream(0))
        self.is_flat = simulated.ndim == 2
        self.has_residuals = hasattr(spec.example, "residuals")
        if (width := 1 if self.is_flat else simulated.shape[2]) != spec.n_components:
            raise wrong_width(width, *spec.gaps.shape)

    def for_spec(self, spec: ModelSpec) -> Engine:
        return LatentFreeEngine(spec)

    def at(self, theta: Theta) -> "_DirectFilter":
        return _DirectFilter(self.spec, theta, self.is_flat)

    def likelihood(self, theta: Theta, data: Array, options: FilterOptions) -> float:
        with np.errstate(all="ignore"):
            return self.at(theta).terms(data[None])[0, ~np.isnan(data).all(axis=1)].sum()


class _DirectFilter(Filter):
    def __init__(self, spec: ModelSpec, theta: Theta, is_flat: bool) -> None:
        super().__init__(spec)
        panel = spec.panel
        self.is_flat = is_flat
        self.series = list[tuple[Any, slice]]()
        model = spec.model(theta)
        for k in range(panel.n_series):
            if k and panel.covariates:
                model = spec.model(theta, k)
            self.series.append((model, panel.rows_of(k)))

    def simulate(self, n_sets: int, key: int, given: Conditioning | None = None) -> Array:
        rng = fast_generator(key)
        parts = [
            simulate_directly(model, rows.stop - rows.start, n_sets, rng)
            for model, rows in self.series
        ]
        datasets = _joined(parts).reshape(n_sets, self.spec.n_rows, -1)
        datasets[:, self.spec.gaps] = np.nan
        return datasets

    def chunk_size(self, n_particles: int) -> int:
        return DIRECT_CHUNK_NUMBERS // int(self.spec.panel.lengths.max())

    def _shaped(self, datasets: Array) -> Array:
        return (datasets[..., 0] if self.is_flat else datasets).copy()

    def terms(self, datasets: Array) -> Array:
        return _joined([self._terms(model, datasets[:, rows]) for model, rows in self.series])

    def _terms(self, model: Any, datasets: Array) -> Array:
        with model_error_context(model, "log_likelihoods"):
            z = np.asarray(model.log_likelihoods(self._shaped(datasets)), float)
            if z.shape != datasets.shape[:2]:
                raise ModelError(
                    f"It returned shape {z.shape}, not {datasets.shape[:2]}. "
                    "Return one term for each data set and time."
                )
        return z

    def run_chunk(self, datasets: Array, options: FilterOptions, first: int) -> Filtered:
        z = self.terms(datasets)
        if np.isnan(z).any() or np.isnan(datasets).any():
            z = self._with_gaps(z, datasets)
        if not options.n_with_cdf or not hasattr(self.spec.example, "residuals"):
            return Filtered(z)
        checked = datasets[: options.n_with_cdf]
        rng = stream(options.key, FilterStream.PREDICTIVE, first)
        values = _joined(
            [self._residuals(model, checked[:, rows], rng) for model, rows in self.series]
        )
        return Filtered(z, None, np.stack([values] * 2))  # The model has randomised them itself.

    def _with_gaps(self, terms: Array, datasets: Array) -> Array:
        gaps = np.isnan(datasets)
        z = np.where(gaps.all(axis=2), 0.0, terms)
        for _, rows in self.series:
            z[:, rows][np.isinf(datasets[:, rows]).any(axis=2).cumsum(axis=1) > 0] = -np.inf
        if not np.isnan(z).any():
            return z
        b, row = np.argwhere(np.isnan(z))[0]
        remedy = "Keep the parameters in their range."
        if gaps[b, : row + 1].any():
            remedy = "It must pass over the values that are missing (NaN)."
        raise ModelError(
            f"{type(self.spec.example).__name__}.log_likelihoods gives NaN at "
            f"{self.spec.panel.describe(row)}, for y={datasets[b, row].tolist()}. {remedy}"
        )

    def _residuals(self, model: Any, datasets: Array, rng: np.random.Generator) -> Array:
        with model_error_context(model, "residuals"), drawing_from(Noise(len(datasets), rng)):
            shaped = self._shaped(datasets)
            values = np.array(model.residuals(shaped, rng), float)
            present = np.isfinite(shaped)
            if values.shape != shaped.shape or not np.all(abs(values[present] - 0.5) <= 0.5 + 1e-9):
                raise ModelError(
                    "It must return an array shaped as `datasets`, with each observation's "
                    "predictive CDF: a number between 0 and 1."
                )
        return values.reshape(datasets.shape)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
