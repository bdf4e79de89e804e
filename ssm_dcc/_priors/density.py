"""A prior, as a density over unconstrained coordinates in which a random walk is at ease."""

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np
from particles import distributions as dists

from ssm_dcc._errors import UnsupportedError
from ssm_dcc._inputs.draws import Draws, Theta, count, flatten
from ssm_dcc._laws.base import Family
from ssm_dcc._laws.noise import Noise
from ssm_dcc._laws.recognise import law_of
from ssm_dcc._priors.transforms import NonCentred, Transform, transform_for
from ssm_dcc._tracing.functions import Record
from ssm_dcc._tracing.plain_functions import Compiled, compiled
from ssm_dcc._types import Array, holds_traced

N_EXAMPLES = 40
DIFFERENCE = 1e-6


class _WatchedRecord(np.ndarray):
    """A structured array that notes which of its fields are read."""

    read: set[str]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            self.read.add(key)
        return np.asarray(self)[key]


def _entries(dist: Any) -> Any:
    """The parts of an IndepProd, or of a `particles` family with vector parameters."""
    if type(dist) is dists.IndepProd:
        return dist.dists
    if type(dist).__module__ == dists.__name__ and isinstance(law := law_of(dist), Family):
        together = np.broadcast(*(getattr(law, name) for name in law.rules))
        if together.ndim:
            return [type(dist)(**dict(zip(law.rules, row, strict=True))) for row in together]
    return dist


def _leaves(dist: Any, conditional: bool) -> tuple[list[Any], tuple[int, ...]]:
    """A list is a stack of independent priors. A conditional one has a value for each draw."""
    items = dist if conditional and type(dist) is not dists.IndepProd else _entries(dist)
    if not isinstance(items, list | tuple):
        return [dist], ()
    if not items:
        raise TypeError("it is empty")
    nested = [_leaves(item, conditional) for item in items]
    return [leaf for leaves, _ in nested for leaf in leaves], (len(items), *nested[0][1])


