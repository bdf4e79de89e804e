"""Dates as people and statistical offices spell them, as seconds since 1970.

A quarter, a month or a week stands for its first day. pandas reads only dates of a known
format: it would guess the order of day and month, and some versions fail before 1678.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from ssm_dcc._errors import CellError
from ssm_dcc._inputs.years import year_starts
from ssm_dcc._types import Array

MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {
    name[:length]: k for k, name in enumerate(MONTHS.split(), 1) for length in (3, 4, None)
}
MONTH_NAME = "|".join(MONTH_NUMBERS)
_PARTS = {
    "year": r"(?P<year>\d{4})",
    "yy": r"(?P<short_year>\d\d)",
    "quarter": r"(?P<quarter>[1-4])",
    "q": r"q(?:uarter |tr\.? ?)?",
    "month": r"(?P<month>\d\d?)",
    "name": rf"(?P<month>{MONTH_NAME})\.?",
    "week": r"(?P<week>\d\d?)(?:-(?P<weekday>[1-7]))?",
    "day": r"(?P<day>\d\d?)",
    "day_and_month": r"(?P<first>\d\d?)[-/.](?P<second>\d\d?)",  # In either order.
    "_": r"[-/., :_]{0,2}",
}
_SPELLINGS = (
    "{year}[-/.]{month}[-/.]{day}",
    "{day_and_month}[-/.]{year}",
    "{day}{_}{name}{_}{year}",
    "{name}{_}{day},? {year}",
    "{year}{_}{name}{_}{day}",
    "{year}[-/]{month}",
    "{month}[-/]{year}",
    "{year}{_}m{month}",
    "{year}{_}{name}",
    "{name}{_}{year}",
    "{year}{_}{q}{quarter}",
    "{q}{quarter}{_}{year}",
    "{quarter}q{_}{year}",
    "{year}{_}w{week}",
    "{day_and_month}[-/.]{yy}",
    "{day}{_}{name}{_}{yy}",
    "{name}[-/ ]{yy}",
)
_FORMS = [spelling.format(**_PARTS) for spelling in _SPELLINGS]
COMPACT = r"(?P<year>1[6-9]\d\d|2[01]\d\d)(?P<month>0[1-9]|1[0-2])(?P<day>0[1-9]|[12]\d|3[01])"
"""Such as 19730701, whose differences as numbers would be wrong."""
_BEFORE_CLOCK = re.compile(r",?[ Tt](?=\d\d?:\d\d)")
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)? ?"
    r"(?:z|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_SEASON = re.compile(r"(\d{4})[-/](\d{2}|\d{4})")
_UNNAMED = "|".join(re.sub(r"\?P<\w+>", "?:", form) for form in _FORMS)
ANY_DATE = rf"(?:{_UNNAMED}|\d{{4}}[-/]\d{{4}})(?:,?[ t]\d\d?:\d\d.*)?"
"""Matches all that looks like a date, whether or not it can be read."""
_LOOKS = re.compile(ANY_DATE, re.IGNORECASE)


def is_date(text: str) -> bool:
    return bool(_LOOKS.fullmatch(text))


def seconds_of(moment: datetime.datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or datetime.timezone.utc).timestamp()


def by_pandas(texts: Sequence[str], form: str) -> Array:
    """The dates as pandas reads them. NaN where it fails, as some versions do before 1678."""
    with suppress(pd.errors.OutOfBoundsDatetime, OverflowError):
        dates = pd.to_datetime(np.asarray(texts, object), format=form, errors="coerce", utc=True)
        return (dates.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return np.full(len(texts), np.nan)


def _for_each_distinct(read: Callable[[str], float], texts: Sequence[str]) -> Array:
    codes, distinct = pd.factorize(np.asarray(texts, object))
    return np.array([read(text) for text in distinct], float)[codes]


def _parts(text: str) -> dict[str, str]:
    matches = (re.fullmatch(form, text, re.IGNORECASE) for form in (*_FORMS, COMPACT))
    return next((match.groupdict() for match in matches if match), {})


def _day_seconds(text: str, day_first: bool, earliest: int | None) -> float:
    parts = _parts(text)
    if "first" in parts:
        parts["day"] = parts["first" if day_first else "second"]
        parts["month"] = parts["second" if day_first else "first"]
    if "short_year" in parts and earliest:
        parts["year"] = str(earliest + (int(parts["short_year"]) - earliest) % 100)
    month = parts.get("month") or str(3 * int(parts.get("quarter", 1)) - 2)
    with suppress(KeyError, ValueError):
        year = int(parts["year"])
        number = MONTH_NUMBERS.get(month.lower()) or int(month)
        if "week" in parts:
            weekday = int(parts["weekday"] or 1)
            return seconds_of(datetime.datetime.fromisocalendar(year, int(parts["week"]), weekday))
        return seconds_of(datetime.datetime(year, number, int(parts.get("day", 1))))
    return np.nan


def _clock_seconds(text: str) -> float:
    if not (match := _CLOCK.fullmatch(text)):
        return np.nan if text else 0.0
    hour, minute, second = (float(part or 0) for part in match.group(1, 2, 3))
    if minute > 59 or second >= 61 or hour > (12 if match[4] else 24):
        return np.nan
    if match[4]:
        hour = hour % 12 + 12 * (match[4].lower() == "p")
    offset = (3600 * int(match[6] or 0) + 60 * int(match[7] or 0)) * (-1 if match[5] == "-" else 1)
    return 3600 * hour + 60 * minute + second - offset


def _readings(column: Sequence[str], day_first: bool | None, earliest: int | None) -> list[Array]:
    """The seconds, under each order of day and month that leaves the fewest unread, as NaN.

    A year of two digits is read only if the `earliest` year that it may stand for is given.
    """
    if re.match(r"\d{4}[-/]\d\d?[-/]\d|\d{8}", column[0]):
        seconds = by_pandas(column, "ISO8601")
        if np.isfinite(seconds).all():
            return [seconds]
    days = [_BEFORE_CLOCK.split(text, maxsplit=1)[0] for text in column]
    clocks = [text[len(day) :].lstrip(", Tt") for text, day in zip(column, days, strict=True)]
    time_of_day = _for_each_distinct(_clock_seconds, clocks)
    is_open = day_first is None and "first" in _parts(days[0])
    found = []
    for order in (True, False) if is_open else (bool(day_first),):
        read_day = partial(_day_seconds, day_first=order, earliest=earliest)
        found.append(_for_each_distinct(read_day, days) + time_of_day)
    most = max(np.isfinite(reading).sum() for reading in found)
    return [reading for reading in found if np.isfinite(reading).sum() == most]


def sort_keys(column: Sequence[str], day_first: bool | None) -> list[Array]:
    """Numbers that rise as the dates do, under each reading, even where that is not certain."""
    if all(map(_SEASON.fullmatch, column)):
        return [np.array([int(text[:4]) * 10_000 + int(text[5:]) for text in column], float)]
    if "short_year" not in _parts(_BEFORE_CLOCK.split(column[0])[0]):
        return _readings(column, day_first, earliest=None)
    # The turn of the century may fall among them.
    return _readings(column, day_first, 1900) + _readings(column, day_first, 1950)


def season_years(column: Sequence[str]) -> Array | None:
    """The first years, if each cell can be a season such as 2001-02 or 2001/2002."""
    years = []
    for text in column:
        match = _SEASON.fullmatch(text)
        if not match or not f"{int(match[1]) + 1:04}".endswith(match[2]):
            return None
        years.append(int(match[1]))
    return np.array(years)


def _seconds_of_pairs(column: Sequence[str]) -> Array | None:
    """2001-02 may be a month, a week or a season. None if it is to be read as a month."""
    ends = np.array([int(match[2]) if (match := _SEASON.fullmatch(t)) else 0 for t in column])
    mark = column[0][4]
    years = season_years(column)
    if years is not None and ends.max() > 12:
        return year_starts(years)
    if years is not None and np.ptp(years):
        raise CellError(
            0,
            f"{column[0]!r} may be a season or a month. Say which, with "
            f'time_format="%Y{mark}%y" or time_format="%Y{mark}%m".',
        )
    if ends.min() > 0 and 12 < ends.max() <= 53:
        position = int((ends > 12).argmax())
        raise CellError(
            position,
            f"{column[position]!r} is no month. If the column holds weeks, say so with "
            f'time_format="%G{mark}%V".',
        )
    return None


def to_seconds(column: Sequence[str], day_first: bool | None) -> Array:
    if _SEASON.fullmatch(column[0]) and (seconds := _seconds_of_pairs(column)) is not None:
        return seconds
    seconds, *other = _readings(column, day_first, earliest=None)
    unread = np.flatnonzero(np.isnan(seconds))
    if len(unread):
        position = unread[0]
        text = column[position][:40]
        if "short_year" in _parts(text.split()[0]):
            problem = "has a year of two digits"
        elif position:
            problem = "is not a date like the rest"
        else:
            problem = "is not a date in a known form"
        raise CellError(
            position,
            f"{text!r} {problem}. Write it as 1973-07-01, or give the form of the column, as in "
            'time_format="%d/%m/%y".',
        )
    if other and np.any(seconds != other[0]):
        position = np.flatnonzero(seconds != other[0])[0]
        raise CellError(
            position,
            f"{column[position]!r} may have the day or the month first. Say which, with "
            "day_first=True or day_first=False.",
        )
    return seconds
