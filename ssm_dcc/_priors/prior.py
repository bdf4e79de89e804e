"""The geometry of a prior's coordinates: their widths, their edges and their circles."""

import math
from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssm_dcc._inputs.draws import Theta, flatten, scalars, unwound
from ssm_dcc._laws.circular import TURN
from ssm_dcc._priors.density import PriorDensity
from ssm_dcc._priors.transforms import LARGEST_LOG, Bounded, Circle, NonCentred, Simplex, Transform
from ssm_dcc._types import Array

WIDEST_LOG_PRIOR = 3.0
NEAR_EDGE = 12.0


class UniformScalar(NamedTuple):
    """A scalar parameter, or an entry of an array, with a uniform prior."""

    name: str
    entry: int
    low: float
    width: float


class Edge(NamedTuple):
    scalar: int
    direction: Array
    """(coordinate,): the way to it."""
    simplex: range
    """The scalars that sum to one with it, if any."""


class Prior(PriorDensity):
    def _all_transforms(self) -> Iterator[tuple[str, int, Transform]]:
        """Each transform with its parameter's name, and the position there of its first scalar."""
        for name, transforms in self._transforms_at(self._constrain(self.examples[:1])[0]):
            for k, transform in enumerate(transforms):
                yield name, k * math.prod(transform.shape), transform

    def _mask(self, test: Callable[[Transform], Any]) -> Array:
        """(coordinate,): whether its transform passes the test."""
        transforms = [transform for *_, transform in self._all_transforms()]
        return np.array([test(t) for t in transforms for _ in range(t.size)], bool)

    @cached_property
    def is_discrete(self) -> Array:
        return self._mask(lambda transform: transform.discrete)

    @cached_property
    def is_continuous(self) -> bool:
        return not self.is_discrete.any()

    @cached_property
    def is_logarithmic(self) -> Array:
        """The coordinates in which one unit is a long way, whatever the units of the data."""
        return self._mask(lambda transform: isinstance(transform, Bounded | Simplex | Circle))

    @cached_property
    def widths(self) -> Array:
        """About the standard deviation of each coordinate."""
        low, high = np.quantile(self.examples.clip(-1e100, 1e100), [0.16, 0.84], axis=0)
        widths = np.where(high > low, (high - low) / 2, 1.0)
        return np.where(self.is_logarithmic, np.minimum(widths, WIDEST_LOG_PRIOR), widths)

    @property
    def is_linear(self) -> Array:
        """(coordinate,): whether it has the parameter's own units, and no end."""
        return ~(self.is_logarithmic | self.is_angle)

    def widths_at(self, unconstrained: Array) -> Array:
        """Data that take a maximum far from the prior have shown that its widths are too small."""
        return np.maximum(self.widths, self.is_linear * np.abs(unconstrained - self.centre))

    def scales_at(self, unconstrained: Array) -> Array:
        """A small step in a coordinate is a small share of this, whatever its units."""
        return np.abs(unconstrained) + np.minimum(self.widths, 1.0)

    @cached_property
    def centre(self) -> Array:
        """About the median of each coordinate."""
        return np.median(self.examples, axis=0)

    @cached_property
    def owners(self) -> Array:
        """The name of each coordinate's parameter."""
        return np.concatenate([[name] * t.size for name, _, t in self._all_transforms()])

    def with_values(self, unconstrained: Array, values: Theta, rng: np.random.Generator) -> Array:
        """The same points, but with these values of some parameters."""
        draws = self.constrain(unconstrained)[0]
        given = {name: np.broadcast_to(value, draws[name].shape) for name, value in values.items()}
        unconstrained = self.unconstrain(draws | given, rng)
        # The edge of a range is infinitely far away, and flat, so a value there is moved inside.
        is_on_edge = np.abs(unconstrained) * self.is_logarithmic > LARGEST_LOG / 2
        return np.where(is_on_edge, np.sign(unconstrained) * NEAR_EDGE, unconstrained)

    def edges(self) -> Iterator[Edge]:
        """Each way in which a scalar can leave for the end of its range, or for infinity."""
        coordinate = 0
        scalar = 0
        identity = np.eye(self.size)
        for *_, transform in self._all_transforms():
            axes = identity[coordinate : coordinate + transform.size]
            entries = range(scalar, scalar + math.prod(transform.shape))
            if isinstance(transform, Simplex):
                for entry, direction in zip(entries, [*-axes, axes.sum(axis=0)], strict=True):
                    yield Edge(entry, direction, entries)
            else:
                for entry, axis in zip(entries, axes, strict=True):
                    yield from (Edge(entry, sign * axis, range(0)) for sign in (-1, 1))
            coordinate += transform.size
            scalar = entries.stop

    @cached_property
    def directions(self) -> Array:
        """(scalar, coordinate): the way that changes each scalar, and no other but in its row."""
        ways = {e.scalar: -e.direction if e.simplex else e.direction for e in self.edges()}
        return np.array(list(ways.values()))

    def shifts(self, origin: Array, unconstrained: Array) -> Array:
        """(point, scalar): the changes from `origin`, where a periodic scalar does not jump."""
        points = np.vstack([origin, unconstrained])
        values = flatten(self.constrain(points)[0], len(points))
        changes = values[1:] - values[0]
        for name, period in self.periods.items():
            k = list(scalars(self._example)).index(name)
            changes[:, k] -= period * np.rint(changes[:, k] / period)
        return changes

    def uniforms(self) -> Iterator[UniformScalar]:
        for name, entry, transform in self._all_transforms():
            scipy_family = getattr(transform.dist, "dist", None)
            family = getattr(scipy_family, "name", type(transform.dist).__name__)
            is_plain_scalar = not transform.shape and name in self._unconditional
            if is_plain_scalar and family in ("uniform", "Uniform") and type(transform) is Bounded:
                width = transform.high - transform.low
                yield UniformScalar(name, entry, float(transform.low), float(width))

    def with_circles(self, joined: list[UniformScalar]) -> "Prior":
        other = Prior(self.source)
        for name, entry, low, width in joined:
            transforms = other._unconditional[name][0]
            transforms[entry] = Circle(transforms[entry].dist, low, width)
        other.examples = other.sample(len(self.examples), np.random.default_rng(0))
        return other

    def with_centred(self, names: Collection[str]) -> "Prior":
        other = Prior(self.source, names)
        other._unconditional = self._unconditional
        other.examples = other.points_of(self, self.examples)
        return other

    def points_of(self, other: "Prior", unconstrained: Array) -> Array:
        """The same parameters, from the coordinates of another form of this prior."""
        return self.unconstrain(other.constrain(unconstrained)[0], np.random.default_rng(0))

    @cached_property
    def is_non_centred(self) -> Array:
        return self._mask(lambda transform: isinstance(transform, NonCentred))

    @cached_property
    def periods(self) -> dict[str, float]:
        """The periods of the periodic scalars, under the names that `scalars` gives them."""
        return {
            list(scalars({name: self._example[name]}))[entry]: float(transform.width)
            for name, entry, transform in self._all_transforms()
            if isinstance(transform, Circle)
        }

    @cached_property
    def is_angle(self) -> Array:
        return self._mask(lambda transform: isinstance(transform, Circle))

    def near(self, unconstrained: Array, centre: Array) -> Array:
        """The same points, with each angle within half a turn of the centre's."""
        if not self.periods:
            return unconstrained
        return unconstrained - self.is_angle * TURN * np.rint((unconstrained - centre) / TURN)

    def centred(self, unconstrained: Array) -> Array:
        if not self.periods:
            return unconstrained
        circular_mean = np.angle(np.exp(1j * unconstrained).mean(axis=0))
        return self.near(unconstrained, circular_mean)

    def unwound_scalars(self, unconstrained: Array) -> Array:
        """(point, scalar), where a periodic one does not jump at the end of its range."""
        columns = scalars(self.constrain(unconstrained)[0])
        return np.column_stack([unwound(v, self.periods.get(k)) for k, v in columns.items()])
