"""Lets a model read the series that is being filtered or simulated."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ssm_dcc._errors import PastError
from ssm_dcc._inputs.containers import as_floats
from ssm_dcc._types import Array, Value

Reader = Callable[["Past", Any], Value]
"""Maps an index along time to the observations there, with the components on the last axis."""
_READER: ContextVar[Reader | None] = ContextVar("past", default=None)


class Past:
    """An attribute that holds this becomes the series that is being filtered or simulated.

    In `PX` or `PY` at time t, `self.y[s]` is the observation at s < t, and a slice works too.
    A gap reads as NaN.

    Parameters
    ----------
    before
        The observations at ..., -2, -1, with the shape (k,) or (k, d).

    Examples
    --------
    >>> import ssm_dcc
    >>> from particles.kalman import LinearGauss
    >>> from particles.distributions import Normal
    >>> class Lagged(LinearGauss):
    ...     y = ssm_dcc.Past(before=[0.0])
    ...     def PY(self, t, xp, x):
    ...         return Normal(loc=x + 0.5 * self.y[t - 1])
    >>> ssm_dcc.simulate(Lagged(), 20, rng=0).shape
    (1, 20)
    """

    __array_priority__ = 5000

    def __init__(self, before: Any = None) -> None:
        if isinstance(before, dict):
            raise TypeError(
                "`before` is one array for all series. To start each from its own values, keep "
                "them in the data, give PY a vague law at those times, and set `condition_on`."
            )
        values = np.atleast_1d(as_floats([] if before is None else before, "`before`"))
        if values.ndim > 2:
            raise ValueError(f"`before` has shape {values.shape}. Give it (k,) or (k, d).")
        self._before = values if values.ndim == 2 else values[:, None]

    def __repr__(self) -> str:
        return f"Past(before={self._before.tolist()})" if len(self._before) else "Past()"

    def __getitem__(self, index: Any) -> Any:
        if (reader := _READER.get()) is None:
            raise PastError(
                "Past has values only inside PX and PY, while ssm_dcc runs them. For plain "
                "`particles`, pass the observed array in its place."
            )
        times, *components = index if isinstance(index, tuple) else (index,)
        values = reader(self, times)
        if components:
            return values[(..., *components)][()]
        return values[..., 0][()] if values.shape[-1] == 1 else values

    def _refuse_whole(self, *args: Any, **options: Any) -> NoReturn:
        raise PastError(
            "Past cannot be used as a whole, because its later values do not exist yet. Index it "
            "first, as in np.log(self.y[t - 1]) or self.y[t - 3 : t].mean()."
        )

    __array__ = __iter__ = __neg__ = __pow__ = mean = _refuse_whole
    __add__ = __sub__ = __mul__ = __truediv__ = _refuse_whole
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = _refuse_whole


@contextmanager
def reading_past(reader: Reader) -> Iterator[None]:
    token = _READER.set(reader)
    try:
        yield
    finally:
        _READER.reset(token)


def values_before(past: Past) -> Array:
    """(time, component)."""
    return past._before


def slice_ends(index: slice) -> tuple[Any, Any, int]:
    """A slice's start, stop and step. Unlike in Python, no end counts back from the last row."""
    step = 1 if index.step is None else operator.index(index.step)
    if (index.stop if step > 0 else index.start) is None:
        raise PastError("This slice of Past runs on into the future. End it at t: self.y[:t].")
    start = 0 if index.start is None else index.start
    return start, -1 if index.stop is None else index.stop, step


def check_times(past: Past, times: Array, t: int) -> None:
    if times.dtype.kind not in "iu":
        raise PastError("Past takes whole numbers as times, as in self.y[t - 1].")
    if times.size and times.max() >= t:
        which = "present" if times.max() == t else "future"
        raise PastError(
            f"It reads the observation at {times.max()} through Past, which is the {which}. Only "
            "earlier ones can be read, such as self.y[t - 1]."
        )
    if times.size and times.min() < -len(past._before):
        raise PastError(
            f"It reads the observation at {times.min()} through Past, but `before` holds "
            f"{len(past._before)} values. Give Past(before=...) the {-times.min()} before the "
            "first row, or treat the first times apart with `if`. A negative time never counts "
            "back from the end."
        )


@dataclass
class EarlierRows:
    """The `Reader` for a call on real arrays."""

    earlier: Array
    """(time, component): this series' rows before the present one."""
    as_integers: bool
    met_a_gap: bool = False

    def __call__(self, past: Past, index: Any) -> Array:
        times = np.arange(*slice_ends(index)) if isinstance(index, slice) else np.asarray(index)
        check_times(past, times, len(self.earlier))
        if len(self.earlier) and np.all(times >= 0):
            values = self.earlier[times].copy()
        else:
            parts = [past._before, self.earlier] if len(self.earlier) else [past._before]
            values = np.concatenate(parts)[times + len(past._before)]
        if np.isnan(values).any():
            self.met_a_gap = True
        elif self.as_integers and np.all(values == np.rint(values)):
            return values.astype(np.int64)
        return values
