"""A result's arrays as pandas tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ssm_dcc._inputs.columns import has_zone_or_period
from ssm_dcc._results.fit_summary import ESTIMATE_COLUMNS, FitSummary
from ssm_dcc._results.result import ResultData
from ssm_dcc._types import Array

POINTS = ("lower", "median", "upper")
Columns = Iterator[tuple[str, Array]]


def estimates_frame(fit: FitSummary) -> pd.DataFrame:
    return pd.DataFrame(fit.estimates, fit.names, ESTIMATE_COLUMNS, copy=True)


def rows_frame(result: ResultData) -> pd.DataFrame:
    columns = [*_design(result), *_observations(result), *_states(result)]
    # Numbered first, so that no column is lost to another of the same name.
    frame = pd.DataFrame({k: values for k, (_, values) in enumerate(columns)})
    frame.columns = pd.Index([name for name, _ in columns])
    if result._labels:
        frame.index = result._labels.as_index()
    return frame


def _design(result: ResultData) -> Columns:
    """The series and the time of each row, unless the index already gives them."""
    display = result._display
    rows = np.argsort(display.order)
    levels = result._labels.names if result._labels else []
    if display.series and (name := display.series.by or "series") not in levels:
        names = pd.Index(display.series.names, tupleize_cols=False)
        yield name, np.asarray(names[display.panel.series[rows]])
    if display.dates and has_zone_or_period(dates := display.dates.as_index()):
        if dates.name not in levels:
            yield "time", dates.array
        return
    times = display.times[rows]
    known = [np.arange(len(rows)), *(result._labels.values if result._labels else [])]
    if not any(v.dtype.kind == times.dtype.kind and np.array_equal(v, times) for v in known):
        yield "t" if np.array_equal(display.times, display.panel.t) else "time", times


def _observations(result: ResultData) -> Columns:
    display = result._display
    rows = np.argsort(display.order)
    residuals = result.residuals.reshape(len(rows), -1)
    for j, name in enumerate(display.names):
        yield name, display.observed[rows, j]
        yield f"{name}_residual", residuals[:, j]
        if result.forecast_quantiles is not None:
            for point, values in zip(POINTS, result.forecast_quantiles[:, j].T, strict=True):
                yield f"{name}_forecast_{point}", values
    is_missing = np.isnan(display.observed).all(axis=1) & (display.z == 0)
    yield "log_predictive_density", np.where(is_missing, np.nan, display.z)[rows]


def _states(result: ResultData) -> Columns:
    display = result._display
    for k, values in enumerate([] if result.states is None else result.states.T):
        if display.is_finite_state:
            yield f"state_{k}_probability", values
            continue
        name = "state" if display.state_names == ("x",) else f"state_{display.state_names[k]}"
        yield f"{name}_mean", values
        if result.state_quantiles is not None:
            for point, ends in zip(POINTS, result.state_quantiles[:, k].T, strict=True):
                yield f"{name}_{point}", ends
    if result.viterbi is not None:
        yield "viterbi", result.viterbi
