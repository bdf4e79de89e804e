"""Finds the user's code behind a model, and the variables that this code can reach."""

import types
from collections.abc import Iterator
from functools import cache, partial
from typing import Any, NamedTuple

from ssm_dcc._errors import is_user_file

_INERT = frozenset(
    [str, int, float, dict, type(None), types.GetSetDescriptorType, types.WrapperDescriptorType,
     types.MethodDescriptorType, types.BuiltinFunctionType]
)  # fmt: skip


class Variable(NamedTuple):
    """A global variable, or a closure's."""

    holder: Any
    name: str

    def get(self) -> Any:
        if isinstance(self.holder, dict):
            return self.holder.get(self.name)
        return self.holder.cell_contents

    def set(self, value: Any) -> None:
        if isinstance(self.holder, dict):
            self.holder[self.name] = value
        else:
            self.holder.cell_contents = value


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _variables_of(function: types.FunctionType) -> Iterator[Variable]:
    for name in _names(function.__code__):
        if name in function.__globals__:
            yield Variable(function.__globals__, name)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():
            yield Variable(cell, name)


def _is_model_code(function: types.FunctionType) -> bool:
    in_particles = function.__module__ in ("particles.kalman", "particles.hmm")
    return in_particles or is_user_file(function.__code__.co_filename)


def is_user_object(value: Any) -> bool:
    """Whether its attributes are worth a look: a library's objects keep private caches."""
    return _is_user_module(type(value).__module__) and hasattr(value, "__dict__")


@cache
def _is_user_module(name: str) -> bool:
    known = ("builtins", "numpy", "scipy", "pandas", "numba", "logging", "threading", "ssm_dcc")
    return name.startswith("ssm_dcc.models") or name.partition(".")[0] not in known


def survey(*roots: Any) -> tuple[list[types.FunctionType], list[Variable]]:
    """The user's functions that `roots` can call, and the outer variables that those use."""
    functions, variables = [], {}
    seen: dict[int, Any] = {}
    pending = list(roots)
    while pending:
        item = pending.pop()
        if type(item) in _INERT or id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, types.FunctionType):
            if _is_model_code(item):
                functions.append(item)
                for variable in _variables_of(item):
                    variables[id(variable.holder), variable.name] = variable
                    pending.append(variable.get())
        elif isinstance(item, type):
            if not item.__module__.startswith(("particles.distributions", "ssm_dcc.distributions")):
                pending += [value for kind in item.__mro__[:-1] for value in vars(kind).values()]
        elif isinstance(item, types.MethodType | staticmethod | classmethod):
            pending.append(item.__func__)
        elif isinstance(item, property):
            pending.append(item.fget)
        elif isinstance(item, partial):
            pending += [item.func, *item.args, *item.keywords.values()]
        elif isinstance(item, types.ModuleType):
            if is_user_file(vars(item).get("__file__") or "<frozen>"):
                pending += vars(item).values()
        elif is_user_object(item):
            pending += [type(item), *vars(item).values()]
    return functions, list(variables.values())
