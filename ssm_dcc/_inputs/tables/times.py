"""A column of times or dates, as the numbers that a model gets."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ssm_dcc._inputs.tables.cells import CellError, is_missing
from ssm_dcc._types import Array

SECONDS = {
    "weeks": 7 * 86400,
    "days": 86400,
    "hours": 3600,
    "minutes": 60,
    "seconds": 1,
}
UNITS = ("years", *SECONDS)
_CLEAR = ("ISO8601", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{2}|\d{4})\b(.*)")
_COMPACT = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")


def is_compact_date(text: str) -> bool:
    """Such as 19730701, whose differences as numbers would be wrong."""
    return bool(_COMPACT.fullmatch(text))


def _seconds(texts: Sequence[str], form: str) -> Array:
    dates = pd.to_datetime(pd.Series(texts), format=form, errors="coerce", utc=True)
    return (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()


def _year_last(column: Sequence[str], day_first: bool | None) -> list[Array]:
    if len(_YEAR_LAST.fullmatch(column[0])[3]) == 2:  # type: ignore[index]
        raise CellError(0, f"{column[0]!r} has a year of two digits. Write dates as 1973-07-01.")
    orders = {True: r"\3-\2-\1\4", False: r"\3-\1-\2\4"}
    readings = [
        _seconds(
            [_YEAR_LAST.sub(order, text) if _YEAR_LAST.fullmatch(text) else "" for text in column],
            "ISO8601",
        )
        for first, order in orders.items()
        if day_first in (None, first)
    ]
    if np.isfinite(readings).all() and (differ := np.flatnonzero(readings[0] != readings[-1])).size:
        raise CellError(
            differ[0],
            f"{column[differ[0]]!r} may have the day or the month first. Say which, with "
            "day_first=True or day_first=False.",
        )
    return readings


def decimal_years(seconds: Array) -> Array:
    """From the seconds since 1970."""
    years = np.floor(seconds).astype("datetime64[s]").astype("datetime64[Y]")
    ends = years, years + np.timedelta64(1, "Y")
    start, end = (year.astype("datetime64[s]").astype(float) for year in ends)
    return 1970 + years.astype(float) + (seconds - start) / (end - start)


def from_dates(column: Sequence[str], unit: str, day_first: bool | None) -> tuple[Array, str]:
    """The times, and their unit in words."""
    if _YEAR_LAST.fullmatch(column[0]):
        readings = _year_last(column, day_first)
    else:
        readings = [_seconds(column, form) for form in _CLEAR]
    seconds = max(readings, key=lambda reading: np.isfinite(reading).sum())
    for position in np.flatnonzero(np.isnan(seconds))[:1]:
        text = column[position][:40]
        raise CellError(position, f"{text!r} is not a date like the rest. Write it as 1973-07-01.")
    if unit == "years":
        return decimal_years(seconds), "decimal years"
    return (seconds - seconds[0]) / SECONDS[unit], f"{unit} since {column[0]}"


def check_present(column: Sequence[str]) -> None:
    for position, text in enumerate(column):
        if is_missing(text) or "inf" in text.lower():
            raise CellError(position, "the time is missing. Fill it in, or remove the row.")


def check_rising(times: Array, series: Sequence[str] | None = None) -> None:
    """Within each series, if each row's is given."""
    numbers = np.zeros(len(times), int) if series is None else pd.factorize(np.array(series))[0]
    order = np.argsort(numbers, kind="stable")
    steps, is_within = np.diff(times[order]), np.diff(numbers[order]) == 0
    faults = np.flatnonzero((steps <= 0) & is_within)
    if not len(faults):
        return
    first = faults[order[faults + 1].argmin()]
    position, problem = order[first + 1], "the times run backwards"
    remedy = "Sort the rows by time, or correct it."
    if steps[first] == 0:
        problem, remedy = "the time repeats", "Put all the values of a time in one row."
    if series is None:
        remedy += " If the rows belong to several series, name their column in `by`."
    else:
        problem += f" within the series {series[position]!r}"
    raise CellError(position, f"{problem}. {remedy}")
