"""Dependence at long lags: a cycle in the residuals, or an echo of one residual much later."""

import numpy as np
from scipy import fft

from ssm_dcc._types import Array
from ssm_dcc._validation.check_results import Statistic
from ssm_dcc._validation.residuals import MAX_LAG, TINY, Scores

CYCLE = Statistic("cycle", "season", two_sided=False, weight=0.3)
LONG_LAG = Statistic("long lag", "season", two_sided=False, weight=0.2)
SHORTEST_SERIES = 24
REPEATS = 4
"""A season counts if the longest series holds it this many times."""


def statistics_for(longest: int) -> list[Statistic]:
    return [CYCLE] * (longest >= SHORTEST_SERIES) + [LONG_LAG] * (longest // REPEATS > MAX_LAG)


class Spectrum:
    """The periodogram of the scores, summed over the series that are not much too short."""

    def __init__(self, e: Scores, padding: int = 2) -> None:
        lengths = np.diff(e.starts, append=len(e.t))
        is_long = lengths * REPEATS >= lengths.max()
        self.lengths = lengths[is_long]
        rows = np.repeat(is_long, lengths)
        self.size = 2 * fft.next_fast_len(padding * lengths.max() // 2 + 1, real=True)
        padded = np.zeros((*e.centred.shape[:-1], len(self.lengths), self.size))
        series = np.repeat(np.arange(len(self.lengths)), self.lengths)
        padded[..., series, e.t[rows]] = e.centred[..., rows]
        transform = fft.rfft(padded, axis=-1)
        squares = e.squares[..., rows].sum(axis=-1, keepdims=True) + TINY
        self.power = (transform.real**2 + transform.imag**2).sum(axis=-2) / squares

    def cycles(self) -> tuple[Array, Array]:
        """The periods, and the power at each, which is about 1 for white noise."""
        first = -(-REPEATS * self.size // self.lengths.max())
        return self.size / np.arange(first, self.power.shape[-1]), self.power[..., first:]

    def long_lag_autocorrelations(self) -> tuple[Array, Array]:
        """The long lags, and the autocorrelation at each in standard errors."""
        lags = np.arange(MAX_LAG + 1, self.lengths.max() // REPEATS + 1)
        n_pairs = np.maximum(self.lengths[:, None] - lags, 0).sum(axis=0)
        correlations = fft.irfft(self.power, self.size, axis=-1)[..., lags]
        return lags, correlations * self.lengths.sum() / np.sqrt(n_pairs)


def season_statistics(e: Scores) -> Array:
    """(data set, statistic): Fisher's (1929) highest peak, and the largest long-lag correlation."""
    spectrum = Spectrum(e)
    long_lag_autocorrelations = np.abs(spectrum.long_lag_autocorrelations()[1])
    peaks = spectrum.cycles()[1].max(axis=-1)
    return np.hstack(
        [peaks, long_lag_autocorrelations.max(axis=-1)]
        if long_lag_autocorrelations.size
        else [peaks]
    )
