"""Distributions that `particles` lacks. They work in plain `particles` too."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from particles import distributions as _dists

from ssm_dcc._errors import ModelError as _ModelError
from ssm_dcc._laws import base as _base
from ssm_dcc._laws import circular as _circular
from ssm_dcc._laws import composites as _composites
from ssm_dcc._laws import continuous as _continuous
from ssm_dcc._laws import discrete as _discrete
from ssm_dcc._laws import foreign as _foreign
from ssm_dcc._laws import noise as _noise
from ssm_dcc._laws import recognise as _recognise
from ssm_dcc._laws import vectors as _vectors
from ssm_dcc._types import holds_traced as _holds_traced

__all__ = [
    "BetaBinomial",
    "EulerMultinomial",
    "EulerSteps",
    "NegBinomial",
    "VonMises",
    "Weibull",
    "WrappedCauchy",
    "ZeroInflated",
]


def _noise_for(n: int) -> _noise.Noise:
    """The noise of the run that is calling the model, or else NumPy's global generator."""
    current = _noise.current_noise()
    if current is None or current.rng is not None:
        return _noise.Noise(n, np.random if current is None else current.rng)
    if n != current.n:
        raise _foreign.shared_draw()
    return current


def _checked(law: _base.Law, noise: _noise.Noise | None = None) -> _base.Law:
    has_traced_noise = noise is not None and noise.rng is None
    is_traced = _holds_traced([vars(part) for part in law.walk()]) or has_traced_noise
    problem = None if is_traced else next(law.problems(), None)
    if problem:
        raise _ModelError(f"{problem}.")
    return law


