"""Dependence at long lags: a cycle in the residuals, or a high autocorrelation at one lag."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from ssm_dcc._results.result import CheckResult, ResultData
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.interface import (
    Batch,
    Check,
    Design,
    Output,
    Statistic,
    Symptom,
    Values,
)
from ssm_dcc._validation.residuals import (
    MAX_LAG,
    TINY,
    Scores,
    observed_scores,
)

SHORTEST_SERIES = 24
REPEATS = 4
"""A season counts if the longest series holds it this many times."""

CYCLE = Statistic(
    "cycle",
    "highest peak of the periodogram",
    high=Symptom("The surprises repeat", "a missing season"),
)
LONG_LAG = Statistic(
    "long lag",
    "largest score of a long lag",
    high=Symptom("A surprise predicts one much later", "a missing season or a long delay"),
)


class Season(Check):
    name = "season"
    needs = Output.RESIDUALS
    statistics: Sequence[Statistic] = CYCLE, LONG_LAG

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        longest = design.panel.lengths.max()
        if longest < SHORTEST_SERIES:
            self.statistics = ()
        elif longest // REPEATS <= MAX_LAG:
            self.statistics = (CYCLE,)

    def compute(self, batch: Batch) -> Values:
        spectrum = Spectrum(batch.scores)
        values = {CYCLE: spectrum.cycles()[1].max(axis=-1)}  # Fisher's (1929) highest peak.
        if LONG_LAG in self.statistics:
            values[LONG_LAG] = np.abs(spectrum.long_lag_autocorrelations()[1]).max(axis=-1)
        return values

    @classmethod
    def where(cls, result: ResultData, found: CheckResult) -> str:
        scores = observed_scores(result, found.component)
        if found.statistic == LONG_LAG.name:
            lags, correlations = Spectrum(scores).long_lag_autocorrelations()
            return f", at lag {lags[np.abs(correlations[0]).argmax()]}"
        periods, power = Spectrum(scores, padding=16).cycles()
        period = periods[power[0].argmax()]
        return f", at a lag of about {round(period, 1) if period < 6 else round(period):g} steps"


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
