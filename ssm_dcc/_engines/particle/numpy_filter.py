"""The NumPy engine: a bootstrap filter that calls the model's own methods, whatever they do."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssm_dcc._engines import predictive
from ssm_dcc._engines.genealogy import MOST_NUMBERS, History, affordable_particles, new_history
from ssm_dcc._engines.interface import Filter, Filtered, FilterOptions
from ssm_dcc._engines.particle.particle_filter import ParticleFilter
from ssm_dcc._engines.state_space import StateSpaceEngine
from ssm_dcc._errors import ModelError, NoCdfError, UnsupportedError
from ssm_dcc._inputs.draws import Theta, evenly_spaced
from ssm_dcc._laws.layout import Layout, as_matrix
from ssm_dcc._laws.noise import Noise
from ssm_dcc._model import roles
from ssm_dcc._model.dry_run import behaves_alike, behaviour_of
from ssm_dcc._model.methods import Methods
from ssm_dcc._model.nan_causes import require_overflow
from ssm_dcc._model.roles import Arguments, Role
from ssm_dcc._numerics.resampling import reweight_and_resample_all, systematic_sample_all
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._runtime.streams import FilterStream, key_for, stream
from ssm_dcc._tracing.programs import Programs, Traces
from ssm_dcc._tracing.step_functions import Layouts, StepFunctions
from ssm_dcc._types import Array

BATCH_PARTICLES = 2**14
"""Enough to hide Python's overhead, and few enough for the processor's cache."""
ROWS_TO_REPEAT = 4
CALLED_CDF_PARTICLES = 100


def _is_particlewise(functions: StepFunctions) -> bool:
    """A trace proves that each particle's law depends on that particle alone."""
    functions.of(roles.LOG_EMISSION, functions.dynamics.layouts, functions.spec.weighed)
    return True


class NumpyEngine(StateSpaceEngine):
    name = "numpy"
    has_noisy_z = has_noisy_likelihood = True

    def __init__(self, traces: Traces) -> None:
        super().__init__(traces)
        self.simulators = None
        self.proofs: Programs[bool] | None = None
        try:
            self.proofs = Programs(traces, _is_particlewise)
        except UnsupportedError:
            self._check_repeatable()

    @property
    def particle_cost(self) -> float:
        return 100.0 * self.effort

    def _check_repeatable(self) -> None:
        spec = self.spec
        data = self.spec.history
        first, second = (behaviour_of(spec, spec.theta, data, ROWS_TO_REPEAT) for _ in range(2))
        if not behaves_alike(first, second):
            self.notes.append(
                "The model gives other numbers each time that it is called, so one seed does not "
                "give one result. If a library draws random numbers for it, each particle needs "
                "its own. Draw them with np.random in the model's own code, or pass that library "
                "a Generator."
            )

    def at(self, theta: Theta) -> Filter:
        try:
            is_pure = self.proofs is not None and self.proofs.at(theta)
        except UnsupportedError:
            is_pure = False
        return NumpyFilter(self, theta, is_pure)


