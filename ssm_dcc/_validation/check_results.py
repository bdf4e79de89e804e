"""Each check's own p-value, formed as the overall one is, and its most telling statistic."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from ssm_dcc._results.result import CheckResult
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.registry import Column
from ssm_dcc._validation.p_value import Ranking
from ssm_dcc._validation.precision import min_p_error


def check_results(
    columns: Sequence[Column], values: Array, ranking: Ranking, replicates: Array | None
) -> dict[str, CheckResult]:
    """`values` is (draw, data set, column), and `replicates` holds a calibration's p-values.

    A biased statistic counts only in a check that has no other.
    """
    n_sets = len(ranking.marginals)
    ranks = ranking.marginals[0]
    if replicates is not None:
        ranks = stats.rankdata(replicates, "max", axis=0)[0] / n_sets
    # Statistics that are past all simulations tie, two-sided or not, and the first is then
    # named: it is the easier one to act on.
    ranks = np.maximum(ranks, 2 / (n_sets - 0.5))
    results = {}
    for name in dict.fromkeys(column.check for column in columns):
        members = [k for k, column in enumerate(columns) if column.check == name]
        members = [k for k in members if not ranking.rules.is_biased[k]] or members
        worst = min(members, key=lambda k: ranks[k])
        results[name] = _result(ranking, members, columns[worst], values[..., worst])
    return results


def _result(ranking: Ranking, members: list[int], worst: Column, values: Array) -> CheckResult:
    p_value = ranking.p_value_of(members)
    marginals = ranking.marginals[:, members]
    levels = [0.025, 0.975] if worst.statistic.is_two_sided else [0.0, 0.95]
    low, high = np.quantile(values[:, 1:], levels, method="nearest").tolist()
    return CheckResult(
        p_value=p_value,
        standard_error=min_p_error(p_value, marginals, ranking.weights[members], ranking.kind),
        statistic=worst.statistic.name,
        component=worst.component,
        observed=float(np.median(values[:, 0])),
        usual=(low, high),
        subject=worst.statistic.subject,
    )
