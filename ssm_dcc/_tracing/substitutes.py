"""Lets a model's code call what NumPy's protocols cannot intercept.

`np.zeros`, `np.asarray`, `math.sqrt` and `table[state]` give a stand-in no say. So while a model
is recorded, the names through which its code reaches them point at versions that do. In any
other thread, these behave as the originals.
"""

import math
import threading
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import scipy
from scipy import special, stats

from ssm_dcc._laws import continuous, discrete
from ssm_dcc._laws.base import Law, as_array
from ssm_dcc._runtime.introspection import Variable
from ssm_dcc._tracing.functions import Record
from ssm_dcc._tracing.graph import Graph
from ssm_dcc._tracing.symbolic import find, fold, lift

_recording = threading.local()


class Table(np.ndarray):
    """An array of plain numbers that a traced integer can index."""

    def __getitem__(self, index: Any) -> Any:
        for chooser in find(index):
            return lift(chooser.graph, np.asarray(self))[index]
        return super().__getitem__(index)

    def __array_wrap__(self, array: Any, *context: Any) -> Any:
        return array.view(Table) if array.ndim else array[()]


def _has_traced(*values: Any) -> bool:
    return next(find(values), None) is not None


def _creating(function: Any, *args: Any, **options: Any) -> Any:
    """The model may go on to assign a state into the new array."""
    graph = getattr(_recording, "graph", None)
    if graph is None or _has_traced(args[:1]):
        return function(*args, **options)
    if function is np.full and _has_traced(args[1:2]):
        return np.broadcast_to(args[1], args[0]).copy()
    created = (np.zeros if function is np.empty else function)(*args, **options)
    if created.dtype.names:
        return Record({k: lift(graph, created[k]) for k in created.dtype.names}, len(created))
    return lift(graph, created) if created.dtype.kind in "biuf" else created


def _converting(function: Any, value: Any, dtype: Any = None, **options: Any) -> Any:
    if isinstance(value, Record):
        return value.copy()
    for traced in find(value):
        array = lift(traced.graph, value)
        array = array if dtype is None or np.dtype(dtype) == array.dtype else array.astype(dtype)
        array = array.reshape((1,) * (options.get("ndmin", 0) - array.ndim) + array.shape)
        return array.copy() if function is np.array else array
    return substitute(function(value, dtype, **options))


def _taking_lists(function: Any, *args: Any, **options: Any) -> Any:
    arrays = [_converting(np.asarray, arg) if _has_traced(arg) else arg for arg in args]
    return function(*arrays, **options)


