"""The index of the user's data, as plain arrays that a file can hold."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm_dcc._types import Array

DATE = "date"


@dataclass(frozen=True, eq=False)
class RowLabels:
    """Each list has an entry for each level of the index."""

    names: list[str | int | None]
    values: list[Array]
    """(row,): numbers, times or text."""
    dtypes: list[str]
    """The pandas type to give them back, where an array cannot hold it."""

    @classmethod
    def of(cls, index: Any) -> "RowLabels":
        levels = [_plain(index.get_level_values(k)) for k in range(index.nlevels)]
        names = [name if isinstance(name, str | int | None) else str(name) for name in index.names]
        return cls(names, [values for values, _ in levels], [dtype for _, dtype in levels])

    def as_index(self) -> Any:
        import pandas as pd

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
    if hasattr(level, "to_timestamp"):
        return np.asarray(level.to_timestamp()), str(level.dtype)
    if getattr(level, "tz", None):
        return np.asarray(level.tz_convert(None)), f"datetime64[ns, {_zone_name(level.tz)}]"
    values = np.asarray(level)
    if values.dtype != object:
        return values.copy(), ""
    if all(type(value) is datetime.date for value in values):
        return values.astype("datetime64[D]"), DATE
    if all(isinstance(value, int | float | np.number) for value in values):
        values = np.array(values.tolist())
    return values.astype(str) if values.dtype == object else values, ""


def _restored(values: Array, dtype: str) -> Any:
    import pandas as pd

    index = pd.Index(values.tolist() if dtype == DATE else values)
    if dtype.startswith("period"):
        return index.to_period(pd.PeriodDtype(dtype).freq)
    if dtype.startswith("datetime"):
        return index.tz_localize("UTC").tz_convert(dtype.partition(", ")[2].removesuffix("]"))
    return index
