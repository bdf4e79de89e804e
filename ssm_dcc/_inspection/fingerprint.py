"""A digest of everything that some objects can reach, the same in every process."""

import datetime
import decimal
import enum
import fractions
import hashlib
import os
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from ssm_dcc._inspection.reach import GENERATORS, SCALARS, Scope, module_of, nested_code, walk

_SPELT_OUT = (
    np.generic, np.dtype, range, slice, bytearray, enum.Enum, os.PathLike, decimal.Decimal,
    fractions.Fraction, datetime.date, datetime.time, datetime.timedelta,
)  # fmt: skip
_LIBRARY_DEPTH = 4


def fingerprint(root: Any, scope: Scope) -> str:
    return hashlib.sha256(repr(list(_entries(root, scope, _LIBRARY_DEPTH))).encode()).hexdigest()


def _entries(root: Any, scope: Scope, depth: int) -> Iterator[Any]:
    for name, value in walk(root, scope):
        yield _description(name), type(value).__name__, _description(value)
        if depth and (inside := _library_contents(value, scope)) is not None:
            yield from _entries(inside, scope, depth - 1)


def _description(value: Any) -> Any:
    """What it holds besides its parts. No address, file name or line number may enter."""
    if type(value) in SCALARS or isinstance(value, _SPELT_OUT):
        return repr(value)
    if isinstance(value, np.ndarray):
        numbers = b"" if value.dtype == object else value.tobytes()
        return value.dtype, value.shape, hashlib.sha256(numbers).hexdigest()
    if isinstance(value, types.FunctionType):
        return value.__qualname__, [_instructions(code) for code in nested_code(value.__code__)]
    if isinstance(value, type | types.ModuleType | np.ufunc | types.BuiltinFunctionType):
        return value.__name__
    if isinstance(value, tuple):  # It may be the key of a dict.
        return [_description(item) for item in value]
    return len(value) if isinstance(value, list | dict) else None


def _instructions(code: types.CodeType) -> Any:
    constants = [
        sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value)
        for value in code.co_consts
        if not isinstance(value, types.CodeType)
    ]
    return code.co_code, constants, code.co_names, code.co_varnames


def _library_contents(value: Any, scope: Scope) -> Any:
    """The numbers inside an object of a library, which `walk` does not enter."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.getmaskarray(value)
    plain = (np.ndarray, type, types.FunctionType, types.ModuleType, *_SPELT_OUT, *GENERATORS)
    if type(value) in SCALARS or isinstance(value, plain) or scope.has_object(value):
        return None
    library = module_of(type(value)).partition(".")[0]
    if library == "pandas" and hasattr(value, "axes"):
        return [np.asarray(part) for part in (value, *value.axes)]
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # A frozen SciPy distribution.
        return value.dist.name, value.args, value.kwds
    if library == "scipy" and hasattr(value, "icdf"):  # A random variable, which prints its law.
        return repr(value)
    if hasattr(value, "toarray"):  # A sparse matrix.
        return value.toarray()
    if hasattr(type(value), "__array__"):
        return np.asarray(value)
    if library in ("numba", "logging", "threading"):  # What they hold changes as they run.
        return None
    attributes = getattr(value, "__dict__", {})
    return {name: item for name, item in attributes.items() if not name.startswith("_")} or None
