"""The part of an engine that records a model: once for all parameter values, if it can."""

from contextlib import suppress
from typing import Any

from ssm_dcc._engines.base import Engine, Problem
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._inputs.draws import Draws, Theta, flatten
from ssm_dcc._tracing.recording import Recording, Request, record
from ssm_dcc._types import Array


class RecordedEngine(Engine):
    """`program` is what `translate` made of the recording that serves every draw."""

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem)
        self.request = request
        self.program: Any = None
        if problem.theta:
            with suppress(UnsupportedError):  # Such as `if self.rho < 1`.
                self.program = self._record(problem.theta, symbolic=True)
        if self.program is None:
            program = self._record(problem.theta, symbolic=False)
            self.program = None if problem.theta else program
        self.frees_gil = self.program is not None

    def _record(self, theta: Theta, symbolic: bool) -> Any:
        recording = record(self.problem.build, theta, self.request, symbolic=symbolic)
        return self.translate(recording, theta, symbolic)

    def translate(self, recording: Recording, theta: Theta, symbolic: bool) -> Any:
        """An object with a `tape`, once it has been checked against the model at `theta`."""
        raise NotImplementedError

    def program_at(self, theta: Theta) -> tuple[Any, Array]:
        program = self.program or self._record(theta, symbolic=False)
        return program, numbers_at(program, theta)

    def numbers(self, draws: Draws, n: int) -> Array:
        return self.program.tape(flatten({name: draws[name] for name in self.problem.theta}, n))


def numbers_at(program: Any, theta: Theta) -> Array:
    return program.tape(flatten(theta, 1))[0]
