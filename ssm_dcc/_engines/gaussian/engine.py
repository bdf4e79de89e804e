"""The exact engine for linear Gaussian models, recognised from their step functions."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from ssm_dcc._compiler.affine import OFFSET, AffineForm, affine_forms, not_linear
from ssm_dcc._compiler.graph import PARAMETER
from ssm_dcc._compiler.step import Step
from ssm_dcc._engines.gaussian import kalman, kalman_gradient, kalman_smoother
from ssm_dcc._engines.interface import (
    CHUNK_NUMBERS,
    Conditioning,
    Filter,
    Filtered,
    FilterOptions,
    Smoothed,
    SmoothingOptions,
    undefined_gradients,
)
from ssm_dcc._engines.state_space import Chunk, StateSpaceEngine, StateSpaceFilter, chunks
from ssm_dcc._engines.step_table import StepTable
from ssm_dcc._engines.table_gradient import TableGradient
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Draws, Theta, count
from ssm_dcc._laws.composites import Absent, SometimesMissing, Struct
from ssm_dcc._laws.noise import Noise
from ssm_dcc._laws.user_defined import UserDefined
from ssm_dcc._model import roles
from ssm_dcc._model.dry_run import check_row
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._runtime.streams import FilterStream
from ssm_dcc._tracing.programs import Programs, Traces
from ssm_dcc._tracing.step_functions import StepFunctions
from ssm_dcc._types import Array

_HAVE_OWN_DENSITY = (Absent, SometimesMissing, Struct, UserDefined)
"""The filter takes the density from the sampler, so PY must be none of these."""
NO_TRAIL = np.empty((0, 0, 0))


class _Matrices:
    """Each step as [offset | coefficients of the state | coefficients of the noise]."""

    def __init__(self, steps: list[Step], state: str, height: int, width: int, n_rows: int) -> None:
        forms = [affine_forms(step.graph, step.outputs, state) for step in steps]
        if any(len(step_forms) != height for step_forms in forms):
            raise not_linear()
        n_normals = max((step.signature.normals for step in steps), default=0)
        keys = [
            OFFSET,
            *(("state", k) for k in range(width)),
            *(("normal", k) for k in range(n_normals)),
        ]

        def entries(step: Step, step_forms: list[AffineForm]) -> list[int]:
            zero = step.graph.constant(0.0)
            return [form.get(key, zero) for form in step_forms for key in keys]

        self.shape = height, len(keys)
        self.table = StepTable(steps, list(map(entries, steps, forms)), n_rows, height * len(keys))

    def __call__(self, parameters: Array, datasets: Array, n_cases: int) -> Array:
        """(case, column, row of the matrix, key)."""
        entries = self.table(parameters, datasets).swapaxes(1, 2)
        entries = entries.repeat(n_cases // len(entries), axis=0)
        return np.ascontiguousarray(entries).reshape(n_cases, -1, *self.shape)


class LinearSystem:
    def __init__(self, functions: StepFunctions) -> None:
        spec = functions.spec
        dynamics = functions.dynamics
        if dynamics.substeps:
            raise not_linear()
        self.layouts = dynamics.layouts
        width = dynamics.layouts.width
        self.n_parameters = spec.n_parameters
        self.transitions = _Matrices(dynamics.transitions, "xp", width, width, spec.n_rows)
        emissions = functions.unchecked(roles.EMIT, self.layouts, spec.weighed)
        if any(step.uses(*_HAVE_OWN_DENSITY) for step in emissions):
            raise not_linear()
        self.observations = _Matrices(emissions, "x", spec.n_components, width, spec.n_rows)
        functions.checked(roles.EMIT, emissions)
        tables = self.transitions.table, self.observations.table
        self.order = np.column_stack([table.columns for table in tables])
        self.reads_data = any(table.reads_data for table in tables)
        self.observed = np.zeros((tables[1].n_columns, spec.n_components), bool)
        for j, gaps in enumerate(spec.gaps.T):
            self.observed[tables[1].columns[~gaps], j] = True

    def matrices(self, parameters: Array, datasets: Array) -> tuple[Array, Array, Array]:
        """The transition and observation matrices, and whether they are finite, for each case."""
        n_cases = max(len(parameters), len(datasets) if self.reads_data else 1)
        transitions = self.transitions(parameters, datasets, n_cases)
        observations = self.observations(parameters, datasets, n_cases)
        is_finite = np.isfinite(transitions).all(axis=(1, 2, 3))
        is_finite = is_finite & np.isfinite(observations[:, self.observed]).all(axis=(1, 2))
        return transitions, observations, is_finite

    @cached_property
    def gradient(self) -> TableGradient:
        return TableGradient([self.transitions.table, self.observations.table], self.n_parameters)

    @cached_property
    def _has_drawn_coefficients(self) -> bool:
        return any(
            part.graph.depends(part.outputs[k :: matrices.shape[1]]) & PARAMETER
            for matrices in (self.transitions, self.observations)
            for part in matrices.table.parts
            for k in range(1, 1 + self.layouts.width)
        )

    def gradients(self, parameters: Array, datasets: Array, spans: Array) -> tuple[Array, Array]:
        transitions, observations, is_finite = self.matrices(parameters, datasets)
        adjoints = np.zeros(transitions.shape), np.zeros(observations.shape)
        totals = kalman_gradient.likelihoods(
            transitions,
            observations,
            self.order,
            spans,
            datasets,
            self._has_drawn_coefficients,
            *adjoints,
        )
        tables = [
            adjoint.reshape(*adjoint.shape[:2], -1).swapaxes(1, 2).copy() for adjoint in adjoints
        ]
        return np.where(is_finite, totals, np.nan), self.gradient(parameters, datasets, tables)

    @property
    def size(self) -> int:
        return sum(
            part.table.width * part.table.n_columns
            for part in (self.transitions, self.observations)
        )


class KalmanEngine(StateSpaceEngine):
    name = "exact"
    is_exact = True

    def __init__(self, traces: Traces) -> None:
        super().__init__(traces)
        self.programs = Programs(traces, LinearSystem)
        self.notes += self.programs.notes
        self.releases_gil = self.is_vectorised = self.programs.is_symbolic

    def at(self, theta: Theta) -> Filter:
        return KalmanFilter(self, theta)

    def likelihoods(self, draws: Draws, datasets: Array, n_particles: int, keys: Array) -> Array:
        totals = np.full(len(keys), np.nan)
        errors = np.empty((1, *datasets.shape[1:]))
        for system, positions, parameters, data in self._chunks(draws, len(keys), datasets):
            z = np.zeros((len(positions), self.spec.n_rows))
            transitions, observations, is_finite = system.matrices(parameters, data)
            kalman.run_each(
                transitions, observations, system.order, self.spec.spans, data, z, errors
            )
            totals[positions] = np.where(is_finite, z.sum(axis=1), np.nan)
        return totals

    def _chunks(self, draws: Draws, n_draws: int, datasets: Array) -> Iterator[Chunk]:
        def size_for(system: LinearSystem) -> int:
            return CHUNK_NUMBERS // (system.size + self.spec.n_rows)

        return chunks(self.programs, draws, n_draws, datasets, size_for)

    @cached_property
    def has_gradient(self) -> bool:
        return self.programs.is_symbolic

    @property
    def cost(self) -> float:
        system = self.programs.first
        tables = system.transitions.table.cost + system.observations.table.cost
        per_row = 100 + (system.layouts.width + self.spec.n_components) ** 3
        return tables + self.spec.n_rows * per_row

    def gradients(self, draws: Draws, datasets: Array) -> tuple[Array, Array]:
        totals, gradients = undefined_gradients(self.spec, count(draws))
        for system, positions, parameters, data in self._chunks(draws, len(totals), datasets):
            totals[positions], gradients[positions] = system.gradients(
                parameters, data, self.spec.spans
            )
        return totals, gradients


class KalmanFilter(StateSpaceFilter):
    def __init__(self, engine: KalmanEngine, theta: Theta) -> None:
        super().__init__(engine, theta)
        self.system = engine.programs.at(theta)
        self.layouts = self.system.layouts

    def _matrices(self, datasets: Array) -> tuple[Array, Array]:
        transitions, observations, is_finite = self.system.matrices(self.parameters, datasets)
        if not is_finite.all():
            case = is_finite.argmin()
            order = self.system.order
            is_sound = np.isfinite(observations[case]).all(axis=2)[order[:, 1]] | self.spec.gaps
            has_finite_transition = np.isfinite(transitions[case]).all(axis=(1, 2))[order[:, 0]]
            is_sound = is_sound.all(axis=1) & has_finite_transition
            check_row(self.spec, self.theta, int(is_sound.argmin()), datasets[case])
            raise ModelError("A mean or a scale of the model is infinite. Keep them finite.")
        return transitions, observations

    def _run(self, datasets: Array) -> tuple[Array, Array]:
        """z and the standardised errors, for data sets with the same gaps."""
        transitions, observations = self._matrices(datasets)
        order = self.system.order
        if self.system.reads_data:
            z = np.zeros(datasets.shape[:2])
            errors = np.full(datasets.shape, np.nan)
            kalman.run_each(transitions, observations, order, self.spec.spans, datasets, z, errors)
            return z, errors
        y = np.ascontiguousarray(datasets.transpose(1, 2, 0))
        z = np.zeros((len(y), len(datasets)))
        errors = np.full(y.shape, np.nan)
        kalman.run(transitions[0], observations[0], order, self.spec.spans, y, z, errors)
        return z.T, errors.transpose(2, 0, 1)

    def chunk_size(self, n_particles: int) -> int:
        matrix_numbers = self.system.size if self.system.reads_data else 0
        return CHUNK_NUMBERS // (self.spec.gaps.size + matrix_numbers)

    def run_chunk(self, datasets: Array, options: FilterOptions, first: int) -> Filtered:
        gaps = np.isnan(datasets).reshape(len(datasets), -1)
        if (gaps == gaps[0]).all():
            z, errors = self._run(datasets)
        else:
            z = np.empty(datasets.shape[:2])
            errors = np.empty(datasets.shape)
            pattern = np.unique(gaps, axis=0, return_inverse=True)[1].reshape(-1)
            for members in (pattern == k for k in range(pattern.max() + 1)):
                z[members], errors[members] = self._run(datasets[members])
        if not options.n_with_cdf:
            return Filtered(z)
        below = special.ndtr(errors[: options.n_with_cdf])  # NaN for a value that was certain.
        filtered = Filtered(z, None, np.stack([np.fmax(below, 0.0), np.fmin(below, 1.0)]))
        if options.n_forecasts:
            filtered.forecasts = self._forecasts(datasets[0], options)
        return filtered

    def _forecasts(self, data: Array, options: FilterOptions) -> Array:
        """Draws from the predictive law of each component, given those before it."""
        transitions, observations = self._matrices(data[None])
        y = data[..., None].copy()
        z = np.empty((len(y), 1))
        errors = np.zeros(y.shape)
        gains = np.full((*data.shape, self.layouts.width + data.shape[1] + 1), np.inf)
        for start, stop in self.spec.spans:
            kalman.run_series(
                transitions[0],
                observations[0],
                self.system.order,
                start,
                stop,
                y,
                z,
                errors,
                NO_TRAIL,
                gains,
            )
        noise = stream(options.key).normal(size=(options.n_forecasts, *data.shape))
        return data + (noise - np.nan_to_num(errors[..., 0])) / gains[..., -1]

    def smooth(self, data: Array, options: SmoothingOptions) -> Smoothed:
        transitions, observations = self._matrices(data[None])
        width = self.layouts.width
        y = data[..., None].copy()
        z = np.empty((len(data), 1))
        errors = np.full(y.shape, np.nan)
        means = np.full((len(y), width), np.nan)
        trail = np.zeros((len(y), data.shape[1] + 2 * width + 1, width))
        for start, stop in self.spec.spans:
            kalman.run_series(
                transitions[0],
                observations[0],
                self.system.order,
                start,
                stop,
                y,
                z,
                errors,
                trail,
                NO_TRAIL,
            )
            kalman_smoother.smooth_linear(trail, errors, start, stop, means)
        return Smoothed(means, self.layouts.distinct[0].names)

    def filtered_states(
        self, given: Conditioning, spans: Array, n_sets: int, key: int
    ) -> list[Array]:
        transitions, observations = self._matrices(given.observed[None])
        y = given.observed[..., None].copy()
        rng = stream(key, FilterStream.FIRST_STATES)
        drawn = []
        z = np.empty((len(y), 1))
        errors = np.empty(y.shape)
        for start, stop in spans:
            mean, cholesky = kalman.run_series(
                transitions[0],
                observations[0],
                self.system.order,
                start,
                stop,
                y,
                z,
                errors,
                NO_TRAIL,
                NO_TRAIL,
            )
            columns = mean + cholesky @ rng.normal(size=(len(cholesky), n_sets))
            drawn.append(self.layouts[stop - 1].pack(columns, Noise(n_sets, None)))
        return drawn
