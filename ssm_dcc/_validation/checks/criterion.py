"""The paper's statistic T, which `_validation.criterion` computes."""

from ssm_dcc._results.result import CheckResult, ResultData
from ssm_dcc._validation.checks.interface import Batch, Check, Statistic, Symptom, Values

T = Statistic(
    "T",
    "T",
    high=Symptom(
        "The data are further from their usual likelihood than the model's own data get",
        "outliers, or noise of the wrong size",
    ),
    low=Symptom(
        "The data are more regular than the model's own data",
        "too much noise in the model, smoothed data, or a vague initial law",
    ),
    by_component=False,
    needs_fixed_design=True,
)


class CriterionCheck(Check):
    name = "criterion"
    statistics = (T,)

    def compute(self, batch: Batch) -> Values:
        return {T: batch.t}

    @classmethod
    def symptom(cls, result: ResultData, found: CheckResult, statistic: Statistic) -> Symptom:
        assert T.low is not None
        return T.high if result.pfa_u < 0.5 else T.low
