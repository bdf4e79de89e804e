"""The compiled engine: a bootstrap filter made of kernels generated from the step functions."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from ssm_dcc._compiler.rewriting import rewritten
from ssm_dcc._compiler.step import Step
from ssm_dcc._engines.genealogy import (
    NO_HISTORY,
    History,
    affordable_particles,
    draw_paths,
    new_history,
)
from ssm_dcc._engines.interface import (
    CHUNK_NUMBERS,
    RANK_DRAWS,
    Filter,
    Filtered,
    FilterOptions,
    datasets_of,
)
from ssm_dcc._engines.particle import bootstrap
from ssm_dcc._engines.particle.particle_filter import ParticleFilter
from ssm_dcc._engines.plan import EMISSION, NORMALS, REPEATS, VALUE
from ssm_dcc._engines.predictive import Prediction
from ssm_dcc._engines.predictive_kernel import cdf_bounds
from ssm_dcc._engines.schedule import Schedule, Scheduled, with_kernels, with_roles
from ssm_dcc._engines.state_space import StateSpaceEngine, chunks
from ssm_dcc._errors import NoCdfError, UnsupportedError
from ssm_dcc._inputs.draws import Draws, Theta, evenly_spaced, select
from ssm_dcc._laws.noise import Noise
from ssm_dcc._model import roles
from ssm_dcc._model.nan_causes import explain_nan, require_overflow
from ssm_dcc._runtime.head_start import Compilable
from ssm_dcc._runtime.jit import IS_DISABLED
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._runtime.streams import FilterStream, key_for, stream
from ssm_dcc._tracing.programs import Programs, Traces
from ssm_dcc._tracing.step_functions import StepFunctions
from ssm_dcc._types import Array

MOST_KERNELS = 100
"""Each takes a fraction of a second to compile, once."""
BATCH_STEPS = 2e7
"""About the most particle steps in one call of a kernel, which Ctrl-C cannot interrupt."""
DRAW_COST = 15.0
"""Nanoseconds for a gamma, Poisson or binomial draw."""
BLOCK_NOISE = 2**16
"""Rows are run in blocks whose shared noise stays in the processor's cache."""
CDF_BUDGET = 8000
"""Nanoseconds for one predictive CDF."""
CDF_PARTICLES = (16, 256)
"""The fewest and the most particles in one predictive CDF."""
NO_PREDICTION = np.empty((0, 0, 0, 0))
_ROLES = roles.TRANSITION, roles.SUBSTEP, roles.LOG_EMISSION


def _scheduled(role: int, step: Step) -> Scheduled:
    step = rewritten(step, is_density=role == EMISSION)
    array = "out" if role == EMISSION else "x"
    stored = {(array, j): node for j, node in enumerate(step.outputs)}
    return with_kernels(role, step, {VALUE: (_ROLES[role].name, stored)}, is_guided=False)


class ParticleProgram:
    """Kernels, a plan that orders them, and a table of their numbers."""

    def __init__(self, functions: StepFunctions) -> None:
        spec = functions.spec
        self.layouts = functions.dynamics.layouts
        self.width = self.layouts.width
        steps = self.steps_of(functions)
        self.schedule = Schedule(spec, [_scheduled(role, step) for role, step in steps])
        kernels = self.schedule.kernels
        if len(kernels) > MOST_KERNELS:
            raise UnsupportedError(
                f"The model takes {len(kernels)} different forms over time",
                "Let `t` choose numbers, not formulas.",
            )
        self.n_work = max((kernel.n_work for kernel in kernels), default=0)
        transitions = self.schedule.outline[:, :EMISSION]
        n_noises = np.maximum(transitions[..., NORMALS:].sum(axis=2), 1)
        self.effort = np.maximum((transitions[..., REPEATS] * n_noises).sum(axis=1), 1)
        """For each row, about how many passes over the particles it needs."""
        n_draws = np.array([step.n_draws for _, step in steps])[transitions[..., VALUE]]
        self.n_draws = int((transitions[..., REPEATS] * n_draws).sum())
        """For one particle in all the rows, other than its normals and uniforms."""

    def steps_of(self, functions: StepFunctions) -> list[tuple[int, Step]]:
        emissions = functions.of(roles.LOG_EMISSION, self.layouts, functions.spec.weighed)
        return with_roles(functions.dynamics, emissions)

    def filters(
        self, constants: Array, keys: Array, n_particles: int, is_stratified: bool
    ) -> bootstrap.Filters:
        """One for each draw or for each data set, before its first row."""
        n_filters = len(constants)
        n_rows = len(self.effort)
        return bootstrap.Filters(
            plan=self.schedule.plan,
            n_work=self.n_work,
            is_stratified=is_stratified,
            constants=constants,
            keys=keys,
            states=np.zeros((n_filters, self.width, n_particles)),
            log_weights=np.zeros((n_filters, n_particles)),
            masses=np.full(n_filters, float(n_particles)),
            z=np.zeros((n_filters, n_rows)),
            ess=np.zeros((n_filters, n_rows)),
        )

    def blocks(self, rows: range, n_particles: int) -> Array:
        """The rows at which the blocks start, and the end."""
        block = np.cumsum(self.effort[rows.start : rows.stop]) * n_particles // BLOCK_NOISE
        return rows.start + np.r_[0, np.flatnonzero(np.diff(block)) + 1, len(rows)]

    @property
    def source(self) -> str:
        return "\n\n".join(kernel.code.source for kernel in self.schedule.kernels)


