"""Effective sample size and R-hat, split and rank-normalised (Vehtari et al. 2021)."""

import numpy as np
from scipy import fft, special, stats

from ssm_dcc._types import Array


def effective_size(chains: Array) -> float:
    """The effective sample size of draws (chain, step), by Geyer's initial monotone sequence."""
    n_chains, n = chains.shape
    if n < 4 or np.ptp(chains) == 0:
        return float(chains.size)
    centred = chains - chains.mean(axis=1, keepdims=True)
    size = fft.next_fast_len(2 * n)
    covariance = fft.irfft(np.abs(fft.rfft(centred, size)) ** 2, size)[:, :n].mean(axis=0) / n
    total = covariance[0] + (chains.mean(axis=1).var(ddof=1) if n_chains > 1 else 0.0)
    correlation = 1 - (covariance[0] * n / (n - 1) - covariance) / total
    correlation[0] = 1.0
    pairs = correlation[: n - n % 2].reshape(-1, 2).sum(axis=1)
    end = min(int(np.append(pairs <= 0, True).argmax()), max((n - 3) // 2, 1))
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + max(correlation[2 * end], 0.0)
    # Draws that alternate are better than independent ones, but not without bound.
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


def _normal_scores(chains: Array) -> Array:
    half = chains.shape[1] // 2
    split = np.vstack([chains[:, :half], chains[:, -half:]])
    return special.ndtri((stats.rankdata(split).reshape(split.shape) - 0.375) / (split.size + 0.25))


def _r_hat(scores: Array) -> float:
    within = scores.var(axis=1, ddof=1).mean()
    between = scores.mean(axis=1).var(ddof=1)
    if within < 1e-12:
        return 1.0 if between < 1e-12 else np.inf
    return float(np.sqrt(1 - 1 / scores.shape[1] + between / within))


def diagnose(chains: Array) -> tuple[float, float]:
    """The bulk effective sample size, and the larger of the bulk and tail R-hat."""
    scores = _normal_scores(chains)
    folded = _normal_scores(np.abs(chains - np.median(chains)))
    return effective_size(scores), max(_r_hat(scores), _r_hat(folded))
