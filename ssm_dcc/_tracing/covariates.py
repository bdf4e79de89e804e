"""Arrays and lists that `t` can index. An entry then becomes an input of the step function."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ssm_dcc._compiler.graph import PARAMETER
from ssm_dcc._inputs.panel import Panel
from ssm_dcc._tracing.decisions import TracingGraph
from ssm_dcc._tracing.indexing import axis_of, is_by_row, positions, resolved, stand_in_of
from ssm_dcc._tracing.symbolic import FUNCTIONS, Symbolic, kind_of, lift, stand_in
from ssm_dcc._types import Array, Value, is_traced

SHORTEST_DEFERRED = 16
_NUMBERS = (float, int, np.number, np.ndarray, Symbolic)


def as_inputs(graph: TracingGraph, by_row: Array) -> Value:
    """The stand-in for an array of shape (row, ...). Text has none, and splits the rows."""
    if by_row.dtype.kind not in "biuf":
        columns = by_row.reshape(len(by_row), -1).T
        for column in columns:
            graph.narrow(column)
        return by_row[graph.active[0]]
    nodes = [graph.input(column) for column in by_row.reshape(len(by_row), -1).T]
    return stand_in(graph, nodes, kind_of(by_row.dtype)).reshape(by_row.shape[1:])


def _entries_at(index: Symbolic, entry: Callable[[Symbolic], Value]) -> Value:
    if not index.ndim:
        return entry(index)
    stacked = np.stack([entry(scalar) for scalar in index.flatten()])
    return stacked.reshape(index.shape + stacked.shape[1:])


def look_up(array: Array, index: Any) -> Value:
    graph = stand_in_of(index).graph  # type: ignore[union-attr]
    parts = resolved(index, len(array))
    axes = {k: axis_of(parts, k, array.ndim) for k, part in enumerate(parts) if is_by_row(part)}
    if not axes:
        return lift(graph, array)[parts] if any(map(is_traced, parts)) else array[parts]
    place = max(axes, key=lambda k: array.shape[axes[k]])
    chooser = parts[place]
    along = np.moveaxis(array, axes[place], 0)
    found = _entries_at(
        chooser.flatten(), lambda k: as_inputs(graph, along[positions(k, len(along))])
    )
    each = np.arange(chooser.size).reshape(chooser.shape)
    return np.moveaxis(found, 0, axes[place])[(*parts[:place], each, *parts[place + 1 :])]


class TableArray(np.ndarray):
    """An array of plain values that a stand-in can index."""

    def __getitem__(self, index: Any) -> Any:
        if stand_in_of(index) is None:
            return super().__getitem__(index)
        return look_up(np.asarray(self), index)

    def __array_wrap__(self, array: Any, *context: Any) -> Any:
        return array.view(TableArray) if array.ndim else array[()]

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)


def _item_of(sequence: Any, base: Any, index: Any) -> Any:
    """`sequence[index]`, where `base` is `list` or `tuple`."""
    found = stand_in_of(index)
    if found is None or isinstance(index, slice):
        return base.__getitem__(sequence, index)
    items = list(sequence)
    if all(isinstance(item, str) for item in items):
        return look_up(np.array(items), index)
    are_numbers = all(isinstance(item, _NUMBERS) for item in items)
    if not are_numbers or len({np.shape(item) for item in items if np.ndim(item)}) > 1:
        return base.__getitem__(sequence, index)
    if any(map(is_traced, items)):
        return lift(found.graph, items)[index]
    return look_up(np.array(items), index)


class TableList(list[Any]):
    def __getitem__(self, index: Any) -> Any:
        return _item_of(self, list, index)


class TableTuple(tuple[Any, ...]):
    def __getitem__(self, index: Any) -> Any:
        return _item_of(self, tuple, index)


class Deferred(Symbolic):
    """An array with an entry for each time, such as `X @ beta`, of which only `[t]` is traced.

    Any other use computes it whole.
    """

    def __init__(
        self,
        graph: TracingGraph,
        example: Array,
        length: int | None,
        entry: Callable[[Any], Value],
        whole: Callable[[], Symbolic],
    ) -> None:
        """`example` has the shape and type of an entry. In a panel, there is no one length."""
        self.graph = graph
        self.mask = None
        self.example = example
        self.length = length
        self.kind = kind_of(example.dtype) if example.dtype.kind in "biuf" else "O"
        self._entry = entry
        self._whole = whole

    @cached_property
    def codes(self) -> Array:  # type: ignore[override]
        return self._whole().codes

    @property
    def is_pending(self) -> bool:
        return "codes" not in vars(self)

    @property
    def ndim(self) -> int:
        return 1 + self.example.ndim

    def __len__(self) -> int:
        return len(self.codes) if self.length is None else self.length

    def __getitem__(self, index: Any) -> Any:
        if self.is_pending:
            first, *rest = resolved(index, np.inf if self.length is None else self.length)
            is_whole_number = isinstance(first, int | np.integer) and not isinstance(first, bool)
            if is_whole_number or (is_by_row(first) and not (first.ndim and rest)):
                entry = self._entry(first) if is_whole_number else _entries_at(first, self._entry)
                return entry[tuple(rest)] if rest else entry
        return super().__getitem__(index)


def panel_column(graph: TracingGraph, panel: Panel, values: Array) -> Deferred:
    """Stands for a covariate of whichever series each row belongs to."""

    def whole() -> Symbolic:
        raise graph.refuse("The model uses a covariate of a series as a whole")

    def entry(index: Any) -> Value:
        if not len(graph.rows):
            whole()
        series = panel.series[graph.rows]
        rows = panel.bounds[series] + positions(lift(graph, index), panel.lengths[series])
        return as_inputs(graph, values[rows])

    return Deferred(graph, np.ones(values.shape[1:], values.dtype), None, entry, whole)


def _is_series_long(graph: TracingGraph, value: Any) -> bool:
    if isinstance(value, Deferred):
        return value.is_pending
    is_array = isinstance(value, np.ndarray) and value.ndim > 0
    return is_array and len(value) >= max(SHORTEST_DEFERRED, graph.n_times - 1)


def _frozen(graph: TracingGraph, value: Any, is_long: bool) -> Any:
    """A copy, since the model may change an operand before it reads the result."""
    if not is_long:
        return lift(graph, value).copy()
    return value if isinstance(value, Deferred) else np.array(value).view(TableArray)


def _example_of(value: Any, is_long: bool) -> Array:
    if isinstance(value, Deferred):
        return value.example
    return np.ones(value.shape[1:] if is_long else value.shape, value.dtype)


def deferred_call(graph: TracingGraph, ufunc: Any, inputs: Any) -> Deferred | None:
    """Defers a call that combines series-long arrays with parameters entry by entry, else None."""
    long = [_is_series_long(graph, value) for value in inputs]
    if not any(long) or (ufunc is np.matmul and (long[1] or inputs[0].ndim < 2)):
        return None
    operands = [_frozen(graph, *pair) for pair in zip(inputs, long, strict=True)]
    pairs = list(zip(operands, long, strict=True))
    forms = {(value.ndim, _length(value)) for value, is_long in pairs if is_long}
    others = [value for value, is_long in pairs if not is_long]
    ndim, length = forms.pop()
    overlaps = ufunc is not np.matmul and any(value.ndim >= ndim for value in others)
    if forms or overlaps or any(value.depends & ~PARAMETER for value in others):
        return None

    def entry(index: Any) -> Value:
        return ufunc(*(lift(graph, value[index] if is_long else value) for value, is_long in pairs))

    def whole() -> Symbolic:
        return ufunc(*(lift(graph, value).copy() for value in operands))

    example = np.asarray(ufunc(*map(_example_of, operands, long)))
    return Deferred(graph, example, length, entry, whole)


def _length(value: Any) -> int | None:
    return value.length if isinstance(value, Deferred) else len(value)


FUNCTIONS.update(deferred_call=deferred_call)
