"""One try of a rejection sampler for each particle, with no branch. A failure gives `PENDING`.

Gamma follows Marsaglia and Tsang (2000). The counts follow Hörmann's (1993) transformed rejection,
PTRS and BTRS. A quick try accepts only inside the
squeeze, where no logarithm is needed; the full try, on the same numbers, decides the rest.
"""

import math

import numpy as np

from ssm_dcc._numerics.elementary import (
    HALF_LOG_2PI,
    log_in_range,
    log_ratio,
    log_ratio_near_one,
    sqrt,
)
from ssm_dcc._numerics.intrinsics import interleave
from ssm_dcc._numerics.random_bits import uniform, uniform_pair
from ssm_dcc._runtime.jit import inlined, jit
from ssm_dcc._types import Array

PENDING = -1.0
LEAST_MEAN = 10.0
"""Hörmann's constants hold from here on."""
LOG_2 = math.log(2.0)
_loop = jit(fastmath={"contract"})


@_loop
def gamma(out: Array, key: int, shapes: Array) -> int:
    """`out` holds normal draws on entry. A shape below one is raised by one. Counts failures."""
    n_pending = 0
    for i in range(len(out)):
        z = out[i]
        d = shapes[i] + (2 / 3 if shapes[i] < 1.0 else -1 / 3)
        step = z / sqrt(9.0 * d)
        excess = step * (3.0 + step * (3.0 + step))  # (1 + step)³ - 1.
        bound = 0.5 * z * z + d * (3.0 * log_ratio(1.0, step) - excess)
        is_kept = (step > -1.0) & (log_in_range(uniform(key, i)) < bound)
        value = d * ((1.0 + step) * (1.0 + step) * (1.0 + step)) if is_kept else PENDING
        value = value if d < 1e300 else d
        out[i] = value if shapes[i] >= 0.0 else np.nan
        n_pending += out[i] == PENDING
        interleave()
    return n_pending


@inlined
def _stirling_series(x: float) -> float:
    r = 1.0 / x
    return r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260)))


@inlined
def _stirling_error(x: float) -> float:
    """log Γ(x) less Stirling's formula, for whole x. It is off by under 3e-7, most at x = 3."""
    first_two = 1.0 - HALF_LOG_2PI if x == 1.0 else 2.0 - 1.5 * LOG_2 - HALF_LOG_2PI
    return _stirling_series(x) if x > 2.0 else first_two


@inlined
def _poisson_candidate(key: int, i: int, rate: float) -> tuple[float, bool, float]:
    """The count, whether it lies in the squeeze, and a threshold for its probability."""
    u, v = uniform_pair(key, i)
    b = 0.931 + 2.53 * sqrt(rate)
    a = -0.059 + 0.02483 * b
    edge = 0.5 - abs(u - 0.5)
    k = np.floor((2.0 * a / edge + b) * (u - 0.5) + rate + 0.43)
    is_inside = (edge >= 0.07) & ((0.9277 - v) * (b - 2.0) >= 3.6224)
    square = edge * edge
    return k, is_inside, v * (1.1239 * (b - 3.4) + 1.1328) * square / ((b - 3.4) * (a + b * square))


@inlined
def quick_poisson(key: int, i: int, rate: float) -> float:
    k, is_inside, _ = _poisson_candidate(key, i, rate)
    return k if is_inside else PENDING


@_loop
def poisson(out: Array, key: int, places: Array, rates: Array) -> None:
    for j in range(len(out)):
        k, _, threshold = _poisson_candidate(key, np.int64(places[j]), rates[j])
        x = k + 1.0
        excess = k + 1.0 - rates[j]
        # The log of the probability of k, times sqrt(rate).
        log_probability = excess - (x - 0.5) * log_ratio(rates[j], excess) - _stirling_error(x)
        is_kept = log_in_range(threshold * sqrt(rates[j])) <= log_probability - HALF_LOG_2PI
        out[j] = k if is_kept & (k >= 0.0) else PENDING
        interleave()


@inlined
def rarer(probability: float) -> float:
    return 1.0 - probability if probability > 0.5 else probability


@inlined
def _binomial_candidate(key: int, i: int, n: float, p: float) -> tuple[float, bool, float]:
    """A candidate as for Poisson, with a threshold relative to the probability of the mode."""
    u, v = uniform_pair(key, i)
    spread = sqrt(n * p * (1.0 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    edge = 0.5 - abs(u - 0.5)
    k = np.floor((2.0 * a / edge + b) * (u - 0.5) + n * p + 0.5)
    is_inside = (edge >= 0.07) & ((0.92 - v) * b >= 4.2)
    square = edge * edge
    return k, is_inside, v * (2.83 * b + 5.1) * spread * square / (b * (a + b * square))


@inlined
def quick_binomial(key: int, i: int, n: float, probability: float) -> float:
    k, is_inside, _ = _binomial_candidate(key, i, n, rarer(probability))
    k = n - k if probability > 0.5 else k
    return k if is_inside else PENDING


@_loop
def binomial(out: Array, key: int, places: Array, trials: Array, probabilities: Array) -> None:
    """With x = k + 1, y = n - k + 1 and Stirling's formula, -log P(k) is a constant plus

    (x - 1/2) log(x / (n + 2) p) + (y - 1/2) log(y / (n + 2) q) + the two errors of that formula.
    """
    bounds = np.empty(len(out))  # Three short loops overlap their work better than a long one.
    for j in range(len(out)):
        out[j], _, bounds[j] = _binomial_candidate(
            key, np.int64(places[j]), trials[j], rarer(probabilities[j])
        )
        interleave()
    for j in range(len(out)):
        n = trials[j]
        p = rarer(probabilities[j])
        expected_x = (n + 2.0) * p
        expected_y = (n + 2.0) * (1.0 - p)
        x = np.floor((n + 1.0) * p) + 1.0
        y = n + 2.0 - x
        at_mode = (x - 0.5) * log_ratio_near_one(expected_x, x - expected_x) + _stirling_series(x)
        at_mode += (y - 0.5) * log_ratio_near_one(expected_y, expected_x - x) + _stirling_series(y)
        bounds[j] = at_mode - log_in_range(bounds[j])
        interleave()
    for j in range(len(out)):
        k = out[j]
        n = trials[j]
        p = rarer(probabilities[j])
        expected_x = (n + 2.0) * p
        expected_y = (n + 2.0) * (1.0 - p)
        x = k + 1.0
        y = n - k + 1.0
        at_k = (x - 0.5) * log_ratio(expected_x, x - expected_x) + _stirling_error(x)
        at_k += (y - 0.5) * log_ratio(expected_y, expected_x - x) + _stirling_error(y)
        is_kept = (at_k <= bounds[j]) & (k >= 0.0) & (k <= n)
        out[j] = (n - k if probabilities[j] > 0.5 else k) if is_kept else PENDING
        interleave()
