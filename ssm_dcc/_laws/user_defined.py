"""A user's own distribution, called through its `rvs` and `logpdf`."""

from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from ssm_dcc._errors import MissingMethodError, ModelError, UnsupportedError
from ssm_dcc._laws.base import Columns, Interval, Law, as_array
from ssm_dcc._laws.composites import all_missing
from ssm_dcc._laws.noise import Noise, drawing_from
from ssm_dcc._types import Array, Value, is_traced

SHAPE_ERRORS = (AssertionError, AttributeError, LookupError, TypeError, ValueError)
"""What a `logpdf` raises when y has another shape or type than it was written for."""
LEFT_STEP = 1e-9
"""The relative step to a CDF's limit from the left."""
SAME_MASS = 1e-4


def _implements(dist: Any, name: str) -> bool:
    """The base class of `particles` has every method, but only to raise an error."""
    method = getattr(dist, name, None)
    return method is not None and not getattr(method, "__qualname__", "").startswith("ProbDist.")


def _defines_cdf(dist: Any) -> bool:
    """One that it inherits describes another law, if it has replaced the sampler or the density."""
    for kind in (dist, *type(dist).__mro__):
        defined = getattr(kind, "__dict__", {}).keys() & {"cdf", "rvs", "logpdf", "logpmf"}
        if defined:
            return "cdf" in defined
    return False


class UserDefined(Law):
    """`sampler` and `density` are the laws of the methods that it inherits unchanged."""

    unbounded = True

    def __init__(self, dist: Any, sampler: Law | None, density: Law | None) -> None:
        self.dist = dist
        self.sampler = sampler
        self.density = density
        self.name = type(dist).__name__
        self.parts = [law for law in (sampler, density) if law]
        with suppress(TypeError):
            self.discrete = np.dtype(getattr(dist, "dtype", float)).kind in "iub"

    def sample(self, noise: Noise) -> Value:
        if self.sampler:
            return self.sampler.sample(noise)
        if not _implements(self.dist, "rvs"):
            raise MissingMethodError(
                f"{self.name} has no `rvs` method, so the model cannot be simulated. Give it "
                "`rvs(self, size=None)`, which returns one draw for each particle."
            )
        with drawing_from(noise):
            values = self._as_array(self.dist.rvs(size=noise.n))
        if noise.n == 1 and len(values) > 1:
            return values[None]
        if len(values) != noise.n:
            raise ModelError(
                f"{self.name}.rvs(size={noise.n}) returned shape {values.shape}. "
                "It must return `size` draws."
            )
        return values

    def _as_array(self, drawn: Any) -> Value:
        is_array = hasattr(drawn, "dtype") or isinstance(drawn, list | tuple | float | int)
        values = as_array(drawn if is_array else None)
        if values.dtype.kind not in "biuf" and not values.dtype.names:
            raise MissingMethodError(
                f"{self.name}.rvs returned a {type(drawn).__name__}, but states and observations "
                "must be arrays of numbers. For a state with named parts, return a NumPy "
                "structured array, as StructDist does."
            )
        return values if values.ndim else values.reshape(1)

    def log_density(self, y: Columns) -> Value:
        if self.density:
            return self.density.log_density(y)
        if any(np.ndim(value) for value in y):
            return self._for_many(np.stack(np.broadcast_arrays(*y), axis=-1))
        missing = all_missing(y)
        infinite = reduce(np.logical_or, map(np.isinf, y))
        otherwise = np.where(missing, 0.0, -np.inf)
        if not is_traced(missing) and (missing or infinite):
            return otherwise
        row = np.stack(list(y))
        # A stand-in follows each side of a test such as `if y == 0`.
        density = row.over_branches(self._for_one) if is_traced(row) else self._for_one(row)
        return np.where(missing | infinite, otherwise, density)

    def cdf(self, y: Columns, j: int) -> Interval | None:
        """The law's own. It is a staircase, or a smooth curve that is read at whole numbers."""
        if len(y) > 1 or not _defines_cdf(self.dist):
            return None
        value = np.where(np.isnan(y[0]), 0.0, y[0])
        try:
            steps = (0, 1, LEFT_STEP * (1 + abs(value)))
            upper, one_less, just_less = (as_array(self.dist.cdf(value - step)) for step in steps)
        except UnsupportedError:
            raise
        except SHAPE_ERRORS:  # It was written for one plain number.
            return None
        if upper.ndim > 1:
            return None
        mass = np.exp(self.log_density(y))
        is_count = (value == np.floor(value)) & (abs(upper - one_less - mass) <= SAME_MASS * mass)
        is_jump = upper - just_less > mass / 2
        return np.where(is_count, one_less, np.where(is_jump, just_less, upper)), upper

    def is_count(self, j: int) -> bool:
        return self.discrete

    def _forms(self, y: Value) -> Iterator[Value]:
        """`particles` passes on whatever the user's data hold, so a `logpdf` may expect any."""
        for row in (y[0] if len(y) == 1 else y, y if len(y) == 1 else y[None]):
            yield row.copy()
            if is_traced(y) or np.all(y == np.rint(y)):
                yield row.astype(np.int64)

    def _for_one(self, y: Value) -> Value:
        names = [name for name in ("logpdf", "logpmf") if _implements(self.dist, name)]
        if not names:
            raise MissingMethodError(
                f"{self.name} has no `logpdf` method, so it cannot describe an observation. Give "
                "it `logpdf(self, y)`, which returns one number for each particle."
            )
        method = getattr(self.dist, names[0])
        errors = []
        for form in self._forms(y):
            try:
                density = as_array(method(form))
            except UnsupportedError:
                raise
            except SHAPE_ERRORS as error:
                errors.append(error)
                continue
            if density.size == max(density.shape, default=1):
                return density.reshape(-1)
            errors.append(
                ModelError(
                    f"{self.name}.logpdf returned shape {density.shape}. "
                    "It must return one number for each particle."
                )
            )
        raise errors[0]

    def _for_many(self, y: Array) -> Array:
        """The log density at y: (n, d), one a particle, or (m, 1, d), each for all particles."""
        rows = y.reshape(-1, y.shape[-1])
        crossed = y.ndim == 3

        def for_row(i: int) -> Array:
            density = np.atleast_1d(self.log_density(list(rows[i])))
            return density if crossed else density[i % len(density)]

        # Most densities broadcast over y. Trust that only where single calls agree.
        with suppress(*SHAPE_ERRORS):
            density = np.asarray(self.dist.logpdf(y[..., 0] if y.shape[-1] == 1 else y), float)
            density = np.where(np.isnan(y).all(axis=-1), 0.0, density)
            density = np.where(np.isinf(y).any(axis=-1), -np.inf, density)
            sums = np.nansum(rows, axis=1)
            probes = {0, len(rows) - 1, int(sums.argmin()), int(sums.argmax())}
            has_shape = density.ndim == y.ndim - 1
            if has_shape and all(np.allclose(density[i], for_row(i)) for i in probes):
                return density
        if crossed:
            return np.stack(np.broadcast_arrays(*map(for_row, range(len(rows)))))
        density = np.empty(len(rows))
        starts = np.flatnonzero(np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)])
        for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True):
            whole = np.broadcast_to(self.log_density(list(rows[start])), len(rows))
            density[start:stop] = whole[start:stop]
        return density
