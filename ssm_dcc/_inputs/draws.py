"""Parameter draws: a dict from name to an array whose first axis counts the draws."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from ssm_dcc._errors import number_text
from ssm_dcc._types import Array

Draws: TypeAlias = dict[str, Array]
Theta: TypeAlias = dict[str, Any]
QUANTILE_LEVELS = np.array([0.025, 0.5, 0.975])


def count(draws: Draws) -> int:
    return len(next(iter(draws.values()), ()))


def draw_at(draws: Draws, index: int) -> Theta:
    return {name: values[index].copy() for name, values in draws.items()}


def select(draws: Draws, index: Any) -> Draws:
    return {name: values[index] for name, values in draws.items()}


def flatten(draws: Draws, n: int) -> Array:
    """(draws, scalar parameters)."""
    return np.hstack([np.empty((n, 0)), *(values.reshape(n, -1) for values in draws.values())])


def unflatten(values: Array, like: Draws) -> Draws:
    """The inverse of `flatten`, for any number of draws."""
    ends = np.cumsum([old[0].size for old in like.values()])
    parts = zip(like.items(), np.split(values, ends[:-1], axis=1), strict=True)
    return {name: new.reshape(-1, *old.shape[1:]) for (name, old), new in parts}


def scalars(draws: Mapping[str, Any], leading: int = 1) -> dict[str, Array]:
    """Each entry of each parameter, under a name such as `rates[1]`."""
    columns = {}
    for name, values in draws.items():
        values = np.asarray(values)
        for index in np.ndindex(values.shape[leading:]):
            label = f"{name}[{', '.join(map(str, index))}]" if index else name
            columns[label] = values[(..., *index)]
    return columns


def evenly_spaced(available: int, wanted: int) -> Array:
    """Evenly spaced indices, which repeat if more are wanted than there are."""
    return (np.arange(wanted) * available + available // 2) // wanted


def describe(theta: Theta) -> str:
    return ", ".join(f"{k}={number_text(float(v))}" for k, v in scalars(theta, leading=0).items())


def unwound(values: Array, period: float | None) -> Array:
    """Periodic values, each within half a period of their mean direction."""
    if period is None:
        return values
    direction = np.angle(np.exp(2j * np.pi * values / period).mean()) * period / (2 * np.pi)
    turns = np.rint((values - direction) / period)
    return values - period * (turns - np.rint(np.median(turns)))


def mean_direction(angles: Array, lowest: Array | float) -> Array:
    """Along the first axis, within the turn that starts at `lowest`."""
    return lowest + (np.angle(np.exp(1j * angles).mean(axis=0)) - lowest) % (2 * np.pi)


def circular_points(draws: Array, lowest: Array, has_copies: bool = False) -> Array:
    """As `interval_and_median`. `lowest` is (component,): where an angle's range starts, or NaN.

    An angle's median lies in that range, and its interval is an arc, which may run past either end.
    """
    is_angle, start = ~np.isnan(lowest), lowest[~np.isnan(lowest)]
    points = interval_and_median(draws, has_copies)
    if is_angle.any():
        cut = mean_direction(draws[..., is_angle], start) - np.pi
        arcs = interval_and_median(cut + (draws[..., is_angle] - cut) % (2 * np.pi), has_copies)
        turns = np.floor((arcs[..., 1] - start) / (2 * np.pi))
        points[..., is_angle, :] = arcs - 2 * np.pi * turns[..., None]
    return points


def interval_and_median(draws: Array, has_copies: bool = False) -> Array:
    """(draw, ...) -> (..., 3): the 2.5%, 50% and 97.5% points.

    The k-th of n draws stands at k / (n + 1), so the interval covers 95% even with few draws. If
    resampling may have made copies of a draw, n is their effective number.
    """
    ordered = np.sort(draws, axis=0)
    n = np.full(ordered.shape[1:], float(len(draws)))
    if has_copies:
        ranks = np.arange(len(draws)).reshape(-1, *[1] * n.ndim)
        is_new = np.diff(ordered, axis=0, prepend=np.nan) != 0
        earlier_copies = ranks - np.maximum.accumulate(ranks * is_new, axis=0)
        is_continuous = (ordered != np.rint(ordered)).any(axis=0)  # Counts are equal by chance.
        n = np.where(is_continuous, n**2 / (2 * earlier_copies + 1).sum(axis=0), n)
    shares = (np.multiply.outer(QUANTILE_LEVELS, n + 1) - 0.5) / n
    positions = np.clip(np.rint(shares * len(draws) - 0.5), 0, len(draws) - 1).astype(int)
    return np.moveaxis(np.take_along_axis(ordered, positions, axis=0), 0, -1)
