"""What all engines for a latent state share: simulation, and the predictive CDF."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple

import numpy as np

from ssm_dcc._compiler import instructions
from ssm_dcc._engines import predictive, simulation_kernel
from ssm_dcc._engines.interface import CHUNK_NUMBERS, Conditioning, Engine, Filter, datasets_of
from ssm_dcc._engines.predictive import CdfTerms, Prediction
from ssm_dcc._engines.simulation import FirstStates, Simulator, fill_by_calls
from ssm_dcc._errors import NoCdfError, UnsupportedError
from ssm_dcc._inputs.draws import Draws, Theta
from ssm_dcc._laws.layout import Layout
from ssm_dcc._model import roles
from ssm_dcc._model.methods import Methods
from ssm_dcc._model.roles import Role
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._numerics.normal_scores import score_moments
from ssm_dcc._runtime.head_start import Compilable, missing_from_cache
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._runtime.streams import FilterStream, key_for
from ssm_dcc._tracing.programs import Program, Programs, Traces
from ssm_dcc._tracing.step_functions import Layouts, StepFunctions
from ssm_dcc._types import Array

_PREDICTIVE_ROLES = {r.name: r for r in (roles.EMISSION_CDF, roles.EMISSION_RANK, roles.EMIT)}
SCORE_RANK_DRAWS = 16
"""If PY has no CDF, an observation is ranked among this many draws from each state."""


class OptionalPrograms(Generic[Program]):
    """Programs, made when first needed, for work that calls of the model's methods can do too."""

    def __init__(self, traces: Traces, translate: Callable[[StepFunctions], Program]) -> None:
        self.traces = traces
        self.translate = translate

    def __reduce__(self) -> Any:
        return OptionalPrograms, (self.traces, self.translate)

    @cached_property
    def _programs(self) -> "Programs[Program] | Exception":
        try:
            return Programs(self.traces, self.translate)
        except (NoCdfError, UnsupportedError) as error:
            return error

    def at(self, theta: Theta, notes: list[str]) -> Program | None:
        try:
            if isinstance(self._programs, Exception):
                raise self._programs.with_traceback(None)
            return self._programs.at(theta)
        except UnsupportedError as error:
            notes.append(
                "The simulations or the residuals came from calls of the model's own methods, "
                f"which is slower. {error}"
            )
            return None


class Chunk(NamedTuple):
    """Some of many draws, which one program serves in one call."""

    program: Any
    positions: Array
    """(draw,): their places among all the draws."""
    parameters: Array
    """(draw, parameter): their values."""
    datasets: Array
    """(draw or 1, row, component): a data set for each of these draws, or one for all."""


def chunks(
    programs: Programs[Program],
    draws: Draws,
    n_draws: int,
    datasets: Array,
    size_for: Callable[[Program], int],
) -> Iterator[Chunk]:
    """All the draws at which the model is defined, in chunks that bound the memory."""
    for program, positions, parameters in programs.groups(draws, n_draws):
        size = max(size_for(program), 1)
        for first in range(0, len(positions), size):
            stop_if_cancelled()
            part = slice(first, first + size)
            data = datasets_of(datasets, positions[part])
            yield Chunk(program, positions[part], parameters[part], data)


class StateSpaceEngine(Engine):
    layout: Layout | None = None
    """The layout of the state, if it is known without tracing."""

    def __init__(self, traces: Traces) -> None:
        super().__init__(traces.spec)
        self.traces = traces
        self.simulators: OptionalPrograms[Simulator] | None = OptionalPrograms(traces, Simulator)
        self.cdf_terms = {
            role.name: OptionalPrograms(traces, partial(_cdf_terms, role.name, self.layout))
            for role in _PREDICTIVE_ROLES.values()
        }

    def for_spec(self, spec: ModelSpec) -> Engine:
        return type(self)(Traces(spec))

    def checking_kernels(self) -> list[Compilable]:
        if self.simulators is None:
            return []
        kernels: list[Compilable] = [simulation_kernel.simulate]
        if missing_from_cache(kernels):  # Then so are the samplers, which take longest of all.
            # A trace of its own, because the run's must not depend on what the cache holds.
            simulators = OptionalPrograms(Traces(self.spec), Simulator)
            if simulator := simulators.at(self.spec.theta, []):
                needed = (each for tape in simulator.tapes for each in tape.instructions.values())
                kernels = [*(instructions.code(*each) for each in needed), *kernels]
        return kernels

    @property
    def stepwise_parameters(self) -> set[str] | None:
        if not self.is_vectorised:
            return None
        return self.traces.at(self.spec.theta, symbolic=True).stepwise_parameters()

    @property
    def has_free_waves(self) -> bool:
        if not self.is_vectorised:
            return super().has_free_waves
        return self.traces.at(self.spec.theta, symbolic=True).has_free_waves()


def _cdf_terms(name: str, layout: Layout | None, functions: StepFunctions) -> CdfTerms:
    return CdfTerms(_PREDICTIVE_ROLES[name], layout, functions)


