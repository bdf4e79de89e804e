"""Parameter draws: a dict from name to an array whose first axis counts the draws."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from ssm_dcc._types import Array

Draws: TypeAlias = dict[str, Array]
Theta: TypeAlias = dict[str, Any]
_ENTRY = re.compile(r"(\w+)(?:\[([\d, ]+)\]|\.([\d.]+))")


def count(draws: Draws) -> int:
    return len(next(iter(draws.values()), ()))


def one(draws: Draws, index: int) -> Theta:
    return {name: values[index].copy() for name, values in draws.items()}


def select(draws: Draws, index: Any) -> Draws:
    return {name: values[index] for name, values in draws.items()}


def flatten(draws: Draws, n: int) -> Array:
    """(draws, scalar parameters)."""
    return np.hstack([np.empty((n, 0)), *(values.reshape(n, -1) for values in draws.values())])


def scalars(draws: Mapping[str, Any], leading: int = 1) -> dict[str, Array]:
    """Each entry of each parameter, under a name such as `rates[1]`."""
    columns = {}
    for name, values in draws.items():
        values = np.asarray(values)
        for index in np.ndindex(values.shape[leading:]):
            label = f"{name}[{', '.join(map(str, index))}]" if index else name
            columns[label] = values[(..., *index)]
    return columns


def spread(available: int, wanted: int) -> Array:
    """Evenly spaced indices, which repeat if more are wanted than there are."""
    return (np.arange(wanted) * available + available // 2) // wanted


def describe(theta: Theta) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in scalars(theta, leading=0).items())


def read_draws(draws: Any) -> Draws:
    draws = getattr(draws, "draws", None) if hasattr(draws, "r_hat") else draws
    if isinstance(draws, np.ndarray) and draws.dtype.names:
        draws = {name: draws[name] for name in draws.dtype.names}
    elif hasattr(draws, "columns"):
        if len(set(draws.columns)) < len(draws.columns):
            raise ValueError("`draws` has two columns with one name. Keep one of them.")
        draws = {str(name): draws[name].to_numpy() for name in draws.columns}
    if not isinstance(draws, Mapping) or not draws:
        raise TypeError(
            "`draws` must name its parameters: pass a dict of arrays, a DataFrame, a structured "
            "array or a Posterior."
        )
    arrays = {name: _column(name, values) for name, values in draws.items()}
    lengths = {name: len(values) for name, values in arrays.items()}
    if len(set(lengths.values())) > 1 or not count(arrays):
        raise ValueError(f"`draws` must hold as many draws of each parameter, but has {lengths}.")
    return _gather_entries(arrays)


def _column(name: Any, values: Any) -> Array:
    try:
        array = np.asarray(values)
        array = np.array(array.tolist() if array.dtype == object else array)
        array = array.astype(np.int64 if array.dtype.kind in "iub" else float)
    except (TypeError, ValueError):
        raise TypeError(f"The draws of `{name}` are not all numbers. Remove that column.") from None
    if array.ndim == 0:
        raise ValueError(f"`draws` has one number for `{name}`. Put it in `fixed` instead.")
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0, 0]
        raise ValueError(f"Draw {index} of `{name}` is not finite. Remove that draw.")
    return array


def _gather_entries(columns: Draws) -> Draws:
    """Joins columns such as `p[0]`, `p[1]`, or Stan's `p.1`, `p.2`, into arrays."""
    draws: Draws = {}
    entries: dict[str, dict[tuple[int, ...], Array]] = {}
    for label, values in columns.items():
        if match := _ENTRY.fullmatch(str(label)):
            index = tuple(map(int, re.findall(r"\d+", match[2] or match[3])))
            entries.setdefault(match[1], {})[index] = values
        else:
            draws[str(label)] = values
    for name, parts in entries.items():
        indices = sorted(parts)
        shape = tuple(high - low + 1 for low, high in zip(indices[0], indices[-1], strict=False))
        if np.prod(shape) != len(indices) or max(indices[0]) > 1 or name in draws:
            raise ValueError(f"`draws` lacks or repeats some entries of `{name}`. Give each once.")
        draws[name] = np.stack([parts[index] for index in indices], axis=1).reshape(-1, *shape)
    return draws
