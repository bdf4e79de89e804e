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
from ssm_dcc._validation.checks.periods import FEWEST_CYCLES, Period, find_period, period_text
from ssm_dcc._validation.residuals import MAX_LAG, TINY, inner, observed_scores

SHORTEST_SERIES = 24
FINE_PADDING = 16
CLEAR_EVIDENCE = 12.0
DRIFTING_POWER = 2.0
"""The mean power of the slowest waves, beyond which white noise seldom goes."""
DRIFT = Symptom(
    "The residuals drift slowly, with no fixed period",
    "a missing trend, or too little noise in the state",
)
WAVES = Symptom("The residuals come in waves, with no fixed period", "a missing lag, or a delay")

CYCLE = Statistic(
    "cycle",
    "highest peak of the periodogram",
    high=Symptom("The residuals repeat", "a missing season"),
)
LONG_LAG = Statistic(
    "long lag",
    "largest score of a long lag",
    high=Symptom("A residual predicts one much later", "a missing season or a long delay"),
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
        elif longest // FEWEST_CYCLES <= MAX_LAG:
            self.statistics = (CYCLE,)

    def compute(self, batch: Batch) -> Values:
        spectrum = Spectrum(batch.scores.centred, batch.scores.t)
        values = {CYCLE: spectrum.cycles()[1].max(axis=-1)}  # Fisher's (1929) highest peak.
        if LONG_LAG in self.statistics:
            values[LONG_LAG] = np.abs(spectrum.long_lag_autocorrelations()[1]).max(axis=-1)
        return values

    @classmethod
    def symptom(cls, result: ResultData, found: CheckResult, statistic: Statistic) -> Symptom:
        spectrum = _observed_spectrum(result, found)
        if _named_period(spectrum, found):
            return CYCLE.high
        if spectrum.is_drifting:
            return DRIFT
        return LONG_LAG.high if statistic == LONG_LAG else WAVES

    @classmethod
    def where(cls, result: ResultData, found: CheckResult) -> str:
        spectrum = _observed_spectrum(result, found)
        if period := _named_period(spectrum, found):
            return f", at a lag of about {period_text(period.steps)} steps"
        if found.statistic == LONG_LAG.name and not spectrum.is_drifting:
            lags, correlations = spectrum.long_lag_autocorrelations()
            return f", at lag {lags[np.abs(correlations[0]).argmax()]}"
        return ""


def _named_period(spectrum: "Spectrum", found: CheckResult) -> Period | None:
    """An echo at one long lag makes a comb of low peaks, which is no season."""
    period = spectrum.period()
    is_echo = found.statistic == LONG_LAG.name and period and period.evidence < CLEAR_EVIDENCE
    return None if is_echo else period


def _observed_spectrum(result: ResultData, found: CheckResult) -> "Spectrum":
    scores = observed_scores(result, found.component)
    return Spectrum(scores.centred, scores.t, FINE_PADDING)


class Spectrum:
    """The periodogram, summed over the series that are not much too short."""

    def __init__(self, centred: Array, t: Array, padding: int = 2) -> None:
        """The last axis of `centred` counts the rows."""
        lengths = np.diff(np.flatnonzero(t == 0), append=len(t))
        is_long = lengths * FEWEST_CYCLES >= lengths.max()
        self.lengths = lengths[is_long]
        rows = np.repeat(is_long, lengths)
        self.size = 2 * fft.next_fast_len(padding * lengths.max() // 2 + 1, real=True)
        padded = np.zeros((*centred.shape[:-1], len(self.lengths), self.size))
        series = np.repeat(np.arange(len(self.lengths)), self.lengths)
        values = centred[..., rows]
        padded[..., series, t[rows]] = values
        transform = fft.rfft(padded, axis=-1)
        squares = inner(values, values)[..., None] + TINY
        self.power = (transform.real**2 + transform.imag**2).sum(axis=-2) / squares
        self.frequencies = np.arange(self.power.shape[-1]) / self.size

    def period(self, background: Array | float = 1.0) -> Period | None:
        """The season of its one data set and component, where noise has this `background`."""
        power = self.power.ravel() / background
        return find_period(self.frequencies, power, self.lengths.max(), len(self.lengths))

    @property
    def is_drifting(self) -> bool:
        is_slow = self.frequencies < 2 * FEWEST_CYCLES / self.lengths.max()
        return bool(self.power[..., is_slow].mean() > DRIFTING_POWER)

    def cycles(self) -> tuple[Array, Array]:
        """The periods, and the power at each, which is about 1 for white noise."""
        first = -(-FEWEST_CYCLES * self.size // self.lengths.max())
        return 1 / self.frequencies[first:], self.power[..., first:]

    def long_lag_autocorrelations(self) -> tuple[Array, Array]:
        """The long lags, and the autocorrelation at each in standard errors."""
        lags = np.arange(MAX_LAG + 1, self.lengths.max() // FEWEST_CYCLES + 1)
        n_pairs = np.maximum(self.lengths[:, None] - lags, 0).sum(axis=0)
        correlations = fft.irfft(self.power, self.size, axis=-1)[..., lags]
        return lags, correlations * self.lengths.sum() / np.sqrt(n_pairs)
