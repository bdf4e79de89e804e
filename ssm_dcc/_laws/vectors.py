"""Laws whose parameters or values are vectors: point masses, categories and Gaussian vectors."""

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
    describe_problem,
    only_component,
)
from ssm_dcc._laws.continuous import standard_normal
from ssm_dcc._laws.noise import Noise
from ssm_dcc._types import Value

SUM_TOLERANCE = 5e-4
"""Probabilities that were printed to four or more decimals pass, and are rescaled to sum to 1."""


def check_width(y: Columns, width: int, owner: str) -> None:
    if len(y) != width:
        raise ModelError(f"The data have {len(y)} columns, but {owner} describes {width}.")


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
        return describe_problem("Dirac's `loc`", self.loc, self.loc == self.loc, "a number")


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
        value = only_component(y, "Categorical")
        probability: Value = 0.0
        for k in range(self.size):
            probability = np.where(value == k, self.p[..., k], probability)
        return np.where(np.isnan(value), 0.0, np.where(self.valid, np.log(probability), np.nan))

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
        yield from describe_problem(f"An entry of {self.owner}", self.p, self.p >= 0, "0 or above")
        yield from describe_problem(f"The sum of {self.owner}", self.total, self.valid, "1")


class MvNormal(Law):
    """loc + scale * (L z). The covariance may differ from particle to particle."""

    dependent = True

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
            for i in range(j + 1, self.width):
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
            yield from describe_problem("MvNormal's `loc`", loc, loc == loc, "a number")
            yield from describe_problem("MvNormal's `scale`", scale, scale > 0, "above 0")
        yield from describe_problem("MvNormal's `cov`", self.cov, np.isfinite(self.cov), "finite")
