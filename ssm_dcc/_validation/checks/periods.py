"""Names the season behind a periodogram, as a user would know it.

A jagged season has lines at several multiples of its frequency, and the highest need not be the
first. A broad rise is no season at all, but a drift or a missing lag.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ssm_dcc._types import Array

FEWEST_CYCLES = 4
"""A season counts if the longest series holds it this many times."""
SIDE_FREQUENCIES = 6
"""A line must stand out from so many Fourier frequencies on each side, except the nearest."""
LINE_LEVEL = 0.02
PEAK_LEVEL = 0.3
"""White noise has at most this many peaks as high as a line, on average."""
HIGHEST_HARMONIC = 12
FEWEST_FOLDS = 3
LONGEST_FOLD = 400
FOLD_LEVEL = 0.002
"""The chance that white noise shows a season by folding."""
LEAST_NOISE = 0.02
LINE_WIDTH = 1.5
"""In Fourier frequencies, to either side."""


class Period(NamedTuple):
    steps: float
    harmonics: list[int]
    """The multiples of its frequency that show a line."""
    evidence: float
    """A log Bayes factor against white noise."""


def find_period(frequencies: Array, power: Array, n_times: int, n_series: int) -> Period | None:
    """`power` is on a fine grid from 0 to 1/2, and about 1 for noise. None if it has no season."""
    lines = _by_lines(frequencies, power, n_times, n_series)
    return _by_folding(frequencies, power, n_times, n_series, lines) or lines


def _by_folding(
    frequencies: Array, power: Array, n_times: int, n_series: int, lines: Period | None
) -> Period | None:
    """For a jagged season, whose power is spread over so many lines that none need stand out.

    Folding the series at a whole period, and averaging, keeps the power at all its harmonics. It
    must show some beyond those of the season that the `lines` name.
    """
    periods = np.arange(2, min(n_times // FEWEST_FOLDS, LONGEST_FOLD) + 1)
    if not len(periods):
        return None
    counts = periods // 2
    starts = counts.cumsum() - counts
    at = (np.arange(counts.sum()) - starts.repeat(counts) + 1) / periods.repeat(counts)
    heights = np.interp(at, frequencies, power)
    # Lines take their power from the rest of the spectrum, which is the noise to measure by.
    rest = np.maximum(1 - 2 * np.add.reduceat(heights, starts) / n_times, LEAST_NOISE)
    rest /= 1 - periods / n_times
    heights /= _background(frequencies, power, at, n_times, rest.repeat(counts))
    ratios = np.maximum(np.add.reduceat(heights, starts) / counts * rest, 1.0)
    evidence = n_series * counts * (ratios - 1 - np.log(ratios)) - 2 * np.log(periods)
    is_new = np.ones(len(at), bool)
    if lines:
        is_new = np.abs(at - np.rint(at * lines.steps) / lines.steps) > LINE_WIDTH / n_times
        is_multiple = (
            np.abs(np.rint(periods / lines.steps) / periods - 1 / lines.steps) < 0.5 / n_times
        )
        evidence[~is_multiple & (evidence < lines.evidence)] = -np.inf
    n_new = np.maximum(np.add.reduceat(1 * is_new, starts), 1)
    means = np.add.reduceat(heights * is_new, starts) / n_new
    p_values = special.fdtrc(2 * n_series * n_new, n_series * (n_times - periods), means)
    evidence[p_values * len(periods) >= FOLD_LEVEL] = -np.inf
    k = evidence.argmax()
    found = Period(int(periods[k]), list(range(1, counts[k] + 1)), evidence[k])
    return found if evidence[k] > -np.inf else None


def _by_lines(frequencies: Array, power: Array, n_times: int, n_series: int) -> Period | None:
    """The highest peak that repeats often enough is some harmonic of the season.

    Each choice of which gets a Bayes factor, in which every other harmonic is as likely as not to
    have a similar line.
    """
    peak = float(frequencies[np.where(frequencies >= FEWEST_CYCLES / n_times, power, 0.0).argmax()])
    height = float(np.interp(peak, frequencies, power))
    if not (peak and stats.gamma.sf(n_series * height, n_series) * n_times / 2 <= PEAK_LEVEL):
        return None
    steps = np.arange(2, SIDE_FREQUENCIES + 1) / n_times
    steps = steps[steps < peak]
    around = np.r_[peak - steps, peak + steps]
    background = np.interp(np.minimum(around, 1 - around), frequencies, power).mean()
    if height < background * stats.f.isf(LINE_LEVEL, 2 * n_series, 2 * n_series * len(around)):
        return None

    signal = max(height - 1, 1.0) / 2
    found = []
    for number in range(1, min(HIGHEST_HARMONIC, int(peak * n_times / FEWEST_CYCLES + 0.1)) + 1):
        period = number / peak
        if abs(number / round(period) - peak) < 0.5 / n_times:  # The data cannot tell them apart.
            period = round(period)
        harmonics = np.arange(1, max(int(period / 2 + 1e-9), number) + 1)[: 2 * HIGHEST_HARMONIC]
        heights = np.interp(harmonics / period, frequencies, power)
        heights /= _background(frequencies, power, harmonics / period, n_times)
        heights[number - 1] = height
        log_factors = n_series * (heights * signal / (1 + signal) - np.log1p(signal))
        evidence = np.logaddexp(0.0, log_factors).sum() - len(harmonics) * np.log(2)
        lines = harmonics[(log_factors > 0) | (harmonics == number)].tolist()
        found.append(Period(period, lines, evidence - 2 * np.log(number)))
    return max(found, key=lambda period: period.evidence)


def _background(
    frequencies: Array, power: Array, at: Array, n_times: int, white: Array | float = 1.0
) -> Array:
    """The median power around each frequency, and at least that of white noise."""
    steps = np.arange(2, SIDE_FREQUENCIES + 1) / n_times
    around = np.abs(at[:, None] + np.r_[-steps, steps])
    return np.maximum(np.median(np.interp(around, frequencies, power), axis=1), white)


def period_text(steps: float) -> str:
    return f"{round(steps, 1) if steps < 6 else round(steps):g}"
