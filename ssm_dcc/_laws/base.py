"""What a law is."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np

from ssm_dcc._errors import ModelError, number_text
from ssm_dcc._laws.noise import Noise
from ssm_dcc._types import Value, holds_traced, is_traced

Columns: TypeAlias = Sequence[Value]
"""An observation, one entry a component. Each broadcasts against the particles; NaN is missing."""
Interval: TypeAlias = tuple[Value, Value]
"""P(Y < y) and P(Y <= y)."""


class Law:
    """A distribution whose parameters may differ from particle to particle."""

    discrete = False
    unbounded = False
    """Whether its density can be infinite, at the edge of its range."""
    parts: Sequence["Law"] = ()

    def sample(self, noise: Noise) -> Value:
        """One draw a particle, shaped as `rvs` shapes it. NaN where a parameter is invalid."""
        raise NotImplementedError

    def log_density(self, y: Columns) -> Value:
        """The log density of the components that are present. NaN where a parameter is invalid."""
        raise NotImplementedError

    def cdf(self, y: Columns, j: int) -> Interval | None:
        """The CDF of component `j` given those before it, if there is a formula."""
        return None

    def is_count(self, j: int) -> bool:
        """Whether component `j` is always a whole number."""
        return bool(self.parts) and all(part.is_count(j) for part in self.parts)

    def kind(self, j: int) -> str:
        """What component `j` is: an "angle", a "category", or else a "number"."""
        kinds = {part.kind(j) for part in self.parts}
        return kinds.pop() if len(kinds) == 1 else "number"

    def problems(self) -> Iterator[str]:
        """The law's invalid parameters, in words."""
        for part in self.parts:
            yield from part.problems()

    def walk(self) -> Iterator["Law"]:
        yield self
        for part in self.parts:
            yield from part.walk()


def as_array(value: Any) -> Value:
    if isinstance(value, list | tuple) and holds_traced(value):
        return np.stack([as_array(item) for item in value])
    return value if is_traced(value) else np.asarray(value)


def per_particle(value: Any, owner: str) -> Value:
    """A scalar parameter: one number, or one for each particle."""
    value = as_array(value)
    if value.ndim == 2 and value.shape[1] == 1:
        value = value[:, 0]
    if value.ndim > 1:
        raise ModelError(
            f"{owner} has shape {value.shape}, but takes one number for each particle. "
            "For a vector, use IndepProd or MvNormal."
        )
    if value.dtype.kind not in "biuf":
        raise ModelError(f"{owner} is {value!r:.60}, not a number. Give that parameter a value.")
    return value if value.dtype.kind == "f" else value.astype(float)


class FiniteProblem(str):
    """The words for an invalid value that no overflow or underflow can have made."""


_RULES: dict[str, Callable[[Value], Value]] = {
    "a number": lambda v: v == v,
    "finite": np.isfinite,
    "above 0": lambda v: v > 0,
    "0 or above": lambda v: v >= 0,
    "between 0 and 1": lambda v: (v >= 0) & (v <= 1),
    "above 0 and at most 1": lambda v: (v > 0) & (v <= 1),
    "0 or above and below 1": lambda v: (v >= 0) & (v < 1),
    "a whole number": lambda v: v == np.floor(v),
    "a whole number, 0 or above": lambda v: (v >= 0) & (v == np.floor(v)),
}


def broken_rule(owner: str, value: Value, rule: str, valid: Value = None) -> Iterator[str]:
    """The words for the first invalid value, if any. `valid` is for a rule that is not listed."""
    value, valid = np.broadcast_arrays(value, _RULES[rule](value) if valid is None else valid)
    if not valid.all():
        invalid = value[~valid].flat[0]
        words = f"{owner} is {number_text(invalid)}, but must be {rule}"
        yield FiniteProblem(words) if np.isfinite(invalid) and invalid != 0 else words


def check_width(y: Columns, width: int, owner: str) -> None:
    if len(y) != width:
        described = "one" if width == 1 else width
        raise ModelError(f"The data have {len(y)} columns, but {owner} describes {described}.")


