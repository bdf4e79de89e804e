"""How a state, shaped as `particles` shapes it, maps to the flat columns of a kernel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssm_dcc._laws.noise import Noise
from ssm_dcc._types import Array, Value


@dataclass(frozen=True)
class Field:
    name: str
    shape: tuple[int, ...]
    kind: str


@dataclass(frozen=True)
class Layout:
    """A plain array is one field with no name."""

    fields: tuple[Field, ...]

    @classmethod
    def of(cls, values: Value) -> "Layout":
        arrays = {name: values[name] for name in values.dtype.names or ()} or {"": values}
        return cls(tuple(Field(name, v.shape[1:], v.dtype.kind) for name, v in arrays.items()))

    @property
    def width(self) -> int:
        return sum(math.prod(field.shape) for field in self.fields)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns."""
        return tuple(
            (field.name or "x") + (f"[{', '.join(map(str, index))}]" if index else "")
            for field in self.fields
            for index in np.ndindex(field.shape)
        )

    def columns(self, values: Value) -> list[Value]:
        columns: list[Value] = []
        for field in self.fields:
            array = values[field.name] if field.name else values
            if array.ndim > 1:
                columns.extend(array.reshape(len(array), -1).T)
            else:
                columns.append(array)
        return columns

    def pack(self, columns: Sequence[Value] | Array, noise: Noise) -> Value:
        arrays = {}
        start = 0
        for field in self.fields:
            stop = start + math.prod(field.shape)
            if field.shape:
                array = np.stack(list(columns[start:stop]), axis=1).reshape(-1, *field.shape)
            else:
                array = columns[start].copy()
            if field.kind != "f":
                array = array.astype(bool) if field.kind == "b" else noise.counts(array)
            arrays[field.name] = array
            start = stop
        return arrays[""] if "" in arrays else noise.record(arrays)


def as_matrix(values: Array) -> Array:
    """(particles, components), in floats."""
    if values.dtype.names:
        return np.stack(Layout.of(values).columns(values), axis=1).astype(float)
    return values.reshape(len(values), -1).astype(float, copy=False)
