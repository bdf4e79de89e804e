"""Reads the times of a table, and checks the order of its rows even if no time is asked for."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from ssm_dcc._errors import CellError
from ssm_dcc._inputs.row_order import Steps
from ssm_dcc._inputs.years import decimal_years
from ssm_dcc._tables import cells, dates, time_formats, times
from ssm_dcc._tables.table import Table
from ssm_dcc._types import Array

SECONDS = {"weeks": 7 * 86400, "days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
UNITS = ("years", *SECONDS)
_CYCLIC_PARTS = ("%q", "%m", "%H", "%M", "%S")
"""These parts of a date start again by nature, if no year stands beside them."""
MOST_SEARCHED_CELLS = 2_000_000


class TimeColumns:
    def __init__(self, table: Table, series: Sequence[str] | None, day_first: bool | None) -> None:
        self._table = table
        self._series = series
        self._day_first = day_first
        self.are_dates = False

    def read(self, names: Sequence[str], unit: str, form: str | None) -> Array | None:
        if not names:
            if form is not None:
                raise ValueError("`time_format` needs `time`, which names its column.")
            self._check_unnamed_times()
            return None
        if unit not in UNITS:
            raise ValueError(f"`time_unit` must be one of {', '.join(UNITS)}, not {unit!r}.")
        if not isinstance(form, str | None) or (form is not None and "%" not in form):
            raise ValueError(f'`time_format` must be a format such as "%Y%m", not {form!r}.')
        table = self._table
        label = ", ".join(names)
        columns = [table.text(name) for name in names]
        for name, column in zip(names, columns, strict=True):
            with table.located(name):
                _check_present(column)
        is_dated = form or len(names) > 1 or table.is_text(names[0])
        self.are_dates = bool(is_dated) or times.are_compact_dates(columns[0])
        if self.are_dates:
            with table.located(label):
                seconds = self._seconds(names, columns, form)
            if unit == "years":
                values = decimal_years(seconds)
                words = "decimal years"
            else:
                values = (seconds - seconds[0]) / SECONDS[unit]
                words = f"{unit} since {' '.join(column[0] for column in columns)}"
            table.notes.append(f"The dates in {label!r} reach the model as {words}.")
            if not form:
                table.notes += _month_notes(label, columns[0])
        else:
            values = table.as_written(names[0])
            table.notes += _code_notes(label, columns[0])
        steps = _steps(values, self._series)
        if fault := steps.first_fault():
            advice = self._missing_part(names) or self._unnamed_series(values, steps)
            with table.located(label):
                raise CellError(fault[0], self._problem(steps, *fault, advice))
        return values

    def _seconds(self, names: Sequence[str], columns: list[list[str]], form: str | None) -> Array:
        texts = columns[0]
        if len(columns) > 1 and form:
            texts = list(map(" ".join, zip(*columns, strict=True)))
        elif len(columns) > 1:
            texts, form = time_formats.joined(names, columns)
        if form:
            return time_formats.to_seconds(texts, form)
        return dates.to_seconds(texts, self._day_first)

    def _missing_part(self, names: Sequence[str]) -> str:
        parts = [n for n in self._table.names if cells.name_key(n) in time_formats.CALENDAR_PARTS]
        codes = {time_formats.CALENDAR_PARTS[cells.name_key(name)] for name in parts}
        taken = {self._table.find(name) for name in names}
        if "%Y" not in codes or not taken < {self._table.find(name) for name in parts}:
            return ""
        listed = ", ".join(f'"{name}"' for name in parts)
        return f"as it is only a part of the date. Pass time=[{listed}]."

    def _unnamed_series(self, values: Array, steps: Steps) -> str:
        """Points to a column of few values, within whose groups the times all rise or all fall."""
        is_reversed = _run_backwards(steps) and len(set(values)) > times.MOST * len(values)
        if self._series is not None or is_reversed:
            return ""
        table = self._table
        names = table.names[: min(times.SAMPLE_COLUMNS, MOST_SEARCHED_CELLS // len(values))]
        distinct = [n for n in names if names.count(n) == 1 and n not in table.likely_times]
        likely = [name for name in distinct if _separates_series(values, table.text(name))]
        likely.sort(key=lambda name: (len(set(table.text(name))), not table.is_text(name)))
        if not likely or not likely[0]:
            return ""
        return f'as if the rows held several series. Name them with by="{likely[0]}".'

    def _problem(self, steps: Steps, position: int, repeats: bool, advice: str = "") -> str:
        """`advice` gives the cause and the remedy, where those are known."""
        if advice:
            return f"{'the time repeats' if repeats else 'the times start again'}, {advice}"
        if repeats:
            fault = "the time repeats"
            remedy = "Put all the values of a time in one row."
        else:
            fault = "the times run backwards"
            remedy = "Sort the rows by time, or correct it."
        if self._series is not None:
            return f"{fault} within the series {self._series[position]!r}. {remedy}"
        if _run_backwards(steps):
            return f"{fault}. Put the oldest row first."
        return f"{fault}. {remedy} But if the rows hold several series, name their column in `by`."

    def _possible_times(self, names: list[str]) -> list[Array]:
        """The times under each reading that the columns allow. Only their order matters."""
        columns = [self._table.text(name) for name in names]
        if len(names) > 1:
            with suppress(CellError):  # If they make no dates, the year must do.
                return [self._seconds(names, columns, None)]
        years = [k for k, name in enumerate(names) if cells.name_key(name).startswith("y")]
        column = columns[years[0] if years else 0]
        if not cells.is_text(column):
            return cells.loosely(column)[:1]
        return dates.sort_keys(column, self._day_first)

    def _are_calendar_times(self, names: list[str], values: Array) -> bool:
        """Other numbers that fall, such as ages before the present, may be in the order of time."""
        column = self._table.text(names[0])
        if len(names) > 1 or cells.is_text(column) or times.are_compact_dates(column):
            return True
        are_years = times.FIRST_YEAR <= np.nanmin(values) <= np.nanmax(values) <= times.LAST_YEAR
        return are_years or bool(time_formats.likely_code(column))

    def _check_unnamed_times(self) -> None:
        """A table with the newest row first is refused. Any other disorder gets a note."""
        if not (names := self._table.likely_times):
            return
        table = self._table
        label = ", ".join(names)
        readings = self._possible_times(names)
        options = [_steps(values, self._series) for values in readings]
        are_years = len(names) > 1 and 0 < readings[0].min() <= readings[0].max() <= times.LAST_YEAR
        may_repeat = are_years or (len(names) == 1 and not table.is_text(names[0]))
        faults = [fault for steps in options if (fault := steps.first_fault(may_repeat))]
        if len(faults) < len(options):
            return
        is_calendar = self._are_calendar_times(names, readings[0])
        if is_calendar:
            for steps in options:
                if _run_backwards(steps) and (fall := steps.first_fault(may_repeat=True)):
                    with table.located(label):
                        raise CellError(fall[0], self._problem(steps, *fall))
        is_cyclic = time_formats.CALENDAR_PARTS.get(cells.name_key(names[0])) in _CYCLIC_PARTS
        if is_calendar or (times.is_named_as_time(names[0]) and not is_cyclic):
            advice = self._unnamed_series(readings[0], options[0])
            table.notes.append(
                f"The rows were taken in their order, but at {table.place(faults[0][0], label)}, "
                f"{self._problem(options[0], *faults[0], advice)}"
            )


def _check_present(column: Sequence[str]) -> None:
    if absent := {text for text in set(column) if cells.is_missing(text) or "inf" in text.lower()}:
        position = min(map(column.index, absent))
        raise CellError(position, "the time is missing. Fill it in, or remove the row.")


def _steps(values: Array, series: Sequence[str] | None) -> Steps:
    return Steps(values, None if series is None else pd.factorize(np.array(series))[0])


def _run_backwards(steps: Steps) -> bool:
    """Whether the times do so throughout, as in a table with the newest row first."""
    n_falls = steps.falls.sum()
    return bool(n_falls and n_falls >= times.MOST * (n_falls + steps.rises.sum()))


def _separates_series(values: Array, column: Sequence[str]) -> bool:
    if not 1 < len(set(column)) <= len(column) / 2:
        return False
    steps = _steps(values, column)
    return bool(steps.rises.all() or steps.falls.all())


def _code_notes(label: str, column: list[str]) -> list[str]:
    if "date" in label.lower() and all(re.fullmatch(r"[2-5]\d{4}([.,]\d*)?", t) for t in column):
        return [
            f"The numbers in {label!r} look like a spreadsheet's days, and stay days, not years."
        ]
    if not (form := time_formats.likely_code(column)):
        return []
    return [
        f"The numbers in {label!r} reach the model unchanged. If {column[0]} is a code for a date, "
        f'pass time_format="{form}", or the form that it has.'
    ]


def _month_notes(label: str, column: list[str]) -> list[str]:
    """Within one year, nothing shows that 2020-07 is not a week."""
    first = column[0]
    last = column[-1]
    if not (re.fullmatch(r"\d{4}[-/]\d\d", first) and first[:5] == last[:5]):
        return []
    return [
        f"{first} in {label!r} was read as a month. If it is a week, pass "
        f'time_format="%G{first[4]}%V".'
    ]
