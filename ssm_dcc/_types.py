"""Type names shared by all layers."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Value: TypeAlias = Any
"""A number, a NumPy array, or the traced stand-in for one."""


class Traced:
    """The base of all stand-ins, by which the layers below `_tracing` know them."""


def is_traced(value: Any) -> bool:
    return isinstance(value, Traced)


def holds_traced(value: Any) -> bool:
    """Whether it is a stand-in, or nested lists, tuples and dicts hold one."""
    if isinstance(value, list | tuple | dict):
        return any(map(holds_traced, value.values() if isinstance(value, dict) else value))
    return isinstance(value, Traced)
