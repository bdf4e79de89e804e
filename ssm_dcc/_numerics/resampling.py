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
RUN = 8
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
        peak = _larger(peak, total if total < np.inf else np.inf)
    if not math.isfinite(peak):
        for i in range(len(densities)):
            if densities[i] != densities[i]:
                return np.nan, 0.0, 0.0
        return peak, 0.0, 0.0
    for i in range(len(densities)):
        weights[i] = log_weights[i] = densities[i] + log_weights[i] - peak
    total, squares = _exponentiate(weights)
    return peak, total, total * total / squares


def _store_run_typer(context: Any, array: Any, start: Any, value: Any) -> Any:
    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector_type = ir.VectorType(ir.IntType(32), RUN)
        vector = ir.Constant(vector_type, None)
        for lane in range(RUN):
            vector = builder.insert_element(vector, args[2], ir.IntType(32)(lane))
        data = target.make_array(array)(target, builder, args[0]).data
        where = builder.bitcast(builder.gep(data, [args[1]]), vector_type.as_pointer())
        builder.store(vector, where, align=4)
        return target.get_dummy_value()

    return types.void(array, types.uint64, types.uint32), emit


_store_run: Any = intrinsic(_store_run_typer)
"""array[start : start + RUN] = value, as one vector store."""


@jit_no_refcount
def resample(weights: Array, total: float, offset: float, parents: Array, shares: Array) -> None:
    """Fill all but the last `RUN` entries of `parents` by systematic resampling.

    Each particle writes `RUN` children whatever its weight, and the next overwrites the excess,
    so the one branch is rarely taken. The prefix sum is in fixed point, because an integer
    addition takes one cycle. `shares` is scratch.
    """
    n = len(parents) - RUN
    # Rounded up, so that the children never run out before the last particle with any weight.
    stride = n * 2.0**FRACTION_BITS / total * (1.0 + 1e-6)
    for i in range(len(weights)):
        shares[i] = bits(weights[i] * stride + 0.5 + ROUNDER) - ROUNDER_BITS
    position = np.uint64(offset * 2.0**FRACTION_BITS)
    start = np.uint64(0)
    end = np.uint64(n)
    for i in range(len(weights)):
        position += np.uint64(shares[i])
        stop = min(position >> np.uint64(FRACTION_BITS), end)
        _store_run(parents, start, np.uint32(i))
        while start + np.uint64(RUN) < stop:
            start += np.uint64(RUN)
            _store_run(parents, start, np.uint32(i))
        start = stop
    for i in range(np.int64(start), n):
        parents[i] = len(weights) - 1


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
