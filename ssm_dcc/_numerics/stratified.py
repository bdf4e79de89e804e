"""Stratified noise: one draw from each of n equally likely intervals, in a random order.

Each particle's noise keeps its law, so the likelihood stays unbiased. Together the components form
a Latin hypercube (McKay, Beckman and Conover 1979), which about halves a filter's variance.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from ssm_dcc._numerics.elementary import log_in_range, sqrt
from ssm_dcc._numerics.intrinsics import interleave, unroll
from ssm_dcc._numerics.random_bits import uniform_pair
from ssm_dcc._runtime.jit import inlined, jit_no_refcount
from ssm_dcc._types import Array

TAIL = 0.125
FARTHEST_TAIL = 1e-18


def _fitted(function: Callable[[Array], Array], degree: int, low: float, high: float) -> Array:
    """The offset and scale that map the interval to [-1, 1], and a polynomial's coefficients."""
    series = Chebyshev.interpolate(function, degree, [low, high])
    return np.r_[series.mapparms(), Chebyshev(series.coef).convert(kind=Polynomial).coef[::-1]]


# The normal quantile to 1e-9: over u - 1/2 in (u - 1/2)², and in a tail in sqrt(-2 ln u).
MIDDLE = _fitted(lambda s: special.ndtri(0.5 + s**0.5) / s**0.5, 12, 0, (0.5 - TAIL) ** 2)
OUTER = _fitted(lambda t: special.ndtri(np.exp(-t * t / 2)), 24, math.sqrt(2 * math.log(2)), 9.2)


@inlined
def _polynomial(fitted: Array, at: float) -> float:
    x = fitted[0] + fitted[1] * at
    value = 0.0
    for k in range(2, len(fitted)):
        value = value * x + fitted[k]
        unroll()
    return value


@jit_no_refcount
def _to_normal(uniforms: Array) -> None:
    """In place. They stand in order, so only those near the ends need a logarithm."""
    n = len(uniforms)
    n_outer = min((math.ceil(TAIL * n) + 7) // 8 * 8, n)  # Whole vectors.
    middle = uniforms[n_outer : n - n_outer]
    for i in range(len(middle)):
        gap = middle[i] - 0.5
        middle[i] = gap * _polynomial(MIDDLE, gap * gap)
        interleave()
    for tail in (uniforms[:n_outer], uniforms[max(n - n_outer, n_outer) :]):
        for i in range(len(tail)):
            smaller = max(min(tail[i], 1.0 - tail[i]), FARTHEST_TAIL)
            quantile = _polynomial(OUTER, sqrt(-2.0 * log_in_range(smaller)))
            tail[i] = math.copysign(quantile, tail[i] - 0.5)
            interleave()


@jit_no_refcount
def fill_stratified(out: Array, key: int, is_normal: bool, places: Array) -> None:
    """With uniform or with normal draws. `places` is scratch for as many unsigned integers."""
    n = len(out)
    width = 1.0 / n
    for i in range(n):
        within, share = uniform_pair(key, i)
        out[i] = (i + within) * width
        places[i] = np.int32(share * (i + 1))
        interleave()
    if is_normal:
        _to_normal(out)
    for i in range(n):  # The shuffle of Fisher and Yates.
        out[i], out[places[i]] = out[places[i]], out[i]
