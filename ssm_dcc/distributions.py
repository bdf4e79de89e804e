"""Distributions that `particles` lacks. They work in plain `particles` too."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from particles import distributions as _dists

from ssm_dcc._errors import EditError as _EditError
from ssm_dcc._errors import ModelError as _ModelError
from ssm_dcc._laws import base as _base
from ssm_dcc._laws import circular as _circular
from ssm_dcc._laws import composites as _composites
from ssm_dcc._laws import continuous as _continuous
from ssm_dcc._laws import discrete as _discrete
from ssm_dcc._laws import edits as _edits
from ssm_dcc._laws import euler_edits as _euler_edits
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
    "contaminated",
    "correlated",
    "heavy_tailed",
    "joined",
    "noisy",
    "overdispersed",
    "paired",
    "rescaled",
    "shifted",
    "standardised",
    "zero_inflated",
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
    start_time
        If it is given, the step is called as `step(x, dt, draw, time)`, with the time at which
        that step begins. It may look a covariate up by `np.interp(time, times, values)`.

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
        self,
        step: Callable[..., Any],
        start: Any,
        duration: float,
        max_step: float,
        start_time: float | None = None,
    ) -> None:
        if not (0 <= duration < math.inf and max_step > 0):
            raise _ModelError(
                "EulerSteps needs a finite duration of 0 or above and a positive max_step, "
                f"but got duration={duration} and max_step={max_step}."
            )
        self.step = step
        self.start = start
        self.start_time = start_time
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

        for number in range(self.n_steps):
            x = self._advance(x, draw, number)
        return x

    def _advance(self, x: Any, draw: Callable[[Any], Any], number: Any) -> Any:
        if self.start_time is None:
            return self.step(x, self.dt, draw)
        return self.step(x, self.dt, draw, self.start_time + number * self.dt)


class _Edited(_FromLaw):
    """What an edit returns."""

    def __init__(self, law: _base.Law, dim: int) -> None:
        self._edited = law
        self.dim = dim
        self.dtype = "int64" if law.is_count(0) and dim == 1 else "float64"

    def _law(self) -> _base.Law:
        return self._edited

    def _shape(self) -> tuple[int, ...]:
        raise _ModelError("An edited law needs `size` in `rvs`, as `particles` passes it.")

    def _columns(self, x: Any) -> list[Any]:
        values = _base.as_array(x).astype(float)
        return [values] if self.dim == 1 else _vectors.by_route(values)


def _edit(law: Any, edit: _edits.Edit, component: int | None) -> Any:
    """An edit of `EulerSteps` is made to the draws of its step."""
    given = _recognise.law_of(law)
    apply = _euler_edits.of_draws if isinstance(given, _composites.Substeps) else _edits.edited
    return _Edited(apply(given, edit, component), _recognise.width_of(law))


def shifted(
    law: Any,
    by: Any,
    component: int | None = None,
    *,
    category: Any = None,
    draw: int | None = None,
) -> Any:
    """The law with `by` added to its mean, on the family's usual link scale.

    That is the location of a normal law, the log of a rate or of a positive mean, and the log odds
    of a probability. `EulerSteps` gets a drift that adds up to `by`.

    Parameters
    ----------
    law
        A distribution of `particles` or of this module.
    by
        One number, or one for each particle.
    component
        The one to edit, counted from 0. By default all are edited.
    category
        For a categorical law: the value whose log odds rise by `by`. In a chain, `xp` is staying.
        With no `category`, the log odds of each value against the one before it rise.
    draw
        For `EulerSteps`: the step's call of `draw` whose law is shifted, counted from 0, in place
        of a drift. For `EulerMultinomial`, that is the log rate of its first route.

    Returns
    -------
    particles.distributions.ProbDist
        The new law.

    Examples
    --------
    >>> from ssm_dcc.distributions import shifted
    >>> from particles.distributions import Normal
    >>> float(shifted(Normal(loc=1.0), 2.0).cdf(3.0))
    0.5
    """
    given, by = _recognise.law_of(law), _base.as_array(by)
    if category is not None:
        return _edit(law, lambda part: _edits.shift_category(part, by, category), component)
    if draw is not None and not isinstance(given, _composites.Substeps):
        raise _EditError("`draw` is for EulerSteps. Leave it out, or use `component`.")
    if draw is not None:
        return _edit(law, lambda part: _edits.shift(part, by), draw)
    if isinstance(given, _composites.Substeps):
        return _Edited(_euler_edits.with_drift(given, by, component), _recognise.width_of(law))
    return _edit(law, lambda part: _edits.shift(part, by), component)


def rescaled(law: Any, factor: Any, component: int | None = None) -> Any:
    """The law with its spread multiplied by `factor`. A negative binomial keeps its Poisson part.

    Parameters
    ----------
    law, component
        As for `shifted`. But for `EulerSteps`, `component` counts the step's calls of `draw`, here
        and in the other edits of a spread or a family.
    factor
        One positive number, or one for each particle.

    Returns
    -------
    particles.distributions.ProbDist
        The new law.

    Examples
    --------
    >>> from ssm_dcc.distributions import rescaled
    >>> from particles.distributions import Normal
    >>> round(float(rescaled(Normal(), 10.0).cdf(19.6)), 3)
    0.975
    """
    return _edit(law, lambda part: _edits.rescale(part, _base.as_array(factor)), component)


def heavy_tailed(law: Any, df: Any, component: int | None = None) -> Any:
    """Student's law in the place of a normal one, with the same location and scale.

    Parameters
    ----------
    law, component
        As for `shifted`.
    df
        The degrees of freedom.

    Returns
    -------
    particles.distributions.ProbDist
        The new law.

    Examples
    --------
    >>> from ssm_dcc.distributions import heavy_tailed
    >>> from particles.distributions import Normal
    >>> round(float(heavy_tailed(Normal(), df=1.0).cdf(1.0)), 3)
    0.75
    """
    return _edit(law, lambda part: _edits.give_tails(part, df), component)


def contaminated(law: Any, share: Any, component: int | None = None) -> Any:
    """The law with outliers. Those have five times its spread, or for counts a dispersion of 1.

    Parameters
    ----------
    law, component
        As for `shifted`.
    share
        The probability of an outlier.

    Returns
    -------
    particles.distributions.ProbDist
        The new law.

    Examples
    --------
    >>> from ssm_dcc.distributions import contaminated
    >>> from particles.distributions import Poisson
    >>> round(float(contaminated(Poisson(99.0), share=0.1).cdf(0)), 3)
    0.001
    """
    return _edit(law, lambda part: _edits.contaminate(part, _base.as_array(share)), component)


def overdispersed(law: Any, dispersion: Any, component: int | None = None) -> Any:
    """A law of counts with the same mean and more variance.

    A Poisson law becomes `NegBinomial`, and a binomial law `BetaBinomial` with a + b = 1 /
    `dispersion`. In `EulerSteps`, the draw's rate is multiplied by gamma white noise, whose mean
    over a row has the variance `dispersion`.

    Parameters
    ----------
    law, component
        As for `shifted`.
    dispersion
        Zero changes nothing.

    Returns
    -------
    particles.distributions.ProbDist
        The new law.

    Examples
    --------
    >>> from ssm_dcc.distributions import overdispersed
    >>> from particles.distributions import Poisson
    >>> round(float(overdispersed(Poisson(1.0), 1.0).cdf(0)), 3)
    0.5
    """
    if isinstance(given := _recognise.law_of(law), _composites.Substeps):
        n_steps = given.dist.n_steps
        return _edit(
            law, lambda part: _euler_edits.overdisperse_draw(part, dispersion, n_steps), component
        )
    return _edit(law, lambda part: _edits.overdisperse(part, dispersion), component)


def zero_inflated(law: Any, share: Any, component: int | None = None) -> Any:
    """`ZeroInflated`, for any component of a law.

    Parameters
    ----------
    law, component
        As for `shifted`.
    share
        The probability of an extra zero.

    Returns
    -------
    particles.distributions.ProbDist
        The new law.

    Examples
    --------
    >>> from ssm_dcc.distributions import zero_inflated
    >>> from particles.distributions import Poisson
    >>> round(float(zero_inflated(Poisson(99.0), share=0.1).cdf(0)), 3)
    0.1
    """
    return _edit(law, lambda part: _composites.ZeroInflated(part, share), component)


def noisy(law: Any, scale: Any, component: int | None = None, *, relative: bool = False) -> Any:
    """`Dirac` or `EulerSteps`, with normal noise added.

    Parameters
    ----------
    law, component
        As for `shifted`.
    scale
        The standard deviation of the noise, from one row to the next.
    relative
        Whether the noise is added to the logarithm, which keeps a positive state positive.

    Returns
    -------
    particles.distributions.ProbDist
        The new law.

    Examples
    --------
    >>> from ssm_dcc.distributions import noisy
    >>> from particles.distributions import Dirac
    >>> round(float(noisy(Dirac(0.0), 1.0).cdf(1.96)), 3)
    0.975
    """
    given = _recognise.law_of(law)
    if isinstance(given, _composites.Substeps):
        noisier = _euler_edits.with_noise(given, scale, component, relative)
        return _Edited(noisier, _recognise.width_of(law))
    return _edit(law, lambda part: _edits.add_noise(part, scale, relative), component)


def correlated(law: Any, correlation: Any, pair: tuple[int, int] | None = None) -> Any:
    """Normal components, with `correlation` added to that of their noise.

    Parameters
    ----------
    law
        `MvNormal`, or an `IndepProd` of normal laws.
    correlation
        One number.
    pair
        The two components, counted from 0. By default every pair gets it.

    Returns
    -------
    particles.distributions.ProbDist
        The new law.

    Examples
    --------
    >>> from ssm_dcc.distributions import correlated
    >>> from particles.distributions import IndepProd, Normal
    >>> correlated(IndepProd(Normal(), Normal()), 0.9).rvs(size=5).shape
    (5, 2)
    """
    edited = _edits.correlate(_recognise.law_of(law), correlation, pair)
    return _Edited(edited, _recognise.width_of(law))


def joined(law: Any, *others: Any) -> Any:
    """The state with further, independent components after its own.

    Parameters
    ----------
    law
        The law of the state, which may have several components or be `EulerSteps`.
    *others
        A law for each new component. `Dirac` carries a value along.

    Returns
    -------
    particles.distributions.ProbDist
        The new law.

    Examples
    --------
    >>> from ssm_dcc.distributions import joined
    >>> from particles.distributions import Dirac, IndepProd, Normal
    >>> joined(IndepProd(Normal(), Normal()), Dirac(0.0)).rvs(size=5).shape
    (5, 3)
    """
    laws = [_recognise.law_of(each) for each in (law, *others)]
    widths = [_recognise.width_of(each) for each in (law, *others)]
    if isinstance(laws[0], _composites.Substeps):
        added = _composites.Product(laws[1:], widths[1:])
        return _Edited(_euler_edits.joined(laws[0], added), sum(widths))
    return _Edited(_composites.Product(laws, widths), sum(widths))


def paired(law: Any, memory: Any, size: int) -> Any:
    """A finite chain that remembers a number from 0 to below `size`, such as its stage.

    The new state is `size * state + memory`. So `x // size` is the state, and `x % size` the rest.

    Parameters
    ----------
    law
        The law of the next state.
    memory
        What to remember if the next state is 0, 1, 2 and so on: a list, or an array (particle,
        state). Or a law, such as that of an animal's class.
    size
        How many values the memory takes.

    Returns
    -------
    particles.distributions.ProbDist
        The new law.

    Examples
    --------
    >>> from ssm_dcc.distributions import paired
    >>> from particles.distributions import Categorical
    >>> paired(Categorical(p=[0.0, 1.0]), [0, 2], size=3).rvs(size=2).tolist()
    [5, 5]
    """
    memory = _recognise.law_of(memory) if hasattr(memory, "rvs") else memory
    return _Edited(_edits.pair_with(_recognise.law_of(law), memory, size), 1)


def standardised(law: Any, value: Any, component: int = 0) -> Any:
    """How many standard deviations `value` lies above the law's mean. It is zero for NaN.

    Student's law may have no variance, so the inverse of its Fisher information serves.

    Parameters
    ----------
    law
        As for `shifted`.
    value
        A value of one component.
    component
        That component, counted from 0.

    Returns
    -------
    numpy.ndarray
        Pearson's residual, for each particle.

    Examples
    --------
    >>> from ssm_dcc.distributions import standardised
    >>> from particles.distributions import Poisson
    >>> float(standardised(Poisson(4.0), 10))
    3.0
    """
    return _edits.standardise(_recognise.law_of(law), value, component)


_recognise.register(_FromLaw, lambda dist: dist._law())
_recognise.register(EulerSteps, lambda dist: _composites.Substeps(dist, _recognise.law_of))
