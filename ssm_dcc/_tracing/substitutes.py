"""Lets a model's code call what NumPy's protocols cannot intercept.

`np.zeros`, `np.asarray`, `math.sqrt` and `rain[t]` give a stand-in no say. So in the copy of a
model that is traced, the names through which its code reaches them point at versions that do.
"""

import builtins
import importlib
import math
import types
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, special

from ssm_dcc._compiler.graph import PARTICLE
from ssm_dcc._inputs.containers import is_pandas
from ssm_dcc._model.sandbox import Sandbox
from ssm_dcc._tracing.covariates import Deferred, TableArray, TableList, TableTuple
from ssm_dcc._tracing.decisions import TracingGraph
from ssm_dcc._tracing.functions import Record, expm
from ssm_dcc._tracing.symbolic import Symbolic, find, fold, lift
from ssm_dcc._types import holds_traced

CURRENT_GRAPH: ContextVar[TracingGraph | None] = ContextVar("graph", default=None)
_ITEMS = (bool, int, float, str, np.number, np.bool_, np.ndarray, Symbolic)


def _creating(function: Any, *args: Any, **options: Any) -> Any:
    """The model may go on to assign a state into the new array."""
    graph = CURRENT_GRAPH.get()
    is_like = function.__name__.endswith("_like")
    if graph is None or (is_like and holds_traced(args)):
        return function(*args, **options)
    if function is np.full and holds_traced(args[1:2]):
        return np.broadcast_to(lift(graph, args[1]), args[0]).copy()
    created = _ZEROED.get(function, function)(*args, **options)
    if created.dtype.names:
        return Record({k: lift(graph, created[k]) for k in created.dtype.names}, len(created))
    return lift(graph, created) if created.dtype.kind in "biuf" else created


def _converting(function: Any, value: Any, dtype: Any = None, **options: Any) -> Any:
    if isinstance(value, Record):
        return value.copy()
    if not holds_traced(value):
        return as_table(function(value, dtype, **options))
    array = lift(next(find(value)).graph, value)
    is_same = (dtype is None or np.dtype(dtype) == array.dtype) and not options
    if isinstance(array, Deferred) and array.is_pending and is_same:
        return np.positive(array) if array.kind in "if" else array
    array = array if dtype is None or np.dtype(dtype) == array.dtype else array.astype(dtype)
    array = array.reshape((1,) * (options.get("ndmin", 0) - array.ndim) + array.shape)
    return array.copy() if function is np.array else array


def _taking_lists(function: Any, *args: Any, **options: Any) -> Any:
    arrays = [_converting(np.asarray, arg) if holds_traced(arg) else arg for arg in args]
    return as_table(function(*arrays, **options))


def _giving_tables(function: Any, *args: Any, **options: Any) -> Any:
    return as_table(function(*args, **options))


def _if_traced(traced: Any, function: Any, *args: Any, **options: Any) -> Any:
    return as_table((traced if holds_traced((args, options)) else function)(*args, **options))


class _Concatenator:
    """`np.r_` or `np.c_`, which read their items as plain arrays."""

    def __init__(self, original: Any, join: Callable[[list[Any]], Any]) -> None:
        self._original = original
        self._join = join

    def __getitem__(self, key: Any) -> Any:
        items = key if isinstance(key, tuple) else (key,)
        if not holds_traced(items) or isinstance(items[0], str):
            return as_table(self._original[key])
        graph = next(find(items)).graph
        arrays = [lift(graph, np.r_[item] if isinstance(item, slice) else item) for item in items]
        return self._join([np.atleast_1d(array) for array in arrays])


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _logsumexp(values: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return fold("logaddexp", values, axis, keepdims=keepdims)


def _log_softmax(values: Any, axis: Any = None) -> Any:
    values = _converting(np.asarray, values)
    return values - _logsumexp(values, axis, keepdims=True)


def _solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False, **_: Any
) -> Any:
    """By substitution, which reads one triangle alone, as SciPy does."""
    a = _converting(np.asarray, a)
    b = _converting(np.asarray, b)
    if trans not in (0, "N"):
        a = a.T
        lower = not lower
    solved: dict[int, Any] = {}
    for i in range(len(a)) if lower else reversed(range(len(a))):
        rest = b[i] - sum(a[i, j] * x for j, x in solved.items())
        solved[i] = rest if unit_diagonal else rest / a[i, i]
    return np.stack([solved[i] for i in range(len(a))])


def _cholesky(a: Any, lower: bool = False, **_: Any) -> Any:
    a = _converting(np.asarray, a)
    return np.linalg.cholesky(a) if lower else np.linalg.cholesky(a.T).T


def _cho_solve(factor: tuple[Any, bool], b: Any, **_: Any) -> Any:
    triangle, lower = factor
    halfway = _solve_triangular(triangle, b, trans=int(not lower), lower=lower)
    return _solve_triangular(triangle, halfway, trans=int(lower), lower=lower)


