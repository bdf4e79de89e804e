"""The p-value: the observed data's rank in a pool of data sets that are all treated alike.

A pool is an array (data set, statistic), with the observed data in its first row.

1. `marginal_p_values` ranks each statistic of each data set within the pool.
2. Each data set gets its smallest marginal p-value, each divided by its statistic's weight.
3. `min_p_value` is the share of the data sets whose smallest is as small as the first row's.

That is the min-p test of Westfall and Young (1993). Steps 1 and 2 never ask which row is the
observed one: to permute the rows permutes their results. So at most 5% of the rows would
get a p-value of 0.05 or less, whatever the number of statistics, their ties and their dependence.
If the rows are exchangeable under the model, the test therefore has a size of at most 5%.

`Ranking` takes these steps. The kinds of p-value differ only in what fills its pool:

| Kind | The first row | The other rows | Exchangeable |
|---|---|---|---|
| exact | The data | Data sets from the model | Yes: see below |
| conservative | The data's median over the draws | Data sets from each draw | No: see below |
| calibrated | The data, refitted | Data sets from the fit, refitted | If the fit is the truth |

One model's pool comes in blocks, each with its own reference sets and filter noise. The blocks are
exchangeable, and so are the rows within one, so every row has the same law of its rank. That is all
the argument needs. It holds for fixed sizes; `is_settled` bounds what stopping early can add.

A fit pulls the observed statistics towards their typical values, and a median averages their Monte
Carlo noise away. So with fitted parameters the first row is less extreme than the others, and the
size should be below 5%. Robins, van der Vaart and Ventura (2000) prove that for one statistic in
large samples. For our many statistics it is no theorem, and scripts/studies/false_alarms.py
measures it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

from ssm_dcc._types import Array

TAIL_SHARE = 0.1
"""The share of the pool from which the decay of a tail is read."""
LEAST_LOG_FACTOR = -600
"""Keeps a marginal p-value above zero: exp(-745) underflows."""
IMPOSSIBLE_SHARE = 0.01
"""At most this share of a true model's data sets are found to hold an impossible value."""
UNIFORM_QUARTILE = 1.15
"""The upper quartile of the normal score of a uniform p-value."""
LEAST_QUARTILE = 0.8
"""A statistic whose p is mostly 1 must not drown the others."""
PRIOR_REPLICATES = 20
"""With this many replicates, a quartile's error is about the difference between statistics."""


@dataclass(frozen=True)
class Rules:
    """How each statistic of a pool is ranked. All the arrays are (statistic,)."""

    two_sided: Array
    """Where it is false, only a high value speaks against the model."""
    weights: Array
    fitted_weights: Array
    """The weights for a conservative p-value: a fit absorbs some statistics."""
    is_biased: Array
    """Whether the design biases it, so that its rows are not exchangeable and it is left out."""


@dataclass(frozen=True)
class Ranking:
    kind: str
    marginals: Array
    """(data set, statistic): step 1, with the observed data first."""
    weights: Array
    """(statistic,): the weights of step 2."""
    rules: Rules

    @classmethod
    def of_one_model(cls, values: Array, rules: Rules) -> "Ranking":
        marginals = marginal_p_values(pool_for_one_model(values), rules.two_sided)
        return cls("exact", marginals, rules.weights, rules)

    @classmethod
    def of_draws(cls, values: Array, rules: Rules) -> "Ranking":
        marginals = marginal_p_values(pool_for_draws(values), rules.two_sided)
        return cls("conservative", marginals, rules.fitted_weights, rules)

    @classmethod
    def of_replicates(cls, p_values: Array, rules: Rules) -> "Ranking":
        return cls("calibrated", among_replicates(p_values), rules.weights, rules)

    def p_value_of(self, statistics: Sequence[int]) -> float:
        return min_p_value(self.marginals[:, statistics], self.weights[list(statistics)])

    @cached_property
    def p_value(self) -> float:
        """The p-value of all the statistics that are not biased, or 1 if there are none."""
        unbiased = np.flatnonzero(~self.rules.is_biased).tolist()
        return self.p_value_of(unbiased) if unbiased else 1.0


