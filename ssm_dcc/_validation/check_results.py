"""Each check's own p-value, formed as the overall one is, and its most telling statistic."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from ssm_dcc._results.result import CheckResult
from ssm_dcc._results.words import LEVEL
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.registry import Column
from ssm_dcc._validation.p_value import Ranking, marginal_p_values
from ssm_dcc._validation.precision import min_p_error


def _members(columns: Sequence[Column], ranking: Ranking) -> dict[str, list[int]]:
    """Each check's columns. A biased statistic counts only in a check that has no other."""
    members = {}
    for name in dict.fromkeys(column.check for column in columns):
        all_columns = [k for k, column in enumerate(columns) if column.check == name]
        members[name] = [k for k in all_columns if not ranking.rules.is_biased[k]] or all_columns
    return members


def check_results(
    columns: Sequence[Column], pool: Array, ranking: Ranking, replicates: Array | None
) -> dict[str, CheckResult]:
    """`pool` holds the statistics, and `replicates` a calibration's p-values."""
    n_sets = len(ranking.marginals)
    ranks = ranking.marginals[0]
    levels = np.full(len(columns), LEVEL)
    if replicates is not None:
        ranks = stats.rankdata(replicates, "max", axis=0)[0] / n_sets
        levels = np.quantile(replicates, LEVEL, axis=0)  # A refit narrows the range.
    # Statistics that are past all simulations tie, two-sided or not, and the first is then
    # named: it is the easier one to act on.
    ranks = np.maximum(ranks, 2 / (n_sets - 0.5))
    results = {}
    for name, members in _members(columns, ranking).items():
        worst = min(members, key=lambda k: ranks[k])
        statistic = columns[worst].statistic
        p_value = ranking.p_value_of(members)
        results[name] = CheckResult(
            p_value=p_value,
            standard_error=min_p_error(ranking, p_value, members),
            statistic=statistic.name,
            component=columns[worst].component,
            observed=float(pool[0, worst]),
            usual=_null_interval(
                pool[:, worst], statistic.is_two_sided, levels[worst], p_value <= LEVEL
            ),
            subject=statistic.subject,
        )
    return results


def _null_interval(
    values: Array, is_two_sided: bool, level: float, has_failed: bool
) -> tuple[float, float]:
    """The range of the values that would pass. So a value that fails lies outside it."""
    p_values = marginal_p_values(values[:, None], np.array([is_two_sided]))[:, 0]
    level = max(level, p_values[0]) if has_failed else level
    passing = values[(p_values > level) | (p_values == p_values.max())]
    return float(passing.min()), float(passing.max())


def p_values_by_component(columns: Sequence[Column], ranking: Ranking, n_components: int) -> Array:
    """(check, component), with NaN for a check that looks at all the components together."""
    members = _members(columns, ranking)
    table = np.full((len(members), n_components), np.nan)
    for row, of_check in zip(table, members.values(), strict=True):
        by_component = [k for k in of_check if columns[k].statistic.by_component]
        for j in range(n_components):
            if of_component := [k for k in by_component if columns[k].component == j]:
                row[j] = ranking.p_value_of(of_component)
    return table
