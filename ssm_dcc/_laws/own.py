"""A user's own distribution, called through its `rvs` and `logpdf`."""

from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._laws.base import Columns, Law, Noise, as_array, is_traced
from ssm_dcc._laws.composites import all_missing
from ssm_dcc._types import Array, Value

SHAPE_ERRORS = (AssertionError, AttributeError, LookupError, TypeError, ValueError)
"""What a `logpdf` raises when y has another shape or type than it was written for."""


class Own(Law):
    """`sampler` and `density` are the laws of the methods that it inherits unchanged."""

    unbounded = True

    def __init__(self, dist: Any, sampler: Law | None, density: Law | None) -> None:
        self.dist, self.sampler, self.density = dist, sampler, density
        self.name = type(dist).__name__
        self.parts = [law for law in (sampler, density) if law]
        with suppress(TypeError):
            self.discrete = np.dtype(getattr(dist, "dtype", float)).kind in "iub"

    def sample(self, noise: Noise) -> Value:
        if self.sampler:
            return self.sampler.sample(noise)
        values = np.atleast_1d(noise.own(self.dist))
        if noise.n == 1 and len(values) > 1:
            return values[None]
        if len(values) != noise.n:
            raise ModelError(
                f"{self.name}.rvs(size={noise.n}) returned shape {values.shape}. "
                "It must return `size` draws."
            )
        return values

    def log_density(self, y: Columns) -> Value:
        if self.density:
            return self.density.log_density(y)
        if any(np.ndim(value) for value in y):
            return self._for_many(np.stack(np.broadcast_arrays(*y), axis=-1))
        missing, infinite = all_missing(y), reduce(np.logical_or, map(np.isinf, y))
        otherwise = np.where(missing, 0.0, -np.inf)
        if not is_traced(missing) and (missing or infinite):
            return otherwise
        row = np.stack(list(y))
        density = self._over_branches(row) if is_traced(row) else self._for_one(row)
        return np.where(missing | infinite, otherwise, density)

    def _over_branches(self, y: Value) -> Value:
        """Such as `if y == 0` in a zero-inflated density."""
        (_, density), *others = y.graph.branches(lambda: self._for_one(y))
        for path, value in others:
            taken = reduce(np.logical_and, (condition == answer for condition, answer in path))
            density = np.where(taken, value, density)
        return density

    def is_count(self, j: int) -> bool:
        return self.discrete

    def _forms(self, y: Value) -> Iterator[Value]:
        """`particles` passes on whatever the user's data hold, so a `logpdf` may expect any."""
        for row in (y[0] if len(y) == 1 else y, y if len(y) == 1 else y[None]):
            yield row.copy()
            if is_traced(y) or np.all(y == np.rint(y)):
                yield row.astype(np.int64)

    def _for_one(self, y: Value) -> Value:
        method = getattr(self.dist, "logpdf", None) or self.dist.logpmf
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
        """For y of shape (n, d), one a particle, or (m, 1, d), each for all the particles."""
        rows, crossed = y.reshape(-1, y.shape[-1]), y.ndim == 3

        def one(i: int) -> Array:
            density = np.atleast_1d(self.log_density(list(rows[i])))
            return density if crossed else density[i % len(density)]

        # Most densities broadcast over y. Trust that only where single calls agree.
        with suppress(*SHAPE_ERRORS):
            density = np.asarray(self.dist.logpdf(y[..., 0] if y.shape[-1] == 1 else y), float)
            density = np.where(np.isnan(y).all(axis=-1), 0.0, density)
            density = np.where(np.isinf(y).any(axis=-1), -np.inf, density)
            sums = np.nansum(rows, axis=1)
            probes = {0, len(rows) - 1, int(sums.argmin()), int(sums.argmax())}
            if density.ndim == y.ndim - 1 and all(np.allclose(density[i], one(i)) for i in probes):
                return density
        if crossed:
            return np.stack(np.broadcast_arrays(*map(one, range(len(rows)))))
        density = np.empty(len(rows))
        starts = np.flatnonzero(np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)])
        for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True):
            whole = np.broadcast_to(self.log_density(list(rows[start])), len(rows))
            density[start:stop] = whole[start:stop]
        return density
