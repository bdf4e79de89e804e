"""Elementary functions as branch-free polynomials, good to a few units in the last place.

A call into libm stops LLVM from vectorising the loop around it; these inline instead. Each
keeps NumPy's answers at zero, infinity and NaN. The busiest polynomials are split into even
and odd powers, which halves their chain of dependent operations.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from ssm_dcc._runtime.jit import if_disabled, inlined

LN2_HIGH = 0.6931471803691238
LN2_LOW = 1.9082149292705877e-10
LOG2_E = 1 / math.log(2)
HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
ROUNDER = 1.5 * 2.0**52
"""Adding it rounds to an integer, left in the low bits. AVX2 has no such 64-bit conversion."""
ROUNDER_BITS = int(np.float64(ROUNDER).view(np.int64))
ONE_BITS = int(np.float64(1.0).view(np.int64))
SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _reinterpret(source: Any, target: Any, llvm_type: Any) -> Any:
    def typer(context: Any, value: Any) -> Any:
        return target(source), lambda _, builder, __, args: builder.bitcast(args[0], llvm_type)

    return intrinsic(typer)


bits: Any = _reinterpret(types.float64, types.int64, ir.IntType(64))
from_bits: Any = _reinterpret(types.int64, types.float64, ir.DoubleType())
single_bits: Any = _reinterpret(types.float32, types.int32, ir.IntType(32))
single_from_bits: Any = _reinterpret(types.int32, types.float32, ir.FloatType())


def _sqrt_typer(context: Any, value: Any) -> Any:
    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.call(builder.module.declare_intrinsic("llvm.sqrt", [ir.DoubleType()]), args)

    return types.float64(types.float64), emit


sqrt: Any = if_disabled(np.sqrt)(intrinsic(_sqrt_typer))
"""The processor's own instruction. Numba's would call libm."""


def _economised(series: list[float], low: float, high: float, terms: int) -> tuple[float, ...]:
    """A power series cut to fewer terms, with its error spread evenly over an interval."""
    chebyshev = Polynomial(series).convert(domain=[low, high], kind=Chebyshev)
    return tuple(chebyshev.truncate(terms).convert(kind=Polynomial).coef.tolist())


EXP = _economised([1 / math.factorial(k + 2) for k in range(14)], -0.3466, 0.3466, 9)
ARCTANH = _economised([2 / (2 * k + 3) for k in range(12)], 0.0, 0.0295, 6)


@inlined
def chain_rule(adjoint: float, partial: float) -> float:
    """A call compiles faster than a branch, and a step's derivatives hold hundreds."""
    return 0.0 if (adjoint == 0.0) | (partial == 0.0) else adjoint * partial


@inlined
def _split_exp(x: float) -> tuple[int, float]:
    """k and e such that exp(x) = 2**k * (1 + e)."""
    shifted = x * LOG2_E + ROUNDER
    k = shifted - ROUNDER
    r = x - k * LN2_HIGH - k * LN2_LOW
    q = r * r
    even = EXP[0] + q * (EXP[2] + q * (EXP[4] + q * (EXP[6] + q * EXP[8])))
    odd = EXP[1] + q * (EXP[3] + q * (EXP[5] + q * EXP[7]))
    return bits(shifted) - ROUNDER_BITS, r + q * (even + r * odd)


@inlined
def _two_to(k: int) -> float:
    return from_bits((k + 1023) << 52)


@if_disabled(np.exp)
@inlined
def exp(x: float) -> float:
    x = -746.0 if x < -746.0 else x
    x = 710.0 if x > 710.0 else x
    k, e = _split_exp(x)
    # Two factors, so that the result overflows and underflows where it should.
    half = np.int64(np.uint64(k + 2048) >> np.uint64(1)) - 1024
    return (1.0 + e) * _two_to(half) * _two_to(k - half)


@inlined
def exp_in_range(x: float) -> float:
    """exp(x), for |x| < 700."""
    k, e = _split_exp(x)
    return (1.0 + e) * _two_to(k)


@inlined
def expm1(x: float) -> float:
    x = -50.0 if x < -50.0 else x
    x = 710.0 if x > 710.0 else x
    k, e = _split_exp(x)
    half = _two_to(k - 1)
    return 2.0 * (half * e + (half - 0.5)) if k != 0 else e


