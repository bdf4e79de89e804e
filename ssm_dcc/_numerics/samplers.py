"""Gamma, Poisson, binomial and von Mises draws: one a particle, with that particle's parameters.

Rejection vectorises if all particles try once, and those that failed are packed together to try
again. Invalid parameters give NaN.
"""

import math

import numpy as np

from ssm_dcc._numerics import inversion, rejection
from ssm_dcc._numerics.elementary import cos, exp, log, log_in_range, sqrt
from ssm_dcc._numerics.intrinsics import interleave
from ssm_dcc._numerics.inversion import LARGEST_MEAN, SMALL
from ssm_dcc._numerics.random_bits import fill_normal, normal_pair, subkey, uniform
from ssm_dcc._numerics.rejection import PENDING
from ssm_dcc._runtime.jit import jit, jit_no_refcount
from ssm_dcc._types import Array

NORMAL_MEAN = 1e10
"""Above it the rejection test loses its precision, and the normal law is off by under 1e-5."""
VECTOR = 8
_fused = jit(fastmath={"contract"})


@jit()
def _pack(out: Array, mark: float, first: Array, second: Array) -> tuple[int, Array, Array]:
    """How many draws bear the mark, their places, and the rows (try, first, second parameter)."""
    places = np.empty(len(out) + VECTOR, np.uint32)
    n = np.uint64(0)
    for i in range(len(out)):
        places[n] = i
        n += np.uint64(out[i] == mark)
    count = int(np.int64(n))
    rows = np.empty((3, count + VECTOR))
    for j in range(count):
        rows[0, j] = mark
        rows[1, j] = first[places[j]]
        rows[2, j] = second[places[j]]
    for j in range(count, count + VECTOR):
        places[j] = 0
        rows[0, j] = 0.0
        rows[1, j] = 100.0
        rows[2, j] = 0.5
    return count, places, rows


@jit_no_refcount
def _settle(out: Array, count: int, places: Array, rows: Array) -> int:
    """Hand out the tries, and pack those that failed. Returns how many did."""
    n = np.uint64(0)
    for j in range(count):
        out[places[j]] = rows[0, j]
        places[n], rows[1, n], rows[2, n] = places[j], rows[1, j], rows[2, j]
        n += np.uint64(rows[0, j] == PENDING)
    return int(np.int64(n))


