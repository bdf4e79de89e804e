"""Reads the draws of another sampler: arrays, tables, Stan's columns and ArviZ's containers."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssm_dcc._inputs.containers import as_floats
from ssm_dcc._inputs.draws import Draws
from ssm_dcc._types import Array

_ENTRY = re.compile(r"(\w+)(?:\[([\d, ]+)\]|\.([\d.]+))")
_SAMPLE_AXES = ("chain", "draw", "sample")


@dataclass
class GivenDraws:
    """A faulty column is no error until the model turns out to use it."""

    columns: Draws = field(default_factory=dict)
    faults: dict[str, Exception] = field(default_factory=dict)
    has_named_axes: bool = False

    @property
    def names(self) -> list[str]:
        return [*self.columns, *self.faults]

    def only(self, names: list[str]) -> Draws:
        for name in names:
            if name in self.faults:
                raise self.faults[name]
        draws = {name: self.columns[name] for name in names}
        lengths = {name: len(values) for name, values in draws.items()}
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            remedy = ""
            if any(values.ndim > 1 for values in draws.values()):
                remedy = " Put the axis of the draws first."
            raise ValueError(
                f"`draws` must hold as many draws of each parameter, but has {lengths}.{remedy}"
            )
        return draws


def read_draws(draws: Any) -> GivenDraws:
    named = _by_name(draws)
    given = GivenDraws(has_named_axes=all(hasattr(v, "dims") for v in named.values()))
    entries: dict[str, dict[tuple[int, ...], Any]] = {}
    for label, values in named.items():
        name = str(label)
        index: tuple[int, ...] = ()
        if match := _ENTRY.fullmatch(name):
            name = match[1]
            index = tuple(map(int, re.findall(r"\d+", match[2] or match[3])))
        entries.setdefault(name, {})[index] = values
    for name, parts in entries.items():
        try:
            given.columns[name] = _parameter(name, parts)
        except (TypeError, ValueError) as error:
            given.faults[name] = error
    return given


def _by_name(draws: Any) -> Mapping[Any, Any]:
    if hasattr(draws, "r_hat") and hasattr(draws, "draws"):  # What `fit` returns.
        return draws.draws
    if type(draws).__name__ in ("InferenceData", "DataTree"):
        draws = _posterior_group(draws)
    if hasattr(draws, "data_vars"):
        draws = dict(draws.data_vars)
    elif hasattr(draws, "dims") and getattr(draws, "name", None):  # `az.extract` of one variable.
        draws = {draws.name: draws}
    elif isinstance(draws, np.ndarray) and draws.dtype.names:
        draws = {name: draws[name] for name in draws.dtype.names}
    elif hasattr(draws, "columns"):
        if len(set(draws.columns)) < len(draws.columns):
            raise ValueError("`draws` has two columns with one name. Keep one of them.")
        draws = {str(name): draws[name] for name in draws.columns}
    if not isinstance(draws, Mapping) or not draws:
        raise TypeError(
            "`draws` must name its parameters: pass a dict of arrays, a DataFrame, a structured "
            "array, a Posterior or ArviZ's InferenceData."
        )
    return draws


def _posterior_group(tree: Any) -> Any:
    if "posterior" in tree:
        return tree["posterior"]
    if getattr(tree, "data_vars", None):  # It is a group itself.
        return tree
    raise ValueError("`draws` has no posterior group. Pass the group that holds the draws.")


def _parameter(name: str, parts: dict[tuple[int, ...], Any]) -> Array:
    """Joins columns such as `p[0]`, `p[1]`, or Stan's `p.1`, `p.2`, into an array."""
    if list(parts) == [()]:
        return _column(name, parts[()])
    indices = sorted(parts)
    shape = tuple(high - low + 1 for low, high in zip(indices[0], indices[-1], strict=False))
    if () in parts or np.prod(shape) != len(indices) or max(indices[0]) > 1:
        raise ValueError(f"`draws` lacks or repeats some entries of `{name}`. Give each once.")
    columns = [_column(f"{name}{list(index)}", parts[index]) for index in indices]
    return np.stack(columns, axis=1).reshape(-1, *shape)


def _column(name: str, values: Any) -> Array:
    if hasattr(values, "dims"):
        values = _samples_first(name, values)
    try:
        array = as_floats(values, name)
    except TypeError:
        raise TypeError(f"The draws of `{name}` are not all numbers. Correct them.") from None
    if array.ndim == 0:
        raise ValueError(f"`draws` has one number for `{name}`. Put it in `fixed` instead.")
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0, 0]
        raise ValueError(f"Draw {index} of `{name}` is not finite. Remove that draw.")
    is_whole = np.asarray(np.asarray(values).tolist()[:1]).dtype.kind in "iub"
    return array.astype(np.int64) if is_whole and np.all(array == np.rint(array)) else array


def _samples_first(name: str, values: Any) -> Array:
    """The draws of an xarray variable, chain after chain, whatever the order of its axes."""
    axes = [axis for axis in _SAMPLE_AXES if axis in values.dims]
    if not axes and values.ndim > 1:
        raise ValueError(
            f"The draws of `{name}` have the axes {values.dims}. Call the one that counts the "
            'draws "sample", or "chain" and "draw".'
        )
    array = np.asarray(values.transpose(*axes, ...))
    return array.reshape(-1, *array.shape[len(axes) :]) if axes else array