def _is_shared_scalar(value: Any) -> bool:
    return type(value) is Symbolic and not value.ndim and not value.depends & PARTICLE


def _isinstance(value: Any, kinds: Any) -> bool:
    """A stand-in for `t` or for a parameter answers as the number itself would."""
    if _is_shared_scalar(value):
        return isinstance({"b": True, "i": 1, "f": np.float64(1)}[value.kind], kinds)
    return isinstance(value, kinds)


def _number_type(kind: type) -> type:
    """`int` or `float`, for which `int(ids[t])` stays traced."""

    class Converter(type):
        def __call__(cls, *args: Any, **options: Any) -> Any:
            if len(args) == 1 and type(args[0]) is Symbolic and args[0].size == 1:
                return args[0].reshape(()).astype(kind)
            return kind(*args, **options)

        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, kind)

        def __eq__(cls, other: Any) -> bool:
            return other is cls or other is kind or (isinstance(other, np.dtype) and other == kind)

        def __hash__(cls) -> int:
            return hash(kind)

    return Converter(kind.__name__, (kind,), {"dtype": np.dtype(kind)})


_SAME_NAME = "exp expm1 log1p log2 log10 sqrt sin cos tan sinh cosh tanh fabs hypot isnan isfinite"
_TRACED: dict[Any, Callable[..., Any]] = {
    **{getattr(math, name): getattr(np, name) for name in _SAME_NAME.split()},
    math.log: _log,
    math.pow: np.power,
    math.atan: np.arctan,
    math.atan2: np.arctan2,
    math.erf: special.erf,
    math.lgamma: special.gammaln,
    math.gamma: special.gamma,
    special.logsumexp: _logsumexp,
    special.log_softmax: _log_softmax,
    special.softmax: lambda values, axis=None: np.exp(_log_softmax(values, axis)),
    linalg.expm: expm,
    linalg.inv: np.linalg.inv,
    linalg.solve: np.linalg.solve,
    linalg.solve_triangular: _solve_triangular,
    linalg.cholesky: _cholesky,
    linalg.cho_factor: lambda a, lower=False, **_: (_cholesky(a, lower), lower),
    linalg.cho_solve: _cho_solve,
    np.isscalar: _is_shared_scalar,
}
_ZEROED: dict[Any, Any] = {np.empty: np.zeros, np.empty_like: np.zeros_like}
_CREATORS = "zeros ones empty full eye identity zeros_like ones_like empty_like full_like"
_LIST_TAKERS = "atleast_1d atleast_2d diag dot sum transpose cumsum reshape tile prod mean"


def as_table(value: Any) -> Any:
    if type(value) is np.ndarray and value.ndim and value.dtype.kind in "biufU":
        return value.view(TableArray)
    return value


class TracingSandbox(Sandbox):
    modules = (*Sandbox.modules, math, special, linalg)

    def __init__(self) -> None:
        super().__init__()
        wrapped = [
            *(partial(_creating, getattr(np, name)) for name in _CREATORS.split()),
            *(partial(_taking_lists, getattr(np, name)) for name in _LIST_TAKERS.split()),
            *(partial(_converting, f) for f in (np.array, np.asarray, np.ascontiguousarray)),
            *(partial(_if_traced, traced, function) for function, traced in _TRACED.items()),
        ]
        self.replacements |= {id(wrapper.args[-1]): wrapper for wrapper in wrapped}
        self.replacements[id(np.r_)] = _Concatenator(np.r_, np.concatenate)
        self.replacements[id(np.c_)] = _Concatenator(np.c_, np.column_stack)
        self.builtins |= {kind.__name__: _number_type(kind) for kind in (int, float)}
        self.builtins[builtins.isinstance.__name__] = _isinstance

    def attribute_of(self, module: types.ModuleType, name: str) -> Any:
        value = getattr(module, name)
        substitute = self.substitute(value)
        is_function = callable(value) and not isinstance(value, type | np.ufunc)
        if substitute is value and module is np and is_function:
            return partial(_giving_tables, value)
        return substitute

    def substitute(self, value: Any) -> Any:
        if type(value) is np.ndarray:
            return as_table(value.copy()) if value.dtype != object else value
        if type(value) in (list, tuple) and value and all(isinstance(v, _ITEMS) for v in value):
            items = [self.substitute(v) if type(v) is np.ndarray else v for v in value]
            return TableList(items) if type(value) is list else TableTuple(items)
        if is_pandas(value, "Series", "DataFrame"):
            return importlib.import_module("ssm_dcc._tracing.labelled").traceable(value)
        return super().substitute(value)

    def adopt(self, model: Any) -> None:
        """Makes what the constructor has computed traceable too."""
        instance_dict = getattr(model, "__dict__", {})
        for name, value in instance_dict.items():
            if type(value) is np.ndarray:
                instance_dict[name] = as_table(value)
            elif type(value) in (list, tuple):
                instance_dict[name] = self.substitute(value)


TRACING_SANDBOX = TracingSandbox()
