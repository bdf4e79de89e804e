"""Digests of what a run depends on, by which a checkpoint knows its own run."""

import hashlib
import types
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

import ssm_dcc
from ssm_dcc._runtime.introspection import is_user_object, survey
from ssm_dcc._runtime.randomness import GENERATORS

_DEPTH = 12


def _parts(value: Any, depth: int = _DEPTH) -> Iterator[Any]:
    """The same in every process: no address, file name or line number."""
    inner: Any = ()
    if isinstance(value, str | bytes | int | float | complex | np.generic | range | slice | None):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, types.CodeType):
        inner = value.co_code, value.co_consts, value.co_names, value.co_varnames
    elif isinstance(value, types.FunctionType):
        inner = value.__qualname__, value.__defaults__, value.__kwdefaults__
    elif isinstance(value, type):
        kinds = [kind for kind in value.__mro__ if kind.__module__ != "builtins"]
        inner = [value.__name__, *(_class_data(kind) for kind in kinds)]
    elif isinstance(value, types.ModuleType | np.ufunc | types.BuiltinFunctionType):
        yield value.__name__
    elif isinstance(value, Mapping):
        inner = value.items()
    elif isinstance(value, set | frozenset):
        inner = sorted(map(repr, value))
    elif isinstance(value, list | tuple):
        inner = value
    elif isinstance(value, partial):
        inner = value.func, value.args, value.keywords
    elif hasattr(value, "dist") and hasattr(value, "kwds"):  # A frozen SciPy distribution.
        inner = value.dist.name, value.args, value.kwds
    elif hasattr(value, "__array__"):
        array = np.asarray(value)
        inner = array.tolist() if array.dtype == object else [array]
    elif not isinstance(value, GENERATORS) and hasattr(value, "__dict__"):
        attributes = {k: v for k, v in vars(value).items() if is_user_object(value) or k[0] != "_"}
        inner = type(value) if is_user_object(value) else type(value).__name__, attributes
    yield type(value).__name__
    for item in inner if depth else ():
        yield from _parts(item, depth - 1)


def _class_data(kind: type) -> dict[str, Any]:
    return {name: value for name, value in vars(kind).items() if not name.startswith("_")}


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(list(_parts(value))).encode()).hexdigest()


def _with_code(*roots: Any) -> Any:
    functions, variables = survey(*roots)
    code = sorted(_digest([function, function.__code__]) for function in functions)
    return roots, code, sorted(_digest([variable.name, variable.get()]) for variable in variables)


def identity(
    model: Any, fixed: dict[str, Any], data: Any, prior: dict[str, Any], draws: Any, settings: Any
) -> dict[str, str]:
    return {
        "data": _digest(data),
        "model": _digest(_with_code(model, *fixed, *fixed.values())),
        "prior or draws": _digest([_with_code(*prior, *prior.values()), draws]),
        "settings or seed": _digest(settings),
        "version of ssm_dcc": ssm_dcc.__version__,
    }
