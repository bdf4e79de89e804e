"""The operations that a graph may hold, each with its line of kernel source.

All values are floats; a truth value is 0.0 or 1.0. An operation has the name of its ufunc.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import linalg, special

from ssm_dcc._laws.own_functions import beta_binomial_cdf

_TRUTHS = {
    "equal": "{0} == {1}",
    "not_equal": "{0} != {1}",
    "less": "{0} < {1}",
    "less_equal": "{0} <= {1}",
    "greater": "{0} > {1}",
    "greater_equal": "{0} >= {1}",
    "logical_and": "({0} != 0.0) & ({1} != 0.0)",
    "logical_or": "({0} != 0.0) | ({1} != 0.0)",
    "logical_xor": "({0} != 0.0) != ({1} != 0.0)",
    "logical_not": "{0} == 0.0",
    "isnan": "{0} != {0}",
    "isinf": "abs({0}) == np.inf",
    "isfinite": "abs({0}) < np.inf",
}
_TYPE_PRESERVING = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "floor_divide": "np.floor_divide({0}, {1})",
    "remainder": "np.remainder({0}, {1})",
    "fmod": "np.fmod({0}, {1})",
    "power": "power({0}, {1})",
    "square": "{0} * {0}",
    "negative": "-{0}",
    "positive": "{0}",
    "conjugate": "{0}",
    "absolute": "abs({0})",
    "sign": "np.sign({0})",
    "maximum": "{0} if ({0} > {1}) | ({0} != {0}) else {1}",
    "minimum": "{0} if ({0} < {1}) | ({0} != {0}) else {1}",
    "fmax": "{0} if ({0} > {1}) | ({1} != {1}) else {1}",
    "fmin": "{0} if ({0} < {1}) | ({1} != {1}) else {1}",
}
WAVES = "sin", "cos", "tan"
ROUNDINGS = "floor", "ceil", "trunc", "rint"
_FAST = "exp expm1 log log1p tanh sin cos log1p_exp_negative"
_LIBM = "floor ceil trunc rint tan arcsin arccos sinh cosh arcsinh arccosh arctanh cbrt exp2 log2"
SOURCE = {
    **{name: f"1.0 if {test} else 0.0" for name, test in _TRUTHS.items()},
    **_TYPE_PRESERVING,
    **{name: f"{name}({{0}})" for name in _FAST.split()},
    **{name: f"np.{name}({{0}})" for name in _LIBM.split()},
    "where": "{1} if {0} != 0.0 else {2}",
    "divide": "{0} / {1}",
    "times_unless_zero": "0.0 if {0} == 0.0 else {0} * {1}",
    "chain_rule": "chain_rule({0}, {1})",
    "stop_gradient": "{0}",
    "reciprocal": "1.0 / {0}",
    "float_power": "power({0}, {1})",
    "fabs": "abs({0})",
    "sqrt": "sqrt({0})",
    "log10": "np.log10({0})",
    "hypot": "math.hypot({0}, {1})",
    "copysign": "math.copysign({0}, {1})",
    "arctan": "arctan2({0}, 1.0)",
    "arctan2": "arctan2({0}, {1})",
    "heaviside": "1.0 if {0} > 0.0 else (0.0 if {0} < 0.0 else ({1} if {0} == 0.0 else {0}))",
    **dict.fromkeys(["deg2rad", "radians"], "{0} * (math.pi / 180)"),
    **dict.fromkeys(["rad2deg", "degrees"], "{0} * (180 / math.pi)"),
    "logaddexp": "log_add_exp({0}, {1})",
    "expit": "1.0 / (1.0 + exp(-{0}))",
    "log_expit": "-log_add_exp(0.0, -{0})",
    "logit": "log({0} / (1.0 - {0}))",
    "xlogy": "0.0 if ({0} == 0.0) & ({1} == {1}) else {0} * log({1})",
    "xlog1py": "0.0 if ({0} == 0.0) & ({1} == {1}) else {0} * log1p({1})",
    "loggamma": "log_gamma({0})",
    "gammaln": "log_gamma({0}) if {0} > 0.0 else math.lgamma({0})",
    "betaln": "log_beta({0}, {1})",
    "beta_binomial_cdf": "beta_binomial_cdf({0}, {1}, {2}, {3})",
}
"""Any other real function of `scipy.special` is called in SciPy's own library.

`choose` and the `MATRIX_OPERATIONS` take any number of arguments.
"""
COSTLY = {*_FAST.split(), "logaddexp", "expit", "log_expit", "logit", "power", "xlogy", "xlog1py"}
COSTLY |= {"arctan", "arctan2", "loggamma", "gammaln", "betaln"}
"""The operations that take a long chain of arithmetic."""


def _choose(index: Any, *options: Any) -> Any:
    return np.select([index == k for k in range(len(options))], options, np.nan)


def _expm(arguments: Any) -> Any:
    size = math.isqrt(arguments.shape[-1])
    return linalg.expm(arguments.reshape(-1, size, size)).reshape(arguments.shape)


def _solve(arguments: Any) -> Any:
    size = math.isqrt(arguments.shape[-1])
    matrices = arguments[:, :-size].reshape(-1, size, size)
    right = arguments[:, -size:, None]
    is_singular = (np.linalg.slogdet(matrices)[0] == 0)[:, None, None]
    solution = np.linalg.solve(np.where(is_singular, np.eye(size), matrices), right)
    return np.where(is_singular, np.nan, solution)[..., 0]


MATRIX_OPERATIONS = {"expm": _expm, "solve": _solve}
"""Operations with several results. Each takes a square matrix by rows, `solve` then a vector."""


def n_results(op: str, n_args: int) -> int:
    return n_args if op == "expm" else math.isqrt(n_args)


def matrix_results(op: str, *args: Any) -> Any:
    """(result, ...), with NaN wherever an argument is not finite."""
    stacked = np.stack(np.broadcast_arrays(*args), axis=-1)
    flat = stacked.reshape(-1, len(args))
    finite = np.isfinite(flat).all(axis=1, keepdims=True)
    results = np.where(finite, MATRIX_OPERATIONS[op](np.where(finite, flat, 0.0)), np.nan)
    return results.T.reshape(-1, *stacked.shape[:-1])


_OWN: dict[str, Callable[..., Any]] = {
    "where": lambda condition, a, b: np.where(condition != 0, a, b),
    "log1p_exp_negative": lambda x: np.log1p(np.exp(x)),
    "choose": _choose,
    "stop_gradient": np.positive,
    "times_unless_zero": lambda a, b: np.where(a == 0, 0.0, a * b),
    "chain_rule": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    "beta_binomial_cdf": beta_binomial_cdf,
}
ON_TRUTHS = {
    "add": "logical_or",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}


@cache
def function(name: str) -> Callable[..., Any]:
    return _OWN.get(name) or vars(np).get(name) or getattr(special, name)


def is_stepwise(name: str) -> bool:
    """Whether the operation is constant between its jumps, as a comparison or a rounding is."""
    return name in (*_TRUTHS, *ROUNDINGS, "sign", "floor_divide", "heaviside")


@cache
def result_kind(name: str, kinds: str) -> str:
    """NumPy's `dtype.kind` of the result, from those of the arguments."""
    if name in _TRUTHS:
        return "b"
    if name in ("where", "choose"):
        return max(kinds[1:], key="bif".index)  # The first argument only selects.
    return max(kinds, key="bif".index) if name in _TYPE_PRESERVING else "f"
