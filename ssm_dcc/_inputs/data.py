"""Turns every accepted form of data into one array of floats."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm_dcc._inputs.containers import as_floats
from ssm_dcc._inputs.panel import Panel
from ssm_dcc._inputs.row_order import index_of, order_notes
from ssm_dcc._inputs.years import dates_of
from ssm_dcc._types import Array


@dataclass(frozen=True)
class Observations:
    values: Array
    """(row, component): the observations, with NaN for a gap."""
    flat: bool
    """Whether the user's data had no axis for the components."""
    names: tuple[str, ...]
    index: Array | None
    """(row,): the times that a pandas index holds."""
    notes: list[str]
    panel: Panel
    order: Array
    """(row,): each row's position in the user's data, where the series may be interleaved."""
    by: str | None = None
    kinds: tuple[str, ...] = ()
    """The kind of each component, once the model is known."""
    has_own_law: bool = False
    row_index: Any = None
    """The pandas index of all the rows in the user's order, if the data had one."""
    dates: Any = None
    """A pandas index of the rows' times, where `index` loses their zone, period or words."""
    measures: tuple[str, ...] = ()
    """What PY gives each component, once the model is known."""

    @property
    def labels(self) -> Any:
        """The pandas index of a single series."""
        return self.row_index if self.panel.names is None else None

    def in_users_order(self, values: Array) -> Array:
        return values[np.argsort(self.order)]


def read_data(data: Any, what: str = "`data`", may_be_all_missing: bool = False) -> Observations:
    """Reads one series."""
    if isinstance(data, tuple) and len(data) == 2 and all(_is_simulated(part) for part in data):
        raise ValueError(f"{what} is the pair (states, observations). Pass its second entry.")
    values = as_floats(data, what)
    if values.ndim == 3 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim not in (1, 2):
        raise ValueError(
            f"{what} has shape {values.shape}. Give a series the shape (T,) or (T, d), and pass "
            "several as a dict from names to series."
        )
    if not values.size or (np.isnan(values).all() and not may_be_all_missing):
        raise ValueError(f"{what} holds no observations. Pass at least one value that is not NaN.")
    flat = values.ndim == 1 or (values.shape[1] == 1 and _is_simulated(data))
    values = values.reshape(len(values), -1)
    if np.isinf(values).any():
        row = np.argwhere(np.isinf(values))[0, 0]
        raise ValueError(f"{what} is infinite at t={row}. Use NaN for a missing value.")
    return Observations(
        values=values,
        flat=flat,
        names=_names(data, values.shape[1]),
        index=index_of(data),
        notes=_index_notes(data, what),
        panel=Panel.of_one(len(values)),
        order=np.arange(len(values)),
        row_index=_labels(data),
        dates=dates_in(_labels(data), data),
    )


def _labels(data: Any) -> Any:
    return data.index if hasattr(data, "iloc") else None


def dates_in(index: Any, data: Any) -> Any:
    """An index of periods or of text, or the dates behind the decimal years of `read_table`."""
    if index is None or index.nlevels > 1:
        return None
    if index.dtype.kind == "f" and index.name and data.attrs.get("dated") == index.name:
        return sys.modules["pandas"].Index(dates_of(index.to_numpy()))
    return index if index.inferred_type in ("period", "string") else None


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
    """Each row's time: from `time`, the model's `times`, the data's index, or else 0, 1, ..."""
    panel = observations.panel
    candidates = [] if observations.index is None else [observations.index]
    if "times" in panel.covariates:
        candidates.append(panel.covariates["times"])
    else:
        shared = map(np.asarray, (fixed.get("times"), getattr(model, "times", None)))
        long_enough = [axis for axis in shared if axis.ndim == 1 and len(axis) > panel.t.max()]
        candidates[:0] = [axis[panel.t] for axis in long_enough]
    for times in candidates:
        is_usable = times.ndim == 1 and times.dtype.kind in "iufM"
        if is_usable and np.all((times[1:] >= times[:-1]) | (panel.t[1:] == 0)):
            return times
    return panel.t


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
