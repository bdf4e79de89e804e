"""The numbers that leave a compartment by each of several routes in one Euler step."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ssm_dcc._laws.base import (
    RULES,
    Columns,
    Interval,
    Law,
    as_array,
    describe_problem,
    per_particle,
)
from ssm_dcc._laws.discrete import Binomial
from ssm_dcc._laws.noise import Noise
from ssm_dcc._laws.vectors import check_width
from ssm_dcc._types import Value


def by_route(rates: Any) -> list[Any]:
    if isinstance(rates, list | tuple):
        return list(rates)
    rates = as_array(rates)
    return [rates[..., j] for j in range(rates.shape[-1])] if rates.ndim else [rates]


class EulerMultinomial(Law):
    """A multinomial law, taken as one binomial law for each route given the routes before it."""

    discrete = dependent = True

    def __init__(self, n: Any, rates: Any, dt: Any) -> None:
        self.n = per_particle(n, "EulerMultinomial's `n`")
        self.dt = per_particle(dt, "`dt`")
        self.rates = [per_particle(rate, "A rate of EulerMultinomial") for rate in by_route(rates)]
        total: Value = sum(self.rates)
        self.staying = np.exp(-total * self.dt)
        for value in (*self.rates, self.dt):
            self.staying = np.where(value >= 0, self.staying, np.nan)
        per_rate = np.where(total > 0, -np.expm1(-total * self.dt) / total, 0.0)
        self.probabilities = [rate * per_rate for rate in self.rates]

    def _route(self, j: int, left: Value, passed_over: Value = 0.0) -> Binomial:
        """`passed_over` is the probability of the earlier routes whose numbers are not known."""
        p_elsewhere = sum(self.probabilities[j + 1 :]) + self.staying + passed_over
        p_open = self.probabilities[j] + p_elsewhere
        return Binomial(n=left, p=np.where(p_open == 0, 0.0, self.probabilities[j] / p_open))

    def sample(self, noise: Noise) -> Value:
        left = self.n
        counts = []
        for j in range(len(self.rates)):
            counts.append(self._route(j, left).sample(noise))
            left = left - counts[-1]
        return np.stack(counts, axis=1)

    def _given_earlier(self, y: Columns) -> Iterator[Binomial]:
        check_width(y, len(self.rates), "EulerMultinomial")
        left = self.n
        passed_over = 0.0
        for j, value in enumerate(y):
            yield self._route(j, left, passed_over)
            left = np.where(np.isnan(value), left, np.maximum(left - np.floor(np.abs(value)), 0))
            passed_over = passed_over + np.where(np.isnan(value), self.probabilities[j], 0.0)

    def log_density(self, y: Columns) -> Value:
        pairs = zip(self._given_earlier(y), y, strict=True)
        return sum(route.log_density([value]) for route, value in pairs)

    def cdf(self, y: Columns, j: int) -> Interval | None:
        return list(self._given_earlier(y))[j].cdf([y[j]], 0)

    def is_count(self, j: int) -> bool:
        return True

    def problems(self) -> Iterator[str]:
        named = [("`n`", self.n, "a whole number, 0 or above"), ("`dt`", self.dt, "0 or above")]
        for name, value, rule in named + [("rate", rate, "0 or above") for rate in self.rates]:
            yield from describe_problem(
                f"EulerMultinomial's {name}", value, RULES[rule](value), rule
            )
