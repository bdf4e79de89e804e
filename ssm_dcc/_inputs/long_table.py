"""Reads observations from a table with one row for each series and time, or a dict of series."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssm_dcc._inputs import columns
from ssm_dcc._inputs.data import Observations, dates_in, read_data
from ssm_dcc._inputs.panel import Panel
from ssm_dcc._inputs.row_order import Steps, index_of, order_notes
from ssm_dcc._types import Array


def read_long_table(data: Any, by: Any, covariates: Any, time: Any) -> Observations:
    if isinstance(time, list):
        raise TypeError(
            "`time` must be the name of one column. Join the parts of a date first, with "
            "ssm_dcc.read_table(..., time=[...]) or pandas.to_datetime."
        )
    names = _covariate_names(covariates, time)
    if isinstance(data, Mapping):
        if by is not None:
            raise ValueError(
                "A dict is already a panel, from names to series. Leave `by` out, or, if the "
                "dict holds columns, pass pandas.DataFrame(data)."
            )
        return _from_dict(data, names, time)
    if getattr(getattr(data, "dtype", None), "names", None) or isinstance(data, pd.Series):
        data = pd.DataFrame(data)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"`by`, `covariates` and `time` name columns of a DataFrame, but `data` is a "
            f"{type(data).__name__}. Pass a DataFrame, or give the model its arrays in `fixed`."
        )
    if by is None:
        return _from_table(data, np.zeros(len(data), int), None, [], names, time)
    if not isinstance(by, str | int):
        raise TypeError(
            f"`by` must be the name of one column, not a {type(by).__name__}. Put each row's "
            "series into a column of `data`."
        )
    observations = _from_table(data, *columns.series_numbers(data, by), [by], names, time)
    return replace(observations, by=str(by))


def _covariate_names(covariates: Any, time: Any) -> list[str]:
    names = [covariates] if isinstance(covariates, str) else covariates
    names = [] if names is None else names
    is_listed = isinstance(names, list | tuple | set | pd.Index)
    if not is_listed or not all(isinstance(name, str) for name in names):
        raise TypeError('`covariates` must list names of columns of `data`, as in ["rain"].')
    if time not in (None, "times") and "times" in names:
        raise ValueError("`time` reaches the model as `times`, so rename the covariate `times`.")
    return list(dict.fromkeys(sorted(names) if isinstance(names, set) else names))


def _from_dict(data: Mapping[Any, Any], covariates: list[str], time: Any) -> Observations:
    if not data:
        raise ValueError("`data` holds no series. Pass at least one.")
    has_columns = bool(covariates) or time is not None
    tables = list[pd.DataFrame]()
    for name, series in data.items():
        if name is None or name != name or not str(name).strip():
            raise ValueError(f"Series {len(tables)} of `data` has a blank name. Give it one.")
        if isinstance(series, pd.DataFrame) and len(series):
            tables.append(series)
        elif has_columns:
            raise TypeError(
                f"`covariates` and `time` name columns, but the series {name!r} is no DataFrame "
                "with rows. Give each series as one."
            )
        else:
            one_series = read_data(series, f"The series {name!r}", may_be_all_missing=True)
            frame = pd.DataFrame(one_series.values, one_series.labels, list(one_series.names))
            tables.append(frame)
        if tables[-1].shape[1] == tables[0].shape[1] == 1:  # Each may bear its series' name.
            tables[-1] = tables[-1].set_axis(tables[0].columns, axis=1)
        if set(tables[-1].columns) != set(tables[0].columns):
            raise ValueError(
                f"The series {name!r} has the columns {list(tables[-1].columns)}, but the first "
                f"has {list(tables[0].columns)}. Give all the series the same."
            )
    codes = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    observations = _from_table(pd.concat(tables), codes, list(data), [], covariates, time)
    names_by_row = pd.Index(list(data), tupleize_cols=False, name="series")[codes]
    within = observations.row_index
    levels = [names_by_row, *map(within.get_level_values, range(within.nlevels))]
    observations = replace(observations, row_index=pd.MultiIndex.from_arrays(levels))
    if has_columns or observations.values.shape[1] > 1:
        return observations
    first = next(iter(data.values()))
    is_named = observations.names[0] not in map(str, data)
    names = observations.names if is_named else ("y",)
    return replace(observations, flat=np.ndim(first) == 1, names=names)


def _from_table(
    table: pd.DataFrame, codes: Array, series: Any, by: list[Any], covariates: list[str], time: Any
) -> Observations:
    """`codes` numbers each row's series. `series` lists their names, or is None if there is one."""
    order = np.argsort(codes, kind="stable")
    keywords = {
        name: columns.covariate(columns.column_of(table, name, "covariates"))[order]
        for name in covariates
    }
    labels = index_of(table)
    notes = list[str]()
    is_named_otherwise = table.index.name in [*by, *covariates]
    dates = None if is_named_otherwise else dates_in(table.index, table)
    if time is not None:
        times, labels, notes = columns.times_of(table, time)
        given = pd.Index(columns.column_of(table, time, "time"))
        dates = given if columns.has_zone_or_period(given) else dates_in(given, table)
        keywords["times"] = times[order]
    observed = _observed(table, [*by, *covariates, time])
    panel = Panel(np.r_[0, np.bincount(codes).cumsum()], keywords, series)
    labels = None if labels is None else labels[order]
    if time is not None:
        _check_rising(table, order, panel, time)
    else:
        notes += _index_notes(labels, panel, is_unnamed=table.index.name is None)
    if time is None and series is not None and table.index.name is None:
        labels = labels if labels is not None and labels.dtype.kind == "M" else None
    return replace(
        observed,
        values=observed.values[order],
        index=labels,
        notes=notes,
        panel=panel,
        order=order,
        row_index=table.index,
        dates=dates,
    )


def _observed(table: pd.DataFrame, taken: list[Any]) -> Observations:
    rest = table.loc[:, [name not in taken for name in table.columns]].reset_index(drop=True)
    if not rest.shape[1]:
        raise ValueError("`by`, `covariates` and `time` leave no column of observations in `data`.")
    try:
        return read_data(rest)
    except TypeError as error:
        raise TypeError(
            f"{error} The observed columns were {', '.join(map(repr, rest.columns))}: all but "
            "those in `by`, `covariates` and `time`."
        ) from None


def _check_rising(table: pd.DataFrame, order: Array, panel: Panel, time: Any) -> None:
    rows = np.argsort(order)  # In the user's order, so that the first fault is the one named.
    found = Steps(panel.covariates["times"][rows], panel.series[rows]).first_fault()
    if found is None:
        return
    row = rows[found[0]]
    fault = "repeats" if found[1] else "runs backwards"
    remedy = "Sort the rows by time, and give each time one row."
    if panel.names is None:
        remedy += " If they belong to several series, name their column in `by`."
    raise ValueError(
        f"The time in column {time!r} {fault} at {columns.name_row(table, order[row])}, which is "
        f"{panel.describe(row)}. {remedy}"
    )


def _index_notes(labels: Array | None, panel: Panel, is_unnamed: bool) -> list[str]:
    if labels is None or labels.dtype.kind not in "iufMm":
        return []
    if is_unnamed and panel.names is not None and labels.dtype.kind in "iu":
        return []  # Row numbers, from before the table was sorted.
    fault = Steps(labels, panel.series).first_fault(may_repeat=True)
    if fault is None:
        return []
    series = panel.series[fault[0]]
    what = "`data`" if panel.names is None else f"the series {panel.names[series]!r}"
    return order_notes(labels[panel.rows_of(series)], f"The index of {what}", is_unnamed)
