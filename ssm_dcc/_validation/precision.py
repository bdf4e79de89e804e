"""How much a p-value would change with another seed."""

import numpy as np

from ssm_dcc._types import Array
from ssm_dcc._validation.p_value import Ranking

MEDIAN_VARIANCE = np.pi / 2
"""The variance of the median of a normal sample, relative to that of its mean."""


def monte_carlo_error(p_value: float, n: int) -> float:
    return float(np.sqrt(p_value * (1 - p_value) / n))


def p_value_error(ranking: Ranking, values: Array) -> float:
    """The error of the overall p-value, from the `values` (draw, data set, statistic).

    One model's p-value takes the first draw's observed statistics, and a fitted one's their median.
    """
    if ranking.kind == "calibrated":
        return monte_carlo_error(ranking.p_value, len(ranking.marginals))
    error = min_p_error(ranking, ranking.p_value)
    spread = _spread_between_draws(ranking, values)
    share = 1.0 if ranking.kind == "exact" else MEDIAN_VARIANCE / len(values)
    return float(np.sqrt(error**2 + share * spread**2))


def min_p_error(ranking: Ranking, p_value: float, among: list[int] | slice = slice(None)) -> float:
    """The error of a min-p test, which turns on the few data sets beyond one statistic.

    If that statistic has the p-value q, then p is about 1 - (1 - q)^k for some k.
    """
    n = len(ranking.marginals)
    observed = ranking.marginals[0, among]
    q = observed[(observed / ranking.weights[among]).argmin()]
    binomial = monte_carlo_error(p_value, n)
    if ranking.kind == "calibrated" or not 0 < q < p_value < 1:
        return binomial
    q = max(q, 1 / n)
    derivative = (1 - p_value) * np.log1p(-p_value) / ((1 - q) * np.log1p(-q))
    return max(binomial, float(derivative) * monte_carlo_error(q, n))


def _spread_between_draws(ranking: Ranking, values: Array) -> float:
    """The sd of the p-values that the observed statistics of each draw would get.

    They vary with the parameters, the filter's noise, the reference sets and the randomisation.
    """
    if len(values) < 2:
        return 0.0
    weights = ranking.weights
    smallest = (ranking.marginals[1:] / weights).min(axis=1)
    pooled = values[:, 1:].reshape(-1, len(weights))
    at_least = np.array([(pooled >= observed).mean(axis=0) for observed in values[:, 0]])
    not_above = np.array([(pooled <= observed).mean(axis=0) for observed in values[:, 0]])
    marginals = np.where(ranking.rules.two_sided, 2 * np.minimum(at_least, not_above), at_least)
    by_draw = [np.mean(smallest <= q) for q in (marginals / weights).min(axis=1)]
    return float(np.std(by_draw, ddof=1))
