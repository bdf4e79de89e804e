"""Which series of a panel fits worst.

Each series gets a few scores that are roughly standard normal under the model. Its misfit is the
largest of them, and a data set's statistic is its largest misfit. So the comparison with the
simulated data sets allows for the number of series, and needs no score to be exactly normal.
"""

import numpy as np

from ssm_dcc._types import Array
from ssm_dcc._validation.check_results import Statistic
from ssm_dcc._validation.moments import Moments
from ssm_dcc._validation.residuals import TINY, Scores

WORST_SERIES = Statistic("worst series", "series", two_sided=False)
RESIDUAL_ASPECTS = ("level", "spread", "memory")
"""The scores are the likelihood's, and then each of these for each component in turn."""


def chi_square_score(value: Array, n: Array) -> Array:
    """Wilson and Hilferty's (1931) cube root."""
    variance = 2 / (9 * np.maximum(n, 1))
    return np.where(n > 0, (np.cbrt(value / np.maximum(n, 1)) - 1 + variance) / variance**0.5, 0.0)


def residual_scores(e: Scores) -> Array:
    """(data set, score, series)."""

    def sums(values: Array) -> Array:
        return np.add.reduceat(values, e.starts, axis=-1, dtype=float)

    n = sums(e.present)
    products = e.values * np.roll(e.values, 1, axis=-1) * (e.t > 0)
    level = sums(e.values) / np.sqrt(np.maximum(n, 1))
    # Half of the scale is the products' own, which keeps one large product from standing out.
    memory = sums(products) / np.sqrt((sums(products**2) + sums(products != 0)) / 2 + TINY)
    return np.concatenate([level, chi_square_score(sums(e.values**2), n), memory], axis=-2)


def likelihood_scores(totals: Array, reference: Moments, n: Array) -> Array:
    """(data set, series): high for a series that is less likely than the model's own.

    A Gaussian log-likelihood of n terms is a shifted chi-square, so we read it as one.
    """
    with np.errstate(all="ignore"):
        shortfall = (reference.mean - totals) / reference.deviation
    varies = reference.deviation > 1e-6
    shortfall = np.where(varies, shortfall, np.where(totals == -np.inf, np.inf, 0.0))
    scores = chi_square_score(n + np.sqrt(2 * n) * np.maximum(shortfall, 0), n)
    return np.where(shortfall > 0, scores, 0.0)


def misfits(scores: Array) -> Array:
    """(..., score, series) -> (..., series)."""
    return np.round(np.abs(scores).max(axis=-2), 10)


def p_values(observed: Array, n_as_bad: Array, largest: Array, n_sets: int) -> Array:
    """Of each series by itself. Beyond all its simulations, it falls on, so that few series tie."""
    with np.errstate(invalid="ignore"):
        excess = np.clip(np.nan_to_num(observed - largest), 0, 30)
    return (1 + n_as_bad) / (1 + n_sets) * np.exp(-excess)


def adjusted_p_values(observed: Array, simulated_worst: Array) -> Array:
    """The share of the simulated panels in which any series fits as badly."""
    n_below = np.searchsorted(np.sort(simulated_worst), observed, "left")
    return (1 + len(simulated_worst) - n_below) / (1 + len(simulated_worst))
