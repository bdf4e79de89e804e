"""NumPy in place of the kernels that could not run, or would crawl, under NUMBA_DISABLE_JIT=1.

The other kernels then run as plain Python. The laws are the same, but the random numbers are not.
"""

from collections.abc import Callable

import numpy as np

from ssm_dcc._types import Array

WORD = 2**64


def subkey(key: int, position: int) -> int:
    z = (int(key) + (int(position) + 1) * 0x9E3779B97F4A7C15) % WORD
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9 % WORD
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB % WORD
    return (z ^ (z >> 31)) >> 1


def uniform(key: int, position: int) -> float:
    return ((subkey(key, position) >> 11) + 0.5) / 2**52


def fill_normal(out: Array, key: int) -> None:
    out[:] = np.random.default_rng(int(key) % WORD).standard_normal(len(out))


def systematic_sample(log_weights: Array, offset: float, count: int) -> Array:
    sums = np.exp(log_weights).cumsum()
    chosen = np.searchsorted(sums, (np.arange(count) + 1 - offset) * sums[-1] / count)
    return np.minimum(chosen, len(sums) - 1)


def resampler(below: float) -> Callable[..., Array]:
    def reweight_and_resample_all(
        densities: Array, log_weights: Array, masses: Array, offset: float, z: Array, ess: Array
    ) -> Array:
        n_sets, n = densities.shape
        updated = densities + log_weights
        peaks = np.where(np.isnan(updated), np.inf, updated).max(axis=1)
        peaks[np.isnan(densities).any(axis=1)] = np.nan
        is_alive = np.isfinite(peaks)
        log_weights[is_alive] = (updated - peaks[:, None])[is_alive]
        weights = np.exp(log_weights)
        totals = weights.sum(axis=1)
        z[:] = np.where(is_alive, peaks + np.log(totals / masses), peaks)
        ess[:] = is_alive * totals**2 / (weights**2).sum(axis=1)
        masses[:] = totals
        parents = np.arange(n_sets * n).reshape(n_sets, n)
        for b in np.flatnonzero(is_alive & (ess < below * n)):
            parents[b] = b * n + systematic_sample(log_weights[b], offset, n)
            log_weights[b] = 0.0
            masses[b] = n
        return parents.ravel()

    return reweight_and_resample_all
