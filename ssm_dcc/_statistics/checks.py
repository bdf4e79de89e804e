"""From statistics to p-values, with every null distribution taken from the simulations.

1. Each statistic of each data set gets a p-value by its rank among all the data sets.
2. Each data set gets the smallest p-value / weight, among the statistics of one check, or all.
3. The p-value is the share of data sets whose smallest is as small as the observed data's.

That is the min-p test of Westfall and Young (1993). It allows for the number of statistics, and
for their dependence. Arrays of `values` are (draw, data set, statistic), the observed data first.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from ssm_dcc._statistics.precision import MEDIAN_VARIANCE, min_p_error, spread_between_draws
from ssm_dcc._types import Array

TAIL_SHARE = 0.1
"""The share of the simulations from which the decay of a tail is read."""
LEAST_LOG_FACTOR = -600
"""Keeps a tie-break above zero: exp(-745) underflows."""
UNIFORM_QUARTILE = 1.15
"""The upper quartile of the normal score of a uniform p-value."""
LEAST_QUARTILE = 0.8
"""A statistic whose p is mostly 1 must not drown the others."""
PRIOR_REPLICATES = 20
"""From this many, a quartile's error is about as large as the differences between statistics."""


@dataclass(frozen=True)
class Statistic:
    name: str
    check: str
    two_sided: bool
    """Otherwise only a high value speaks against the model."""
    component: int = 0
    needs_fixed_lengths: bool = False
    """Whether it is biased when a record ends because of what was observed."""
    moves_with_draw: bool = False
    """Whether its null distribution depends much on the parameters."""
    weight: float = 1.0
    """Its p-value is divided by this, so that a special statistic costs the others little power."""
    fitted_weight: float = 1.0
    """A further factor, if fitting pulls it to its usual value and no calibration undoes that."""
    subject: str = ""


T_STATISTIC = Statistic(
    "T", "criterion", two_sided=True, needs_fixed_lengths=True, moves_with_draw=True
)


@dataclass(frozen=True)
class Check:
    """One of a result's checks, and the statistic that speaks most against the model in it."""

    p_value: float
    standard_error: float
    """The Monte Carlo error that comes from the simulated null distribution."""
    statistic: str
    component: int
    observed: float
    """The statistic on the observed data."""
    usual: tuple[float, float]
    """The range that holds it for 95% of the simulated data sets."""
    subject: str = ""
    """The covariate or the state that it is about."""


def _two_sided(statistics: Sequence[Statistic]) -> Array:
    return np.array([statistic.two_sided for statistic in statistics])


def _from_tails(at_least: Array, at_most: Array, two_sided: Array) -> Array:
    return np.where(two_sided, np.minimum(2 * np.minimum(at_least, at_most), 1.0), at_least)


def _share_at_most(values: Array, axis: int = 0) -> Array:
    return stats.rankdata(values, "max", axis=axis) / values.shape[axis]


def _rank_p_values(values: Array, two_sided: Array, axis: int = 0) -> Array:
    return _from_tails(_share_at_most(-values, axis), _share_at_most(values, axis), two_sided)


def p_values_for_one_model(values: Array, statistics: Sequence[Statistic]) -> Array:
    """Step 1, as (data set, statistic).

    The observed data replace one test set of the first draw. All draws are then alike, and all
    data sets within each, so their rank is exactly uniform.
    """
    two_sided = _two_sided(statistics)
    pooled = values[:, 1:].reshape(-1, len(statistics)).copy()
    pooled[0] = values[0, 0]
    p_values = _rank_p_values(pooled, two_sided)
    without_extremes = np.sort(pooled, axis=0)[1:-1]
    if len(without_extremes):
        p_values *= tail_tiebreak(without_extremes, pooled, two_sided)
    return p_values


def p_values_for_draws(values: Array, statistics: Sequence[Statistic], pfa: float) -> Array:
    """Step 1, for fitted parameters.

    The residuals' null distributions hardly move with the draw, so they are pooled, and the
    observed data's median over the draws is ranked among them. Any other statistic is ranked within
    each draw, and its tail shares are averaged, as `pfa_u` is.
    """
    two_sided, pooled = _two_sided(statistics), values[:, 1:].reshape(-1, len(statistics))
    simulated, n = _rank_p_values(pooled, two_sided), len(pooled)
    typical = np.quantile(values[:, 0], 0.5, axis=0, method="nearest")
    n_at_least, n_at_most = (pooled >= typical).sum(axis=0), (pooled <= typical).sum(axis=0)
    for k, statistic in enumerate(statistics):
        if statistic.moves_with_draw:
            own, seen = values[:, 1:, k], values[:, :1, k]
            simulated[:, k] = _rank_p_values(own, two_sided[k], axis=1).ravel()
            n_at_least[k], n_at_most[k] = (own >= seen).sum(), (own <= seen).sum()
    observed = _from_tails((n_at_least + 1) / (n + 1), (n_at_most + 1) / (n + 1), two_sided)
    observed[statistics.index(T_STATISTIC)] = 2 * max(pfa, 1 / (n + 1))
    observed *= tail_tiebreak(np.sort(pooled, axis=0), typical, two_sided)
    return np.vstack([observed, simulated])