class NumpyFilter(ParticleFilter):
    """A pure model treats the particles of many data sets as one array.

    Any other runs one data set at a time, each with its own copy of the model.
    """

    def chunk_size(self, n_particles: int) -> int:
        is_batched = self.methods.is_pure and not self.spec.build.reads_past
        return BATCH_PARTICLES // n_particles if is_batched else 1

    def repeat(self, data: Array, options: FilterOptions, n_filters: int) -> Array:
        """The data sets of one batch have noise of their own here, and share Python's overhead."""
        return self.run(np.broadcast_to(data, (n_filters, *data.shape)), options).z

    def filter(
        self,
        datasets: Array,
        options: FilterOptions,
        first: int,
        rows: range,
        history: History | None = None,
    ) -> tuple[Filtered, Array, Array]:
        spec = self.spec
        n = options.n_particles
        n_sets = len(datasets)
        rng = stream(options.key, FilterStream.PARTICLES, first)
        rank_rng = stream(options.key, FilterStream.PREDICTIVE, first)
        noise = Noise(n_sets * n, rng)
        offsets = rng.random((len(rows), 2))
        log_weights = np.zeros((n_sets, n))
        masses = np.full(n_sets, float(n))
        z, ess = np.zeros((2, spec.n_rows, n_sets))
        checked = datasets[: options.n_with_cdf]
        bounds = np.zeros((2, *checked.shape))
        methods = self.methods.afresh(datasets[0])
        x = np.empty(0)
        half = max(options.n_predictive, min(2 * n, CALLED_CDF_PARTICLES)) // 2
        forecasts = np.full((options.n_forecasts, *datasets.shape[1:]), np.nan)
        for row, (choosing, resampling) in zip(rows, offsets, strict=True):
            stop_if_cancelled()
            if not spec.moved[row]:
                continue
            if spec.panel.t[row] == 0:
                log_weights[:] = 0.0
                masses[:] = n
            xp = x
            x, is_lost = _move(methods, row, x, noise)
            if methods.is_pure and not spec.weighed[row] and not is_lost.any():
                if history:
                    self._record(history, row, x, np.arange(len(x)), log_weights)
                continue
            is_checked = len(checked) > 0 and not spec.gaps[row].all()
            if is_checked:  # PY may change the model or the state.
                aside = methods.aside()
                unedited = x if methods.is_pure else x.copy()
                before = systematic_sample_all(log_weights[: len(checked)], choosing, half)
            y = [np.repeat(column, n) if n_sets > 1 else column[0] for column in datasets[:, row].T]
            densities = _weigh(methods, row, methods.arguments(row, xp, x, y, noise), is_lost)
            parents = reweight_and_resample_all(
                densities.reshape(n_sets, n), log_weights, masses, resampling, z[row], ess[row]
            )
            if history:
                self._record(history, row, x, parents, log_weights)
            x = x[parents]
            if is_checked:
                children = systematic_sample_all(log_weights[: len(checked)], 1 - choosing, half)
                after = parents[children]
                chosen = np.hstack([before.reshape(-1, half), after.reshape(-1, half)])
                chosen[is_lost[chosen]] = is_lost.argmin()
                odds = np.exp(densities[chosen] - z[row, : len(checked), None])
                weights = np.where(np.isfinite(z[row, : len(checked), None]), 1 / (1 + odds), 1.0)
                given = methods.arguments(row, xp, unedited, (), noise)
                given = given.only(chosen.ravel(), Noise(chosen.size, rank_rng))
                bounds[:, :, row] = _bounds(aside, row, given, checked[:, row], weights)
                if len(forecasts):
                    places = evenly_spaced(half, len(forecasts))
                    some = given.only(places, Noise(len(places), rank_rng))
                    forecasts[:, row] = aside.aside().observe(
                        row, some.xp, some.x, some.noise, spec.gaps[row]
                    )
            if np.isnan(z[row]).any():
                raise ModelError(f"PY has an infinite density at {spec.panel.describe(row)}.")
        filtered = Filtered(z.T, ess[:, 0], bounds if len(checked) else None)
        filtered.forecasts = forecasts if len(forecasts) else None
        return filtered, x[:n], log_weights[0]

    def _record(
        self, history: History, row: int, x: Array, parents: Array, log_weights: Array
    ) -> None:
        layout = Layout.of(x)
        if layout.width != history.particles.shape[1]:
            raise ModelError("The size of the state changes over time.")
        self.layouts.set(np.array([row]), layout)
        history.particles[row] = as_matrix(x).T
        history.parents[row] = parents
        history.log_weights[row] = log_weights.ravel()

    def histories(
        self, data: Array, options: FilterOptions, n_filters: int
    ) -> Iterator[tuple[History, Filtered]]:
        n_rows = len(data)
        noise = Noise(options.n_particles, stream(options.key))
        layout = Layout.of(self.methods.afresh(data).move(0, None, noise, allow_nan=True))
        self.layouts = Layouts(n_rows, layout)
        self.state_names = layout.names
        n = affordable_particles(options.n_particles, n_rows, layout.width)
        batch = max(min(self.chunk_size(n), MOST_NUMBERS // (n * n_rows * (layout.width + 2))), 1)
        for first in range(0, n_filters, batch):
            datasets = np.repeat(data[None], min(batch, n_filters - first), axis=0)
            history = new_history(n_rows, layout.width, n * len(datasets))
            each = FilterOptions(n, key_for(options.key, FilterStream.PATHS))
            yield history, self.filter(datasets, each, first, range(n_rows), history)[0]

    def move_each_row(self, data: Array, before: Array, key: int) -> Array:
        methods = self.methods.afresh(data)
        noise = Noise(before.shape[2], stream(key))
        after = before.copy()
        for row in np.flatnonzero(self.spec.moved):
            xp = self.layouts.pack(row - 1, before[row])
            after[row] = as_matrix(methods.move(row, xp, noise, allow_nan=True)).T
        return after


def _move(methods: Methods, row: int, xp: Array | None, noise: Noise) -> tuple[Array, Array]:
    """The new particles, and which of them overflowed. Those get a sound particle's state."""
    x = methods.move(row, xp, noise, allow_nan=True)
    is_lost = np.isnan(as_matrix(x)).any(axis=1)
    if is_lost.any():
        require_overflow(methods, row, methods.arguments(row, xp, x, (), noise), is_lost)
        x[is_lost] = x[is_lost.argmin()]
    return x, is_lost


def _weigh(methods: Methods, row: int, given: Arguments, is_lost: Array) -> Array:
    """The log densities. Particles that overflow here join `is_lost`, as `_move` would have it."""
    if methods.is_pure and not methods.spec.weighed[row]:
        return np.where(is_lost, -np.inf, 0.0)
    densities = np.array(methods.apply(roles.LOG_EMISSION, row, given), float)
    if (suspects := np.isnan(densities) & ~is_lost).any():
        require_overflow(methods, row, given, suspects)
        is_lost |= suspects
        given.x[is_lost] = given.x[is_lost.argmin()]
    densities[is_lost] = -np.inf
    return densities


def _bounds(methods: Methods, row: int, given: Arguments, y: Array, weights: Array) -> Array:
    def by(role: Role) -> Array:
        unshared = replace(given, x=given.x.copy(), noise=Noise(len(given.x), given.noise.rng))
        terms = predictive.terms_at_row(methods.aside(), role, row, unshared, y)
        return predictive.mixed(role, terms[:, :, None], weights[:, None])[:, :, 0]

    try:
        return by(roles.EMISSION_CDF)
    except NoCdfError:
        return by(roles.EMISSION_RANK)