@jit()
def _tries(rows: Array, count: int) -> Array:
    """Room for whole vectors, since a scalar remainder would cost more than a few idle lanes."""
    return rows[0][: (count + VECTOR - 1) // VECTOR * VECTOR]


@_fused
def gamma(out: Array, key: int, shapes: Array) -> None:
    fill_normal(out, subkey(key, -2))
    n_pending = rejection.gamma(out, subkey(key, -3), shapes)
    if n_pending:
        count, places, rows = _pack(out, PENDING, shapes, shapes)
        again = key
        while count:
            again = subkey(again, -4)
            fill_normal(_tries(rows, count), subkey(again, -2))
            rejection.gamma(_tries(rows, count), subkey(again, -3), rows[1])
            count = _settle(out, count, places, rows)
    n_small = 0
    for i in range(len(out)):
        n_small += shapes[i] < 1.0
        interleave()
    if n_small:  # Gamma(a) is Gamma(a + 1) * U^(1 / a).
        logs = np.empty(len(out))
        for i in range(len(out)):
            logs[i] = log_in_range(uniform(key, i)) / abs(shapes[i]) if shapes[i] < 1.0 else 0.0
            interleave()
        for i in range(len(out)):
            out[i] *= exp(logs[i])
            interleave()


@jit_no_refcount
def _choose_methods(out: Array, means: Array) -> tuple[int, int, int]:
    """Mark each draw of positive mean. Returns how many are small, large and huge.

    Each method has a fixed cost, so inversion takes all the draws if it can, or else few of them.
    """
    n_large = 0
    for i in range(len(out)):
        n_large += means[i] > LARGEST_MEAN
        interleave()
    limit = rejection.LEAST_MEAN if n_large else LARGEST_MEAN
    n_small = 0
    n_huge = 0
    n_large = 0
    for i in range(len(out)):
        is_large = means[i] > limit
        is_drawn = means[i] > 0.0
        out[i] = PENDING if is_large else (SMALL if is_drawn else out[i])
        n_small += is_drawn & (not is_large)
        n_large += is_large
        n_huge += means[i] > NORMAL_MEAN
        interleave()
    return n_small, n_large, n_huge


@_fused
def poisson(out: Array, key: int, rates: Array) -> None:
    size = len(out)
    rejection_key = subkey(key, -2)
    for i in range(size):
        out[i] = 0.0 if rates[i] >= 0.0 else np.nan
        interleave()
    n_small, n_large, n_huge = _choose_methods(out, rates)
    if 2 * n_small > size:
        inversion.poisson(out, key, rates)
    elif n_small:
        count, places, rows = _pack(out, SMALL, rates, rates)
        inversion.poisson(_tries(rows, count), key, rows[1])
        _settle(out, count, places, rows)
    if not n_large:
        return
    if n_huge:
        for i in range(size):
            if rates[i] > NORMAL_MEAN:
                normal = normal_pair(rejection_key, i)[0]
                out[i] = np.rint(rates[i] * (1.0 + normal / sqrt(rates[i])))
    if 4 * n_large > size:
        for i in range(size):
            quick = rejection.quick_poisson(rejection_key, i, rates[i])
            out[i] = quick if out[i] == PENDING else out[i]
            interleave()
    count, places, rows = _pack(out, PENDING, rates, rates)
    while count:  # The first round settles the doubts, with the numbers that raised them.
        rejection.poisson(_tries(rows, count), rejection_key, places, rows[1])
        count = _settle(out, count, places, rows)
        rejection_key = subkey(rejection_key, -2)


@_fused
def binomial(out: Array, key: int, trials: Array, probabilities: Array) -> None:
    """Both methods count the rarer of the two outcomes."""
    size = len(out)
    rejection_key = subkey(key, -2)
    means = np.empty(len(out))
    for i in range(size):
        n = trials[i]
        p = rejection.rarer(probabilities[i])
        is_valid = (n >= 0.0) & (n < np.inf) & (p >= 0.0) & (n == np.floor(n))
        means[i] = n * p if is_valid else np.nan
        out[i] = (n if probabilities[i] > 0.5 else 0.0) if is_valid else np.nan
        interleave()
    n_small, n_large, n_huge = _choose_methods(out, means)
    if 2 * n_small > size:
        inversion.binomial(out, key, trials, probabilities)
    elif n_small:
        count, places, rows = _pack(out, SMALL, trials, probabilities)
        inversion.binomial(_tries(rows, count), key, rows[1], rows[2])
        _settle(out, count, places, rows)
    if not n_large:
        return
    if n_huge:
        for i in range(size):
            if means[i] > NORMAL_MEAN:
                mean = trials[i] * probabilities[i]
                deviation = sqrt(mean * (1.0 - probabilities[i]))
                out[i] = np.rint(mean + deviation * normal_pair(rejection_key, i)[0])
    if 4 * n_large > size:
        for i in range(size):
            quick = rejection.quick_binomial(rejection_key, i, trials[i], probabilities[i])
            out[i] = quick if out[i] == PENDING else out[i]
            interleave()
    count, places, rows = _pack(out, PENDING, trials, probabilities)
    while count:
        rejection.binomial(_tries(rows, count), rejection_key, places, rows[1], rows[2])
        count = _settle(out, count, places, rows)
        rejection_key = subkey(rejection_key, -2)


@jit()
def von_mises(out: Array, key: int, concentrations: Array) -> None:
    """Centred on zero, by rejection from a wrapped Cauchy law (Best and Fisher 1979)."""
    for i in range(len(out)):
        kappa = concentrations[i]
        particle_key = subkey(key, i)
        if not 1e-8 < kappa < 1e6:  # Beyond these, the law is uniform or normal to rounding.
            flat = math.pi * (2 * uniform(particle_key, 0) - 1)
            peaked = normal_pair(particle_key, 1)[0]
            out[i] = flat if 0.0 <= kappa < 1.0 else peaked / np.sqrt(kappa)
            continue
        r = (1.0 + sqrt(1.0 + 4.0 * kappa * kappa)) / (2.0 * kappa)
        attempt = 1
        while True:
            z = cos(math.pi * uniform(particle_key, attempt))
            u = uniform(particle_key, attempt + 1)
            cosine = (1.0 + r * z) / (r + z)
            c = kappa * (r - cosine)
            if u < c * (2.0 - c) or log(c / u) + 1.0 >= c:
                break
            attempt += 2
        angle = math.acos(min(max(cosine, -1.0), 1.0))
        out[i] = math.copysign(angle, uniform(particle_key, 0) - 0.5)