def tail_tiebreak(ordered: Array, values: Array, two_sided: Array) -> Array:
    """A factor below one for a value past all its simulations, falling as an exponential tail.

    It only orders data sets: a gross misfit must not tie with a simulation that is barely last.
    Over the span of the last k simulations, the tail's probability falls by a factor of about k.
    """
    k = int(len(ordered) * TAIL_SHARE)
    with np.errstate(all="ignore"):
        spans_above = (values - ordered[-1]) / (ordered[-1] - ordered[-1 - k])
        spans_below = (ordered[0] - values) / (ordered[k] - ordered[0])
    spans = np.fmax(np.fmax(spans_above, np.where(two_sided, spans_below, 0.0)), 0.0)
    return np.exp(np.maximum(-spans * np.log(2 + len(ordered) * TAIL_SHARE), LEAST_LOG_FACTOR))


def min_p_value(p_values: Array, weights: Array) -> float:
    """Steps 2 and 3."""
    smallest = (p_values / weights).min(axis=1)
    return float(np.mean(smallest <= smallest[0]))


def calibrated_min_p_value(p_values: Array, weights: Array) -> float:
    """Steps 2 and 3 among refitted replicates, whose p-values are not uniform.

    A fit narrows the spread of a statistic's normal score (Robins, van der Vaart and Ventura 2000).
    So each score is divided by its upper quartile among the replicates, which is shrunk towards
    that of a uniform p-value when they are few. The data sets are ranked by their largest score.
    """
    scores = -special.ndtri(np.minimum(p_values * weights.max() / weights, 1) / 2)
    quartiles = -special.ndtri(np.quantile(p_values, 0.25, axis=0) / 2)
    trust = len(p_values) / (len(p_values) + PRIOR_REPLICATES)
    usual = trust * np.maximum(quartiles, LEAST_QUARTILE) + (1 - trust) * UNIFORM_QUARTILE
    largest = (scores / usual).max(axis=1)
    return float(np.mean(largest >= largest[0]))


def weights_of(statistics: Sequence[Statistic], kind: str) -> Array:
    is_pulled = kind == "conservative"
    return np.array([own.weight * (own.fitted_weight if is_pulled else 1.0) for own in statistics])


def overall_error(
    p_value: float, values: Array, p_values: Array, statistics: Sequence[Statistic], kind: str
) -> float:
    """One model's p-value takes the first draw's statistics, and a fitted one's their median."""
    weights = weights_of(statistics, kind)
    error = min_p_error(p_value, p_values, weights, kind)
    if kind == "calibrated":
        return error
    spread = spread_between_draws(values, _two_sided(statistics), p_values, weights)
    share = 1.0 if kind == "exact" else MEDIAN_VARIANCE / len(values)
    return float(np.sqrt(error**2 + share * spread**2))


def summarise(
    values: Array, p_values: Array, statistics: Sequence[Statistic], kind: str,
    ends_informatively: bool = False,
) -> tuple[float, dict[str, Check]]:  # fmt: skip
    """The overall p-value, and each check. A biased statistic counts only in a check of its own."""
    valid = [
        k for k, s in enumerate(statistics) if not (ends_informatively and s.needs_fixed_lengths)
    ]
    calibrated = kind == "calibrated"
    combine = calibrated_min_p_value if calibrated else min_p_value
    # Statistics that are past all simulations tie, two-sided or not, and the first is then named:
    # it is the easier one to act on.
    ranks = _share_at_most(p_values)[0] if calibrated else p_values[0]
    ranks = np.maximum(ranks, 2 / (len(p_values) - 0.5))
    weights, checks = weights_of(statistics, kind), {}
    for name in dict.fromkeys(statistic.check for statistic in statistics):
        own = [k for k, statistic in enumerate(statistics) if statistic.check == name]
        own = [k for k in own if k in valid] or own
        worst = min(own, key=ranks.__getitem__)
        levels = [0.025, 0.975] if statistics[worst].two_sided else [0.0, 0.95]
        low, high = np.quantile(values[:, 1:, worst], levels, method="nearest").tolist()
        p_value = combine(p_values[:, own], weights[own])
        checks[name] = Check(
            p_value=p_value,
            standard_error=min_p_error(p_value, p_values[:, own], weights[own], kind),
            statistic=statistics[worst].name,
            component=statistics[worst].component,
            observed=float(np.median(values[:, 0, worst])),
            usual=(low, high),
            subject=statistics[worst].subject,
        )
    return combine(p_values[:, valid], weights[valid]), checks
