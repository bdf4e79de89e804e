"""Keeps what an engine has made of a model's step functions, for every value of the parameters."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from ssm_dcc._compiler.tape import Formula
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._inputs.draws import Draws, Theta, draw_at
from ssm_dcc._model.dry_run import check_row
from ssm_dcc._model.model_errors import skipping_undefined
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._tracing.step_functions import StepFunctions
from ssm_dcc._tracing.tracer import TraceError
from ssm_dcc._types import Array

Program = TypeVar("Program")
MOST_PROGRAMS = 256


class Traces:
    """The step functions at the spec's own parameters, which all engines and programs share."""

    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec
        self.lock = threading.RLock()
        self._by_symbolic: dict[bool, StepFunctions] = {}

    def at(self, theta: Theta, symbolic: bool) -> StepFunctions:
        if theta is not self.spec.theta:
            return StepFunctions(self.spec, theta, symbolic)
        if symbolic not in self._by_symbolic:
            self._by_symbolic[symbolic] = StepFunctions(self.spec, theta, symbolic)
        return self._by_symbolic[symbolic]

    def __reduce__(self) -> Any:
        return Traces, (self.spec,)


@dataclass(frozen=True)
class _Guarded(Generic[Program]):
    program: Program
    conditions: Formula | None
    answers: Array
    """(condition,): the values of `conditions` under which the program holds."""

    def serves(self, parameters: Array) -> Array:
        if self.conditions is None:
            return np.ones(len(parameters), bool)
        return (self.conditions.scalars(parameters) == self.answers).all(axis=1)


class Programs(Generic[Program]):
    """One program serves all the parameter values that take the same branches of the model.

    A model that needs its parameters as plain numbers is traced anew for each value, if
    `may_retrace`. Another process traces for itself, since programs hold addresses.
    """

    def __init__(
        self,
        traces: Traces,
        translate: Callable[[StepFunctions], Program],
        may_retrace: bool = True,
    ) -> None:
        self.traces = traces
        self.spec = traces.spec
        self._translate = translate
        self._may_retrace = may_retrace
        self._guarded: list[_Guarded[Program]] = []
        self.notes: list[str] = []
        self.is_symbolic = not (self.spec.theta and self.spec.build.usage.catches_errors)
        self.retrace_reason = "The model may catch an error that only some parameters cause."
        with traces.lock:
            self.first = self._make(self.spec.theta)
        self.is_symbolic = bool(self._guarded)

    def __reduce__(self) -> Any:
        return Programs, (self.traces, self._translate, self._may_retrace)

    def _make(self, theta: Theta) -> Program:
        if self.is_symbolic:
            try:
                return self._from(self.traces.at(theta, symbolic=True))
            except UnsupportedError as error:
                if not theta or not self._may_retrace or error.holds_for_plain_numbers:
                    raise
                self.retrace_reason = str(error)
        if not self._may_retrace:
            raise UnsupportedError(self.retrace_reason.rstrip("."))
        program = self._from(self.traces.at(theta, symbolic=False))
        self._note(
            "The model was traced again for each draw, which is slower, because it needs its "
            f"parameters as plain numbers. {self.retrace_reason}"
        )
        return program

    def _note(self, *notes: str) -> None:
        self.notes += [note for note in notes if note not in self.notes]

    def _from(self, functions: StepFunctions) -> Program:
        with np.errstate(all="ignore"):
            program = self._translate(functions)
        tracer = functions.tracer
        self._note(*tracer.notes)
        if tracer.symbolic:
            guards = tracer.graph.guards
            conditions = Formula(tracer.graph, list(guards)) if guards else None
            self._guarded.append(_Guarded(program, conditions, np.array(list(guards.values()))))
            del self._guarded[:-MOST_PROGRAMS]
        return program

    def at(self, theta: Theta) -> Program:
        """Raises `ModelError` if the model itself fails at `theta`."""
        parameters = self.spec.parameters(theta)
        with self.traces.lock:
            for guarded in self._guarded:
                if guarded.serves(parameters)[0]:
                    return guarded.program
            try:
                return self._make({name: theta[name] for name in self.spec.theta})
            except TraceError as error:
                check_row(self.spec, theta, error.row)
                raise

    def groups(self, draws: Draws, n: int) -> Iterator[tuple[Program, Array, Array]]:
        """Each program with its draws' positions and parameters, but for the undefined draws."""
        parameters = self.spec.parameters(draws, n)
        left = np.arange(n)
        for guarded in list(self._guarded):
            served = guarded.serves(parameters[left])
            if served.any():
                yield guarded.program, left[served], parameters[left[served]]
            left = left[~served]
        for position in left:
            with skipping_undefined():
                yield self.at(draw_at(draws, position)), position[None], parameters[position][None]