class _FromLaw(_dists.ProbDist):
    """Gives `particles` the methods of one of our own laws."""

    def _law(self) -> _base.Law:
        raise NotImplementedError

    def _shape(self) -> tuple[int, ...]:
        """() if all the particles share the parameters."""
        values = (value for part in self._law().walk() for value in vars(part).values())
        return np.broadcast_shapes(*(value.shape for value in values if hasattr(value, "shape")))

    def _columns(self, x: Any) -> list[Any]:
        return [_base.as_array(x).astype(float)]

    def rvs(self, size: int | None = None) -> Any:
        with np.errstate(all="ignore"):
            shape = self._shape() if size is None else (size,)
            noise = _noise_for(math.prod(shape))
            draws = _checked(self._law(), noise).sample(noise)
        return draws if shape else draws[0]

    def logpdf(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            return _checked(self._law()).log_density(self._columns(x))[()]

    def cdf(self, x: Any) -> Any:
        """P(X <= x). For an angle, the CDF starts at -pi."""
        with np.errstate(all="ignore"):
            bounds = _checked(self._law()).cdf(self._columns(x), 0) if self.dim == 1 else None
        if bounds is None:
            raise NotImplementedError(f"This {type(self).__name__} has no CDF.")
        return bounds[1][()]


class _FromFamily(_FromLaw):
    _family: type[_base.Family]

    def _law(self) -> _base.Law:
        return _recognise.family_reader(self._family)(self)


class NegBinomial(_FromFamily, _dists.DiscreteDist):
    """Counts with the given mean, and variance `mean + dispersion * mean**2`.

    A dispersion of zero is the Poisson law.

    Parameters
    ----------
    mean
        The expected count.
    dispersion
        The reciprocal of what R calls `size`.

    Examples
    --------
    >>> from ssm_dcc.distributions import NegBinomial
    >>> round(float(NegBinomial(mean=1.0, dispersion=1.0).cdf(0)), 3)
    0.5
    """

    _family = _discrete.NegBinomial

    def __init__(self, mean: Any, dispersion: Any) -> None:
        self.mean = mean
        self.dispersion = dispersion


class BetaBinomial(_FromFamily, _dists.DiscreteDist):
    """The successes in `n` trials, whose common probability is drawn from Beta(a, b).

    Parameters
    ----------
    n
        The number of trials.
    a, b
        The positive shapes of the beta law.

    Examples
    --------
    >>> from ssm_dcc.distributions import BetaBinomial
    >>> round(float(BetaBinomial(n=3, a=1.0, b=1.0).cdf(1)), 3)
    0.5
    """

    _family = _discrete.BetaBinomial

    def __init__(self, n: Any, a: Any, b: Any) -> None:
        self.n = n
        self.a = a
        self.b = b


class Weibull(_FromFamily):
    """P(X > x) = exp(-(x / scale)**shape).

    Parameters
    ----------
    shape, scale
        Both are positive. A shape of 1 gives the exponential law.

    Examples
    --------
    >>> from ssm_dcc.distributions import Weibull
    >>> round(float(Weibull(shape=2.0, scale=3.0).cdf(3.0)), 3)
    0.632
    """

    _family = _continuous.Weibull

    def __init__(self, shape: Any, scale: Any) -> None:
        self.shape = shape
        self.scale = scale


class VonMises(_FromFamily):
    """Angles in radians, around `mu`, with the concentration `kappa`. Draws lie in [-pi, pi].

    Parameters
    ----------
    mu
        The mean direction.
    kappa
        The concentration. Zero gives the uniform law.

    Examples
    --------
    >>> from ssm_dcc.distributions import VonMises
    >>> round(float(VonMises(mu=0.0, kappa=2.0).cdf(0.0)), 3)
    0.5
    """

    _family = _circular.VonMises

    def __init__(self, mu: Any, kappa: Any) -> None:
        self.mu = mu
        self.kappa = kappa


class WrappedCauchy(_FromFamily):
    """Angles in radians, around `mu`, with the mean cosine `rho`. Draws lie in [-pi, pi].

    Parameters
    ----------
    mu
        The mean direction.
    rho
        The concentration, from 0 to below 1.

    Examples
    --------
    >>> from ssm_dcc.distributions import WrappedCauchy
    >>> round(float(WrappedCauchy(mu=0.0, rho=0.7).cdf(0.0)), 3)
    0.5
    """

    _family = _circular.WrappedCauchy

    def __init__(self, mu: Any, rho: Any) -> None:
        self.mu = mu
        self.rho = rho


class ZeroInflated(_FromLaw):
    """Zero with probability `p`, and otherwise a draw of `base`, discrete or continuous.

    Parameters
    ----------
    base
        A scalar distribution.
    p
        The probability of an extra zero.

    Examples
    --------
    >>> from ssm_dcc.distributions import ZeroInflated
    >>> from particles.distributions import Gamma
    >>> round(float(ZeroInflated(Gamma(2.0, 1.0), p=0.2).cdf(0.0)), 3)
    0.2
    """

    def __init__(self, base: Any, p: Any) -> None:
        if getattr(base, "dim", 1) != 1:
            raise _ModelError("ZeroInflated takes a scalar base. Put it inside the IndepProd.")
        self.base = base
        self.p = p
        self.dtype = getattr(base, "dtype", float)

    def _law(self) -> _base.Law:
        return _composites.ZeroInflated(_recognise.law_of(self.base), self.p)


class EulerMultinomial(_FromLaw, _dists.DiscreteDist):
    """How many of `n` individuals leave by each route within `dt`, at the given `rates`.

    A draw has one column for each route, and leaves out those who stay.

    Parameters
    ----------
    n
        The individuals in the compartment.
    rates
        One rate for each route, or an array (particle, route).
    dt
        The length of the step.

    Examples
    --------
    >>> from ssm_dcc.distributions import EulerMultinomial
    >>> EulerMultinomial(n=100, rates=[0.5, 0.1], dt=1.0).rvs(size=4).shape
    (4, 2)
    """

    def __init__(self, n: Any, rates: Any, dt: Any) -> None:
        self.n = n
        self.rates = rates
        self.dt = dt
        self.dim = len(_vectors.by_route(rates))

    def _law(self) -> _base.Law:
        return _vectors.EulerMultinomial(self.n, self.rates, self.dt)

    def _columns(self, x: Any) -> list[Any]:
        return _vectors.by_route(_base.as_array(x).astype(float))


class EulerSteps(_dists.ProbDist):
    """The state after `duration`, reached from `start` in equal steps of at most `max_step`.

    Parameters
    ----------
    step
        `step(x, dt, draw)` returns the state one step later. It takes every random number from
        `draw(distribution)`, which gives one draw for each particle.
    start
        `xp` in `PX`. In `PX0` it is a number, or a list that all the particles share.
    duration
        The time to the next observation.
    max_step
        The longest step.

    Examples
    --------
    >>> from ssm_dcc.distributions import EulerSteps
    >>> from particles.distributions import Normal
    >>> def step(x, dt, draw):
    ...     return draw(Normal(loc=x - 0.5 * x * dt, scale=0.1 * dt**0.5))
    >>> EulerSteps(step, start=1.0, duration=2.0, max_step=0.01).rvs(size=5).shape
    (5,)
    """

    def __init__(
        self, step: Callable[..., Any], start: Any, duration: float, max_step: float
    ) -> None:
        if not (0 <= duration < math.inf and max_step > 0):
            raise _ModelError(
                "EulerSteps needs a finite duration of 0 or above and a positive max_step, "
                f"but got duration={duration} and max_step={max_step}."
            )
        self.step = step
        self.start = start
        self._shared = isinstance(start, list | tuple) or np.ndim(start) == 0
        self.n_steps = math.ceil(duration / max_step * (1 - 1e-9))
        self.dt = duration / np.maximum(self.n_steps, 1)
        shape = _base.as_array(start).shape
        self.dim = math.prod(shape if self._shared else shape[1:])

    def first(self, n: int) -> Any:
        """The starting state of `n` particles."""
        start = _base.as_array(self.start)
        shared = self._shared or len(start) != n
        return (np.broadcast_to(start, (n, *start.shape)) if shared else start).copy()

    def rvs(self, size: int | None = None) -> Any:
        n = size
        if n is None:
            n = 1 if self._shared else len(self.start)
        x = self.first(n)

        def draw(dist: Any) -> Any:
            """Uses our samplers, since some in `particles` refuse a count held as a float."""
            noise = _noise_for(n)
            with np.errstate(all="ignore"):
                return _checked(_recognise.law_of(dist), noise).sample(noise)

        for _ in range(self.n_steps):
            x = self.step(x, self.dt, draw)
        return x


_recognise.register(_FromLaw, lambda dist: dist._law())
_recognise.register(EulerSteps, lambda dist: _composites.Substeps(dist, _recognise.law_of))
