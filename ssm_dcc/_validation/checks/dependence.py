"""Correlation of the residuals over time, and between the components."""

import numpy as np

from ssm_dcc._results.result import CheckResult, ResultData
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.interface import Batch, Check, Output, Statistic, Symptom, Values
from ssm_dcc._validation.residuals import TINY, Scores, inner, observed_scores

N_FIRST_LAGS = 3
_MEMORY = "a missing lag, trend, season or covariate"

LAG_ONE = Statistic(
    "lag one",
    "lag-1 autocorrelation",
    high=Symptom("A residual tends to be followed by one in the same direction", _MEMORY),
    low=Symptom(
        "A residual tends to be followed by one in the opposite direction",
        "too little observation noise, or too persistent a state",
    ),
    is_linear=True,
)
FIRST_LAGS = Statistic(
    "first lags",
    "autocorrelation at lags 1 to 3",
    high=Symptom("The last few residuals predict the next", "a missing lag, or a delay"),
)
ALL_LAGS = Statistic(
    "all lags",
    "typical autocorrelation",
    high=Symptom("Earlier residuals predict later ones", _MEMORY),
)
CROSS = Statistic(
    "cross",
    "correlation with earlier components",
    high=Symptom("The components' residuals move together", "a shared shock that the model lacks"),
    low=Symptom("The components' residuals move oppositely", "too strong a link between them"),
)


class Dependence(Check):
    name = "dependence"
    needs = Output.RESIDUALS
    statistics = LAG_ONE, FIRST_LAGS, ALL_LAGS, CROSS

    def compute(self, batch: Batch) -> Values:
        correlations = batch.scores.autocorrelations
        return {
            LAG_ONE: correlations[..., 0],
            # A fitted model absorbs the first autocorrelation, but not the next two.
            FIRST_LAGS: _root_mean_square(correlations[..., :N_FIRST_LAGS]),
            # This orders the data sets as Box and Pierce's Q does.
            ALL_LAGS: _root_mean_square(correlations),
            CROSS: _cross_correlation(batch.scores),
        }

    @classmethod
    def where(cls, result: ResultData, found: CheckResult) -> str:
        if found.statistic not in (FIRST_LAGS.name, ALL_LAGS.name):
            return ""
        correlations = observed_scores(result, found.component).autocorrelations[0]
        if found.statistic == FIRST_LAGS.name:
            correlations = correlations[:N_FIRST_LAGS]
        strongest = int(np.abs(correlations).argmax())
        return f", most at lag {strongest + 1} ({correlations[strongest]:+.2f})"


def _root_mean_square(correlations: Array) -> Array:
    return np.sqrt((correlations**2).mean(axis=-1))


def _cross_correlation(scores: Scores) -> Array:
    """The correlation of each component with the sum of those before it."""
    earlier = scores.centred.cumsum(axis=-2) - scores.centred
    return inner(scores.centred, earlier) / scores.length / np.sqrt(inner(earlier, earlier) + TINY)
