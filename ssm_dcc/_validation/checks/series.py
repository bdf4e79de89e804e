"""Which series of a panel fits worst.

Each series gets a few scores that are roughly standard normal under the model. Its misfit is the
largest of them, and a data set's statistic is its largest misfit. So the comparison with the
simulated data sets allows for the number of series, and needs no score to be exactly normal.
"""

from collections.abc import Sequence

import numpy as np

from ssm_dcc._types import Array
from ssm_dcc._validation.checks.interface import (
    Batch,
    Check,
    Design,
    Details,
    Output,
    Statistic,
    Symptom,
    Values,
)
from ssm_dcc._validation.criterion import Moments
from ssm_dcc._validation.residuals import TINY, Scores, chi_square_score

RESIDUAL_ASPECTS = ("level", "spread", "memory")
"""The scores are the likelihood's, and then each of these for each component in turn."""

WORST_SERIES = Statistic(
    "worst series",
    "largest misfit of a series",
    high=Symptom(
        "One series fits far worse than the others",
        "parameters that differ between the series, or an error in those records",
    ),
    by_component=False,
)


class WorstSeries(Check):
    name = "series"
    statistics: Sequence[Statistic] = (WORST_SERIES,)

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        if design.panel.n_series == 1:
            self.statistics = ()
        self._counted = design.present.any(axis=1)
        self._n_rows = design.panel.sums(self._counted.astype(float))
        self._reference: Moments | None = None

    def _log_likelihoods(self, z: Array) -> Array:
        """(data set, series)."""
        return self.design.panel.sums(np.where(self._counted & (z < np.inf), z, 0.0))

    def see_reference(self, z: Array) -> None:
        moments = Moments.of(self._log_likelihoods(z))
        self._reference = self._reference.joined(moments) if self._reference else moments

    def _scores(self, batch: Batch) -> Array:
        """(data set, score, series)."""
        assert self._reference is not None
        totals = self._log_likelihoods(batch.z)
        of_likelihood = likelihood_scores(totals, self._reference, self._n_rows)[:, None]
        if Output.RESIDUALS not in self.design.available:
            return of_likelihood
        if self.design.is_informative:  # It biases the likelihood, but not the residuals.
            of_likelihood = np.zeros(of_likelihood.shape)
        return np.concatenate([of_likelihood, residual_scores(batch.scores)], axis=1)

    def compute(self, batch: Batch) -> Values:
        scores = self._scores(batch)
        found = misfits(scores)
        if batch.is_observed:
            self._observed = scores[0]
            self._n_as_bad = self._largest = np.zeros(self.design.panel.n_series)
        else:
            self._n_as_bad = self._n_as_bad + (found >= misfits(self._observed)).sum(axis=0)
            self._largest = np.maximum(self._largest, found.max(axis=0))
        return {WORST_SERIES: found.max(axis=1)}

    def details(self) -> Details:
        return {"scores": self._observed, "n_as_bad": self._n_as_bad, "largest": self._largest}


def by_series(details: Details, simulated_worst: Array) -> tuple[Array, Array, Array]:
    """Each series' own p-value, the one that allows for their number, and its scores."""
    observed = np.median(misfits(details["scores"]), axis=0)
    n_sets = len(simulated_worst)
    # A series' own p-value falls on beyond all simulations, so that few tie.
    with np.errstate(invalid="ignore"):
        excess = np.clip(np.nan_to_num(observed - details["largest"].max(axis=0)), 0, 30)
    alone = (1 + details["n_as_bad"].sum(axis=0)) / (1 + n_sets) * np.exp(-excess)
    # The share of the simulated panels in which any series fits as badly.
    n_below = np.searchsorted(np.sort(simulated_worst), observed, "left")
    adjusted = np.maximum((1 + n_sets - n_below) / (1 + n_sets), alone)
    return alone, adjusted, np.median(details["scores"], axis=0)


def residual_scores(e: Scores) -> Array:
    """(data set, score, series)."""

    def sums(values: Array) -> Array:
        return np.add.reduceat(values, e.starts, axis=-1, dtype=float)

    n = sums(e.present)
    products = e.values * np.roll(e.values, 1, axis=-1) * (e.t > 0)
    level = sums(e.values) / np.sqrt(np.maximum(n, 1))
    # Half of the scale is the products' own, which keeps one large product from standing out.
    memory = sums(products) / np.sqrt((sums(products**2) + sums(products != 0)) / 2 + TINY)
    return np.concatenate([level, chi_square_score(sums(e.raw_squares), n), memory], axis=-2)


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