def _if_traced(traced: Any, function: Any, *args: Any, **options: Any) -> Any:
    return (traced if _has_traced(args, options) else function)(*args, **options)


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _logsumexp(values: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return fold("logaddexp", values, axis, keepdims=keepdims)


def _softmax(values: Any, axis: Any = None) -> Any:
    return np.exp(values - _logsumexp(values, axis, keepdims=True))


class _Module:
    def __init__(self, module: Any, overrides: dict[str, Any] | None = None) -> None:
        self.__module, self.__overrides = module, overrides or {}

    def __getattr__(self, name: str) -> Any:
        return self.__overrides.get(name) or substitute(getattr(self.__module, name))

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.__module(*args, **options)


def _scipy_law(dist: Any, law: Callable[..., Law], **others: Any) -> _Module:
    def log_density(y: Any, *args: Any, **options: Any) -> Any:
        return law(*args, **options).log_density([as_array(y)])

    def density(*args: Any, **options: Any) -> Any:
        return np.exp(log_density(*args, **options))

    name = "pmf" if isinstance(dist, stats.rv_discrete) else "pdf"
    traced = {f"log{name}": log_density, name: density, **others}
    return _Module(dist, {k: partial(_if_traced, f, getattr(dist, k)) for k, f in traced.items()})


_SCIPY_LAWS: dict[Any, Callable[..., Law]] = {
    stats.t: lambda df, loc=0, scale=1: continuous.Student(df=df, loc=loc, scale=scale),
    stats.laplace: lambda loc=0, scale=1: continuous.Laplace(loc=loc, scale=scale),
    stats.gamma: lambda a, *, scale=1: continuous.Gamma(a=a, b=1 / scale),
    stats.expon: lambda *, scale=1: continuous.Gamma(a=1, b=1 / scale),
    stats.lognorm: lambda s, *, scale=1: continuous.LogNormal(mu=np.log(scale), sigma=s),
    stats.beta: lambda a, b: continuous.Beta(a=a, b=b),
    stats.poisson: lambda mu: discrete.Poisson(rate=mu),
    stats.bernoulli: lambda p: discrete.Binomial(n=1, p=p),
    stats.binom: lambda n, p: discrete.Binomial(n=n, p=p),
    stats.nbinom: lambda n, p: discrete.NegativeBinomial(n=n, p=p),
}
_SAME_NAME = "exp expm1 log1p log2 log10 sqrt sin cos tan sinh cosh tanh fabs floor ceil hypot"
_TRACED = {
    **{getattr(math, name): getattr(np, name) for name in _SAME_NAME.split()},
    math.log: _log,
    math.pow: np.power,
    math.atan: np.arctan,
    math.atan2: np.arctan2,
    math.erf: special.erf,
    math.lgamma: special.gammaln,
    math.gamma: special.gamma,
    special.logsumexp: _logsumexp,
    special.softmax: _softmax,
}
_CREATORS = (np.zeros, np.ones, np.empty, np.full, np.eye, np.identity)
_LIST_TAKERS = (np.atleast_1d, np.atleast_2d, np.diag, np.dot, np.sum, np.transpose, np.cumsum)
_SUBSTITUTES = {
    id(original): replacement
    for original, replacement in [
        *((module, _Module(module)) for module in (np, math, scipy, special, stats)),
        *((f, partial(_creating, f)) for f in _CREATORS),
        *((f, partial(_converting, f)) for f in (np.array, np.asarray, np.ascontiguousarray)),
        *((f, partial(_taking_lists, f)) for f in _LIST_TAKERS),
        *((f, partial(_if_traced, traced, f)) for f, traced in _TRACED.items()),
        *((dist, _scipy_law(dist, law)) for dist, law in _SCIPY_LAWS.items()),
        (
            stats.norm,
            _scipy_law(
                stats.norm,
                lambda loc=0, scale=1: continuous.Normal(loc=loc, scale=scale),
                cdf=lambda x, loc=0, scale=1: special.ndtr((x - loc) / scale),
            ),
        ),
    ]
}


def substitute(value: Any) -> Any:
    if type(value) is np.ndarray and value.ndim and value.dtype.kind in "biuf":
        return value.view(Table)
    if type(value) in (list, tuple) and any(type(item) is np.ndarray for item in value):
        return type(value)(map(substitute, value))
    if type(value) is dict and any(type(item) is np.ndarray for item in value.values()):
        return {key: substitute(item) for key, item in value.items()}
    return _SUBSTITUTES.get(id(value), value)


def substitute_attributes(model: Any) -> None:
    inherited = {k: v for kind in reversed(type(model).__mro__) for k, v in vars(kind).items()}
    own = getattr(model, "__dict__", {})
    for name, value in (inherited | own).items():
        if not isinstance(value, types.FunctionType) and (new := substitute(value)) is not value:
            own[name] = new


@contextmanager
def substituted(variables: list[Variable], graph: Graph) -> Iterator[None]:
    """The caller must keep other recordings out meanwhile."""
    changes = [(v, old, new) for v in variables if (new := substitute(old := v.get())) is not old]
    _recording.graph = graph
    try:
        for variable, _, new in changes:
            variable.set(new)
        yield
    finally:
        _recording.graph = None
        for variable, old, new in changes:
            if variable.get() is new:
                variable.set(old)
