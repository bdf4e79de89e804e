"""What the verdict and the plots show, besides a result's public attributes."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ssm_dcc._inputs.panel import Panel
from ssm_dcc._types import Array


@dataclass(frozen=True, eq=False)
class SeriesTable:
    names: list[Any]
    by: str | None
    bounds: Array
    p_values: Array
    adjusted_p_values: Array
    scores: Array
    """(score, series), as `_validation.checks.series` lists them."""

    def worst_first(self) -> Array:
        return np.lexsort([-np.abs(self.scores).max(axis=0), self.adjusted_p_values])


@dataclass(frozen=True, eq=False)
class SeriesView:
    """One series, with its simulations."""

    name: str | None
    rows: slice
    times: Array
    observed: Array
    trajectories: Array
    z_band: Array
    forecast_band: Array | None


@dataclass(frozen=True, eq=False)
class Display:
    """Its rows are those of the panel, with the series standing end to end."""

    names: tuple[str, ...]
    """Of the components."""
    kinds: tuple[str, ...]
    observed: Array
    order: Array
    """Each row's position in the user's data."""
    times: Array
    counted: Array
    """The rows that enter the checks."""
    z: Array
    mean_z: Array
    shown: Array
    """The series that the plots show, the worst first. The next two cover only their rows."""
    trajectories: Array
    """(data set, row, component)."""
    z_band: Array
    """(3, row): the lower edge, the median and the upper edge."""
    t_observed: Array
    t_simulated: Array
    p_values: Array
    """(replicate, statistic), uncalibrated, with the observed data first."""
    ecdf_band: Array | None = None
    acf_band: Array | None = None
    series: SeriesTable | None = None
    """None unless the data are a panel."""
    has_informative_design: bool = False
    """Whether lengths, gaps or times depend on what was observed."""
    state_names: tuple[str, ...] = ()
    is_finite_state: bool = False
    forecast_band: Array | None = None
    """(3, row, component), for the shown series: the 5%, 50% and 95% points of each forecast."""
    state_residuals: Array | None = None
    """(row, component), for the first rows of a finite chain: uniform under the likeliest state."""
    weights: Array | None = None
    """Of the statistics in `p_values`, under calibration."""
    covariates: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def panel(self) -> Panel:
        if self.series is None:
            return Panel.of_one(len(self.observed))
        return Panel(self.series.bounds, names=self.series.names)

    def views(self) -> list[SeriesView]:
        views = []
        start = 0
        for series in self.shown:
            rows = self.panel.rows_of(series)
            own = slice(start, start + self.panel.lengths[series])
            name = str(self.series.names[series]) if self.series else None
            start = own.stop
            band = None if self.forecast_band is None else self.forecast_band[:, own]
            simulated = self.trajectories[:, own], self.z_band[:, own], band
            views.append(SeriesView(name, rows, self.times[rows], self.observed[rows], *simulated))
        return views