@inlined
def _twice_arctanh(s: float) -> float:
    """log((1 + s) / (1 - s)) for |s| < 0.172."""
    q = s * s
    q2 = q * q
    even = 2.0 + q2 * (ARCTANH[1] + q2 * (ARCTANH[3] + q2 * ARCTANH[5]))
    odd = ARCTANH[0] + q2 * (ARCTANH[2] + q2 * ARCTANH[4])
    return s * (even + q * odd)


@inlined
def _split_log(x: float) -> tuple[float, float]:
    """k and m such that x = 2**k * m, with m within a factor of sqrt(2) of one."""
    # Biased, so that a logical shift serves: AVX2 has no arithmetic one for 64 bits.
    field = np.int64(np.uint64(bits(x) + (ONE_BITS - SQRT_HALF_BITS)) >> np.uint64(52))
    k = from_bits(field + ROUNDER_BITS) - (ROUNDER + 1023.0)
    return k, from_bits(bits(x) + ONE_BITS - (field << 52))


@inlined
def log_in_range(x: float) -> float:
    """log(x), for 1e-300 < x < inf."""
    k, m = _split_log(x)
    return k * math.log(2.0) + _twice_arctanh((m - 1.0) / (m + 1.0))


@inlined
def log_ratio(base: float, excess: float) -> float:
    """log(1 + excess / base), for a positive base and sum. A tiny excess keeps its precision."""
    k, m = _split_log(1.0 + excess / base)
    above, below = (excess, 2.0 * base + excess) if k == 0.0 else (m - 1.0, m + 1.0)
    return k * math.log(2.0) + _twice_arctanh(above / below)


@inlined
def log_ratio_near_one(base: float, excess: float) -> float:
    """`log_ratio`, for |excess| < base / 4."""
    return _twice_arctanh(excess / (2.0 * base + excess))


@inlined
def log1m_below_half(p: float) -> float:
    """log(1 - p) for 0 <= p <= 1/2."""
    is_high = p > 1.0 - math.sqrt(0.5)
    above, below = (1.0 - 2.0 * p, 3.0 - 2.0 * p) if is_high else (-p, 2.0 - p)
    return _twice_arctanh(above / below) - (math.log(2.0) if is_high else 0.0)


@if_disabled(np.log)
@inlined
def log(x: float) -> float:
    subnormal = x < 1e-300
    k, m = _split_log(x * 2.0**100 if subnormal else x)
    k -= 100.0 if subnormal else 0.0
    value = k * LN2_HIGH + (k * LN2_LOW + _twice_arctanh((m - 1.0) / (m + 1.0)))
    edge = -np.inf if x == 0.0 else np.nan
    value = value if x > 0.0 else edge
    return x if x == np.inf else value


@inlined
def log1p(x: float) -> float:
    u = 1.0 + x
    lost = (x - (u - 1.0)) / u
    return log(u) + (lost if (u > 0.0) & (u < np.inf) else 0.0)


@inlined
def log1p_exp_negative(x: float) -> float:
    """log(1 + exp(x)) for x <= 0, at half the cost of its two parts."""
    k, e = _split_exp(-700.0 if x < -700.0 else x)
    scale = _two_to(k)
    u = scale * e + scale
    high = u > math.sqrt(2.0) - 1.0
    s = (u - 1.0 if high else u) / (u + (3.0 if high else 2.0))
    return _twice_arctanh(s) + (math.log(2.0) if high else 0.0)


@inlined
def log_add_exp(a: float, b: float) -> float:
    gap = 0.0 if a == b else -abs(a - b)
    return (a if a > b else b) + (0.0 if gap < -700.0 else log1p_exp_negative(gap))


@inlined
def power(base: float, exponent: float) -> float:
    size = exp(exponent * log(abs(base)))
    size = 1.0 if (exponent == 0.0) | (abs(base) == 1.0) else size
    odd = np.floor(0.5 * exponent) != 0.5 * exponent
    signed = -size if odd else size
    negative = signed if np.floor(exponent) == exponent else (size if base == -np.inf else np.nan)
    return negative if base < 0.0 else size


@inlined
def tanh(x: float) -> float:
    e = expm1(-2.0 * abs(x))
    return math.copysign(e / (2.0 + e), x)


