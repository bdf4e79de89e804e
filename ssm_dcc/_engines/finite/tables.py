"""Reads a Markov chain off a model, by giving its methods every state as a particle.

An outcome is a state, or a pair (previous, present) if PY looks at both. Both classes give the
tables that `_engines.finite.forward` describes.
"""

import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ssm_dcc._compiler.step import Step
from ssm_dcc._engines.finite.truncation import TooManyStatesError, not_finite, probabilities_below
from ssm_dcc._engines.interface import CHUNK_NUMBERS
from ssm_dcc._engines.step_table import StepTable, TableGradient
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._inspection.bytecode import ignores
from ssm_dcc._inspection.side_effects import SideEffectMonitor, changes_itself
from ssm_dcc._laws import vectors
from ssm_dcc._laws.base import Law
from ssm_dcc._laws.layout import Field, Layout
from ssm_dcc._laws.moments import n_values
from ssm_dcc._laws.noise import NoNoise
from ssm_dcc._model import roles
from ssm_dcc._model.methods import Methods
from ssm_dcc._model.model_errors import raise_invalid
from ssm_dcc._model.roles import Arguments, Role
from ssm_dcc._tracing.step_functions import Layouts, StepFunctions
from ssm_dcc._types import Array, Value

STATE = Layout((Field("", (), "i"),))
MAX_COUNT_STATES = 100
"""A count with a larger range is better served by particles."""
MOST_LABELS = 12
"""A chain with more states is a count, whose values mean the same under every draw."""
MOST_TRACED = {True: 12, False: 40}
"""The most states to trace, by whether the model ignores `t`. With more, calls cost less."""
MOST_FITTED = 100
"""A fit repays the trace of a larger chain, by the gradient that comes with it."""
LONG_CALL = 2000


def n_reachable(law: Law) -> int:
    """How many states the law can reach."""
    size = n_values(law)
    if size is None or (size > MAX_COUNT_STATES and not isinstance(law, vectors.Categorical)):
        raise not_finite()
    return size


def _probabilities(law: Law, given: Arguments, least: int, cut: int) -> Value:
    """(from, to), for at least `least` states to go to, or for those below a `cut`."""
    if cut:
        return np.broadcast_to(probabilities_below(law, cut, given.noise.n), (given.noise.n, cut))
    size = max(n_reachable(law), least)
    if isinstance(law, vectors.Categorical) and law.size == size:
        probabilities = np.where(law.valid[..., None], law.p / law.total[..., None], np.nan)
    else:
        probabilities = np.exp(law.log_density([np.arange(size, dtype=float)[:, None]])).T
    return np.broadcast_to(probabilities, (given.noise.n, size))


def _probability_role(size: int, cut: int) -> Role:
    states = np.arange(size)
    return Role(
        "probabilities", "PX", partial(_probabilities, least=size, cut=cut), False, (states, states)
    )


def outcomes(size: int, is_paired: bool) -> tuple[Array, Array]:
    """The previous and the present state of each outcome."""
    present = np.arange(size)
    return (present.repeat(size), np.tile(present, size)) if is_paired else (present, present)


