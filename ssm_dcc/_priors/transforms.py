"""One distribution of a prior, with the unconstrained coordinates that suit its range."""

import math
from typing import Any

import numpy as np
from particles import distributions as dists
from scipy import special, stats

from ssm_dcc._laws import continuous, foreign
from ssm_dcc._laws.base import Family, as_array
from ssm_dcc._laws.circular import TURN
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._laws.noise import Noise
from ssm_dcc._laws.recognise import law_of
from ssm_dcc._laws.user_defined import UserDefined
from ssm_dcc._model.sandbox import private_copy
from ssm_dcc._types import Array, holds_traced, is_traced

LARGEST_LOG = 700.0
"""The exponential of this is still finite."""


class _RandomVariable:
    """Gives one of SciPy's, such as `stats.Uniform(a=0, b=1)`, a frozen distribution's methods."""

    def __init__(self, variable: Any) -> None:
        self._variable = variable
        self.support = variable.support
        if "DiscreteDistribution" in (kind.__name__ for kind in type(variable).__mro__):
            self.logpmf = variable.logpmf
        else:
            self.logpdf = variable.logpdf

    def rvs(self, random_state: np.random.Generator, size: tuple[int, ...] | None = None) -> Array:
        """`size` is the shape of the whole sample, which includes that of the parameters."""
        shape = np.shape(self._variable.median()) if size is None else size
        return self._variable.icdf(random_state.random(shape))


def _as_frozen(dist: Any) -> Any:
    """Any other distribution is returned as it is."""
    if not type(dist).__module__.startswith("scipy.stats") or not hasattr(dist, "icdf"):
        return dist
    # These two have formulas of ours, which are traced, and so give exact gradients.
    if type(dist).__name__ == "Uniform":
        return stats.uniform(dist.a, dist.b - dist.a)
    if type(dist).__name__ in ("Normal", "StandardNormal"):
        return stats.norm(dist.mu, dist.sigma)
    return _RandomVariable(dist)


class Transform:
    """One distribution. Unless a subclass knows better, its coordinates are its values."""

    def __init__(self, dist: Any, shape: tuple[int, ...] = ()) -> None:
        self.dist = dist
        self.shape = shape
        is_scipys = type(dist).__module__.startswith("scipy.") or isinstance(dist, _RandomVariable)
        if is_scipys and not hasattr(dist, "logpdf") and not hasattr(dist, "logpmf"):
            raise TypeError("it has no density")
        self.law = None if is_scipys else law_of(dist)
        self.discrete = hasattr(dist, "logpmf") if self.law is None else self.law.is_count(0)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        if self.law:
            return self.draws_by_law(n, rng).reshape(n, *self.shape)
        size = (n, *self.shape) if hasattr(self.dist, "support") else n
        return np.reshape(self.dist.rvs(size=size, random_state=rng), (n, *self.shape))

    def draws_by_law(self, n: int, rng: np.random.Generator) -> Array:
        is_user_defined = any(isinstance(law, UserDefined) for law in law_of(self.dist).walk())
        dist = private_copy(self.dist) if is_user_defined else self.dist
        return law_of(dist).sample(Noise(n, rng))

    def log_density(self, values: Array) -> Array:
        if is_traced(values) and (named := _scipy_arguments(self.dist)) is not None:
            law = foreign.scipy_law(self.dist.dist.name, **named)
            return law.log_density([values.astype(float)]).reshape(len(values), -1).sum(axis=1)
        if self.law:
            density = self.law.log_density(list(as_matrix(values).T))
            return np.broadcast_to(density, len(values))
        density = (self.dist.logpmf if self.discrete else self.dist.logpdf)(values)
        return np.reshape(density, (len(values), -1)).sum(axis=1)

    def constrain(self, unconstrained: Array) -> tuple[Array, Any]:
        """The values, and the log Jacobian."""
        values = unconstrained.reshape(len(unconstrained), *self.shape)
        return (np.rint(values).astype(np.int64) if self.discrete else values), 0.0

    def unconstrain(self, values: Array) -> Array:
        return as_matrix(values)