@inlined
def _sine(x: float, quarter_turns: int) -> float:
    """sin(x + quarter_turns * pi / 2). Its error grows as 1e-16 * |x| beyond |x| = 1e6."""
    shifted = x * (2 / math.pi) + ROUNDER
    k = shifted - ROUNDER
    r = x - k * 1.57079632673412561417 - k * 6.07710050650619224932e-11
    r = 0.0 if abs(r) > 1.0 else r
    q = r * r
    s = 1 / 362880 - q * (1 / 39916800 - q * (1 / 6227020800 - q * (1 / 1307674368000)))
    s = r * (1.0 - q * (1 / 6 - q * (1 / 120 - q * (1 / 5040 - q * s))))
    c = 1 / 40320 - q * (1 / 3628800 - q * (1 / 479001600 - q * (1 / 87178291200)))
    c = 1.0 - q * (1 / 2 - q * (1 / 24 - q * (1 / 720 - q * c)))
    quadrant = bits(shifted) + quarter_turns
    value = c if quadrant & 1 else s
    return -value if quadrant & 2 else value


@inlined
def sin(x: float) -> float:
    return _sine(x, 0)


@inlined
def cos(x: float) -> float:
    return _sine(x, 1)


TAN_8TH = math.tan(math.pi * (1 / 8))
TAN_16TH = math.tan(math.pi * (1 / 16))
TAN_3_16THS = math.tan(math.pi * (3 / 16))


@inlined
def arctan2(y: float, x: float) -> float:
    steep = abs(y) > abs(x)
    small, large = (abs(x), abs(y)) if steep else (abs(y), abs(x))
    small = (1.0 if small == np.inf else 0.0 * small) if large == np.inf else small
    large = 1.0 if (large == np.inf) | (large == 0.0) else large
    # Turn by 0, pi/8 or pi/4, which leaves an angle below pi/16 for the series.
    middle = small > TAN_16TH * large
    upper = small > TAN_3_16THS * large
    tangent = 1.0 if upper else (TAN_8TH if middle else 0.0)
    turned = math.pi / 4 if upper else (math.pi / 8 if middle else 0.0)
    s = (small - tangent * large) / (large + tangent * small)
    q = s * s
    p = 1 / 11 - q * (1 / 13 - q * (1 / 15 - q * (1 / 17 - q * (1 / 19))))
    angle = turned + s * (1.0 - q * (1 / 3 - q * (1 / 5 - q * (1 / 7 - q * (1 / 9 - q * p)))))
    angle = math.pi / 2 - angle if steep else angle
    return math.copysign(math.pi - angle if bits(x) < 0 else angle, y)


@inlined
def _stirling_remainder(x: float) -> float:
    r = 1.0 / x
    q = r * r
    p = 1 / 1680 - q * (1 / 1188 - q * (691 / 360360 - q * (1 / 156)))
    return r * (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * p)))


@inlined
def _rising(x: float) -> float:
    """x (x + 1) ... (x + 7), with the factors paired from both ends."""
    u = x * (x + 7.0)
    return (u * (u + 6.0)) * ((u + 10.0) * (u + 12.0))


@inlined
def log_gamma(x: float) -> float:
    """log Γ(x) for x >= 0, by Stirling's series, with small arguments first raised by eight."""
    small = x < 8.0
    z = x + 8.0 if small else x
    value = (z - 0.5) * (log(z) - 1.0) + (HALF_LOG_2PI - 0.5) + _stirling_remainder(z)
    value = x if x == np.inf else value - log(_rising(x) if small else 1.0)
    return np.nan if x < 0.0 else value


@inlined
def log_beta(a: float, b: float) -> float:
    """log B(a, b) for a, b >= 0. Large terms cancel on paper, so counts of 1e15 stay precise."""
    a, b = (b, a) if a > b else (a, b)
    small = b < 8.0
    ratio = _rising(a + b) / _rising(b)
    z = b + 8.0 if small else b
    gap = a - a * log(a + z) - (z - 0.5) * log1p(a / z)
    gap += _stirling_remainder(z) - _stirling_remainder(a + z)
    return -np.inf if b == np.inf else log_gamma(a) + gap + log(ratio if small else 1.0)
