"""What a law is, and where its random numbers come from."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np

from ssm_dcc._errors import ModelError, number_text
from ssm_dcc._runtime.randomness import seeded_globals
from ssm_dcc._types import Value

Columns: TypeAlias = Sequence[Value]
"""An observation, one entry a component. Each broadcasts against the particles; NaN is missing."""
Interval: TypeAlias = tuple[Value, Value]
"""P(Y < y) and P(Y <= y)."""

POISSON_LIMIT = 1e15


class Noise:
    """Draws for `n` particles, from a `Generator` or the `numpy.random` module.

    Invalid parameters give an arbitrary value, which the law then replaces by NaN.
    """

    def __init__(self, n: int, rng: Any) -> None:
        self.n, self.rng = n, rng

    def normal(self) -> Value:
        return self.rng.standard_normal(self.n)

    def uniform(self) -> Value:
        return 1.0 - self.rng.random(self.n)

    def gamma(self, shape: Value) -> Value:
        return self.rng.standard_gamma(np.where(shape > 0, shape, 0.0), self.n)

    def poisson(self, rate: Value) -> Value:
        usual = (rate >= 0) & (rate < POISSON_LIMIT)
        counts = self.rng.poisson(np.where(usual, rate, 0.0), self.n)
        if np.all(usual):
            return counts
        return np.where(usual, counts, np.rint(rate * (1 + self.normal() / np.sqrt(rate))))

    def binomial(self, trials: Value, chance: Value) -> Value:
        trials = np.where((trials >= 0) & (trials < 2.0**63), trials, 0).astype(np.int64)
        return self.rng.binomial(trials, np.where((chance >= 0) & (chance <= 1), chance, 0), self.n)

    def counts(self, values: Value) -> Value:
        """As integers, unless that would hide a NaN or an overflow."""
        return values.astype(np.int64) if np.all(np.abs(values) < 2.0**62) else values

    def record(self, fields: dict[str, Value]) -> Value:
        packed = np.empty(self.n, [(name, v.dtype, v.shape[1:]) for name, v in fields.items()])
        for name, values in fields.items():
            packed[name] = values
        return packed

    def own(self, dist: Any) -> Value:
        """A draw by a user's own `rvs`, which takes its numbers from the global generator."""
        with seeded_globals(int(self.rng.random() * 2**32)):
            return dist.rvs(size=self.n)


class Law:
    """A distribution whose parameters may differ from particle to particle."""

    discrete = False
    dependent = False
    """Whether its components depend on each other, given the particle."""
    unbounded = False
    """Whether its density can be infinite, at the edge of its range."""
    parts: Sequence["Law"] = ()

    def sample(self, noise: Noise) -> Value:
        """One draw a particle, shaped as `rvs` shapes it. NaN where a parameter is invalid."""
        raise NotImplementedError

    def log_density(self, y: Columns) -> Value:
        """Of the components that are present. NaN where a parameter is invalid."""
        raise NotImplementedError

    def cdf(self, y: Columns, j: int) -> Interval | None:
        """Of component `j` given those before it, if there is a formula."""
        return None

    def is_count(self, j: int) -> bool:
        """Whether component `j` is always a whole number."""
        return bool(self.parts) and all(part.is_count(j) for part in self.parts)

    def problems(self) -> Iterator[str]:
        """Its invalid parameters, in words."""
        for part in self.parts:
            yield from part.problems()

    def walk(self) -> Iterator["Law"]:
        yield self
        for part in self.parts:
            yield from part.walk()


def is_traced(value: Any) -> bool:
    return hasattr(value, "codes")


def as_array(value: Any) -> Value:
    if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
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


def describe_problem(owner: str, value: Value, valid: Value, rule: str) -> Iterator[str]:
    value, valid = np.broadcast_arrays(value, valid)
    if not valid.all():
        yield f"{owner} is {number_text(value[~valid].flat[0])}, but must be {rule}"


def only_component(y: Columns, owner: str) -> Value:
    if len(y) != 1:
        raise ModelError(f"The data have {len(y)} columns, but {owner} describes one.")
    return y[0]


RULES = {
    "a number": lambda v: v == v,
    "above 0": lambda v: v > 0,
    "0 or above": lambda v: v >= 0,
    "between 0 and 1": lambda v: (v >= 0) & (v <= 1),
    "above 0 and at most 1": lambda v: (v > 0) & (v <= 1),
    "a whole number": lambda v: v == np.floor(v),
    "a whole number, 0 or above": lambda v: (v >= 0) & (v == np.floor(v)),
}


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

    def at_most(self, y: Value) -> Value:
        raise NotImplementedError

    def support(self) -> tuple[Value, Value]:
        return -np.inf, np.inf

    def inside(self, y: Value) -> Value:
        inside = np.isfinite(y) & (y == np.floor(y)) if self.discrete else np.isfinite(y)
        low, high = self.support()
        return inside & (y >= low) & (y <= high)

    def _conditions(self) -> Iterator[tuple[str, Value, str]]:
        for name, rule in self.rules.items():
            yield name, RULES[rule](getattr(self, name)), rule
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
        valid, values = self._valid(), self.draw(noise)
        if valid is not np.True_ or values.dtype.kind != "f":
            values = np.where(valid, values, np.nan)
        return noise.counts(values) if self.discrete else values

    def log_density(self, y: Columns) -> Value:
        value, valid = only_component(y, type(self).__name__), self._valid()
        otherwise = np.where(np.isnan(value), 0.0, np.where(valid, -np.inf, np.nan))
        return np.where(valid & self.inside(value), self.formula(value), otherwise)

    def cdf(self, y: Columns, j: int) -> Interval | None:
        low, high = self.support()

        def at_most(value: Value) -> Value:
            return np.where(value < low, 0.0, np.where(value >= high, 1.0, self.at_most(value)))

        if self.discrete:
            return at_most(np.ceil(y[0]) - 1), at_most(np.floor(y[0]))
        share = at_most(y[0])
        return share, share

    def is_count(self, j: int) -> bool:
        return self.discrete

    def problems(self) -> Iterator[str]:
        for name, holds, rule in self._conditions():
            owner = f"{type(self).__name__}'s `{name}`"
            yield from describe_problem(owner, getattr(self, name), holds, rule)


def times_log(factor: Value, logarithm: Value) -> Value:
    """factor * logarithm, taking 0 * log(0) as 0."""
    return np.where(factor == 0, 0.0, factor * logarithm)