class Family(Law):
    """A scalar law. A subclass states its parameters' rules and its formulas, and no more.

    The formulas may assume valid parameters and a finite `y` that is `inside`.
    """

    rules: ClassVar[dict[str, str]]
    ordered: ClassVar[tuple[str, str] | None] = None

    def __init__(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            setattr(self, name, per_particle(value, f"{type(self).__name__}'s `{name}`"))

    def __getattr__(self, name: str) -> Value:
        raise AttributeError(name)  # Tells the type checker that the parameters are attributes.

    def draw(self, noise: Noise) -> Value:
        raise NotImplementedError

    def formula(self, y: Value) -> Value:
        raise NotImplementedError

    def cdf_formula(self, y: Value) -> Value:
        raise NotImplementedError

    def support(self) -> tuple[Value, Value]:
        return -np.inf, np.inf

    def inside(self, y: Value) -> Value:
        inside = np.isfinite(y) & (y == np.floor(y)) if self.discrete else np.isfinite(y)
        low, high = self.support()
        return inside & (y >= low) & (y <= high)

    def _conditions(self) -> Iterator[tuple[str, Value, str]]:
        for name, rule in self.rules.items():
            yield name, _RULES[rule](getattr(self, name)), rule
        if self.ordered:
            low, high = self.ordered
            yield high, getattr(self, high) > getattr(self, low), f"above `{low}`"

    def _valid(self) -> Value:
        valid: Value = np.True_
        for _, holds, rule in self._conditions():
            if rule != "a number":  # A NaN finds its own way through the formulas.
                valid = valid & holds
        return valid

    def sample(self, noise: Noise) -> Value:
        valid = self._valid()
        values = self.draw(noise)
        if valid is not np.True_ or values.dtype.kind != "f":
            values = np.where(valid, values, np.nan)
        return noise.counts(values) if self.discrete else values

    def log_density(self, y: Columns) -> Value:
        check_width(y, 1, type(self).__name__)
        valid = self._valid()
        otherwise = np.where(np.isnan(y[0]), 0.0, np.where(valid, -np.inf, np.nan))
        return np.where(valid & self.inside(y[0]), self.formula(y[0]), otherwise)

    def cdf(self, y: Columns, j: int) -> Interval | None:
        low, high = self.support()

        def clipped_cdf(value: Value) -> Value:
            return np.where(value < low, 0.0, np.where(value >= high, 1.0, self.cdf_formula(value)))

        if self.discrete:
            upper = clipped_cdf(np.floor(y[0]))
            mass = np.exp(self.log_density(y))
            return np.where(y[0] > low, np.maximum(upper - mass, 0.0), 0.0), upper
        below = clipped_cdf(y[0])
        return below, below

    def is_count(self, j: int) -> bool:
        return self.discrete

    def problems(self) -> Iterator[str]:
        for name, holds, rule in self._conditions():
            owner = f"{type(self).__name__}'s `{name}`"
            yield from broken_rule(owner, getattr(self, name), rule, holds)


def times_log(factor: Value, logarithm: Value) -> Value:
    """factor * logarithm, taking 0 * log(0) as 0."""
    return np.where(factor == 0, 0.0, factor * logarithm)


NEARLY_NORMAL = 1e10
"""From this many events a count is normal to 1e-5, and its exact formula loses as much."""


def without_cancellation(
    log_density: Value, n_events: Value, deviation: Value, variance: Value
) -> Value:
    """A law's exact log density, or its normal limit where the exact terms would cancel.

    Those terms grow as `n_events` does, but near the mean their sum does not.
    """
    squared = deviation * deviation
    is_near_mean = squared < n_events * variance / NEARLY_NORMAL
    normal = squared * (-0.5 / variance) - 0.5 * np.log(2 * np.pi * variance)
    limit = np.where(is_near_mean, normal, log_density)
    return np.where(n_events > NEARLY_NORMAL, limit, log_density)
