"""Which names a model's code can read, whatever the values of its parameters."""

import dis
import functools
import inspect
import itertools
import types
from typing import Any

from ssm_dcc._inspection.bytecode import catches_errors
from ssm_dcc._inspection.reach import class_attributes, nested_code

_ENTRY_POINTS = {
    "PX0", "PX", "PY", "simulate", "log_likelihoods", "residuals",
    "rvs", "logpdf", "logpmf", "dim", "dtype", "f", "finv", "logJac",
}  # fmt: skip
_INDIRECT_ACCESS = {
    "getattr", "vars", "locals", "eval", "exec", "attrgetter", "asdict", "astuple",
    "__dict__", "__getattr__", "__getattribute__",
}  # fmt: skip


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> frozenset[str]:
    """The attributes and globals that it reads, and its strings, which may serve as keys."""
    names = set()
    for step in (step for part in nested_code(code) for step in dis.get_instructions(part)):
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR") or (
            step.opname == "LOAD_GLOBAL" and step.argval in _INDIRECT_ACCESS
        ):
            names.add(step.argval)
        elif step.opname == "LOAD_CONST":
            values = step.argval if isinstance(step.argval, tuple | frozenset) else [step.argval]
            names.update(value for value in values if isinstance(value, str))
    return frozenset(names)


@functools.lru_cache(maxsize=1024)
def _looks_into_keywords(code: types.CodeType) -> bool:
    """Whether it does more with its `**kwargs` than pass them on."""
    if not code.co_flags & inspect.CO_VARKEYWORDS:
        return False
    has_varargs = bool(code.co_flags & inspect.CO_VARARGS)
    name = code.co_varnames[code.co_argcount + code.co_kwonlyargcount + has_varargs]
    steps = list(dis.get_instructions(code))
    return name in code.co_cellvars or any(
        "LOAD_FAST" in step.opname and step.argval == name and after.opname != "DICT_MERGE"
        for step, after in itertools.pairwise(steps)
    )


class Usage:
    """A method counts only if the filter calls it, or other code that counts names it."""

    def __init__(self, reached: list[Any]) -> None:
        methods = {
            id(function): name
            for kind in reached
            if isinstance(kind, type)
            for name, function in class_attributes(kind).items()
            if isinstance(function, types.FunctionType) and not name.startswith("__")
        }
        waiting = {id(f): f for f in reached if isinstance(f, types.FunctionType)}
        kinds = (value if isinstance(value, type) else type(value) for value in reached)
        self.names: set[str] = {kind.__name__ for kind in kinds}
        self.catches_errors = False
        self.is_indirect = False
        """Whether the code may build a name as it runs, so that a name can be read unmentioned."""
        while live := [key for key in waiting if self._is_called(methods.get(key))]:
            for key in live:
                self._add(waiting.pop(key), is_builder=key not in methods)

    def _is_called(self, method: str | None) -> bool:
        return method is None or method in _ENTRY_POINTS or self.is_indirect or method in self.names

    def _add(self, function: types.FunctionType, is_builder: bool) -> None:
        code = function.__code__
        self.names |= _names_in(code)
        is_users = not str(function.__module__).startswith("particles.")
        self.catches_errors |= is_users and catches_errors(code)
        if is_builder:  # A constructor or a function may use an argument without storing it.
            self.names.update(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
        is_indirect = bool(_INDIRECT_ACCESS & {*self.names, code.co_name})
        self.is_indirect |= is_indirect or _looks_into_keywords(code)

    def mentions(self, name: str) -> bool:
        return name in self.names
