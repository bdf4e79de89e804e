"""Tells which columns hold the times, by their names and their first cells."""

import re
from collections.abc import Sequence

import numpy as np

from ssm_dcc._tables import cells, dates
from ssm_dcc._tables.time_formats import CALENDAR_PARTS
from ssm_dcc._types import Array

SAMPLE_ROWS = 100
SAMPLE_COLUMNS = 30
MOST = 0.75
"""The share of a column's cells, or of its steps, that shows what the column is."""
FEWEST_ROWS = 4
FIRST_YEAR = 1500
LAST_YEAR = 2200
_TIME_NAME = re.compile(r"(.*[_.-])?(t|time|timestamp|date|datetime|period|years?)")


def is_named_as_time(name: str) -> bool:
    key = cells.name_key(name)
    return key in CALENDAR_PARTS or bool(_TIME_NAME.fullmatch(key))


def _goes_one_way(values: Array) -> bool:
    n_rises = int(np.sum(np.diff(values) > 0))
    n_falls = int(np.sum(np.diff(values) < 0))
    return bool(max(n_rises, n_falls) >= MOST * max(n_rises + n_falls, 1))


def even_share(values: Array) -> float:
    """The share of the steps that are of the usual size."""
    steps = np.diff(values)
    return float(np.isclose(steps, np.median(steps)).mean()) if len(steps) else 0.0


def _numbers_look_like_times(name: str, values: Array, is_first: bool) -> bool:
    """Times are named so, are rising years, or step evenly. A `T` may be a temperature."""
    steps = np.diff(values)
    is_even = even_share(values) >= MOST
    if is_named_as_time(name) and (name != "T" or is_even):
        return _goes_one_way(values) or (cells.name_key(name) in ("year", "t") and any(steps))
    if len(values) < FEWEST_ROWS or not _goes_one_way(values):
        return False
    if values.min() >= FIRST_YEAR and values.max() < LAST_YEAR + 1:
        return bool(is_even or steps.sum() > 0)
    return bool(is_first and is_even and steps.all())


def looks_like_times(name: str, column: Sequence[str] | Array, is_first: bool) -> bool:
    """Judges a column by its first cells. A few may be labels, as in a row of totals."""
    sample = list(column[:SAMPLE_ROWS])
    while sample and not cells.is_value(sample[-1]):
        sample.pop()
    if not sample or sum(map(cells.is_value, sample)) < MOST * len(sample):
        return False
    values = list(filter(cells.is_value, sample))
    if 2 * sum(map(dates.is_date, values)) > len(values) or are_compact_dates(values):
        # Dates in no order, among words or gaps, tell of some event and not of the row.
        is_pure = len(values) == len(sample) and len(set(values)) > 1
        return is_pure or any(map(_goes_one_way, dates.sort_keys(values, None)))
    numbers = cells.loosely(values)[0]
    return _numbers_look_like_times(name, numbers[np.isfinite(numbers)], is_first)


def are_compact_dates(column: Sequence[str]) -> bool:
    return all(map(re.compile(dates.COMPACT).fullmatch, column))


def _is_clock(name: str, text: str) -> bool:
    return CALENDAR_PARTS.get(name) == "%H" or bool(re.match(r"\d\d?:\d\d", text))


def key_columns(names: list[str], texts: Array, time: Sequence[str]) -> list[int]:
    """The columns named as the time, or else the first that looks like it, with its parts."""
    if len(names) == 1:
        return []
    spelt = [cells.name_key(name) for name in names[:SAMPLE_COLUMNS]]
    if named := [j for j, key in enumerate(spelt) if key in map(cells.name_key, time)]:
        return [j for j in named if any(map(cells.is_value, texts[:SAMPLE_ROWS, j]))]
    found = [j for j in range(len(spelt)) if looks_like_times(names[j], texts[:, j], j == 0)]
    if not found:
        return []
    dated = [j for j in found if cells.is_text(texts[:, j])]
    first = (dated or [j for j in found if is_named_as_time(names[j])] or found)[0]
    if dated:
        row = texts[len(texts) // 2]
        clocks = [j for j, name in enumerate(spelt) if _is_clock(name, row[j])]
        return [first] if ":" in row[first] else [first, *clocks[:1]]
    parts = [j for j, name in enumerate(spelt) if name in CALENDAR_PARTS]
    has_year = any(CALENDAR_PARTS[spelt[j]] == "%Y" for j in parts)
    return parts if first in parts and has_year else [first]
