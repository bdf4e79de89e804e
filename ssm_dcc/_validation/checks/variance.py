"""Changes in the size of the residuals."""

import numpy as np

from ssm_dcc._results.result import CheckResult, ResultData
from ssm_dcc._results.words import name_time
from ssm_dcc._validation.checks.interface import Batch, Check, Output, Statistic, Symptom, Values
from ssm_dcc._validation.residuals import observed_scores

CLUSTERING = Statistic(
    "clustering",
    "autocorrelation of sizes",
    high=Symptom(
        "Large residuals come in clusters", "stochastic volatility, or a switch of regime"
    ),
)
SHIFT = Statistic(
    "shift",
    "drift of the variance",
    high=Symptom(
        "The size of the residuals changes",
        "a change of regime or of method, or noise that grows with the level",
    ),
    needs_fixed_design=True,
)


class Variance(Check):
    name = "variance"
    needs = Output.RESIDUALS
    statistics = CLUSTERING, SHIFT

    def compute(self, batch: Batch) -> Values:
        scores = batch.scores
        correlations = scores.autocorrelations_of(scores.centred_sizes)
        weights = np.arange(correlations.shape[-1], 0, -1)
        return {
            # The mean autocorrelation of |e|, with weights that fall linearly with the lag.
            CLUSTERING: correlations @ weights / weights.sum(),
            # The largest drift of the cumulative sum of squares (Inclán and Tiao 1994).
            SHIFT: np.abs(scores.variance_drift).max(axis=-1),
        }

    @classmethod
    def where(cls, result: ResultData, found: CheckResult) -> str:
        display = result._display
        scores = observed_scores(result, found.component)
        if found.statistic == SHIFT.name:
            drift = scores.variance_drift[0]
            t = int(np.abs(drift).argmax())
            when = name_time(t, display) if display.panel.n_series == 1 else f"t={t} of each series"
            return f": they {'shrink' if drift[t] > 0 else 'grow'} after about {when}"
        window = np.ones(max(display.panel.lengths.max() // 20, 2))
        row = int(np.convolve(np.abs(scores.values[0]), window, "same").argmax())
        return f", most around {name_time(min(row, len(scores.t) - 1), display)}"
