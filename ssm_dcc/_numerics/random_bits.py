"""Counter-based random numbers: the SplitMix64 hash of a key and a position.

No value waits for the one before it, so the loops vectorise, and a filter's noise is the same
however its work is cut into blocks.
"""

import math

import numpy as np

from ssm_dcc._numerics import without_jit
from ssm_dcc._numerics.elementary import from_bits, log_in_range, sqrt
from ssm_dcc._numerics.intrinsics import interleave
from ssm_dcc._runtime.jit import if_disabled, inlined, jit
from ssm_dcc._types import Array

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
UNSIGNED_ONE_BITS = np.uint64(0x3FF0000000000000)


@if_disabled(without_jit.subkey)
@inlined
def subkey(key: int, position: int) -> int:
    z = np.uint64(key) + (np.uint64(position) + np.uint64(1)) * GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z ^ (z >> np.uint64(31)))  # type: ignore[return-value]


@if_disabled(without_jit.uniform)
@inlined
def uniform(key: int, position: int) -> float:
    """A uniform, strictly between 0 and 1."""
    word = (np.uint64(subkey(key, position)) >> np.uint64(12)) | UNSIGNED_ONE_BITS
    return from_bits(np.int64(word)) - (1.0 - 2.0**-53)


@inlined
def uniform_pair(key: int, position: int) -> tuple[float, float]:
    """Two uniforms of 32 bits each, from one hash."""
    word = np.uint64(subkey(key, position))
    high = ((word >> np.uint64(32)) << np.uint64(20)) | UNSIGNED_ONE_BITS
    low = ((word << np.uint64(32)) >> np.uint64(12)) | UNSIGNED_ONE_BITS
    return from_bits(np.int64(high)) - (1.0 - 2.0**-33), from_bits(np.int64(low)) - (1.0 - 2.0**-33)


@inlined
def normal_pair(key: int, position: int) -> tuple[float, float]:
    """Box-Muller. The sine's series runs on a quarter of the angle, which is then doubled twice."""
    radius = sqrt(-2.0 * log_in_range(uniform(key, 2 * position)))
    angle = (uniform(key, 2 * position + 1) - 0.5) * (math.pi / 2)
    q = angle * angle
    s = 1 / 5040 - q * (1 / 362880 - q * (1 / 39916800 - q * (1 / 6227020800)))
    s = angle * (1.0 - q * (1 / 6 - q * (1 / 120 - q * s)))
    c = 1 / 720 - q * (1 / 40320 - q * (1 / 3628800 - q * (1 / 479001600)))
    c = 1.0 - q * (1 / 2 - q * (1 / 24 - q * c))
    s, c = 2.0 * s * c, 1.0 - 2.0 * s * s
    return radius * (2.0 * s * c), radius * (1.0 - 2.0 * s * s)


@jit()
def fill_uniform(out: Array, key: int) -> None:
    for i in range(len(out)):
        out[i] = uniform(key, i)
        interleave()


@if_disabled(without_jit.fill_normal)
@jit()
def fill_normal(out: Array, key: int) -> None:
    half = len(out) // 2
    upper = out[half:]
    for i in range(half):
        out[i], upper[i] = normal_pair(key, i)
        interleave()
    if len(out) % 2:
        out[-1] = normal_pair(key, half)[0]
