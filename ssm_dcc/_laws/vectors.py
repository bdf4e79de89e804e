"""Laws with vectors as parameters or values: point masses, categories, normals, multinomials."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from ssm_dcc._errors import ModelError
from ssm_dcc._laws.base import (
    Columns,
    Interval,
    Law,
    as_array,
    broken_rule,
    check_width,
    per_particle,
)
from ssm_dcc._laws.continuous import standard_normal
from ssm_dcc._laws.discrete import Binomial
from ssm_dcc._laws.noise import Noise
from ssm_dcc._types import Value, is_always_zero

SUM_TOLERANCE = 5e-4
"""Probabilities that were printed to four or more decimals pass, and are rescaled to sum to 1."""


class Dirac(Law):
    discrete = True

    def __init__(self, loc: Any) -> None:
        self.loc = as_array(loc)

    def sample(self, noise: Noise) -> Value:
        loc = self.loc
        if loc.ndim == 1 and len(loc) not in (1, noise.n):  # One vector for all the particles.
            loc = loc[None]
        return np.broadcast_to(loc, (noise.n, *loc.shape[1:])).copy()

    def _compare(self, y: Columns, j: int) -> tuple[Value, Value]:
        check_width(y, self.loc.shape[1] if self.loc.ndim == 2 else 1, "Dirac")
        loc = (self.loc[:, j] if self.loc.ndim == 2 else self.loc).astype(float)
        # Compiled code and NumPy may differ in the last bits of `loc`.
        return loc, np.isfinite(y[j]) & (np.abs(y[j] - loc) <= 1e-13 * np.abs(y[j]))

    def log_density(self, y: Columns) -> Value:
        total: Value = 0.0
        for j in range(len(y)):
            loc, equal = self._compare(y, j)
            mismatch = np.where(np.isnan(loc), np.nan, -np.inf)
            total = total + np.where(equal | np.isnan(y[j]), 0.0, mismatch)
        return total

    def cdf(self, y: Columns, j: int) -> Interval:
        loc, equal = self._compare(y, j)
        return 1.0 * ((loc < y[j]) & ~equal), 1.0 * ((loc < y[j]) | equal)

    def problems(self) -> Iterator[str]:
        return broken_rule("Dirac's `loc`", self.loc, "a number")


class Categorical(Law):
    discrete = True

    def __init__(self, p: Any, owner: str = "Categorical's `p`") -> None:
        self.p = as_array(p).astype(float)
        self.owner = owner
        self.size = self.p.shape[-1]
        self.total = np.sum(self.p, axis=-1)
        self.valid = (np.abs(self.total - 1) <= SUM_TOLERANCE) & np.all(self.p >= 0, axis=-1)

    def sample(self, noise: Noise) -> Value:
        position = noise.uniform() * self.total
        category: Value = 0.0 * position
        below: Value = 0.0
        for k in range(self.size - 1):
            below = below + self.p[..., k]
            category = category + (below < position)
        return noise.counts(np.where(self.valid, category, np.nan))

    def log_density(self, y: Columns) -> Value:
        check_width(y, 1, "Categorical")
        probability: Value = 0.0
        for k in range(self.size):
            probability = np.where(y[0] == k, self.p[..., k], probability)
        return np.where(np.isnan(y[0]), 0.0, np.where(self.valid, np.log(probability), np.nan))

    def cdf(self, y: Columns, j: int) -> Interval:
        lower, upper = (
            sum(self.p[..., k] * compare(k, y[0]) for k in range(self.size))
            for compare in (np.less, np.less_equal)
        )
        return lower, upper

    def is_count(self, j: int) -> bool:
        return True

    def kind(self, j: int) -> str:
        return "category"

    def problems(self) -> Iterator[str]:
        yield from broken_rule(f"An entry of {self.owner}", self.p, "0 or above")
        yield from broken_rule(f"The sum of {self.owner}", self.total, "1", self.valid)


class MvNormal(Law):
    """loc + scale * (L z). The covariance may differ from particle to particle."""

    def __init__(self, dist: Any) -> None:
        self.cov = as_array(dist.cov)
        self.cholesky = as_array(dist.L)
        self.width = self.cov.shape[-1]
        self.loc, self.scale = self._columns(dist.loc), self._columns(getattr(dist, "scale", 1.0))

    def _columns(self, value: Any) -> list[Value]:
        value = as_array(value).astype(float)
        if value.ndim == 0 or value.shape[-1] == 1:
            return [value if value.ndim == 0 else value[..., 0]] * self.width
        if value.shape[-1] != self.width:
            raise ModelError(
                f"MvNormal has dimension {self.width}, but a parameter of shape {value.shape}. "
                f"Give `loc` and `scale` the shape (particles, {self.width})."
            )
        return [value[..., j] for j in range(self.width)]

    def sample(self, noise: Noise) -> Value:
        z = [noise.normal() for _ in range(self.width)]
        columns = []
        for j, (loc, scale) in enumerate(zip(self.loc, self.scale, strict=True)):
            mixed = sum(self.cholesky[..., j, k] * z[k] for k in range(j + 1))
            columns.append(loc + np.where(scale >= 0, scale, np.nan) * mixed)
        return np.stack(columns, axis=1)

    def _innovations(self, y: Columns) -> Iterator[tuple[Value, Value]]:
        """Each component's standardised error and log scale, given the earlier ones present."""
        check_width(y, self.width, "MvNormal")
        cov = [[self.cov[..., i, k] for k in range(i + 1)] for i in range(self.width)]
        errors = [(v - loc) / s for v, loc, s in zip(y, self.loc, self.scale, strict=True)]
        for j in range(self.width):
            yield errors[j] / np.sqrt(cov[j][j]), np.log(self.scale[j]) + 0.5 * np.log(cov[j][j])
            missing = np.isnan(y[j])
            known = np.where(missing | np.isinf(errors[j]), 0.0, errors[j])
            for i in (i for i in range(j + 1, self.width) if not is_always_zero(cov[i][j])):
                gain = np.where(missing, 0.0, cov[i][j] / cov[j][j])
                errors[i] = errors[i] - gain * known
                for k in range(j + 1, i + 1):
                    cov[i][k] = cov[i][k] - gain * cov[k][j]

    def log_density(self, y: Columns) -> Value:
        terms = zip(self._innovations(y), y, strict=True)
        return sum(np.where(np.isnan(v), 0.0, standard_normal(*term)) for term, v in terms)

    def cdf(self, y: Columns, j: int) -> Interval:
        share = special.ndtr(list(self._innovations(y))[j][0])
        return share, share

    def problems(self) -> Iterator[str]:
        for loc, scale in zip(self.loc, self.scale, strict=True):
            yield from broken_rule("MvNormal's `loc`", loc, "a number")
            yield from broken_rule("MvNormal's `scale`", scale, "above 0")
        yield from broken_rule("MvNormal's `cov`", self.cov, "finite")


def by_route(rates: Any) -> list[Any]:
    if isinstance(rates, list | tuple):
        return list(rates)
    rates = as_array(rates)
    return [rates[..., j] for j in range(rates.shape[-1])] if rates.ndim else [rates]


class EulerMultinomial(Law):
    """A multinomial law, taken as one binomial law for each route given the routes before it."""

    discrete = True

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
        owner = "EulerMultinomial's"
        yield from broken_rule(f"{owner} `n`", self.n, "a whole number, 0 or above")
        yield from broken_rule(f"{owner} `dt`", self.dt, "0 or above")
        for rate in self.rates:
            yield from broken_rule(f"{owner} rate", rate, "0 or above")