def _is_bound(end: Any) -> bool:
    """An end that follows from other parameters is taken to be finite."""
    return is_traced(end) or bool(np.isfinite(end).all())


class NonCentred(Transform):
    """A conditional law's values, in units of its own scale and from its own centre.

    The joint density of a centred hierarchy has no bound where the scale goes to zero, and a neck
    there that no sampler enters. These coordinates have neither (Papaspiliopoulos et al. 2007).
    """

    def __init__(self, plain: Transform, loc: Any, scale: Any, *, in_logs: bool = False) -> None:
        super().__init__(plain.dist, plain.shape)
        self.loc = as_array(loc)
        self.scale = as_array(scale)
        self.in_logs = in_logs

    def constrain(self, unconstrained: Array) -> tuple[Array, Any]:
        u = unconstrained.reshape(len(unconstrained), *self.shape)
        values = self.loc + self.scale * u
        jacobian = np.broadcast_to(np.log(self.scale), u.shape)
        if self.in_logs:
            jacobian = jacobian + values
            values = np.exp(values)
        return values, jacobian.reshape(len(unconstrained), -1).sum(axis=1)

    def unconstrain(self, values: Array) -> Array:
        standard = ((np.log(values) if self.in_logs else values) - self.loc) / self.scale
        return as_matrix(np.nan_to_num(standard, posinf=0.0, neginf=0.0))  # A scale may underflow.


def _non_centred(plain: Transform) -> Transform | None:
    dist = plain.dist
    law = plain.law
    if isinstance(law, continuous.LogNormal):
        return NonCentred(plain, law.mu, law.sigma, in_logs=True)
    if isinstance(law, Family) and {"loc", "scale"} <= set(law.rules):
        return NonCentred(plain, law.loc, law.scale)
    if type(dist) is dists.MvNormal:
        return NonCentred(plain, dist.loc, dist.scale)
    if (named := _scipy_arguments(dist)) is not None and (dist.a, dist.b) == (-np.inf, np.inf):
        return NonCentred(plain, named.get("loc", 0.0), named.get("scale", 1.0))
    return None


def _scipy_arguments(dist: Any) -> dict[str, Any] | None:
    """The named arguments of a frozen SciPy law that we have a formula for."""
    if not hasattr(dist, "kwds"):
        return None
    return foreign.scipy_arguments(dist.dist, dist.args, dist.kwds)


def _scipy_support(dist: Any) -> tuple[Any, Any]:
    if not holds_traced((getattr(dist, "args", ()), getattr(dist, "kwds", {}))):
        return dist.support()
    if (named := _scipy_arguments(dist)) is None:
        raise foreign.unknown_sampler(dist.dist.name)
    loc = named.get("loc", 0.0)
    scale = named.get("scale", 1.0)
    low, high = (loc + scale * end if _is_bound(end) else end for end in (dist.a, dist.b))
    return low, high


class Bounded(Transform):
    """Logit between two bounds, and log beside one."""

    def __init__(self, plain: Transform, low: Any, high: Any) -> None:
        super().__init__(plain.dist, plain.shape)
        self.low = low
        self.high = high
        self._has_low = _is_bound(low)
        self._has_high = _is_bound(high)

    def constrain(self, unconstrained: Array) -> tuple[Array, Any]:
        u = unconstrained.reshape(len(unconstrained), *self.shape)
        low = self.low
        high = self.high
        if self._has_low and self._has_high:
            values = low + (high - low) * special.expit(u)
            jacobian = np.log(high - low) - np.abs(u) - 2 * np.log1p(np.exp(-np.abs(u)))
        else:
            values = low + np.exp(u) if self._has_low else high - np.exp(u)
            jacobian = u
        return values, jacobian.reshape(len(unconstrained), -1).sum(axis=1)

    def unconstrain(self, values: Array) -> Array:
        ends = ((self.low, 1.0), (self.high, -1.0))
        logs = [np.log(sign * (values - end)) for end, sign in ends if np.all(np.isfinite(end))]
        unconstrained = logs[0] - logs[1] if len(logs) == 2 else logs[0]
        return np.clip(as_matrix(unconstrained), -LARGEST_LOG, LARGEST_LOG)