class TableEngine(StateSpaceEngine):
    """An exact engine whose filter reads tables, which it fills for many draws at once."""

    name = "exact"
    is_exact = True

    def batches(self, draws: Draws, n_draws: int, datasets: Array) -> Iterator[tuple[Array, Array]]:
        """The positions of some of the draws, and their z."""
        raise NotImplementedError

    def likelihoods(self, draws: Draws, datasets: Array, n_particles: int, keys: Array) -> Array:
        totals = np.full(len(keys), np.nan)
        try:
            for positions, z in self.batches(draws, len(keys), datasets):
                totals[positions] = z.sum(axis=1, where=self.spec.is_free)
        except UnsupportedError:  # Each filter finds out whether calls can serve it.
            return super().likelihoods(draws, datasets, n_particles, keys)
        return totals

    def z_by_draw(self, draws: Draws, data: Array, n_particles: int, keys: Array) -> Array:
        z = np.full((len(keys), len(data)), np.nan)
        try:
            for positions, found in self.batches(draws, len(keys), data[None]):
                z[positions] = np.where(self.spec.weighed | np.isnan(found), found, 0.0)
        except UnsupportedError:
            return super().z_by_draw(draws, data, n_particles, keys)
        return z

    @property
    def has_gradient(self) -> bool:
        return self.is_vectorised


class StateSpaceFilter(Filter):
    layouts: Layouts

    def __init__(self, engine: StateSpaceEngine, theta: Theta, is_pure: bool = True) -> None:
        super().__init__(engine.spec)
        self.engine = engine
        self.theta = theta
        self.methods = Methods(self.spec, theta, is_pure=is_pure)
        self.parameters = self.methods.parameters
        self.notes = self.methods.notes

    def filtered_states(
        self, given: Conditioning, spans: Array, n_sets: int, key: int
    ) -> list[Array]:
        """For each span, draws of the state at its last row, given the observations in it."""
        raise NotImplementedError

    def simulate(self, n_sets: int, key: int, given: Conditioning | None = None) -> Array:
        spec = self.spec
        datasets = np.full((n_sets, *spec.gaps.shape), np.nan)
        spans = spec.spans.copy()
        states: FirstStates = [None] * len(spans)
        with np.errstate(all="ignore"):
            if given and np.any(given.n_times):
                n_held = np.broadcast_to(given.n_times, len(spans))
                held = spec.panel.t < n_held[spec.panel.series]
                datasets[:, held] = given.observed[held]
                spans[:, 0] = np.minimum(spans[:, 0] + n_held, spans[:, 1])
                unfinished = np.flatnonzero((spans[:, 0] < spans[:, 1]) & (n_held > 0))
                starts = np.column_stack([spec.spans[unfinished, 0], spans[unfinished, 0]])
                drawn = self.filtered_states(given, starts, n_sets, key)
                for series, x in zip(unfinished, drawn, strict=True):
                    states[series] = x
            simulators = self.engine.simulators
            if simulators and (traced := simulators.at(self.theta, self.notes)):
                traced(self.methods, datasets, spans, states, key)
            else:
                self.fill_by_calls(datasets, spans, states, key)
        return datasets

    def fill_by_calls(self, datasets: Array, spans: Array, states: FirstStates, key: int) -> None:
        fill_by_calls(self.methods, datasets, spans, states, key)

    def terms(self, role: Role, datasets: Array, at: Prediction, key: int) -> Array:
        """(data set, term, row, particle). Raises `NoCdfError` if PY lacks the role's formula."""
        traced = self.engine.cdf_terms[role.name].at(self.theta, self.notes)
        form = traced or partial(predictive.terms_by_calls, role, self.layouts)
        return form(self.methods, datasets, at, key)

    def cdf_bounds(self, role: Role, datasets: Array, at: Prediction, key: int) -> Array:
        return predictive.mixed(role, self.terms(role, datasets, at, key), at.weights)

    def emission_scores(self, datasets: Array, states: Array, weights: Array, key: int) -> Array:
        """(data set, row, component): the mean normal score of y under PY, over weighted states.

        `states` and `weights` are those of a `Prediction`, for all the rows.
        """
        scores = np.empty(datasets.shape)
        size = max(CHUNK_NUMBERS // (SCORE_RANK_DRAWS * states[:, :, 0].size), 1)
        for start in range(0, self.spec.n_rows, size):
            rows = slice(start, start + size)
            at = Prediction(start, np.ascontiguousarray(states[:, :, rows]), weights[:, rows])
            means = score_moments(*self._bounds_by_state(datasets, at, key_for(key, start)), 1)[0]
            scores[:, rows] = np.einsum("bjti,bti->btj", np.nan_to_num(means), at.weights)
        return np.where(np.isnan(datasets), 0.0, scores)

    def _bounds_by_state(self, datasets: Array, at: Prediction, key: int) -> tuple[Array, Array]:
        """P(Y < y) and P(Y <= y), each as (data set, component, row, state)."""
        try:
            terms = self.terms(roles.EMISSION_CDF, datasets, at, key)
        except NoCdfError:
            n = SCORE_RANK_DRAWS
            repeated = Prediction(at.start, at.states.repeat(n, -1), at.weights.repeat(n, -1))
            terms = self.terms(roles.EMISSION_RANK, datasets, repeated, key)
            counts = terms.reshape(*terms.shape[:3], -1, n).sum(axis=4)
            return counts[:, 0::3] / (n + 1), (counts[:, 1::3] + 1) / (n + 1)
        return terms[:, 0::3], terms[:, 1::3]

    def forecasts(self, data: Array, start: int, states: Array, key: int) -> Array:
        """(draw, row, component), from one data set's predicted `states` (column, row, draw)."""
        at = Prediction(start, np.ascontiguousarray(states[None]), np.ones((1, *states.shape[1:])))
        return self.terms(roles.EMIT, data[None], at, key_for(key, FilterStream.SIMULATING))[0].T
