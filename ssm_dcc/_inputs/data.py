"""Turns every accepted form of data into one array of floats."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._types import Array


@dataclass(frozen=True)
class Observations:
    values: Array
    """(time, component)."""
    flat: bool
    """Whether the user's data had no axis for the components."""
    names: tuple[str, ...]
    index: Array | None
    """The times that a pandas index holds."""


def as_floats(data: Any, what: str) -> Array:
    if isinstance(data, str | bytes | dict) or hasattr(data, "__fspath__") or data is None:
        raise TypeError(
            f"{what} must be an array of numbers, not {type(data).__name__}. "
            "To read a file, use ssm_dcc.read_table."
        )
    if hasattr(data, "to_numpy") and hasattr(data, "isna"):
        kinds = [dtype.kind for dtype in (data.dtypes if data.ndim == 2 else [data.dtype])]
        if {"M", "m"} & set(kinds):
            raise TypeError(f"{what} has a column of dates. Pass only the observed columns.")
        data = np.where(data.isna().to_numpy(), np.nan, data.to_numpy(dtype=object))
    try:
        array = np.asanyarray(data)
        if array.dtype.names:
            return as_matrix(array.reshape(-1))
        if array.dtype.kind in "cMm":
            raise TypeError(f"its values are of type {array.dtype}")
        return np.array(np.ma.filled(array.astype(float), np.nan), order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{what} must hold real numbers in rows of equal length, but {error}. "
            "Pass only the observed columns, with NaN for a missing value."
        ) from None


def read_data(data: Any) -> Observations:
    if isinstance(data, tuple) and len(data) == 2 and all(_is_simulated(part) for part in data):
        raise ValueError("`data` is the pair (states, observations). Pass its second entry.")
    values = as_floats(data, "`data`")
    if values.ndim == 3 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim not in (1, 2):
        raise ValueError(f"`data` has shape {values.shape}. Give it the shape (T,) or (T, d).")
    if not values.size or np.isnan(values).all():
        raise ValueError("`data` holds no observations. Pass at least one value that is not NaN.")
    flat = values.ndim == 1 or (values.shape[1] == 1 and _is_simulated(data))
    values = values.reshape(len(values), -1)
    if np.isinf(values).any():
        row = np.argwhere(np.isinf(values))[0, 0]
        raise ValueError(f"`data` is infinite at t={row}. Use NaN for a missing value.")
    return Observations(values, flat, _names(data, values.shape[1]), _index(data))


def _is_simulated(data: Any) -> bool:
    return isinstance(data, list) and bool(data) and np.shape(data[0])[:1] == (1,)


def _names(data: Any, width: int) -> tuple[str, ...]:
    if hasattr(data, "columns"):
        return tuple(map(str, data.columns))
    if len(fields := getattr(getattr(data, "dtype", None), "names", None) or ()) == width:
        return tuple(fields)
    if getattr(data, "name", None) is not None:
        return (str(data.name),)
    return ("y",) if width == 1 else tuple(f"y[{j}]" for j in range(width))


def _index(data: Any) -> Array | None:
    index = data.index if hasattr(data, "iloc") else None
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()  # type: ignore[union-attr]
    if getattr(index, "tz", None):
        index = index.tz_localize(None)  # type: ignore[union-attr]
    return None if index is None else np.asarray(index)


def time_axis(observations: Observations, model: Any, fixed: dict[str, Any]) -> Array:
    """The model's `times`, or else the data's index, or else 0, 1, 2, ..."""
    n_times = len(observations.values)
    for candidate in (fixed.get("times"), getattr(model, "times", None), observations.index):
        times = np.asarray(candidate)
        usable = times.ndim == 1 and len(times) >= n_times and times.dtype.kind in "iufM"
        if usable and np.all(times[1:] >= times[:-1]):
            return times[:n_times]
    return np.arange(n_times)


def read_datasets(datasets: Any) -> Array:
    """(data set, time, component)."""
    values = as_floats(datasets, "`datasets`")
    if _is_simulated(datasets) and len(datasets) > 1 and isinstance(datasets[0], np.ndarray):
        raise ValueError("`datasets` is one series from `particles`. Pass `[np.concatenate(y)]`.")
    if values.ndim not in (2, 3) or not values.size:
        raise ValueError(
            f"`datasets` has shape {values.shape}. Give it the shape (n_datasets, n_times) or "
            "(n_datasets, n_times, d); for a single data set `y`, pass `y[None]`."
        )
    if np.isinf(values).any():
        b, t = np.argwhere(np.isinf(values))[0, :2]
        raise ValueError(f"Data set {b} is infinite at t={t}. Use NaN for a missing value.")
    return values.reshape(*values.shape[:2], -1)
