"""Weighting and systematic resampling, shared by both particle engines."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ssm_dcc._numerics import without_jit
from ssm_dcc._numerics.elementary import ROUNDER, ROUNDER_BITS, bits, single_bits, single_from_bits
from ssm_dcc._numerics.intrinsics import interleave
from ssm_dcc._runtime.jit import if_disabled, inlined, jit, jit_no_refcount
from ssm_dcc._types import Array

RESAMPLE_BELOW = 0.5
"""The share of the particles under which the effective sample size triggers resampling."""
FRACTION_BITS = 24
SUM_UNIT = 2.0**30
RUN = 16
LARGEST = 1e308
"""It stands for infinity and NaN in a running maximum, which then vectorises."""
F = np.float32


@inlined
def _single_exp(x: float) -> float:
    """exp(x) for x <= 0, to 2e-7: far below Monte Carlo noise, with twice the SIMD lanes."""
    narrow = F(x)
    shifted = narrow * F(1 / math.log(2)) + F(1.5 * 2**23)
    k = shifted - F(1.5 * 2**23)
    r = narrow - k * F(0.693359375) + k * F(2.12194440e-4)
    p = F(1 / 6) + r * (F(1 / 24) + r * (F(1 / 120) + r * F(1 / 720)))
    scale = single_from_bits(np.int32((single_bits(shifted) + 127) << 23))
    value = (F(1) + r * (F(1) + r * (F(0.5) + r * p))) * scale
    return F(0) if narrow < F(-40) else value  # type: ignore[return-value]


@inlined
def _fixed(weight: float) -> int:
    return np.int32(weight * F(SUM_UNIT) + F(0.5))  # type: ignore[return-value]


def _larger_typer(context: Any, a: Any, b: Any) -> Any:
    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        double = ir.DoubleType()
        maximum = builder.module.declare_intrinsic(
            "llvm.maxnum", [double], ir.FunctionType(double, [double, double])
        )
        return builder.call(maximum, args, fastmath=("nnan", "nsz"))

    return types.float64(types.float64, types.float64), emit


_larger: Any = intrinsic(_larger_typer)
"""The larger of two numbers, neither NaN. With that promise, a running maximum vectorises."""


@jit_no_refcount
def _exponentiate(weights: Array) -> tuple[float, float]:
    """Exponentiates in place. Returns the sums of the weights and of their squares.

    They are added in fixed point. A float sum vectorises only if LLVM may reorder it, and
    freshly compiled code would then differ in its last bits from the same code in the cache.
    """
    for i in range(len(weights)):  # On its own, this loop gets twice the SIMD lanes.
        weights[i] = _single_exp(weights[i])
        interleave()
    total = 0
    squares = 0
    for i in range(len(weights)):
        total += _fixed(weights[i])
        squares += _fixed(weights[i] * weights[i])
        interleave()
    return total / SUM_UNIT, squares / SUM_UNIT


@jit_no_refcount
def reweight(densities: Array, log_weights: Array, weights: Array) -> tuple[float, float, float]:
    """Add log `densities` to the log weights, and fill `weights`, scaled to a maximum of one.

    Returns the log of that scale, the sum of `weights` and the effective sample size. A scale
    that is not finite means that nothing was changed: the filter died, or met a NaN.
    """
    peak = -np.inf
    for i in range(len(densities)):
        total = densities[i] + log_weights[i]
        peak = _larger(peak, total if total < LARGEST else LARGEST)
        interleave()
    if not abs(peak) < LARGEST:
        for i in range(len(densities)):
            if densities[i] != densities[i]:
                return np.nan, 0.0, 0.0
        return math.copysign(np.inf, peak), 0.0, 0.0
    for i in range(len(densities)):
        weights[i] = log_weights[i] = densities[i] + log_weights[i] - peak
        interleave()
    total, squares = _exponentiate(weights)
    return peak, total, total * total / squares


def _running_maximum_typer(context: Any, array: Any, start: Any, floor: Any) -> Any:
    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(32)
        vector_type = ir.VectorType(word, RUN)

        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.icmp_unsigned(">", a, b), a, b)

        def shuffled(vector: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(vector, vector, ir.Constant(vector_type, lanes))

        data = target.make_array(array)(target, builder, args[0]).data
        where = builder.bitcast(builder.gep(data, [args[1]]), vector_type.as_pointer())
        vector = builder.load(where, align=4)
        for power in range(RUN.bit_length() - 1):
            vector = larger(vector, shuffled(vector, [max(k - 2**power, 0) for k in range(RUN)]))
        floors = shuffled(builder.insert_element(vector, args[2], word(0)), [0] * RUN)
        builder.store(larger(vector, floors), where, align=4)
        return larger(builder.extract_element(vector, word(RUN - 1)), args[2])

    return types.uint32(array, types.int64, types.uint32), emit


_running_maximum: Any = intrinsic(_running_maximum_typer)
"""Of array[start : start + RUN] and `floor`, in place and as one vector. Returns the last."""


@jit_no_refcount
def resample(weights: Array, total: float, offset: float, parents: Array, shares: Array) -> None:
    """Fill all but the last `RUN` entries of `parents` by systematic resampling, with no branch.

    Each particle marks the place of its first child, where the next overwrites it if it has none.
    A running maximum then gives the other children. The prefix sum is in fixed point, because an
    integer addition takes one cycle. `shares` is scratch.
    """
    n = len(parents) - RUN
    # Rounded up, so that the children never run out before the last particle with any weight.
    stride = n * 2.0**FRACTION_BITS / total * (1.0 + 1e-6)
    for i in range(len(weights)):
        shares[i] = bits(weights[i] * stride + 0.5 + ROUNDER) - ROUNDER_BITS
        interleave()
    parents[:] = 0
    position = np.uint64(offset * 2.0**FRACTION_BITS)
    for i in range(len(weights)):
        parents[min(position >> np.uint64(FRACTION_BITS), np.uint64(n))] = i
        position += np.uint64(shares[i])
    parent = np.uint32(0)
    for start in range(0, n, RUN):
        parent = _running_maximum(parents, start, parent)


@if_disabled(without_jit.systematic_sample)
@jit()
def systematic_sample(log_weights: Array, offset: float, count: int) -> Array:
    """`count` particles drawn by their weights, whose logarithms have a maximum of zero."""
    weights = log_weights.astype(np.float32)
    total = _exponentiate(weights)[0]
    parents = np.empty(count + RUN, np.uint32)
    resample(weights, total, offset, parents, np.empty(len(weights), np.int64))
    return parents[:count]


@jit_no_refcount
def reweight_and_resample(
    densities: Array, log_weights: Array, mass: float, offset: float,
    weights: Array, shares: Array, parents: Array,
) -> tuple[float, float, float, bool]:  # fmt: skip
    """One observation for one filter, whose weights sum to `mass`.

    Returns z, the effective sample size, the new mass, and whether `parents` was filled.
    After an impossible observation the filter goes on as if it had been missing.
    """
    n = len(densities)
    peak, total, ess = reweight(densities, log_weights, weights)
    if not math.isfinite(peak):
        return peak, 0.0, mass, False
    z = peak + math.log(total / mass)
    if ess >= RESAMPLE_BELOW * n:
        return z, ess, total, False
    resample(weights, total, offset, parents, shares)
    log_weights[:] = 0.0
    return z, ess, float(n), True


@if_disabled(without_jit.resampler(RESAMPLE_BELOW))
@jit()
def reweight_and_resample_all(
    densities: Array, log_weights: Array, masses: Array, offset: float, z: Array, ess: Array
) -> Array:
    """`reweight_and_resample` for each row. Returns the parents, counting through all rows."""
    n_sets, n = densities.shape
    weights = np.empty(n, np.float32)
    shares = np.empty(n, np.int64)
    set_parents = np.empty(n + RUN, np.uint32)
    parents = np.empty(n_sets * n, np.int64)
    for b in range(n_sets):
        z[b], ess[b], masses[b], resampled = reweight_and_resample(
            densities[b], log_weights[b], masses[b], offset, weights, shares, set_parents
        )
        for i in range(n):
            parents[b * n + i] = b * n + (np.int64(set_parents[i]) if resampled else i)
    return parents


@jit()
def systematic_sample_all(log_weights: Array, offset: float, count: int) -> Array:
    """`systematic_sample` for each row, counting through all rows."""
    n_sets, n = log_weights.shape
    chosen = np.empty(n_sets * count, np.int64)
    for b in range(n_sets):
        sample = systematic_sample(log_weights[b], offset, count)
        for i in range(count):
            chosen[b * count + i] = b * n + sample[i]
    return chosen
