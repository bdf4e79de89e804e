"""Gamma, Poisson, binomial and von Mises draws: one a particle, with that particle's parameters.

Small counts come from inversion, run in step over a block of particles so that it vectorises.
Large ones come from transformed rejection (Hörmann 1993), gamma from Marsaglia and Tsang (2000).
Each particle has its own stream. Invalid parameters give NaN.
"""

import math

import numpy as np

from ssm_dcc._kernels.elementary import cos, exp, log, log1p, log_gamma
from ssm_dcc._kernels.noise import normal_pair, subkey, uniform
from ssm_dcc._runtime.jit import jit
from ssm_dcc._types import Array

INVERSION_MEAN = 60.0
INVERSION_STEPS = 200
NORMAL_MEAN = 1e10
"""Above it the rejection test loses its precision, and the normal law is off by under 1e-5."""
BLOCK = 128


@jit()
def gamma(out: Array, key: int, shapes: Array) -> None:
    for i in range(len(out)):
        shape, own = shapes[i], subkey(key, i)
        if not 0.0 < shape < np.inf:
            out[i] = shape if shape == 0.0 or shape == np.inf else np.nan
            continue
        d = (shape + 1.0 if shape < 1.0 else shape) - 1 / 3
        c = 1.0 / math.sqrt(9.0 * d)
        attempt = 1
        while True:
            z = normal_pair(own, 2 * attempt)[0]
            u = uniform(own, 4 * attempt + 2)
            v = (1.0 + c * z) ** 3
            if v > 0.0 and (
                u < 1.0 - 0.0331 * z**4 or log(u) < 0.5 * z * z + d * (1.0 - v + log(v))
            ):
                break
            attempt += 1
        out[i] = d * v * (exp(log(uniform(own, 0)) / shape) if shape < 1.0 else 1.0)


@jit(fastmath={"contract"})
def _invert(out: Array, key: int, mass: Array, first: Array, decline: Array) -> None:
    """Counts with P(0) = mass and P(k + 1) = P(k) * (first - decline * k) / (k + 1)."""
    left = np.empty(len(out))
    for i in range(len(out)):
        left[i] = uniform(key, i)
        out[i] = 0.0
    for start in range(0, len(out), BLOCK):
        block = slice(start, start + BLOCK)
        counts, rest, p, a, b = out[block], left[block], mass[block], first[block], decline[block]
        for k in range(0, INVERSION_STEPS, 4):
            r0, r1, r2, r3 = 1.0 / (k + 1), 1.0 / (k + 2), 1.0 / (k + 3), 1.0 / (k + 4)
            unfinished = 0
            for i in range(len(counts)):
                rise = a[i] - b[i] * k
                p1 = p[i] * (rise * r0)
                p2 = p1 * ((rise - b[i]) * r1)
                p3 = p2 * ((rise - 2.0 * b[i]) * r2)
                u0 = rest[i] - p[i]
                u1 = u0 - p1
                u2 = u1 - p2
                u3 = u2 - p3
                counts[i] += (1.0 if u0 > 0.0 else 0.0) + (1.0 if u1 > 0.0 else 0.0)
                counts[i] += (1.0 if u2 > 0.0 else 0.0) + (1.0 if u3 > 0.0 else 0.0)
                p[i] = p3 * ((rise - 3.0 * b[i]) * r3) if u3 > 0.0 else 0.0
                rest[i] = u3
                unfinished += u3 > 0.0
            if unfinished == 0:
                break


@jit()
def _large_poisson(key: int, rate: float) -> float:
    if rate > NORMAL_MEAN:
        return rate if rate == np.inf else np.rint(rate + math.sqrt(rate) * normal_pair(key, 0)[0])
    b = 0.931 + 2.53 * math.sqrt(rate)
    a = -0.059 + 0.02483 * b
    attempt = 0
    while True:
        u, v = uniform(key, attempt) - 0.5, uniform(key, attempt + 1)
        attempt += 2
        edge = 0.5 - abs(u)
        k = np.floor((2.0 * a / edge + b) * u + rate + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0):
            return k
        height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
        if k >= 0.0 and log(height) <= k * log(rate) - rate - log_gamma(k + 1.0):
            return k


