"""Turns every accepted form of data into one array of floats."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm_dcc._inputs.containers import as_floats
from ssm_dcc._inputs.panel import Panel
from ssm_dcc._inputs.row_order import index_of, order_notes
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
    labels: Any
    """That index itself."""
    notes: list[str]
    panel: Panel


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
    names, labels = _names(data, values.shape[1]), _labels(data)
    notes = _index_notes(data, "`data`")
    return Observations(
        values, flat, names, index_of(data), labels, notes, Panel.of_one(len(values))
    )


def _labels(data: Any) -> Any:
    return data.index if hasattr(data, "iloc") else None


def _index_notes(data: Any, what: str) -> list[str]:
    is_unnamed = hasattr(data, "iloc") and data.index.name is None
    return order_notes(index_of(data), f"The index of {what}", may_be_row_numbers=is_unnamed)


def _is_simulated(data: Any) -> bool:
    return isinstance(data, list) and bool(data) and _is_one_row(data[0])


def _is_one_row(value: Any) -> bool:
    return len(value) == 1 if isinstance(value, list | tuple) else np.shape(value)[:1] == (1,)


def _names(data: Any, width: int) -> tuple[str, ...]:
    if hasattr(data, "columns"):
        return tuple(map(str, data.columns))
    if len(fields := getattr(getattr(data, "dtype", None), "names", None) or ()) == width:
        return tuple(fields)
    if getattr(data, "name", None) is not None:
        return (str(data.name),)
    return ("y",) if width == 1 else tuple(f"y[{j}]" for j in range(width))


def time_axis(observations: Observations, model: Any, fixed: dict[str, Any]) -> Array:
    """The model's `times`, or else the data's index, or else 0, 1, 2, ..."""
    n_times = len(observations.values)
    for candidate in (fixed.get("times"), getattr(model, "times", None), observations.index):
        times = np.asarray(candidate)
        usable = times.ndim == 1 and len(times) >= n_times and times.dtype.kind in "iufM"
        if usable and np.all(times[1:] >= times[:-1]):
            return times[:n_times]
    return np.arange(n_times)


@dataclass(frozen=True)
class Datasets:
    values: Array
    """(data set, time, component)."""
    labels: Any
    """The first one's pandas index."""
    notes: list[str]


def read_datasets(datasets: Any) -> Datasets:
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
    listed = datasets if isinstance(datasets, list | tuple) else [None]
    notes = [note for b, data in enumerate(listed) for note in _index_notes(data, f"data set {b}")]
    return Datasets(values.reshape(*values.shape[:2], -1), _labels(listed[0]), notes[:1])