class CompiledEngine(StateSpaceEngine):
    name = "compiled"
    has_noisy_z = has_noisy_likelihood = True

    def __init__(
        self,
        traces: Traces,
        translate: Callable[[StepFunctions], ParticleProgram] = ParticleProgram,
    ) -> None:
        if IS_DISABLED:
            raise UnsupportedError("NUMBA_DISABLE_JIT switches the compiler off", "Unset it.")
        super().__init__(traces)
        self.programs = Programs(traces, translate)
        self.notes += self.programs.notes
        self.state_width = self.programs.first.width
        self.is_vectorised = self.programs.is_symbolic
        self.effort = int(self.programs.first.effort.sum())

    @property
    def particle_cost(self) -> float:
        return super().particle_cost + DRAW_COST * self.programs.first.n_draws

    @property
    def working_numbers(self) -> int:
        return self.programs.first.schedule.size + 2 * self.spec.n_rows

    def likelihood_kernels(self) -> list[Compilable]:
        return [
            bootstrap.advance,
            *(kernel.code for kernel in self.programs.first.schedule.kernels),
        ]

    def checking_kernels(self) -> list[Compilable]:
        return [*super().checking_kernels(), cdf_bounds, draw_paths]

    def at(self, theta: Theta) -> Filter:
        return CompiledFilter(self, theta)

    def _together(
        self, draws: Draws, datasets: Array, options: FilterOptions, keys: Array
    ) -> Array:
        """z as (draw, row), from few calls of the kernel. A draw that needs more care gets NaN."""
        z = np.full((len(keys), self.spec.n_rows), np.nan)
        n = options.n_particles
        size = min(int(BATCH_STEPS // (self.effort * n)), CHUNK_NUMBERS // self.working_numbers)
        if size == 0:
            return z
        for program, positions, parameters, data in chunks(
            self.programs, draws, len(keys), datasets, lambda _: size
        ):
            constants = program.schedule.constants(parameters, data)
            filters = program.filters(constants, keys[positions], n, options.is_stratified)
            for start, stop in pairwise(program.blocks(range(self.spec.n_rows), n)):
                bootstrap.advance(filters, start, stop, False, NO_PREDICTION, NO_HISTORY)
            z[positions] = filters.z
        return z

    def likelihoods(self, draws: Draws, datasets: Array, n_particles: int, keys: Array) -> Array:
        options = FilterOptions(n_particles, 0, is_stratified=False)
        z = self._together(draws, datasets, options, keys)
        totals = z.sum(axis=1, where=self.spec.is_free)
        if (left := np.isnan(z).any(axis=1)).any():  # A filter finds out whether one overflowed.
            retried = select(draws, left), datasets_of(datasets, left)
            totals[left] = super().likelihoods(*retried, n_particles, keys[left])
        return totals

    def z_by_draw(self, draws: Draws, data: Array, n_particles: int, keys: Array) -> Array:
        z = self._together(draws, data[None].copy(), FilterOptions(n_particles, 0), keys)
        if (left := np.isnan(z).any(axis=1)).any():
            z[left] = super().z_by_draw(select(draws, left), data, n_particles, keys[left])
        return z


class CompiledFilter(ParticleFilter):
    def __init__(self, engine: CompiledEngine, theta: Theta) -> None:
        super().__init__(engine, theta)
        self.program = engine.programs.at(theta)
        self.layouts = self.program.layouts
        self._last_constants = np.empty(0), np.empty(0)
        self._has_overflowed = False
        """Once a particle has overflowed, the kernel may drop any particle that gives NaN."""

    def _constants(self, datasets: Array) -> Array:
        """The series of a panel may be filtered one by one, and then ask for the same table."""
        if self._last_constants[0] is not datasets:
            table = self.program.schedule.constants(self.parameters, datasets)
            self._last_constants = datasets, table
        return self._last_constants[1]

    def _require_overflow(self, data: Array, row: int, xp: Array, x: Array) -> None:
        """Raises, unless an overflow explains the NaN in these particles or in their densities."""
        methods = self.methods.reading(data)
        y = data[row]
        noise = Noise(x.shape[1], stream(0))
        suspects = np.isnan(x).any(axis=0)
        if not suspects.any():
            densities = np.empty(noise.n)
            work = np.empty((self.program.n_work, noise.n))
            steps = self.program.schedule.plan[row]
            bootstrap.log_potential(
                steps, self._constants(data[None].copy())[0], xp, x, densities, work
            )
            suspects = np.isnan(densities)
        states = self.layouts.pack(row - 1, xp), self.layouts.pack(row, x)
        given = methods.arguments(row, *states, list(y), noise)
        if self._has_overflowed:
            explain_nan(methods, row, given)
        require_overflow(methods, row, given, suspects)
        self._has_overflowed = True

    def chunk_size(self, n_particles: int) -> int:
        by_memory = CHUNK_NUMBERS // (
            n_particles * (self.program.width + 1) + self.program.schedule.size
        )
        return min(by_memory, int(BATCH_STEPS / (self.program.effort.max() * n_particles)))

    def filter(
        self,
        datasets: Array,
        options: FilterOptions,
        first: int,
        rows: range,
        history: History = NO_HISTORY,
    ) -> tuple[Filtered, Array, Array]:
        program = self.program
        n = options.n_particles
        keys = np.array([options.key])
        filters = program.filters(self._constants(datasets), keys, n, options.is_stratified)
        checked = datasets[: options.n_with_cdf]
        count = self._n_predictive(options) if len(checked) else 0
        bounds = np.empty((2, *checked.shape))
        forecasts = []
        blocks = program.blocks(rows, max(n, len(checked) * count // 2))
        for start, stop in pairwise(blocks):
            stop_if_cancelled()
            predicted = np.empty((len(checked), 2 * program.width + 1, stop - start, count))
            b, row, xp, x = bootstrap.advance(
                filters, start, stop, self._has_overflowed, predicted, history
            )
            if b >= 0:
                self._require_overflow(datasets[b], row, xp, x)
                return self.filter(datasets, options, first, rows, history)
            if len(checked):
                at = Prediction(start, np.ascontiguousarray(predicted[:, :-1]), predicted[:, -1])
                key = key_for(options.key, FilterStream.PREDICTIVE, first, start)
                bounds[:, :, start:stop] = self._bounds(checked, at, key)
            if len(checked) and options.n_forecasts:
                before = at.states[0][..., evenly_spaced(count // 2, options.n_forecasts)]
                forecasts.append(self.forecasts(checked[0], start, before, key))
        last = filters.states[0]
        if self.layouts.distinct:
            last = self.layouts[rows[-1]].pack(last, Noise(n, None))
        filtered = Filtered(filters.z, filters.ess[0], bounds if len(checked) else None)
        filtered.forecasts = np.hstack(forecasts) if forecasts else None
        return filtered, last, filters.log_weights[0]

    def histories(
        self, data: Array, options: FilterOptions, n_filters: int
    ) -> Iterator[tuple[History, Filtered]]:
        self.state_names = self.layouts.distinct[0].names
        n = affordable_particles(options.n_particles, len(data), self.program.width)
        history = new_history(len(data), self.program.width, n)
        for k in range(n_filters):
            key = key_for(options.key, FilterStream.PARTICLES, k)
            keyed = FilterOptions(n, key, is_stratified=options.is_stratified)
            yield history, self.filter(data[None].copy(), keyed, 0, range(len(data)), history)[0]

    def move_each_row(self, data: Array, before: Array, key: int) -> Array:
        program = self.program
        constants = self._constants(data[None].copy())[0]
        return bootstrap.move_each_row(
            program.schedule.plan, constants, key, program.n_work, before
        )

    def _n_predictive(self, options: FilterOptions) -> int:
        """How many particles stand for the predictive law: an even number, by the CDF's cost."""
        try:
            terms = self.engine.cdf_terms[roles.EMISSION_CDF.name].at(self.theta, self.notes)
        except NoCdfError:
            terms = None
        count = RANK_DRAWS
        if terms:
            count = int(np.clip(CDF_BUDGET // (terms.cost + 1), *CDF_PARTICLES))
        if terms or not self.engine.is_exact:  # Ranks need many draws even from one particle.
            count = min(count, 2 * options.n_particles)
        return max(count, options.n_predictive) // 2 * 2

    def _bounds(self, datasets: Array, at: Prediction, key: int) -> Array:
        try:
            return self.cdf_bounds(roles.EMISSION_CDF, datasets, at, key)
        except NoCdfError:
            return self.cdf_bounds(roles.EMISSION_RANK, datasets, at, key)
