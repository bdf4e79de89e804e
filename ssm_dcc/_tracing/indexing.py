"""Indexing a stand-in: by plain numbers, by a mask, by the state or by the row."""

from typing import Any

import numpy as np

from ssm_dcc._compiler.graph import PARTICLE, TIME
from ssm_dcc._tracing.symbolic import (
    FUNCTIONS,
    Symbolic,
    elementwise,
    lift,
    mixing_error,
    replace,
    unsupported_operation,
)
from ssm_dcc._types import Array, is_traced

Parts = tuple[Any, ...]


def stand_in_of(index: Any) -> Symbolic | None:
    """Any that an index holds, even as the bound of a slice."""
    if isinstance(index, slice):
        index = index.start, index.stop, index.step
    if isinstance(index, tuple | list):
        return next((found for found in map(stand_in_of, index) if found is not None), None)
    return index if isinstance(index, Symbolic) else None


def is_by_row(part: Any) -> bool:
    return is_traced(part) and part.kind == "i" and part.depends == TIME


def positions(index: Symbolic, length: Any) -> Array:
    """For each row, where a scalar index points in an axis whose length may vary by row."""
    values = index.by_row()
    inside = (values >= -length) & (values < length)
    if not index.graph.narrow(inside):
        raise IndexError("an index is out of bounds")
    return np.where(inside, np.where(values < 0, values + length, values), 0).astype(np.int64)


def _window(part: slice, length: Any) -> Any:
    """`t - 3 : t` as the indices t - 3, t - 2 and t - 1, where it lies within the axis."""
    start = part.start
    stop = part.stop
    if not (is_by_row(start) and is_by_row(stop)) or is_traced(part.step) or part.step:
        return part
    starts, stops = start.by_row(), stop.by_row()
    if not start.graph.narrow((starts >= 0) & (starts < stops) & (stops <= length)):
        return part
    return start + np.arange(int(stop - start))


def resolved(index: Any, length: Any, keep_masks: bool = False) -> Parts:
    """The parts of an index. Only the state and whole numbers stay traced."""

    def plain(part: Any) -> Any:
        if isinstance(part, list) and (found := stand_in_of(part)) is not None:
            part = lift(found.graph, part)
        if not isinstance(part, Symbolic):
            return part
        is_shared_mask = part.kind == "b" and not part.depends & PARTICLE and not keep_masks
        return part.concrete() if not part.depends or is_shared_mask else part

    parts = tuple(map(plain, index if isinstance(index, tuple) else (index,)))
    if parts and isinstance(parts[0], slice) and all(isinstance(p, int | slice) for p in parts):
        return _window(parts[0], length), *parts[1:]
    return parts


def axis_of(parts: Parts, place: int, ndim: int) -> int:
    def n_axes(part: Any) -> int:
        if part is None:
            return 0
        is_mask = getattr(part, "dtype", None) == np.dtype(bool)
        return part.ndim if is_mask else 1

    if any(part is Ellipsis for part in parts[:place]):
        return ndim - sum(map(n_axes, parts[place:]))
    return sum(map(n_axes, parts[:place]))


def _first_traced(parts: Parts) -> int | None:
    return next((k for k, part in enumerate(parts) if isinstance(part, Symbolic)), None)


def _without_mask(parts: Parts, place: int) -> Parts:
    if place:
        raise unsupported_operation("a mask that is not the first index")
    return (slice(None),) * parts[0].ndim + parts[1:]


def get_item(array: Symbolic, index: Any) -> Symbolic:
    parts = resolved(index, array.shape[0] if array.ndim else 0)
    place = _first_traced(parts)
    if place is None:
        return array.like(array.codes[parts])
    if parts[place].kind == "b":
        view = array[_without_mask(parts, place)]
        return Symbolic(array.graph, view.codes.copy(), array.kind, parts[place].codes.copy())
    return _choose(array, parts, place)


def _choose(array: Symbolic, parts: Parts, place: int) -> Symbolic:
    """Indexing by a traced integer: a choice among the results for each of its values."""
    chooser = parts[place]
    axis = axis_of(parts, place, array.ndim)
    size = array.shape[axis]
    if chooser.kind != "i":
        raise IndexError("only integers are valid indices")
    if is_by_row(chooser):
        for entry in chooser.flatten():
            positions(entry, size)
    chooser = elementwise("where", chooser < 0, chooser + size, chooser)

    def with_index(value: Any) -> Parts:
        return (*parts[:place], value, *parts[place + 1 :])

    # Indexing an array that holds the chooser along the axis lays it out as the result is.
    along = chooser.codes.reshape(-1, *[1] * (array.ndim - axis - 1))
    laid_out = np.broadcast_to(along, (*array.shape[:axis], chooser.size, *array.shape[axis + 1 :]))
    each = with_index(np.arange(chooser.size).reshape(chooser.shape))
    key = chooser.like(laid_out[replace(each, lambda other: np.zeros(other.shape, int))])
    options = [array[with_index(np.full(chooser.shape, k))] for k in range(size)]
    return elementwise("choose", key, *options)


def set_item(array: Symbolic, index: Any, value: Any) -> None:
    value = lift(array.graph, value).astype(array.dtype)
    first = index[0] if isinstance(index, tuple) and index else index
    parts = resolved(index, 0, keep_masks=not value.ndim and is_traced(first))
    parts = replace(parts, lambda part: part.concrete() if _is_shared_position(part) else part)
    place = _first_traced(parts)
    expected = array.mask
    if place is not None:
        chooser = parts[place]
        parts = _without_mask(parts, place)
        if chooser.kind != "b":
            raise unsupported_operation("an assignment at a position that varies")
        old = array[parts]
        expected = chooser.codes
        condition = chooser.reshape(chooser.shape + (1,) * (old.ndim - chooser.ndim))
        chosen = elementwise("where", condition, Symbolic(array.graph, value.codes, "f"), old)
        value = value.like(chosen.codes)
    if value.mask is not None and not np.array_equal(value.mask, expected):  # type: ignore[arg-type]
        raise mixing_error()
    array.codes[parts] = value.codes


def _is_shared_position(part: Symbolic) -> bool:
    return part.kind == "i" and not part.depends & PARTICLE


FUNCTIONS.update(get_item=get_item, set_item=set_item)
