"""Type names shared by all layers."""

from typing import Annotated, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Contiguous arrays, by their number of axes. With these a kernel can be compiled before its call.
Floats1: TypeAlias = Annotated[Array, np.float64, 1]
Floats2: TypeAlias = Annotated[Array, np.float64, 2]
Floats3: TypeAlias = Annotated[Array, np.float64, 3]
Floats4: TypeAlias = Annotated[Array, np.float64, 4]
Integers1: TypeAlias = Annotated[Array, np.int64, 1]
Integers2: TypeAlias = Annotated[Array, np.int64, 2]
Integers3: TypeAlias = Annotated[Array, np.int64, 3]
Flags2: TypeAlias = Annotated[Array, np.bool_, 2]
Value: TypeAlias = Any
"""A number, a NumPy array, or the traced stand-in for one."""


class Traced:
    """The base of all stand-ins, by which the layers below `_tracing` know them."""


def is_traced(value: Any) -> bool:
    return isinstance(value, Traced)


def is_always_zero(value: Any) -> bool:
    """For a stand-in: under any finite parameters and states."""
    return value.is_zero if is_traced(value) else not np.any(value)


def holds_traced(value: Any) -> bool:
    """Whether it is a stand-in, or nested lists, tuples and dicts hold one."""
    if isinstance(value, list | tuple | dict):
        return any(map(holds_traced, value.values() if isinstance(value, dict) else value))
    return isinstance(value, Traced)