class Circle(Transform):
    """The ends of the range are joined, and the coordinate is an angle."""

    def __init__(self, dist: Any, low: float, width: float) -> None:
        super().__init__(dist)
        self.low = low
        self.width = width

    def constrain(self, unconstrained: Array) -> tuple[Array, Any]:
        values = self.low + self.width * (unconstrained[:, 0] / TURN % 1.0)
        return values, math.log(self.width / TURN)

    def unconstrain(self, values: Array) -> Array:
        return as_matrix((values - self.low) / self.width % 1.0 * TURN)


def _circle_of(transform: Transform) -> Transform | None:
    """The transform for a law of angles. SciPy's `vonmises` is periodic on the whole line."""
    if transform.law and transform.law.kind(0) == "angle":
        return Circle(transform.dist, -math.pi, TURN)
    if getattr(getattr(transform.dist, "dist", None), "name", None) != "vonmises":
        return None
    named = _scipy_arguments(transform.dist) or {}
    loc = named.get("loc", 0.0)
    scale = named.get("scale", 1.0)
    if transform.shape:
        raise TypeError("give each angle a vonmises of its own, in a list")
    low = -math.pi if scale == 1 else loc - math.pi * scale
    return Circle(transform.dist, low, TURN * scale)


class Simplex(Transform):
    """The log ratio of each entry to the last."""

    @property
    def size(self) -> int:
        return self.shape[0] - 1

    def log_density(self, values: Array) -> Array:
        alpha = self.dist.alpha
        constant = special.gammaln(alpha.sum()) - special.gammaln(alpha).sum()
        return special.xlogy(alpha - 1, values).sum(axis=1) + constant

    def constrain(self, unconstrained: Array) -> tuple[Array, Any]:
        ratios = np.hstack([unconstrained, np.zeros((len(unconstrained), 1))])
        ratios -= np.logaddexp.reduce(ratios, axis=1, keepdims=True)
        return np.exp(ratios), ratios.sum(axis=1)

    def unconstrain(self, values: Array) -> Array:
        logs = np.maximum(np.log(values), -LARGEST_LOG)
        return logs[:, :-1] - logs[:, -1:]


def transform_for(dist: Any, conditional: bool, is_centred: bool) -> Transform:
    dist = _as_frozen(dist)
    if type(dist).__name__ == "dirichlet_frozen":
        return Simplex(dist, dist.alpha.shape)
    transform = Transform(dist)
    if isinstance(dist, dists.Dirac | dists.FlatNormal):
        raise TypeError("it has no spread; put a known value in `fixed`")
    if transform.law and len({law.discrete for law in transform.law.walk()}) > 1:
        raise TypeError("it mixes a point mass with a density; use a separate 0-or-1 parameter")
    if isinstance(dist, dists.StructDist) or "wishart" in type(dist).__name__:
        raise TypeError("give each scale, correlation or other part a prior of its own")
    low, high = -np.inf, np.inf
    if isinstance(transform.law, Family):
        low, high = transform.law.support()
    elif hasattr(dist, "support"):
        low, high = _scipy_support(dist)
    if not conditional:
        rng = np.random.default_rng(0)
        transform.shape = np.shape(
            transform.draws_by_law(2, rng)[0] if transform.law else dist.rvs(random_state=rng)
        )
        problem = next(transform.law.problems(), None) if transform.law else None
        if problem or np.isnan(low).any():
            raise TypeError("its own parameters are invalid")
    elif getattr(dist, "dim", 1) > 1:
        transform.shape = (dist.dim,)
    if circle := _circle_of(transform):
        return circle
    if conditional and not is_centred and (standardised := _non_centred(transform)):
        return standardised
    if transform.discrete or not (_is_bound(low) or _is_bound(high)):
        return transform
    return Bounded(transform, low, high)
