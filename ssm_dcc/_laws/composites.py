"""Laws built from other laws."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np

from ssm_dcc._errors import ModelError
from ssm_dcc._laws.base import (
    Columns,
    Interval,
    Law,
    as_array,
    broken_rule,
    check_width,
    per_particle,
)
from ssm_dcc._laws.layout import Layout
from ssm_dcc._laws.noise import Noise
from ssm_dcc._laws.vectors import Categorical
from ssm_dcc._types import Value


def earlier(y: Columns, j: int) -> Columns:
    """`y` with component `j` and those after it missing."""
    return [value if k < j else np.float64(np.nan) for k, value in enumerate(y)]


def all_missing(y: Columns) -> Value:
    return reduce(np.logical_and, map(np.isnan, y))


class Product(Law):
    """Independent parts. One of several components, such as an MvNormal, is a block of them."""

    def __init__(self, parts: Sequence[Law], widths: Sequence[int]) -> None:
        self.parts = parts
        self.discrete = all(part.discrete for part in parts)
        ends = list(accumulate(widths))
        self.blocks = [slice(end - width, end) for end, width in zip(ends, widths, strict=True)]

    def sample(self, noise: Noise) -> Value:
        drawn = [part.sample(noise) for part in self.parts]
        if self.blocks[-1].stop == len(drawn):
            return np.stack(drawn, axis=1)
        return np.stack([c for values in drawn for c in Layout.of(values).columns(values)], axis=1)

    def log_density(self, y: Columns) -> Value:
        check_width(y, self.blocks[-1].stop, "IndepProd")
        return self.log_density_before(y, len(y))

    def log_density_before(self, y: Columns, j: int) -> Value:
        """That of the first `j` components."""
        y = earlier(y, j)
        pairs = zip(self.parts, self.blocks, strict=True)
        terms = [part.log_density(y[block]) for part, block in pairs if block.start < j]
        total = reduce(np.add, terms)
        if any(law.unbounded for law in self.walk()):  # An impossible part outweighs an infinite.
            total = np.where(reduce(np.minimum, terms) == -np.inf, -np.inf, total)
        return total

    def _holding(self, j: int) -> tuple[Law, slice]:
        return next(pair for pair in zip(self.parts, self.blocks, strict=True) if j < pair[1].stop)

    def cdf(self, y: Columns, j: int) -> Interval | None:
        part, block = self._holding(j)
        return part.cdf(y[block], j - block.start)

    def is_count(self, j: int) -> bool:
        part, block = self._holding(j)
        return part.is_count(j - block.start)

    def kind(self, j: int) -> str:
        part, block = self._holding(j)
        return part.kind(j - block.start)


class Mixture(Law):
    def __init__(self, probabilities: Any, parts: Sequence[Law]) -> None:
        self.choice = Categorical(probabilities, "Mixture's `pk`")
        self.parts = parts
        self.discrete = all(part.discrete for part in parts)

    def sample(self, noise: Noise) -> Value:
        chosen = self.choice.sample(noise)
        draws = [part.sample(noise) for part in self.parts]
        chosen = chosen.reshape(-1, *[1] * (draws[0].ndim - 1))
        values: Value = np.nan
        for k, drawn in enumerate(draws):
            values = np.where(chosen == k, drawn, values)
        return noise.counts(values) if all(d.dtype.kind == "i" for d in draws) else values

    def _terms(self, y: Columns) -> list[Value]:
        terms = []
        atoms = [part.log_density(y) for part in self.parts if part.discrete]
        # A point mass outweighs any density, as at the zeros of a zero-inflated gamma law.
        on_atom = reduce(np.logical_or, (atom > -np.inf for atom in atoms), np.False_)
        for k, part in enumerate(self.parts):
            term = np.log(self.choice.p[..., k]) + part.log_density(y)
            if any(law.unbounded for law in part.walk()):
                term = np.where(self.choice.p[..., k] == 0, -np.inf, term)
            if atoms and not part.discrete and len(y) == 1:
                term = np.where(on_atom & ~np.isnan(y[0]), -np.inf, term)
            terms.append(term)
        return terms

    def log_density(self, y: Columns) -> Value:
        density = np.where(self.choice.valid, reduce(np.logaddexp, self._terms(y)), np.nan)
        return np.where(all_missing(y), 0.0, density)

    def cdf(self, y: Columns, j: int) -> Interval | None:
        terms = self._terms(earlier(y, j))
        total = reduce(np.logaddexp, terms)
        lower = 0.0
        upper = 0.0
        for term, part in zip(terms, self.parts, strict=True):
            if (interval := part.cdf(y, j)) is None:
                return None
            weight = np.exp(term - total)
            lower = lower + weight * interval[0]
            upper = upper + weight * interval[1]
        return lower, upper

    def problems(self) -> Iterator[str]:
        yield from self.choice.problems()
        yield from super().problems()


class ZeroInflated(Law):
    """Zero with probability `p`, and otherwise a draw of `base`."""

    def __init__(self, base: Law, p: Any) -> None:
        self.p = per_particle(p, "ZeroInflated's `p`")
        self.parts = [base]
        self.discrete = base.discrete
        self.valid = (self.p >= 0) & (self.p <= 1)

    def sample(self, noise: Noise) -> Value:
        drawn = self.parts[0].sample(noise)
        values = np.where(self.valid, np.where(noise.uniform() <= self.p, 0.0, drawn), np.nan)
        return noise.counts(values) if drawn.dtype.kind == "i" else values

    def log_density(self, y: Columns) -> Value:
        check_width(y, 1, "ZeroInflated")
        from_base = np.log1p(-self.p) + self.parts[0].log_density(y)
        # A point mass outweighs any density.
        at_zero = np.logaddexp(np.log(self.p), from_base) if self.discrete else np.log(self.p)
        density = np.where(self.valid, np.where(y[0] == 0, at_zero, from_base), np.nan)
        return np.where(np.isnan(y[0]), 0.0, density)

    def cdf(self, y: Columns, j: int) -> Interval | None:
        if (interval := self.parts[0].cdf(y, j)) is None:
            return None
        lower, upper = ((1 - self.p) * bound for bound in interval)
        return lower + self.p * (y[0] > 0), upper + self.p * (y[0] >= 0)

    def problems(self) -> Iterator[str]:
        yield from broken_rule("ZeroInflated's `p`", self.p, "between 0 and 1")
        yield from super().problems()


class SometimesMissing(Law):
    """`MixMissing`. It draws complete values, since simulated data get the observed gaps."""

    def __init__(self, probability: Any, base: Law) -> None:
        self.probability = as_array(probability)
        self.parts = [base]
        self.discrete = base.discrete
        self.valid = (self.probability >= 0) & (self.probability <= 1)

    def sample(self, noise: Noise) -> Value:
        return self.parts[0].sample(noise)

    def log_density(self, y: Columns) -> Value:
        probability = np.where(self.valid, self.probability, np.nan)
        present = np.log1p(-probability) + self.parts[0].log_density(y)
        return np.where(all_missing(y), np.log(probability), present)

    def cdf(self, y: Columns, j: int) -> Interval | None:
        return self.parts[0].cdf(y, j)

    def problems(self) -> Iterator[str]:
        yield from broken_rule("MixMissing's `pmiss`", self.probability, "between 0 and 1")
        yield from super().problems()


class Absent(Law):
    """`FlatNormal`, which marks a time with no observation: any value has density one."""

    def sample(self, noise: Noise) -> Value:
        return np.full(noise.n, np.nan)

    def log_density(self, y: Columns) -> Value:
        return np.float64(0.0)


class Transformed(Law):
    """f(base). `slope` has the sign of f', where that is known."""

    def __init__(
        self, dist: Any, base: Law, log_jacobian: Callable[[Value], Value], slope: Value = None
    ) -> None:
        self.dist = dist
        self.parts = [base]
        self.log_jacobian = log_jacobian
        self.slope = slope
        self.discrete = base.discrete

    def sample(self, noise: Noise) -> Value:
        return self.dist.f(self.parts[0].sample(noise))

    def _apply(self, function: Callable[[Value], Value], y: Columns) -> Columns:
        if len(y) == 1:
            return [function(y[0])]
        stacked = np.stack(np.broadcast_arrays(*y), axis=-1)
        result = as_array(function(stacked)) + np.zeros(len(y))
        return [result[..., j] for j in range(len(y))]

    def _original(self, y: Columns) -> Columns:
        original = self._apply(self.dist.finv, y)
        if self.discrete:  # The inverse may miss a count by rounding.
            original = [np.where(abs(v - np.rint(v)) < 1e-8, np.rint(v), v) for v in original]
        # A value that f cannot reach is impossible, not missing.
        pairs = zip(y, original, strict=True)
        return [np.where(np.isnan(v), np.nan, np.where(np.isnan(o), np.inf, o)) for v, o in pairs]

    def log_density(self, y: Columns) -> Value:
        density = self.parts[0].log_density(self._original(y))
        if self.discrete:
            return density
        terms = zip(y, self._apply(self.log_jacobian, y), strict=True)
        total = density + sum(np.where(np.isnan(value), 0.0, term) for value, term in terms)
        return np.where(density == -np.inf, -np.inf, total)

    def cdf(self, y: Columns, j: int) -> Interval | None:
        if self.slope is None or (len(y) > 1 and np.ndim(self.slope)):
            return None
        if (interval := self.parts[0].cdf(self._original(y), j)) is None:
            return None
        rising = self.slope > 0
        lower, upper = interval
        return np.where(rising, lower, 1 - upper), np.where(rising, upper, 1 - lower)

    def is_count(self, j: int) -> bool:
        return False

    def kind(self, j: int) -> str:
        return "number"


