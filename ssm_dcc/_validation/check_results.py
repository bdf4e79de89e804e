"""A check is a named group of statistics. Its p-value is formed as the overall one is."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from ssm_dcc._types import Array
from ssm_dcc._validation import p_value
from ssm_dcc._validation.precision import MEDIAN_VARIANCE, min_p_error, spread_between_draws


@dataclass(frozen=True)
class Statistic:
    name: str
    check: str
    two_sided: bool
    """Otherwise only a high value speaks against the model."""
    component: int = 0
    needs_fixed_design: bool = False
    """Whether it is biased when lengths, gaps or times depend on what was observed."""
    weight: float = 1.0
    """Its p-value is divided by this, so that a special statistic costs the others little power."""
    fitted_weight: float = 1.0
    """A further factor, if fitting pulls it to its usual value and no calibration undoes that."""
    subject: str = ""


T_STATISTIC = Statistic("T", "criterion", two_sided=True, needs_fixed_design=True)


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


@dataclass(frozen=True)
class Ranking:
    """The marginal p-values of a pool, and what follows from them."""

    statistics: Sequence[Statistic]
    p_values: Array
    """(data set, statistic), the observed data first. A replicate's come from its own run."""
    kind: str
    """Either "exact", "conservative" or "calibrated"."""
    has_informative_design: bool = False

    @classmethod
    def of_simulations(
        cls, values: Array, statistics: Sequence[Statistic], kind: str, has_informative_design: bool
    ) -> "Ranking":
        """From `values` (draw, data set, statistic), with the observed data first in each draw."""
        fill = p_value.pool_for_one_model if kind == "exact" else p_value.pool_for_draws
        p_values = p_value.marginal_p_values(fill(values), _two_sided(statistics))
        return cls(statistics, p_values, kind, has_informative_design)

    @cached_property
    def weights(self) -> Array:
        return weights_of(self.statistics, self.kind)

    @cached_property
    def _marginals(self) -> Array:
        is_calibrated = self.kind == "calibrated"
        return p_value.among_replicates(self.p_values) if is_calibrated else self.p_values

    @cached_property
    def _unbiased(self) -> list[int]:
        return [
            k
            for k, statistic in enumerate(self.statistics)
            if not (self.has_informative_design and statistic.needs_fixed_design)
        ]

    def _p_value_of(self, columns: list[int]) -> float:
        return p_value.min_p_value(self._marginals[:, columns], self.weights[columns])

    @cached_property
    def overall(self) -> float:
        """The p-value of all the statistics that are not biased, or 1 if there are none."""
        return self._p_value_of(self._unbiased) if self._unbiased else 1.0

    def overall_error(self, values: Array) -> float:
        """One model's p-value takes the first draw's statistics, a fitted one's their median."""
        error = min_p_error(self.overall, self.p_values, self.weights, self.kind)
        if self.kind == "calibrated":
            return error
        two_sided = _two_sided(self.statistics)
        spread = spread_between_draws(values, two_sided, self.p_values, self.weights)
        share = 1.0 if self.kind == "exact" else MEDIAN_VARIANCE / len(values)
        return float(np.sqrt(error**2 + share * spread**2))

    def checks(self, values: Array) -> dict[str, Check]:
        """A biased statistic counts only in a check that has no other."""
        n_rows = len(self.p_values)
        ranks = self.p_values[0]
        if self.kind == "calibrated":
            ranks = stats.rankdata(self.p_values, "max", axis=0)[0] / n_rows
        # Statistics that are past all simulations tie, two-sided or not, and the first is then
        # named: it is the easier one to act on.
        ranks = np.maximum(ranks, 2 / (n_rows - 0.5))
        checks = {}
        for name in dict.fromkeys(statistic.check for statistic in self.statistics):
            own = [k for k, statistic in enumerate(self.statistics) if statistic.check == name]
            own = [k for k in own if k in self._unbiased] or own
            checks[name] = self._check(own, min(own, key=ranks.__getitem__), values)
        return checks

    def _check(self, columns: list[int], worst: int, values: Array) -> Check:
        statistic = self.statistics[worst]
        combined = self._p_value_of(columns)
        levels = [0.025, 0.975] if statistic.two_sided else [0.0, 0.95]
        low, high = np.quantile(values[:, 1:, worst], levels, method="nearest").tolist()
        error = min_p_error(combined, self.p_values[:, columns], self.weights[columns], self.kind)
        return Check(
            p_value=combined,
            standard_error=error,
            statistic=statistic.name,
            component=statistic.component,
            observed=float(np.median(values[:, 0, worst])),
            usual=(low, high),
            subject=statistic.subject,
        )


def _two_sided(statistics: Sequence[Statistic]) -> Array:
    return np.array([statistic.two_sided for statistic in statistics])


def weights_of(statistics: Sequence[Statistic], kind: str) -> Array:
    is_pulled = kind == "conservative"
    return np.array([own.weight * (own.fitted_weight if is_pulled else 1.0) for own in statistics])
