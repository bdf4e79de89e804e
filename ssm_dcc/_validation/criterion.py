"""The Data Consistency Criterion: Algorithm 1 of Lindholm et al. (2019), for one draw of theta.

1. From M' reference sets, simulated from the model: the mean m_t and the variance v_t of z_t.
2. For the observed data: T, the mean over t of (z_t - m_t)² / v_t.
3. The same T for each of M test sets, simulated from the model.
4. `pfa_u`, the share of the test sets whose T exceeds the observed T.

`one_draw` supplies the data sets, and the result averages `pfa_u` over the draws.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ssm_dcc._types import Array

Z_ROUNDING = 1e-6
"""Values of z that differ by less are equal: the particle weights are in single precision."""
T_ROUNDING = 1e-8


class NoReferenceError(ValueError):
    """Hardly any simulated observation has a finite z, so there is nothing to compare with."""


class Criterion:
    """Its methods take z_t = ln p(y_t | y_1..y_t-1, theta), as (data set, row)."""

    def __init__(self, reference: Iterable[Array], counted: Array) -> None:
        """Step 1, from batches of the reference sets. `counted` marks the rows that enter T."""
        self.counted = counted
        self.moments = reduce(Moments.joined, map(Moments.of, reference))
        if np.isnan(self.moments.mean[counted]).mean() > 0.5:
            raise NoReferenceError

    def observed_terms(self, z: Array) -> Array:
        """The terms of T, with NaN where one is left out. An impossible value always counts."""
        is_kept = self.counted | (z == -np.inf)
        return np.where(is_kept, squared_distances(z, self.moments), np.nan)

    def t_observed(self, z: Array) -> Array:
        """Step 2."""
        return _average(self.observed_terms(z))

    def t_simulated(self, z: Array) -> Array:
        """Step 3."""
        return _average(squared_distances(z, self.moments), self.counted)


def squared_distances(z: Array, moments: "Moments") -> Array:
    """(z_t - m_t)² / v_t. It is infinite for z = -inf, and NaN where it is to be left out."""
    mean = moments.mean
    deviation = moments.deviation
    rounding = Z_ROUNDING + 1e-12 * np.abs(mean)
    with np.errstate(all="ignore"):
        terms = z - mean
        terms *= 1 / deviation
        terms *= terms
    constant = deviation <= rounding
    equal = np.abs(z[..., constant] - mean[constant]) <= 4 * rounding[constant]
    terms[..., constant] = np.where(equal, 0.0, np.inf)
    if not np.isfinite(z).all():
        # An infinite density comes from a value rounded onto the edge of its range.
        terms[z == np.inf] = np.nan
        terms[z == -np.inf] = np.inf
    return terms


def _average(terms: Array, counted: Array | None = None) -> Array:
    terms = terms if counted is None or counted.all() else terms[..., counted]
    with np.errstate(over="ignore"):
        means = terms.mean(axis=-1)
        if not np.isnan(means).any():
            return means
        return np.nansum(terms, axis=-1) / np.maximum((~np.isnan(terms)).sum(axis=-1), 1)


def share_above(simulated: Array, observed: float) -> float:
    """Step 4. A tie counts half."""
    tied = np.isclose(simulated, observed, rtol=T_ROUNDING, atol=0.0)
    return float(np.mean(np.where(tied, 0.5, simulated > observed)))


@dataclass(frozen=True)
class Moments:
    """The mean and the standard deviation of each column's finite values (Chan et al. 1983)."""

    count: Array
    """(column,): the number of finite values."""
    centre: Array
    """(column,): the mean of the finite values."""
    length: Array
    """(column,): the root of the sum of squared deviations. The sum itself may overflow."""

    @classmethod
    def of(cls, values: Array) -> "Moments":
        with np.errstate(all="ignore"):
            centre = values.mean(axis=0)
            centred = values - centre
            length = np.sqrt(np.einsum("bt,bt->t", centred, centred))
            if np.isfinite(length).all():
                return cls(np.full(len(centre), len(values)), centre, length)
            finite = np.isfinite(values)
            count = finite.sum(axis=0)
            values = np.where(finite, values, 0.0)
            scale = np.maximum(np.abs(values).max(axis=0), 1.0)
            centre = (values / scale).sum(axis=0) / np.maximum(count, 1)
            length = np.sqrt((finite * (values / scale - centre) ** 2).sum(axis=0))
        return cls(count, centre * scale, length * scale)

    def joined(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        gap = other.centre - self.centre
        length = np.hypot(np.hypot(self.length, other.length), gap * np.sqrt(self.count * share))
        return Moments(count, self.centre + share * gap, length)

    @cached_property
    def mean(self) -> Array:
        """NaN, as the deviation is, for under two values."""
        return np.where(self.count > 1, self.centre, np.nan)

    @cached_property
    def deviation(self) -> Array:
        return np.where(
            self.count > 1, self.length / np.sqrt(np.maximum(self.count - 1, 1)), np.nan
        )
