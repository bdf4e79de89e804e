"""Notices a model that changes itself, and finds the line that does."""

import functools
import operator
import sys
import types
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from ssm_dcc._errors import UnsupportedError
from ssm_dcc._inspection.reach import SCALARS, Scope, attributes, walk
from ssm_dcc._types import is_traced
from ssm_dcc._user_code import describe_line, is_user_file


def changes_itself(line: str = "") -> UnsupportedError:
    return UnsupportedError(
        "The model changes its own attributes or outer variables",
        "Compute constants in __init__, and keep all that varies in the state.",
        line,
    )


def _cached_names(kind: type) -> list[str]:
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return [name for name, value in members if isinstance(value, functools.cached_property)]


def _is_same(first: Any, second: Any) -> bool:
    return first is second or (
        type(first) in SCALARS and type(first) is type(second) and first == second
    )


class SideEffectMonitor:
    """Compares what a private copy of a model holds with what it held at first."""

    def __init__(self, model: Any, scope: Scope) -> None:
        self._readers: dict[int, Callable[[], Any]] = {}
        self._caches: list[tuple[dict[str, Any], str]] = []
        self._arrays: list[Any] = []
        for _, value in walk(model, scope):
            if type(value) not in SCALARS:
                self._watch(value, scope)
        self._first = self._contents()
        self._numbers = [array.tobytes() for array in self._arrays]

    def _watch(self, value: Any, scope: Scope) -> None:
        if is_traced(value):
            if "codes" in vars(value):
                self._arrays.append(vars(value)["codes"])
        elif isinstance(value, np.ndarray):
            self._arrays.append(value)
        elif isinstance(value, dict):
            self._readers[id(value)] = value.values
        elif isinstance(value, list | set | deque):
            self._readers[id(value)] = value.__iter__
        elif isinstance(value, types.FunctionType):
            self._watch_code(value, scope)
        elif isinstance(value, type):
            if scope.has_class(value):
                self._readers[id(value)] = vars(value).values
        elif scope.has_object(value):
            self._readers[id(value)] = lambda: attributes(value).values()
            instance_dict = getattr(value, "__dict__", {})
            unfilled = [name for name in _cached_names(type(value)) if name not in instance_dict]
            self._caches += [(instance_dict, name) for name in unfilled]

    def _watch_code(self, function: types.FunctionType, scope: Scope) -> None:
        if scope.has_function(function):
            names = function.__globals__
            self._readers[id(names)] = lambda: (v for k, v in names.items() if k[:2] != "__")
        for cell in function.__closure__ or ():
            if cell != types.CellType():
                self._readers[id(cell)] = functools.partial(lambda c: [c.cell_contents], cell)

    def _contents(self) -> list[list[Any]]:
        return [list(read()) for read in self._readers.values()]

    def has_changed(self) -> bool:
        """Whether anything watched has changed. Cached properties are emptied first."""
        for instance_dict, name in self._caches:
            instance_dict.pop(name, None)
        for first, now in zip(self._first, self._contents(), strict=True):
            if len(first) != len(now):
                return True
            if not all(map(operator.is_, first, now)) and not all(map(_is_same, first, now)):
                return True
        return any(a.tobytes() != b for a, b in zip(self._arrays, self._numbers, strict=True))

    def locate(self, run: Callable[[], Any]) -> str:
        """The line of the user's code during which `run` first makes a change."""
        last: list[tuple[str, int]] = []
        found: list[str] = []

        def trace(frame: Any, event: str, argument: Any) -> Any:
            # A dataclass of ours has methods from "<string>", as a user's `python -c` has.
            ours = frame.f_globals.get("__name__", "").startswith(("ssm_dcc._", "namedtuple_"))
            if found or ours or not is_user_file(frame.f_code.co_filename):
                return None
            if last and self.has_changed():
                found.append(describe_line(*last[0]))
            last[:] = [(frame.f_code.co_filename, frame.f_lineno)]
            return trace

        previous = sys.gettrace()
        sys.settrace(trace)  # For this thread only.
        try:
            run()
        finally:
            sys.settrace(previous)
        return found[0] if found else ""