class TracedHmm:
    """A chain's tables from the step functions, for all values of the parameters."""

    chunk_numbers = 2**16
    """Tables of this size stay in the processor's cache."""

    def __init__(self, functions: StepFunctions, size: int, cut: int) -> None:
        self.cut = cut
        spec = functions.spec
        layouts = Layouts(functions.spec.n_rows, STATE)
        most = MOST_TRACED[spec.is_timeless("PX") and spec.is_timeless("PY")]
        is_paired = not ignores(spec.example.PY, 1)
        # Only a trace can show that a PY which passes `xp` on does not read it.
        most = MOST_FITTED if spec.is_fitted or (cut and is_paired) else most
        while True:
            if size > most:
                raise TooManyStatesError("The model has many states")
            role = _probability_role(size, cut)
            transitions = functions.unchecked(role, layouts, spec.moved)
            widths = [len(step.outputs) // size for step in transitions]
            if max(widths, default=size) == size:
                break
            size = max(widths)
        functions.checked(role, transitions)
        self.size = size
        self.n_parameters = spec.n_parameters

        role = Role("log_emission", "PY", roles.log_density, False, outcomes(size, is_paired))
        emissions = functions.of(role, layouts, spec.weighed)
        is_paired = is_paired and any(_reads_previous(step, size) for step in emissions)
        self.n_outcomes = size * size if is_paired else size
        emissions = [replace(step, outputs=step.outputs[: self.n_outcomes]) for step in emissions]
        self._observed = spec.history
        self._make_tables(transitions, emissions)

    def _make_tables(self, transitions: list[Step], emissions: list[Step]) -> None:
        n_rows = len(self._observed)
        self._steps = (transitions, emissions)
        self.transitions = StepTable(
            transitions, [step.outputs for step in transitions], n_rows, self.size**2
        )
        self.columns = self.transitions.columns
        nodes = [step.outputs for step in emissions]
        self.emissions = StepTable(emissions, nodes, n_rows, self.n_outcomes, by_row=True)

    @property
    def table_size(self) -> int:
        return self.transitions.size + self.emissions.size

    def quickest_for(self, datasets: Array) -> "TracedHmm":
        """A fit asks about the observed data again and again, so their own terms are kept."""
        is_observed = len(datasets) == 1 and datasets.tobytes() == self._observed.tobytes()
        return self._for_observed if is_observed else self

    @cached_property
    def _for_observed(self) -> "TracedHmm":
        hmm = copy.copy(self)
        vars(hmm).pop("gradient", None)
        transitions, emissions = (
            [step.given(self._observed) for step in steps] for steps in self._steps
        )
        hmm._make_tables(transitions, emissions)
        return hmm

    def tables(self, parameters: Array, datasets: Array) -> tuple[Array, Array]:
        emissions = self.emissions(parameters, datasets)
        if len(emissions) < len(datasets):  # PY ignores the data, as FlatNormal does.
            emissions = emissions.repeat(len(datasets), axis=0)
        return self.transitions(parameters, datasets), emissions

    @cached_property
    def gradient(self) -> TableGradient:
        return TableGradient([self.transitions, self.emissions], self.n_parameters)


def _reads_previous(step: Step, size: int) -> bool:
    return step.outputs != step.outputs[:size] * size


class CalledHmm:
    """A chain's tables from calls of the methods, for one value of the parameters.

    The model need not be defined at a state or a pair that it never reaches: another stands in.
    """

    chunk_numbers = CHUNK_NUMBERS

    def __init__(self, methods: Methods, cut: int, is_checked: bool = False) -> None:
        self.cut = cut
        self.methods = methods
        self.spec = methods.spec
        self._monitor = SideEffectMonitor(methods.model(0), self.spec.build.scope)
        groups = self.spec.row_groups("PX", self.spec.moved)
        self.columns = np.zeros(self.spec.n_rows, np.int64)
        for column, rows in enumerate(groups):
            self.columns[rows] = column
        self.size = 1
        self.reached = np.zeros(1, bool)
        self._moving_rows = [rows[0] for rows in groups]
        self.is_paired = not ignores(self.spec.example.PY, 1)
        self.groups = self.spec.row_groups("PY", self.spec.weighed)
        try:
            with np.errstate(all="ignore"):
                self.matrices = self._explore(methods)
                if is_checked:
                    self._check_particlewise()
        finally:
            self._refuse_a_change()

    def _refuse_a_change(self) -> None:
        if self._monitor.has_changed():
            self.spec.build.start_afresh()
            raise changes_itself()

    @property
    def n_outcomes(self) -> int:
        return self.size**2 if self.is_paired else self.size

    @property
    def states(self) -> Array:
        return np.where(self.reached, np.arange(self.size), self.reached.argmax())

    def _matrix(self, methods: Methods, row: int, states: Array) -> Array:
        given = methods.arguments(row, states, None, (), NoNoise(len(states)))
        role = _probability_role(self.size, self.cut)
        with methods.law(role, row, given) as law:
            probabilities = role.compute(law, given)
            if np.isnan(probabilities).any():
                raise_invalid(law, "A transition probability is NaN")
        self._refuse_a_change()
        return probabilities

    def _explore(self, methods: Methods) -> Array:
        """The distinct transition matrices, once they lead to no new state."""
        while True:
            asked = self._moving_rows
            if not self.reached.any():
                asked = [row for row in asked if not self.spec.panel.t[row]]
            found = [self._matrix(methods, row, self.states) for row in asked]
            size = max([self.size, *(matrix.shape[1] for matrix in found)])
            matrices = np.zeros((len(found), self.size, size))
            for matrix, probabilities in zip(matrices, found, strict=True):
                matrix[:, : probabilities.shape[1]] = probabilities
            reached = matrices.any(axis=(0, 1))
            reached[: self.size] |= self.reached
            if size == self.size and reached.sum() == self.reached.sum():
                return matrices
            self.size = size
            self.reached = reached

    def _pairs(self, rows: Array) -> tuple[Array, Array]:
        possible = self.matrices[np.unique(self.columns[rows])].any(axis=0) & self.reached[:, None]
        possible = possible.ravel() if self.is_paired else possible.any(axis=0)
        chosen = np.where(possible, np.arange(self.n_outcomes), possible.argmax())
        xp, x = outcomes(self.size, self.is_paired)
        return xp[chosen], x[chosen]

    def _densities(self, methods: Methods, rows: Array, y: Array) -> Array:
        """(outcome, observation). One outcome at a time is faster for long arrays."""
        xp, x = self._pairs(rows)
        columns = [column[:, None] for column in y.T]
        is_long = len(y) > LONG_CALL
        parts = [slice(s, s + 1) for s in range(self.n_outcomes)] if is_long else [slice(None)]
        weigh = methods.log_potential
        return np.vstack(
            [weigh(rows[0], xp[s], x[s], columns, NoNoise(len(x[s]))).T for s in parts]
        )

    def tables(self, parameters: Array, datasets: Array) -> tuple[Array, Array]:
        if not self.spec.build.reads_past:
            return self._tables(self.methods, datasets)
        parts = []
        for data in datasets:
            methods = self.methods.reading(data)
            size = self.size
            self.matrices = self._explore(methods)
            if self.size != size:
                raise UnsupportedError("The number of states depends on the past observations")
            parts.append(self._tables(methods, data[None]))
        transitions, emissions = map(np.concatenate, zip(*parts, strict=True))
        return transitions, emissions

    def _tables(self, methods: Methods, datasets: Array) -> tuple[Array, Array]:
        emissions = np.zeros((len(datasets), self.n_outcomes, self.spec.n_rows))
        for rows in self.groups:
            y = datasets[:, rows].reshape(-1, datasets.shape[2])
            densities = self._densities(methods, rows, y)
            emissions[:, :, rows] = densities.reshape(self.n_outcomes, -1, len(rows)).swapaxes(0, 1)
        transitions = self.matrices.reshape(len(self.matrices), -1).T
        return np.ascontiguousarray(transitions)[None], emissions

    def _check_particlewise(self) -> None:
        """The states stand in for particles, so a state's law must not depend on the others."""
        y = [np.float64(1.0)] * self.spec.n_components
        for rows in self.groups:
            xp, x = self._pairs(rows)
            values = []
            for chosen in (np.arange(len(x)), np.r_[np.arange(len(x)), 0, 0]):
                noise = NoNoise(len(chosen))
                given = self.methods.arguments(rows[0], xp[chosen], x[chosen], y, noise)
                with self.methods.law(roles.LOG_EMISSION, rows[0], given) as law:
                    values.append(roles.log_density(law, given)[: len(x)])
                self._refuse_a_change()
            if not np.allclose(values[0], values[1], equal_nan=True):
                raise not_finite()
        later_rows = np.flatnonzero(self.spec.moved & (self.spec.panel.t > 0))
        if len(later_rows):
            row = later_rows[0]
            more = self._matrix(self.methods, row, np.r_[self.states, self.states[[0, 0]]])
            if not np.allclose(more[: self.size], self.matrices[self.columns[row]]):
                raise not_finite()


Hmm = TracedHmm | CalledHmm
