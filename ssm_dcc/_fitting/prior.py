"""A prior, as a density over unconstrained coordinates in which a random walk is at ease."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from particles import distributions as dists
from scipy import special

from ssm_dcc._inputs.draws import Draws
from ssm_dcc._laws import foreign
from ssm_dcc._laws.base import Family
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._laws.noise import Noise
from ssm_dcc._laws.recognise import law_of
from ssm_dcc._laws.user_defined import UserDefined
from ssm_dcc._model.sandbox import private_copy
from ssm_dcc._tracing.plain_functions import compiled
from ssm_dcc._types import Array, is_traced

LARGEST = 700.0


class _Part:
    """One distribution. Unless a subclass knows better, its coordinates are its values."""

    shape: tuple[int, ...] = ()

    def __init__(self, dist: Any) -> None:
        self.dist = dist
        self._from_scipy = type(dist).__module__.startswith("scipy.")
        if self._from_scipy and not hasattr(dist, "logpdf") and not hasattr(dist, "logpmf"):
            raise TypeError("it has no density")
        self._law = None if self._from_scipy else law_of(dist)
        self.discrete = hasattr(dist, "logpmf") if self._law is None else self._law.is_count(0)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        if self._law:
            return self.draws_by_law(n, rng).reshape(n, *self.shape)
        size = (n, *self.shape) if hasattr(self.dist, "support") else n
        return np.reshape(self.dist.rvs(size=size, random_state=rng), (n, *self.shape))

    def draws_by_law(self, n: int, rng: np.random.Generator) -> Array:
        is_own = any(isinstance(law, UserDefined) for law in law_of(self.dist).walk())
        return law_of(private_copy(self.dist) if is_own else self.dist).sample(Noise(n, rng))

    def log_density(self, values: Array) -> Array:
        if is_traced(values) and hasattr(self.dist, "kwds"):
            named = foreign.scipy_arguments(self.dist.dist, self.dist.args, self.dist.kwds)
            if named is not None:
                density = foreign.scipy_law(self.dist.dist.name, **named).log_density(
                    [values.astype(float)]
                )
                return density.reshape(len(values), -1).sum(axis=1)
        if self._law:
            density = self._law.log_density(list(as_matrix(values).T))
            return np.broadcast_to(density, len(values))
        density = (self.dist.logpmf if self.discrete else self.dist.logpdf)(values)
        return np.reshape(density, (len(values), -1)).sum(axis=1)

    def constrain(self, free: Array) -> tuple[Array, Any]:
        """The values, and the log Jacobian."""
        values = free.reshape(len(free), *self.shape)
        return (np.rint(values).astype(np.int64) if self.discrete else values), 0.0

    def free(self, values: Array) -> Array:
        return as_matrix(values)


class _Interval(_Part):
    """Logit between two bounds, and log beside one."""

    def bound(self, low: Any, high: Any) -> "_Interval":
        self.low, self.high = low, high
        self._has_low, self._has_high = (bool(np.isfinite(end).all()) for end in (low, high))
        return self

    def constrain(self, free: Array) -> tuple[Array, Any]:
        u, low, high = free.reshape(len(free), *self.shape), self.low, self.high
        if self._has_low and self._has_high:
            values = low + (high - low) * special.expit(u)
            jacobian = np.log(high - low) - np.abs(u) - 2 * np.log1p(np.exp(-np.abs(u)))
        else:
            values, jacobian = (
                (low + np.exp(u) if self._has_low else high - np.exp(u)),
                u,
            )
        return values, jacobian.reshape(len(free), -1).sum(axis=1)

    def free(self, values: Array) -> Array:
        ends = ((self.low, 1.0), (self.high, -1.0))
        logs = [np.log(sign * (values - end)) for end, sign in ends if np.all(np.isfinite(end))]
        return np.clip(as_matrix(logs[0] - logs[1] if logs[1:] else logs[0]), -LARGEST, LARGEST)


class _Simplex(_Part):
    """The log ratio of each entry to the last."""

    @property
    def size(self) -> int:
        return self.shape[0] - 1

    def log_density(self, values: Array) -> Array:
        alpha = self.dist.alpha
        constant = special.gammaln(alpha.sum()) - special.gammaln(alpha).sum()
        return special.xlogy(alpha - 1, values).sum(axis=1) + constant

    def constrain(self, free: Array) -> tuple[Array, Any]:
        ratios = np.hstack([free, np.zeros((len(free), 1))])
        ratios -= np.logaddexp.reduce(ratios, axis=1, keepdims=True)
        return np.exp(ratios), ratios.sum(axis=1)

    def free(self, values: Array) -> Array:
        logs = np.maximum(np.log(values), -LARGEST)
        return logs[:, :-1] - logs[:, -1:]


def _part(dist: Any, conditional: bool) -> _Part:
    part = _Part(dist)
    low, high = -np.inf, np.inf
    if type(dist).__name__ == "dirichlet_frozen":
        part = _Simplex(dist)
        part.shape = dist.alpha.shape
        return part
    if isinstance(dist, dists.Dirac | dists.FlatNormal):
        raise TypeError("it has no spread; put a known value in `fixed`")
    if part._law and len({law.discrete for law in part._law.walk()}) > 1:
        raise TypeError("it mixes a point mass with a density; use a separate 0-or-1 parameter")
    if isinstance(dist, dists.StructDist) or "wishart" in type(dist).__name__:
        raise TypeError("give each scale, correlation or other part a prior of its own")
    if isinstance(part._law, Family):
        low, high = part._law.support()
    elif hasattr(dist, "support"):
        low, high = dist.support()
    if not conditional:
        rng = np.random.default_rng(0)
        part.shape = np.shape(
            part.draws_by_law(2, rng)[0] if part._law else dist.rvs(random_state=rng)
        )
        if next(part._law.problems() if part._law else iter(()), None) or np.isnan(low).any():
            raise TypeError("its own parameters are invalid")
    elif getattr(dist, "dim", 1) > 1:
        part.shape = (dist.dim,)
    if part.discrete or not (np.all(np.isfinite(low)) or np.all(np.isfinite(high))):
        return part
    interval = _Interval(dist).bound(low, high)
    interval.shape = part.shape
    return interval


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


class Prior:
    def __init__(self, prior: Any) -> None:
        laws = prior.laws if isinstance(prior, dists.StructDist) else prior
        if not isinstance(laws, Mapping) or not laws:
            raise TypeError(
                "`prior` must be a dict from each parameter's name to its distribution, "
                "or a StructDist."
            )
        self.source, self.names = dict(laws), list(laws)
        self._known: dict[str, tuple[list[_Part], tuple[int, ...]]] = {}
        self.size = self.sample(2, np.random.default_rng(0)).shape[1]

    def _parts(self, name: str, earlier: Draws) -> tuple[list[_Part], tuple[int, ...]]:
        if name in self._known:
            return self._known[name]
        dist = self.source[name]
        conditional = isinstance(dist, dists.Cond)
        try:
            if not conditional and callable(dist):
                raise TypeError("it lacks its parameters")
            n = len(next(iter(earlier.values()), ()))
            dist = dist(Noise(n, None).record(earlier)) if conditional else dist
            leaves, shape = _leaves(dist, conditional)
            parts = [_part(leaf, conditional) for leaf in leaves]
        except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
            raise TypeError(
                f"The prior of `{name}` cannot be used: {str(error).rstrip('.')}. A prior is a "
                "distribution such as particles.distributions.Uniform(0, 10) or "
                "scipy.stats.gamma(2), or a list of them."
            ) from error
        if not conditional:
            self._known[name] = parts, shape
        return parts, shape

    @staticmethod
    def _join(values: list[Array], shape: tuple[int, ...]) -> Array:
        if not shape:
            return values[0]
        return np.stack(values, axis=1).reshape(len(values[0]), *shape, *values[0].shape[1:])

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        draws: Draws = {}
        with np.errstate(all="ignore"):
            for name in self.names:
                parts, shape = self._parts(name, draws)
                draws[name] = self._join([part.sample(n, rng) for part in parts], shape)
        return self.free(draws, rng)

    def free(self, draws: Draws, rng: np.random.Generator) -> Array:
        """(draws, coordinates). A whole number owns the interval that rounds to it."""
        columns = []
        with np.errstate(all="ignore"):
            for position, name in enumerate(self.names):
                parts = self._parts(name, {k: draws[k] for k in self.names[:position]})[0]
                values = draws[name].reshape(len(draws[name]), len(parts), *parts[0].shape)
                for k, part in enumerate(parts):
                    free = part.free(values[:, k])
                    columns.append(free + part.discrete * rng.uniform(-0.5, 0.5, free.shape))
        return np.hstack(columns)

    def constrain(self, free: Array) -> tuple[Draws, Array, Array]:
        """The parameters, their log prior, and the log Jacobian of the coordinates."""
        if self._formula is None:
            return self._constrain(free)
        columns, draws, start = self._formula.scalars(free), {}, 2
        for name, example in self._example.items():
            values = columns[:, start : start + example.size].reshape(-1, *example.shape[1:])
            draws[name], start = values.astype(example.dtype), start + example.size
        return draws, columns[:, 0], columns[:, 1]

    @cached_property
    def _example(self) -> Draws:
        return self._constrain(np.zeros((1, self.size)))[0]

    @cached_property
    def _formula(self) -> Any:
        """`_constrain`, traced. A sampler calls it at each step, and SciPy's densities are slow."""

        def as_columns(free: Array) -> list[Array]:
            draws, density, jacobian = self._constrain(free[None])
            return [density, jacobian, *draws.values()]

        is_conditional = len(self._known) < len(self.names)
        return None if is_conditional else compiled(as_columns, self.size)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_formula"}

    def _constrain(self, free: Array) -> tuple[Draws, Array, Array]:
        draws: Draws = {}
        density, jacobian, start = np.zeros(len(free)), np.zeros(len(free)), 0
        with np.errstate(all="ignore"):
            for name in self.names:
                parts, shape = self._parts(name, draws)
                values = []
                for part in parts:
                    value, term = part.constrain(free[:, start : start + part.size])
                    start += part.size
                    density, jacobian = density + part.log_density(value), jacobian + term
                    values.append(value)
                draws[name] = self._join(values, shape)
        return draws, np.where(np.isfinite(density), density, -np.inf), jacobian
