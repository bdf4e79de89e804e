"""The index of the user's data, as plain arrays that a file can hold."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm_dcc._types import Array

DATE = "date"
CATEGORY, INTERVAL, ORDINAL = "category", "interval", "ordinal"
"""The first word of a type that wraps another."""


@dataclass(frozen=True, eq=False)
class RowLabels:
    """Each list has an entry for each level of the index."""

    names: list[str | int | None]
    values: list[Array]
    """(row,): numbers, times or text. An interval has its two ends."""
    dtypes: list[str]
    """The pandas type to give them back, where an array cannot hold it."""
    index: Any = None
    """The index itself, unless it comes from a file. There, other objects have become text."""

    @classmethod
    def of(cls, index: Any) -> "RowLabels":
        levels = [_plain(index.get_level_values(k)) for k in range(index.nlevels)]
        values, dtypes = zip(*levels, strict=True)
        names = [name if isinstance(name, str | int | None) else str(name) for name in index.names]
        return cls(names, list(values), list(dtypes), index.copy())

    def as_index(self) -> Any:
        import pandas as pd

        if self.index is not None:
            return self.index.copy()
        levels = [_restored(*level) for level in zip(self.values, self.dtypes, strict=True)]
        if len(levels) == 1:
            return levels[0].rename(self.names[0])
        return pd.MultiIndex.from_arrays(levels, names=self.names)


def _zone_name(zone: Any) -> str:
    """A name that pandas can read back. A zone with neither a key nor a fixed offset gives UTC."""
    if key := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(key)
    return str(datetime.timezone(zone.utcoffset(None) or datetime.timedelta()))


def _plain(level: Any) -> tuple[Array, str]:
    if hasattr(level, "categories") and not level.hasnans:
        values, dtype = _plain(level.categories[level.codes])
        return values, f"{CATEGORY} {dtype}"
    if hasattr(level, "closed"):
        (left, dtype), (right, _) = _plain(level.left), _plain(level.right)
        return np.column_stack([left, right]), f"{INTERVAL} {level.closed} {dtype}"
    if hasattr(level, "to_timestamp"):
        return level.asi8.copy(), f"{ORDINAL} {level.dtype}"
    if getattr(level, "tz", None):
        return np.asarray(level.tz_convert(None)), f"datetime64[ns, {_zone_name(level.tz)}]"
    values = np.asarray(level)
    if values.dtype != object:
        return values.copy(), ""
    if all(type(value) is datetime.date for value in values):
        return values.astype("datetime64[D]"), DATE
    if all(isinstance(value, int | float | np.number) for value in values):
        values = np.array(values.tolist())
    return np.array([*map(str, values)]) if values.dtype == object else values, ""


def _restored(values: Array, dtype: str) -> Any:
    import pandas as pd

    kind, _, inner = dtype.partition(" ")
    if kind == CATEGORY:
        return pd.CategoricalIndex(_restored(values, inner))
    if kind == INTERVAL:
        closed, _, inner = inner.partition(" ")
        return pd.IntervalIndex.from_arrays(*(_restored(end, inner) for end in values.T), closed)
    if kind == ORDINAL:
        return pd.Index(pd.arrays.PeriodArray(values, dtype=pd.PeriodDtype(inner)))
    index = pd.Index(values.tolist() if dtype == DATE else values)
    if dtype.startswith("period"):  # As format 3 holds them.
        return index.to_period(pd.PeriodDtype(dtype).freq)
    if dtype.startswith("datetime"):
        return index.tz_localize("UTC").tz_convert(dtype.partition(", ")[2].removesuffix("]"))
    return index
