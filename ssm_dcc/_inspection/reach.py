"""The one walk over everything that a model's code can reach."""

import dis
import functools
import random
import sys
import types
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ssm_dcc._user_code import is_user_file

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
SCALARS = frozenset(
    [bool, int, float, complex, str, bytes, type(None), np.float64, np.int64, np.bool_]
)
_MODELS_OF_PARTICLES = ("particles.hmm", "particles.kalman", "particles.state_space_models")
_CLASS_BOOKKEEPING = {
    "__abstractmethods__", "__annotate_func__", "__annotations__", "__annotations_cache__",
    "__dataclass_fields__", "__dataclass_params__", "__dict__", "__doc__", "__firstlineno__",
    "__module__", "__orig_bases__", "__parameters__", "__slotnames__", "__static_attributes__",
    "__weakref__", "_abc_impl",
}  # fmt: skip


def module_of(kind: Any) -> str:
    """Some classes, such as those of C extensions, have no module. They count as built in."""
    return str(getattr(kind, "__module__", "builtins"))


class Scope:
    """Which code is the model's own: the user's files, and the package that defines the model."""

    def __init__(self, *sources: Any) -> None:
        self._packages: set[str] = set()
        for source in sources:
            source = source.func if isinstance(source, functools.partial) else source
            kind = source if isinstance(source, type | types.FunctionType) else type(source)
            for definer in getattr(kind, "__mro__", [kind]):
                self._packages.add(module_of(definer).partition(".")[0])
        self._packages -= {"numpy", "particles", "scipy", "ssm_dcc", *sys.stdlib_module_names}

    def has_module(self, name: str | None) -> bool:
        if name is None or name in _MODELS_OF_PARTICLES or name.partition(".")[0] in self._packages:
            return True
        if name == "__main__" or name not in sys.modules:  # A notebook, or code run by `exec`.
            return not name.startswith(("ssm_dcc._", "namedtuple_"))
        path = getattr(sys.modules[name], "__file__", None)
        return isinstance(path, str) and is_user_file(path)

    def has_class(self, kind: type) -> bool:
        is_base = module_of(kind) in _MODELS_OF_PARTICLES and kind.__name__ == "StateSpaceModel"
        # A class that `exec` made in an empty namespace has the built-in module for its own.
        is_from_exec = module_of(kind) == "builtins" and any(
            isinstance(member, types.FunctionType) for member in vars(kind).values()
        )
        return not is_base and (is_from_exec or self.has_module(module_of(kind)))

    def has_function(self, function: types.FunctionType) -> bool:
        module = function.__globals__.get("__name__", "builtins")
        return is_user_file(function.__code__.co_filename) or self.has_module(module)

    def has_object(self, value: Any) -> bool:
        """Whether its attributes are worth a look: a library's objects keep private caches."""
        kind = type(value)
        is_distribution = module_of(kind) in ("particles.distributions", "ssm_dcc.distributions")
        is_past = (module_of(kind), kind.__name__) == ("ssm_dcc._model.past", "Past")
        return is_distribution or is_past or kind is types.SimpleNamespace or self.has_class(kind)


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """The code, and the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_code(constant)


@functools.lru_cache(maxsize=1024)
def global_names(code: types.CodeType) -> tuple[str, ...]:
    instructions = (step for part in nested_code(code) for step in dis.get_instructions(part))
    names = (step.argval for step in instructions if step.opname.endswith(("GLOBAL", "LOAD_NAME")))
    return tuple(dict.fromkeys(names))


def class_attributes(kind: type) -> dict[str, Any]:
    return {name: value for name, value in vars(kind).items() if name not in _CLASS_BOOKKEEPING}


def attributes(value: Any) -> dict[str, Any]:
    """An instance's attributes, with those that it keeps in slots."""
    found = dict(getattr(value, "__dict__", ()))
    for kind in type(value).__mro__:
        if "__slots__" not in vars(kind):
            continue
        for name, slot in vars(kind).items():
            if isinstance(slot, types.MemberDescriptorType) and hasattr(value, name):
                found[name] = getattr(value, name)
    return found


def _outer_variables(function: types.FunctionType, scope: Scope) -> Iterator[tuple[Any, Any]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():
            yield name, cell.cell_contents
    if scope.has_function(function):
        for name in global_names(function.__code__):
            if name in function.__globals__:
                yield name, function.__globals__[name]


def parts(value: Any, scope: Scope) -> list[tuple[Any, Any]]:
    """What `value` holds, each under its name or position."""
    if isinstance(value, np.ndarray):
        return list(enumerate(value.flat)) if value.dtype == object else []
    if isinstance(value, types.FunctionType):
        defaults = [("defaults", value.__defaults__), ("keywords", value.__kwdefaults__)]
        return [*defaults, *vars(value).items(), *_outer_variables(value, scope)]
    if isinstance(value, type):
        if not scope.has_class(value):
            return []
        return [*enumerate(value.__bases__), *class_attributes(value).items()]
    if isinstance(value, types.ModuleType):
        if not scope.has_module(value.__name__):
            return []
        return [item for item in vars(value).items() if item[0][:2] != "__"]
    if isinstance(value, types.MethodType):
        return [("function", value.__func__), ("self", value.__self__)]
    if isinstance(value, types.BuiltinMethodType):
        return [("self", value.__self__)]
    if isinstance(value, property):
        return [("get", value.fget), ("set", value.fset)]
    if isinstance(value, functools.partial | functools.partialmethod):
        return [("function", value.func), *enumerate(value.args), *value.keywords.items()]
    found: list[tuple[Any, Any]] = []
    if isinstance(value, Mapping):
        found += value.items()
    elif isinstance(value, list | tuple | deque):
        found += enumerate(value)
    elif isinstance(value, set | frozenset):
        found += enumerate(sorted(value, key=repr))
    if scope.has_object(value):
        return [*found, ("class", type(value)), *attributes(value).items()]
    if callable(value) or isinstance(value, classmethod | functools.cached_property):
        # A decorator of a library, such as `staticmethod`, `lru_cache`, `np.vectorize` or `njit`.
        inner = [(k, getattr(value, k, None)) for k in ("__wrapped__", "func", "pyfunc", "py_func")]
        found += [(name, item) for name, item in inner if isinstance(item, types.FunctionType)]
    return found


def walk(root: Any, scope: Scope, *, into_code: bool = True) -> Iterator[tuple[Any, Any]]:
    """Each object under the name by which it is held, in an order that the structure fixes.

    An object that is held twice is listed twice, but entered once.
    """
    entered: dict[int, Any] = {}
    pending = [(None, root)]
    while pending:
        name, value = pending.pop()
        yield name, value
        if type(value) in SCALARS or id(value) in entered:
            continue
        entered[id(value)] = value  # Keeps it alive, and so its id its own.
        if into_code or not isinstance(value, type | types.FunctionType | types.ModuleType):
            pending += reversed(parts(value, scope))