class Struct(Law):
    """Named fields, each of which may depend on those before it."""

    def __init__(self, dists: dict[str, Any], law_of: Callable[[Any], Law]) -> None:
        self.dists = dists
        self.law_of = law_of

    def _next_law(self, name: str, known: Value) -> Law:
        dist = self.dists[name]
        law = self.law_of(dist(known) if callable(dist) else dist)
        self.parts = [*self.parts, law]
        return law

    def sample(self, noise: Noise) -> Value:
        fields: dict[str, Value] = {}
        for name in self.dists:
            known = noise.record(fields) if callable(self.dists[name]) else None
            fields[name] = self._next_law(name, known).sample(noise)
        return noise.record(fields)

    def log_density(self, y: Columns) -> Value:
        check_width(y, sum(dist.dim for dist in self.dists.values()), "StructDist")
        known: dict[str, Value] = {}
        total: Value = 0.0
        for name, dist in self.dists.items():
            columns = y[: dist.dim]
            y = y[dist.dim :]
            total = total + self._next_law(name, known).log_density(columns)
            if dist.dim == 1:
                known[name] = columns[0]
            else:
                known[name] = np.stack(np.broadcast_arrays(*columns), axis=-1)
        return total


class Substeps(Law):
    """`EulerSteps`."""

    def __init__(self, dist: Any, law_of: Callable[[Any], Law]) -> None:
        self.dist = dist
        self.law_of = law_of

    def advance(self, x: Value, noise: Noise, number: Value) -> Value:
        """One step, of this `number` from 0."""

        def draw(dist: Any) -> Value:
            self.parts = [*self.parts, self.law_of(dist)]
            return self.parts[-1].sample(noise)

        return self.dist._advance(x, draw, number)

    def sample(self, noise: Noise) -> Value:
        x = self.dist.first(noise.n)
        for number in range(self.dist.n_steps):
            self.parts = ()
            x = self.advance(x, noise, number)
            if isinstance(x, np.ndarray) and x.dtype.kind == "f" and np.isnan(x).any():
                break  # Keeps the laws that made the NaN, for the error message.
        return x

    def log_density(self, y: Columns) -> Value:
        raise ModelError("EulerSteps has no density. Return it from PX, not from PY.")