class PriorDensity:
    def __init__(self, prior: Any, centred: Collection[str] = ()) -> None:
        """Conditional priors are non-centred where they can be, but for those named `centred`."""
        laws = prior.laws if isinstance(prior, dists.StructDist) else prior
        if not isinstance(laws, Mapping) or not laws:
            raise TypeError(
                "`prior` must be a dict from each parameter's name to its distribution, "
                "or a StructDist."
            )
        self.source = dict(laws)
        self.names = list(laws)
        self._centred = centred
        self.hyperparameters: set[str] = set()
        """The names that other priors depend on."""
        self.funnels: set[str] = set()
        """Hyperparameters whose dependants stay centred: the joint density may have no mode."""
        self._unconditional: dict[str, tuple[list[Transform], tuple[int, ...]]] = {}
        self.examples = self.sample(N_EXAMPLES, np.random.default_rng(0))
        """(draw, coordinate)."""
        self.size = self.examples.shape[1]

    def _transforms(self, name: str, earlier: Draws) -> tuple[list[Transform], tuple[int, ...]]:
        if name in self._unconditional:
            return self._unconditional[name]
        dist = self.source[name]
        conditional = isinstance(dist, dists.Cond)
        read = set[str]()
        try:
            if not conditional and callable(dist):
                raise TypeError("it lacks its parameters")
            dist = dist(self._record(earlier, read)) if conditional else dist
            leaves, shape = _leaves(dist, conditional)
            is_centred = name in self._centred
            transforms = [transform_for(leaf, conditional, is_centred) for leaf in leaves]
        except UnsupportedError:  # It cannot be traced.
            raise
        except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
            raise TypeError(
                f"The prior of `{name}` cannot be used: {str(error).rstrip('.')}. A prior is a "
                "distribution such as particles.distributions.Uniform(0, 10) or "
                "scipy.stats.gamma(2), or a list of them."
            ) from error
        if not conditional:
            self._unconditional[name] = transforms, shape
        self.hyperparameters |= read
        if not all(isinstance(transform, NonCentred) for transform in transforms):
            self.funnels |= read
        return transforms, shape

    def _transforms_at(self, draws: Draws) -> Iterator[tuple[str, list[Transform]]]:
        """Each parameter's transforms, given the values of those before it."""
        for position, name in enumerate(self.names):
            yield name, self._transforms(name, {k: draws[k] for k in self.names[:position]})[0]

    def _record(self, earlier: Draws, read: set[str]) -> Any:
        """The earlier parameters, for a conditional prior. `read` gets the names that it uses."""
        if holds_traced(earlier):
            return Record(cast(Any, dict(earlier)), count(earlier))
        record: Any = Noise(count(earlier), None).record(earlier).view(_WatchedRecord)
        record.read = read
        return record

    @staticmethod
    def _join(values: list[Array], shape: tuple[int, ...]) -> Array:
        if not shape:
            return values[0]
        return np.stack(values, axis=1).reshape(len(values[0]), *shape, *values[0].shape[1:])

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        draws: Draws = {}
        with np.errstate(all="ignore"):
            for name in self.names:
                transforms, shape = self._transforms(name, draws)
                values = [transform.sample(n, rng) for transform in transforms]
                draws[name] = self._join(values, shape)
        return self.unconstrain(draws, rng)

    def unconstrain(self, draws: Draws, rng: np.random.Generator) -> Array:
        """(draws, coordinates). A whole number owns the interval that rounds to it."""
        columns = []
        with np.errstate(all="ignore"):
            for name, transforms in self._transforms_at(draws):
                shape = (len(draws[name]), len(transforms), *transforms[0].shape)
                values = draws[name].reshape(shape)
                for k, transform in enumerate(transforms):
                    unconstrained = transform.unconstrain(values[:, k])
                    jitter = rng.uniform(-0.5, 0.5, unconstrained.shape)
                    columns.append(unconstrained + transform.discrete * jitter)
        return np.hstack(columns)

    def constrain(self, unconstrained: Array) -> tuple[Draws, Array, Array]:
        """The parameters, their log prior, and the log Jacobian of the coordinates."""
        if self._formula is None:
            return self._constrain(unconstrained)
        columns = self._formula(unconstrained)
        draws = {}
        start = 2
        for name, example in self._example.items():
            values = columns[:, start : start + example.size].reshape(-1, *example.shape[1:])
            draws[name] = values.astype(example.dtype)
            start += example.size
        return draws, columns[:, 0], columns[:, 1]

    def _constrain(self, unconstrained: Array) -> tuple[Draws, Array, Array]:
        draws: Draws = {}
        density = np.zeros(len(unconstrained))
        jacobian = np.zeros(len(unconstrained))
        start = 0
        with np.errstate(all="ignore"):
            for name in self.names:
                transforms, shape = self._transforms(name, draws)
                values = []
                for transform in transforms:
                    columns = unconstrained[:, start : start + transform.size]
                    value, term = transform.constrain(columns)
                    start += transform.size
                    density = density + transform.log_density(value)
                    jacobian = jacobian + term
                    values.append(value)
                draws[name] = self._join(values, shape)
        return draws, np.where(np.isfinite(density), density, -np.inf), jacobian

    @cached_property
    def _example(self) -> Draws:
        return self._constrain(np.zeros((1, self.size)))[0]

    @cached_property
    def _formula(self) -> Compiled | None:
        """`_constrain`, traced. A sampler calls it at each step, and SciPy's densities are slow."""

        def as_columns(unconstrained: Array) -> list[Array]:
            draws, density, jacobian = self._constrain(unconstrained[None])
            return [density, jacobian, *draws.values()]

        return compiled(as_columns, self.size)

    @property
    def is_traced(self) -> bool:
        return self._formula is not None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_formula"}

    def pull_back(
        self, unconstrained: Array, weights: tuple[float, float], adjoints: Array
    ) -> Array:
        """The gradient in the coordinates, from that in the parameters, (point, scalar).

        `weights` are those of the log density and of the log Jacobian, which it includes.
        """
        seeds = np.column_stack([np.tile(weights, (len(unconstrained), 1)), adjoints])
        if self._formula:
            return self._formula.pull_back(unconstrained, seeds)
        steps = DIFFERENCE * (1 + np.abs(unconstrained))
        shifts = np.eye(self.size) * steps[:, None]
        points = unconstrained[:, None]
        ends = np.stack([points + shifts, points - shifts]).reshape(-1, self.size)
        draws, density, jacobian = self._constrain(ends)
        values = np.column_stack([density, jacobian, flatten(draws, len(ends))])
        high, low = values.reshape(2, len(unconstrained), self.size, -1)
        return ((high - low) * seeds[:, None]).sum(axis=2) / (2 * steps)

    @cached_property
    def n_scalars(self) -> int:
        return sum(values.size for values in self._example.values())

    def positions_among(self, theta: Theta) -> Any:
        """Where our scalars stand among those of the same parameters in another order."""
        if list(theta) == self.names:
            return slice(None)
        ends = dict(zip(theta, np.cumsum([np.size(v) for v in theta.values()]), strict=True))
        return np.concatenate([np.arange(ends[k] - np.size(theta[k]), ends[k]) for k in self.names])
