"""The mean and the standard deviation of each column, from batches of rows (Chan et al. 1983)."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ssm_dcc._types import Array


@dataclass(frozen=True)
class Moments:
    """The moments of each column's finite values."""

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

    @classmethod
    def of_batches(cls, batches: Iterable[Array]) -> "Moments":
        return reduce(cls.joined, map(cls.of, batches))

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
