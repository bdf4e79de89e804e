"""One-step-ahead residuals and their normal scores, for many data sets at once.

A residual is u = P(Y <= y | the past), uniform under the model; its normal score is e = Φ⁻¹(u).
For a count, u lies between two bounds, and statistics use the moments of e given those bounds.
`t` gives each row's place in its series. No lag or drift reaches from one series into the next.
"""

from functools import cached_property

import numpy as np

from ssm_dcc._numerics.normal_scores import NARROW, score_moments
from ssm_dcc._results.result import ResultData
from ssm_dcc._types import Array

MAX_LAG = 12
ANGLE_EDGE = 0.005
"""A circle has no tails: an angle beside the cut at pi, as 180 degrees is, must be no outlier."""
ECDF_GRID = np.linspace(0.0, 1.0, 41)
TINY = 1e-100
"""Keeps a statistic of constant residuals from being 0 / 0."""


def randomise(cdf_bounds: Array, present: Array, rng: np.random.Generator) -> Array:
    """A uniform point between P(Y < y) and P(Y <= y), or NaN where nothing counts."""
    lower, upper = cdf_bounds
    uniform = np.clip(lower + rng.random(lower.shape) * (upper - lower), 0, 1)
    return np.where(present, uniform, np.nan)


def without_angles_tails(uniform: Array, kinds: tuple[str, ...]) -> Array:
    edges = np.array([ANGLE_EDGE if kind.endswith("angle") else 0.0 for kind in kinds])
    return np.clip(uniform, edges, 1 - edges) if edges.any() else uniform


def chi_square_score(value: Array, n: Array) -> Array:
    """The normal score of a chi-square value, by Wilson and Hilferty's (1931) cube root."""
    variance = 2 / (9 * np.maximum(n, 1))
    return np.where(n > 0, (np.cbrt(value / np.maximum(n, 1)) - 1 + variance) / variance**0.5, 0.0)


def checked_residuals(result: ResultData) -> Array:
    """(row, component), in the order of the panel, with NaN where a row was not checked."""
    display = result._display
    uniform = result.residuals.reshape(len(display.order), -1)[display.order]
    uniform = without_angles_tails(uniform, display.kinds)
    return np.where(display.counted[:, None], uniform, np.nan)


def observed_scores(result: ResultData, component: int) -> "Scores":
    display = result._display
    if display.cdf_bounds is None:
        bounds = np.stack([checked_residuals(result)] * 2)
    else:
        bounds = without_angles_tails(display.cdf_bounds, display.kinds)
    return Scores(bounds[..., [component]], display.panel.t)


def inner(a: Array, b: Array) -> Array:
    """The inner product over the rows, which are the last axis."""
    return np.einsum("...t,...t->...", a, b)


class Scores:
    """The normal scores as (..., component, row), and what several statistics need of them."""

    def __init__(self, cdf_bounds: Array, t: Array) -> None:
        """`cdf_bounds` is (2, ..., row, component), with NaN where a value is not checked."""
        bounds = np.swapaxes(cdf_bounds, -1, -2).copy()
        self.t = t
        self.present = ~np.isnan(bounds[0])
        self.n = np.maximum(self.present.sum(axis=-1), 1)
        bounds[:, ~self.present] = 0.5  # Its normal score is zero.
        self._has_counts = bool((bounds[1] - bounds[0] > NARROW).any())
        self._moments = score_moments(bounds[0], bounds[1], 4 if self._has_counts else 2)
        self.values = self._moments[0]
        self.raw_squares = self._moments[1]
        self.mean = self.values.sum(axis=-1) / self.n
        self.centred = (self.values - self.mean[..., None]) * self.present
        self.squares = self.centred * self.centred
        self.length = np.sqrt(self.squares.sum(axis=-1) + TINY)
        """The Euclidean length of `centred`."""
        if self._has_counts:
            self.squares += np.maximum(self.raw_squares - self.values * self.values, 0.0)
        self.variance = self.squares.sum(axis=-1) / self.n + TINY

    @property
    def skewness_and_kurtosis(self) -> tuple[Array, Array]:
        if self._has_counts:
            m1, m2, m3, m4 = (moment.sum(axis=-1) / self.n for moment in self._moments)
            third = m3 - 3 * m1 * m2 + 2 * m1**3
            fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        else:
            third = inner(self.squares, self.centred) / self.n
            fourth = inner(self.squares, self.squares) / self.n
        return third / self.variance**1.5, fourth / self.variance**2

    @cached_property
    def starts(self) -> Array:
        return np.flatnonzero(self.t == 0)

    @cached_property
    def centred_sizes(self) -> Array:
        sizes = np.sqrt(self.squares)
        return (sizes - (sizes.sum(axis=-1) / self.n)[..., None]) * self.present

    def lag_products(self, values: Array, lag: int) -> Array:
        later = values[..., lag:]
        earlier = values[..., :-lag]
        return inner(later if len(self.starts) == 1 else later * (self.t[lag:] >= lag), earlier)

    def autocorrelations_of(self, centred: Array) -> Array:
        longest = max(min(MAX_LAG, centred.shape[-1] // 3, self.t.max()), 1)
        products = np.stack([self.lag_products(centred, k) for k in range(1, longest + 1)], axis=-1)
        return products / (inner(centred, centred)[..., None] + TINY)

    @cached_property
    def autocorrelations(self) -> Array:
        """(..., component, lag), from lag 1."""
        return self.autocorrelations_of(self.centred)

    @cached_property
    def variance_drift(self) -> Array:
        """(..., component, t): the sum of squares up to t, less its steady pace in each series."""
        lengths = np.diff(self.starts, append=len(self.t))
        counts = np.add.reduceat(self.present, self.starts, axis=-1, dtype=float)
        paces = np.add.reduceat(self.squares, self.starts, axis=-1) / np.maximum(counts, 1)
        excess = self.squares - np.repeat(paces, lengths, axis=-1) * self.present
        if len(self.starts) > 1:
            order = np.argsort(self.t, kind="stable")
            firsts = np.flatnonzero(np.diff(self.t[order], prepend=-1))
            excess = np.add.reduceat(excess[..., order], firsts, axis=-1)
        return excess.cumsum(axis=-1) / (self.variance * self.n)[..., None]


def ecdf_gaps(uniform: Array) -> Array:
    """(set, row, component) -> (set, component, grid): the ECDF less the uniform CDF."""
    n_sets, _, width = uniform.shape
    size = len(ECDF_GRID)
    bins = np.nan_to_num(np.maximum(np.ceil(uniform * (size - 1)), 1), nan=0).astype(np.int64)
    bins += size * np.arange(n_sets * width).reshape(n_sets, 1, width)
    counts = np.bincount(bins.ravel(), minlength=n_sets * width * size).reshape(n_sets, width, size)
    counts[..., 0] = 0  # The gaps.
    return counts.cumsum(axis=2) / np.maximum(counts.sum(axis=2, keepdims=True), 1) - ECDF_GRID
