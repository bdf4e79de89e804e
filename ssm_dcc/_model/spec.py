"""What an engine is asked to run."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssm_dcc._inputs.draws import Draws, Theta, flatten
from ssm_dcc._inputs.panel import Panel
from ssm_dcc._inspection.bytecode import ignores
from ssm_dcc._model.model_class import ModelClass
from ssm_dcc._types import Array


@dataclass(frozen=True, eq=False)
class ModelSpec:
    build: ModelClass
    theta: Theta
    """One valid value of the parameters."""
    panel: Panel
    gaps: Array
    """(row, component): missing in all the data, so that the model need not be defined there."""
    has_other_gaps: bool = False
    """Whether some data sets lack further values."""
    observed: Array | None = None
    """(row, component): one of the data sets, if there are any."""
    moves_to_the_end: bool = False
    """Whether the states after a series' last observation matter too."""
    is_fitted: bool = False
    """Whether the parameters are to be fitted, so that a gradient is worth its cost."""
    typical: tuple[Theta, ...] = ()
    """In a fit: values of the parameters from all over the prior."""
    condition_on: int = 0
    """A fit's likelihood is that of the other rows, given so many first rows of each series."""

    @classmethod
    def for_data(
        cls, build: ModelClass, theta: Theta, panel: Panel, datasets: Array
    ) -> "ModelSpec":
        missing = np.isnan(datasets)
        gaps = missing.all(axis=0)
        return cls(build, theta, panel, gaps, bool((missing != gaps).any()), datasets[0])

    @classmethod
    def for_shape(cls, build: ModelClass, n_times: int, n_components: int) -> "ModelSpec":
        return cls(build, {}, Panel.of_one(n_times), np.zeros((n_times, n_components), bool))

    @property
    def n_rows(self) -> int:
        return self.panel.n_rows

    @property
    def n_components(self) -> int:
        return self.gaps.shape[1]

    @cached_property
    def n_parameters(self) -> int:
        return sum(np.size(value) for value in self.theta.values())

    def __getstate__(self) -> dict[str, Any]:
        """Another process makes its own private copy of the model."""
        return {name: value for name, value in vars(self).items() if name != "example"}

    def parameters(self, draws: Draws | Theta, n_draws: int = 1) -> Array:
        """(draw, parameter), in the order in which the step functions read them."""
        return flatten({name: np.asarray(draws[name]) for name in self.theta}, n_draws)

    def model(self, theta: Theta, series: int = 0) -> Any:
        return self.build(theta, self.panel.covariates_of(series))

    @cached_property
    def history(self) -> Array:
        """A data set for `Past` to read in a dry run."""
        return np.where(self.gaps, np.nan, 1.0) if self.observed is None else self.observed

    @cached_property
    def example(self) -> Any:
        """An instance of the model to look at, but not to run."""
        return self.model(self.theta)

    @cached_property
    def weighed(self) -> Array:
        """The rows at which PY matters. `MixMissing` gives even a gap a likelihood."""
        return ~self.gaps.all(axis=1) | self.build.usage.mentions("MixMissing")

    @cached_property
    def spans(self) -> Array:
        """(series, 2): the first row of each series, and the end of the rows that matter."""
        ends = np.where(self.weighed | self.moves_to_the_end, np.arange(1, self.n_rows + 1), 0)
        starts = self.panel.bounds[:-1]
        return np.column_stack([starts, np.maximum(np.maximum.reduceat(ends, starts), starts)])

    @cached_property
    def is_free(self) -> Array:
        """(row,): the rows that `condition_on` does not hold."""
        return self.panel.t >= self.condition_on

    @cached_property
    def held_spans(self) -> Array:
        """As `spans`, for the rows that `condition_on` holds."""
        return np.minimum(self.spans, self.spans[:, :1] + self.condition_on)

    @cached_property
    def moved(self) -> Array:
        """The rows at which PX matters: all but those after a series' last observation."""
        return np.arange(self.n_rows) < self.spans[self.panel.series, 1]

    def only(self, series: list[int]) -> "ModelSpec":
        rows = self.panel.rows_of_all(series)
        return replace(
            self, panel=self.panel.only(series), gaps=self.gaps[rows], observed=self.history[rows]
        )

    def is_timeless(self, method: str) -> bool:
        """Whether one call serves all the rows but the first of each series."""
        is_shared = not self.panel.differs_by_series and not self.build.reads_past
        return is_shared and ignores(getattr(self.example, method), 0)

    def row_groups(self, method: str, wanted: Array) -> list[Array]:
        """The rows marked as `wanted`, in groups that one call of the method serves."""
        rows = np.flatnonzero(wanted)
        if self.panel.differs_by_series or self.build.reads_past:
            return list(rows[:, None])
        t = self.panel.t[rows]
        keys = np.minimum(t, 1) if self.is_timeless(method) else t
        order = np.argsort(keys, kind="stable")
        return np.split(rows[order], np.flatnonzero(np.diff(keys[order])) + 1) if len(rows) else []
