"""pandas objects that `t` can index. pandas is slow to import, so this module is loaded late."""

from typing import Any

import numpy as np
import pandas as pd

from ssm_dcc._tracing.covariates import TableArray, look_up
from ssm_dcc._tracing.indexing import is_by_row
from ssm_dcc._tracing.symbolic import Symbolic, stand_in


def _is_row_key(key: Any) -> bool:
    return is_by_row(key) and not key.ndim


def _position(labels: Any, key: Symbolic) -> Any:
    graph = key.graph
    if labels.dtype.kind not in "iuf" or not labels.is_unique:
        raise graph.refuse("The model looks up `t` in an index that is not of distinct numbers")
    found = labels.get_indexer(key.by_row())
    if not graph.narrow(found >= 0):
        raise KeyError("t")
    position = stand_in(graph, graph.input(found), "i")
    return position if position.depends else int(position)


def _entry(values: Any, position: Any) -> Any:
    array = np.asarray(values)
    return look_up(array, position) if isinstance(position, Symbolic) else array[position]


class _FrameRow:
    """`frame.iloc[t]`, whose entries can be read by name."""

    def __init__(self, frame: Any, position: Any) -> None:
        self._frame = frame
        self._position = position

    def __getitem__(self, name: Any) -> Any:
        return _entry(self._frame[name], self._position)

    def __getattr__(self, name: str) -> Any:
        return _entry(getattr(self._frame, name), self._position)

    def to_numpy(self) -> Any:
        return self.values


class _Indexer:
    def __init__(self, owner: Any, real: Any, by_label: bool) -> None:
        self._owner = owner
        self._real = real
        self._by_label = by_label

    def __getitem__(self, key: Any) -> Any:
        row, *columns = key if isinstance(key, tuple) and self._owner.ndim == 2 else (key,)
        if not _is_row_key(row):
            return self._real[key]
        position = _position(self._owner.index, row) if self._by_label else row
        if columns:
            plain = pd.DataFrame(self._owner)
            return _entry((plain.loc if self._by_label else plain.iloc)[:, columns[0]], position)
        read = _FrameRow if self._owner.ndim == 2 else _entry
        return read(self._owner, position)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def __setitem__(self, key: Any, value: Any) -> None:
        self._real[key] = value


def _indexer(name: str, by_label: bool) -> property:
    return property(lambda self: _Indexer(self, getattr(super(_Traceable, self), name), by_label))


class _Traceable:
    loc = _indexer("loc", True)
    at = _indexer("at", True)
    iloc = _indexer("iloc", False)
    iat = _indexer("iat", False)

    @property
    def values(self) -> Any:
        return _as_table(super().values)  # type: ignore[misc]

    def to_numpy(self, *args: Any, **options: Any) -> Any:
        return _as_table(super().to_numpy(*args, **options))  # type: ignore[misc]


def _as_table(values: Any) -> Any:
    return values.view(TableArray) if isinstance(values, np.ndarray) else values


class TableSeries(_Traceable, pd.Series):
    _constructor = property(lambda self: TableSeries)
    _constructor_expanddim = property(lambda self: TableFrame)

    def __getitem__(self, key: Any) -> Any:
        return self.loc[key] if _is_row_key(key) else super().__getitem__(key)


class TableFrame(_Traceable, pd.DataFrame):
    _constructor = property(lambda self: TableFrame)
    _constructor_sliced = property(lambda self: TableSeries)


def traceable(value: Any) -> Any:
    return (TableSeries if value.ndim == 1 else TableFrame)(value.copy())
