"""Notices a model that draws random numbers or changes itself, and finds the line that does."""

import functools
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ssm_dcc._errors import UnsupportedError, describe_line, is_user_file
from ssm_dcc._runtime.introspection import Variable, is_user_object
from ssm_dcc._runtime.randomness import GENERATORS, generator_state, global_state
from ssm_dcc._tracing.symbolic import Symbolic

_DEPTH = 4
_LARGE, _SMALL = 100_000, 200


def _leaves(value: Any, limit: int = _LARGE, depth: int = _DEPTH) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple | set) and depth and len(value) < limit:
        yield len(value)
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item, limit, depth - 1)
    elif is_user_object(value) and depth and not isinstance(value, type | random.Random):
        for name, item in vars(value).items():
            if not isinstance(getattr(type(value), name, None), functools.cached_property):
                yield name
                yield from _leaves(item, limit, depth - 1)
    else:
        yield value


def generators(model: Any, variables: list[Variable]) -> list[Any]:
    """The random generators that the model holds, or reaches as outer variables."""
    leaves = _leaves([model, *(variable.get() for variable in variables)])
    return [leaf for leaf in leaves if isinstance(leaf, GENERATORS)]


def _summary(leaf: Any, limit: int) -> Any:
    leaf = leaf.codes if isinstance(leaf, Symbolic) else leaf
    if isinstance(leaf, np.ndarray) and leaf.size < limit:
        return leaf.tobytes()
    return repr(leaf) if isinstance(leaf, int | float | str | np.generic) else id(leaf)


def contents(value: Any, limit: int = _LARGE) -> list[Any]:
    """Equal for values that hold the same numbers."""
    return [_summary(leaf, limit) for leaf in _leaves(value, limit)]


def edits_state() -> UnsupportedError:
    return UnsupportedError("PY changes the state `x` in place", "Work on `x.copy()`.")


class Watch:
    """Compares a model and the random generators with how they were at first."""

    def __init__(self, model: Any, variables: list[Variable]) -> None:
        self._model, self._variables = model, variables
        self._generators = generators(model, variables)
        self._first = self._randomness(), self._contents(), self._contents(_SMALL)
        self._changed = False

    def _randomness(self) -> Any:
        return global_state(), [repr(generator_state(rng)) for rng in self._generators]

    def _contents(self, limit: int = _LARGE) -> list[Any]:
        return contents([self._model, *(variable.get() for variable in self._variables)], limit)

    def glance(self) -> None:
        """Cheap enough for after each call: a later call may undo a change."""
        self._changed = self._changed or self._contents(_SMALL) != self._first[2]

    def drew(self) -> bool:
        return self._randomness() != self._first[0]

    def fault(self) -> UnsupportedError | None:
        if self.drew():
            return UnsupportedError(
                "The model draws random numbers itself",
                "Return a distribution for each random part, or take the draws from "
                "ssm_dcc.distributions.EulerSteps.",
            )
        if self._changed or self._contents() != self._first[1]:
            return UnsupportedError(
                "The model changes its own attributes or outer variables",
                "Compute constants in __init__, and keep all that varies in the state.",
            )
        return None

    def locate(self, run: Callable[[], Any]) -> str:
        """The line of the user's code during which `run` first makes a fault."""
        last: list[tuple[str, int]] = []
        found: list[str] = []

        def trace(frame: Any, event: str, argument: Any) -> Any:
            # A dataclass of ours has methods from "<string>", as a user's `python -c` has.
            ours = frame.f_globals.get("__name__", "").startswith(("ssm_dcc._", "namedtuple_"))
            if found or ours or not is_user_file(frame.f_code.co_filename):
                return None
            if last and self.fault():
                found.append(describe_line(*last[0]))
            last[:] = [(frame.f_code.co_filename, frame.f_lineno)]
            return trace

        previous = sys.gettrace()
        sys.settrace(trace)
        try:
            with suppress(Exception):
                run()
        finally:
            sys.settrace(previous)
        return found[0] if found else ""
