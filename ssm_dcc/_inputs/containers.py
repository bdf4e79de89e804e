"""Plain floats from the containers that users hold their numbers in."""

import sys
from typing import Any

import numpy as np

from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._types import Array


def is_pandas(value: Any, *kinds: str) -> bool:
    """pandas is slow to import, and a value can be one of its own only if it is loaded."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, k) for k in kinds))


def is_nullable_array(value: Any) -> bool:
    """Whether it is a nullable pandas array, such as `.values` of a column of type Float64."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.api.extensions.ExtensionArray)


def _is_array(row: Any) -> bool:
    return isinstance(row, np.ndarray) and row.ndim > 0


def _with_whole_gaps(rows: list[Any]) -> list[Any]:
    """One None or NaN among vectors stands for a vector that is missing."""
    vector = next((row for row in rows if type(row) is list or _is_array(row)), None)
    if vector is None:
        return rows
    gap = np.full(np.shape(vector), np.nan)
    return [
        gap if type(row) is not list and np.ndim(row) == 0 and row != row else row for row in rows
    ]


def _filled(value: Any) -> Any:
    """Puts NaN for whatever marks a gap, at any depth. NumPy would drop a mask in a list."""
    if isinstance(value, list | tuple):
        return _with_whole_gaps([item if type(item) is float else _filled(item) for item in value])
    if is_pandas(value, "Series", "DataFrame", "Index") or is_nullable_array(value):
        dtypes = value.dtypes if value.ndim == 2 else [value.dtype]
        if any(dtype.kind in "Mm" for dtype in dtypes):
            raise TypeError("it has a column of dates")
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
            return value.to_numpy(dtype=float)
        return np.where(np.asarray(value.isna()), np.nan, value.to_numpy(dtype=object))
    if value is None or type(value).__name__ == "NAType":
        return np.nan
    if hasattr(value, "toarray"):  # A sparse matrix.
        return value.toarray()
    array = np.asanyarray(value)
    if array.dtype.names:
        fields = [np.reshape(_filled(array[name]), (array.size, -1)) for name in array.dtype.names]
        return as_matrix(np.hstack(fields))
    if array.dtype.kind in "cMm":
        raise TypeError(f"its values are of type {array.dtype}")
    if array.dtype == object and array.ndim:
        return _filled(array.tolist())
    return np.ma.filled(array.astype(float), np.nan)


def as_floats(data: Any, what: str) -> Array:
    if isinstance(data, str | bytes | dict) or hasattr(data, "__fspath__") or data is None:
        raise TypeError(
            f"{what} must be an array of numbers, not {type(data).__name__}. "
            "To read a file, use ssm_dcc.read_table."
        )
    try:
        return np.array(_filled(data), float, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{what} must hold real numbers in rows of equal length, but {error}. "
            "Pass only the observed columns, with NaN for a missing value. For several series, "
            "name their column in `by`, or pass a dict from names to series."
        ) from None


def hides_gaps(value: Any) -> bool:
    """Whether it holds numbers with gaps that NumPy's functions would drop or stumble on."""
    if isinstance(value, np.ma.MaskedArray):
        return value.dtype.kind in "biuf" and bool(np.ma.is_masked(value))
    if is_pandas(value, "DataFrame"):
        return any(_is_nullable_number(dtype) for dtype in value.dtypes)
    is_column = is_pandas(value, "Series") or is_nullable_array(value)
    return is_column and _is_nullable_number(value.dtype)


def _is_nullable_number(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def with_nan_for_gaps(value: Any) -> Any:
    """The same kind of container, with NumPy's own types. Whole numbers with no gap stay whole."""
    if is_pandas(value, "DataFrame"):
        plain = value.copy()
        for k, dtype in enumerate(value.dtypes):
            if _is_nullable_number(dtype):
                plain.isetitem(k, with_nan_for_gaps(value.iloc[:, k]))
        return plain
    numbers = as_floats(value, "A covariate")
    if not np.isnan(numbers).any():
        numbers = numbers.astype({"b": bool, "f": float}.get(value.dtype.kind, np.int64))
    if is_pandas(value, "Series"):
        return type(value)(numbers, index=value.index, name=value.name)
    return numbers
