"""How the rows of the data form series. One series is a panel of one."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ssm_dcc._types import Array


@dataclass(frozen=True, eq=False)
class Panel:
    """The series stand end to end. A row counts through them all, and `t` starts again in each."""

    bounds: Array
    """(series + 1,): the first row of each series, and then the number of rows."""
    covariates: dict[str, Array] = field(default_factory=dict)
    """(row, ...) each: keywords of the model, which are cut to each series."""
    names: list[Any] | None = None
    """The series' names. None unless the user gave a panel."""

    @classmethod
    def of_one(cls, n_rows: int) -> "Panel":
        return cls(np.array([0, n_rows]))

    @property
    def n_rows(self) -> int:
        return int(self.bounds[-1])

    @property
    def n_series(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.bounds)

    @cached_property
    def series(self) -> Array:
        """(row,): the number of each row's series."""
        return np.repeat(np.arange(self.n_series), self.lengths)

    @cached_property
    def t(self) -> Array:
        """(row,): each row's position in its series."""
        return np.arange(self.n_rows) - self.bounds[self.series]

    @property
    def differs_by_series(self) -> bool:
        """Whether each series has a model of its own."""
        return bool(self.covariates) and self.n_series > 1

    def rows_of(self, series: int) -> slice:
        return slice(int(self.bounds[series]), int(self.bounds[series + 1]))

    def rows_of_all(self, series: list[int]) -> Array:
        return np.concatenate([np.arange(*self.bounds[k : k + 2]) for k in series])

    def only(self, series: list[int]) -> "Panel":
        rows = self.rows_of_all(series)
        return Panel(
            np.r_[0, self.lengths[series].cumsum()],
            {name: values[rows] for name, values in self.covariates.items()},
            None if self.names is None else [self.names[k] for k in series],
        )

    def sums(self, values: Array) -> Array:
        """The sum over each series, where the last axis counts the rows."""
        return np.add.reduceat(values, self.bounds[:-1], axis=-1)

    def covariates_of(self, series: int) -> dict[str, Array]:
        return {
            name: values[self.rows_of(series)].copy() for name, values in self.covariates.items()
        }

    def describe(self, row: int) -> str:
        where = f"t={self.t[row]}"
        return where if self.names is None else f"{where} of series {self.names[self.series[row]]}"
