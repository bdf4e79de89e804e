"""The mean, the skewness and the kurtosis of the residuals' normal scores."""

from ssm_dcc._results.result import CheckResult, ResultData
from ssm_dcc._validation.checks.interface import Batch, Check, Output, Statistic, Symptom, Values

BIAS = Statistic(
    "bias",
    "mean residual",
    high=Symptom("The observations lie above their forecasts", "a missing drift, or a wrong mean"),
    low=Symptom("The observations lie below their forecasts", "a missing drift, or a wrong mean"),
    is_linear=True,
)
SKEW = Statistic(
    "skew",
    "skewness",
    high=Symptom(
        "The large residuals are mostly upward", "outliers, or data that need a log scale"
    ),
    low=Symptom("The large residuals are mostly downward", "outliers, crashes or a ceiling"),
)
TAILS = Statistic(
    "tails",
    "kurtosis",
    high=Symptom(
        "The residuals have heavier tails than the model's",
        "outliers, or noise that needs a Student law",
    ),
    low=Symptom(
        "The residuals have lighter tails than the model's",
        "bounded noise, two regimes, or a cycle that the model lacks",
    ),
)
CAUSES_BY_KIND = {
    "category": "wrong probabilities for some categories, or a missing state",
    "angle": "a wrong mean direction or concentration, or a second mode",
}
"""The causes to name where advice on scales and tails would make no sense."""


class Shape(Check):
    name = "shape"
    needs = Output.RESIDUALS
    statistics = BIAS, SKEW, TAILS

    def compute(self, batch: Batch) -> Values:
        skewness, kurtosis = batch.scores.skewness_and_kurtosis
        return {BIAS: batch.scores.mean, SKEW: skewness, TAILS: kurtosis}

    @classmethod
    def symptom(cls, result: ResultData, found: CheckResult, statistic: Statistic) -> Symptom:
        finding, causes = super().symptom(result, found, statistic)
        kind = result._display.kinds[found.component].removeprefix("positive ")
        return Symptom(finding, CAUSES_BY_KIND.get(kind, causes))