@jit()
def poisson(out: Array, key: int, rates: Array) -> None:
    mass, first = np.empty(len(out)), np.empty(len(out))
    for i in range(len(out)):
        first[i] = rates[i] if (rates[i] >= 0.0) & (rates[i] <= INVERSION_MEAN) else 0.0
        mass[i] = exp(-first[i])
    _invert(out, key, mass, first, np.zeros(len(out)))
    for i in range(len(out)):
        if first[i] != rates[i]:
            out[i] = _large_poisson(subkey(key, i), rates[i]) if rates[i] > 0.0 else np.nan


@jit()
def _large_binomial(key: int, n: float, p: float) -> float:
    spread = math.sqrt(n * p * (1.0 - p))
    if n * p > NORMAL_MEAN:
        return np.rint(n * p + spread * normal_pair(key, 0)[0])
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    attempt = 0
    while True:
        u, v = uniform(key, attempt) - 0.5, uniform(key, attempt + 1)
        attempt += 2
        edge = 0.5 - abs(u)
        k = np.floor((2.0 * a / edge + b) * u + n * p + 0.5)
        if k < 0.0 or k > n:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return k
        mode = np.floor((n + 1.0) * p)
        height = v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)
        ratio = log_gamma(mode + 1.0) - log_gamma(k + 1.0) + (k - mode) * log(p / (1.0 - p))
        if log(height) <= ratio + (log_gamma(n - mode + 1.0) - log_gamma(n - k + 1.0)):
            return k


@jit()
def binomial(out: Array, key: int, trials: Array, chances: Array) -> None:
    mass, first, odds = np.empty(len(out)), np.empty(len(out)), np.empty(len(out))
    for i in range(len(out)):
        n, p = trials[i], 1.0 - chances[i] if chances[i] > 0.5 else chances[i]
        small = (n * p <= INVERSION_MEAN) & (n >= 0.0) & (p >= 0.0)
        n, p = (n, p) if small else (0.0, 0.0)
        mass[i] = exp(n * log1p(-p))
        odds[i] = p / (1.0 - p)
        first[i] = n * odds[i]
    _invert(out, key, mass, first, odds)
    for i in range(len(out)):
        n, flipped = trials[i], chances[i] > 0.5
        p = 1.0 - chances[i] if flipped else chances[i]
        if not ((n >= 0.0) & (n < np.inf) & (p >= 0.0) & (n == np.floor(n))):
            out[i] = np.nan
            continue
        k = _large_binomial(subkey(key, i), n, p) if n * p > INVERSION_MEAN else min(out[i], n)
        out[i] = n - k if flipped else k


@jit()
def von_mises(out: Array, key: int, concentrations: Array) -> None:
    """Centred on zero, by rejection from a wrapped Cauchy law (Best and Fisher 1979)."""
    for i in range(len(out)):
        kappa, own = concentrations[i], subkey(key, i)
        if not 1e-8 < kappa < 1e6:  # Beyond these, the law is uniform or normal to rounding.
            flat, peaked = math.pi * (2 * uniform(own, 0) - 1), normal_pair(own, 1)[0]
            out[i] = flat if 0.0 <= kappa < 1.0 else peaked / np.sqrt(kappa)
            continue
        r = (1.0 + math.sqrt(1.0 + 4.0 * kappa * kappa)) / (2.0 * kappa)
        attempt = 1
        while True:
            z, u = cos(math.pi * uniform(own, attempt)), uniform(own, attempt + 1)
            cosine = (1.0 + r * z) / (r + z)
            c = kappa * (r - cosine)
            if u < c * (2.0 - c) or log(c / u) + 1.0 >= c:
                break
            attempt += 2
        out[i] = math.copysign(math.acos(min(max(cosine, -1.0), 1.0)), uniform(own, 0) - 0.5)