def pool_for_one_model(values: Array) -> Array:
    """The pool from `values` (draw, data set, statistic), each draw's observed data first.

    The data sets of one draw share their reference sets and their filter's noise. So the observed
    data take the place of a simulated set in the first draw, which leaves all draws alike.
    """
    pool = values[:, 1:].reshape(-1, values.shape[2]).copy()
    pool[0] = values[0, 0]
    return pool


def pool_for_draws(values: Array) -> Array:
    """The pool from the same `values`, where each draw has its own parameters.

    The draws share one scale: T is standardised within each draw, and residuals are uniform under
    each. A probe's observed value is the same under all, so its rank in the pool is its posterior
    predictive p-value.
    """
    observed = np.quantile(values[:, 0], 0.5, axis=0, method="nearest")
    return np.vstack([observed, values[:, 1:].reshape(-1, values.shape[2])])


def marginal_p_values(pool: Array, two_sided: Array) -> Array:
    """Step 1, as (data set, statistic). A tie counts as at least as extreme."""
    upper = _upper_tail(pool)
    return np.where(two_sided, np.minimum(2 * np.minimum(upper, _upper_tail(-pool)), 1.0), upper)


def _upper_tail(pool: Array) -> Array:
    """The share of the pool that is at least as large, and less than that for the largest value.

    Each statistic has a largest value, so with many statistics a gross misfit would tie with many
    data sets that are barely last. We order those by their lead over the runner-up, as if the tail
    fell exponentially: over the span of the last k values, it falls by a factor of about k.
    """
    shares = stats.rankdata(-pool, "max", axis=0) / len(pool)
    if len(pool) < 3:
        return shares
    descending = np.sort(pool, axis=0)[::-1]
    k = int((len(pool) - 2) * TAIL_SHARE)
    with np.errstate(all="ignore"):
        leads = (pool - descending[1]) / (descending[1] - descending[1 + k])
    leads = np.where(pool > descending[1], np.nan_to_num(leads, nan=np.inf, posinf=np.inf), 0.0)
    return shares * np.exp(np.maximum(-leads * np.log(2 + k), LEAST_LOG_FACTOR))


def among_replicates(p_values: Array) -> Array:
    """Step 1 for a pool of refitted replicates, from each one's own marginal p-values.

    Replicates are too few to rank each statistic. A fit narrows the spread of a p-value's normal
    score, so each score is instead rescaled by its upper quartile in the pool. That quartile is
    shrunk towards the one of a uniform p-value when the pool is small.
    """
    quartiles = -special.ndtri(np.quantile(p_values, 0.25, axis=0) / 2)
    trust = len(p_values) / (len(p_values) + PRIOR_REPLICATES)
    quartiles = trust * np.maximum(quartiles, LEAST_QUARTILE) + (1 - trust) * UNIFORM_QUARTILE
    return 2 * special.ndtr(special.ndtri(p_values / 2) * UNIFORM_QUARTILE / quartiles)


def min_p_value(p_values: Array, weights: Array) -> float:
    """Steps 2 and 3."""
    smallest = (p_values / weights).min(axis=1)
    return float(np.mean(smallest <= smallest[0]))


def with_impossible_values(p_value: float, zero_density_share: float, p_impossible: float) -> float:
    """One p-value for the pool's ranking and for the test of impossible values.

    A data set with an impossible value ranks before all others, so the p-value of any other must
    count those too. They are among the `zero_density_share` of the model's own data sets whose
    estimated likelihood is zero. `p_impossible` is the observed data's result in that test.
    """
    ranked = min(p_value + min(zero_density_share, IMPOSSIBLE_SHARE), 1.0)
    return min(ranked, p_impossible) if p_impossible <= IMPOSSIBLE_SHARE else ranked
