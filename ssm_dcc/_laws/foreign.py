"""The samplers of NumPy and the distributions of SciPy as our own laws, which can be traced."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ssm_dcc._errors import UnsupportedError
from ssm_dcc._laws import circular, continuous, discrete, vectors
from ssm_dcc._laws.base import Columns, Interval, Law, as_array
from ssm_dcc._laws.noise import Noise
from ssm_dcc._types import Value


class Rescaled(Law):
    """loc + scale * base, as SciPy shifts and scales every family."""

    def __init__(self, base: Law, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self.parts = [base]
        self.loc = as_array(loc)
        self.scale = as_array(scale)
        self.discrete = base.discrete

    def sample(self, noise: Noise) -> Value:
        values = self.parts[0].sample(noise)
        if self.discrete:
            return values + self.loc
        return self.loc + np.where(self.scale >= 0, self.scale, np.nan) * values

    def log_density(self, y: Columns) -> Value:
        return self.parts[0].log_density([(y[0] - self.loc) / self.scale]) - np.log(self.scale)

    def cdf(self, y: Columns, j: int) -> Interval | None:
        return self.parts[0].cdf([(y[0] - self.loc) / self.scale], j)


class _Folded(Law):
    """The absolute value of a law that is symmetric about zero."""

    def __init__(self, base: Law) -> None:
        self.parts = [base]

    def sample(self, noise: Noise) -> Value:
        return np.abs(self.parts[0].sample(noise))

    def log_density(self, y: Columns) -> Value:
        return np.where(y[0] < 0, -np.inf, self.parts[0].log_density(y) + np.log(2))


class _NoncentralChiSquare(Law):
    """A Poisson mixture of chi-square laws, as in the Cox-Ingersoll-Ross process."""

    def __init__(self, df: Any, noncentrality: Any) -> None:
        self.df = as_array(df)
        self.parts = [discrete.Poisson(rate=noncentrality / 2)]

    def sample(self, noise: Noise) -> Value:
        return continuous.Gamma(a=self.df / 2 + self.parts[0].sample(noise), b=0.5).sample(noise)

    def log_density(self, y: Columns) -> Value:
        raise UnsupportedError("The density of `ncx2` cannot be compiled")


def _student(df: Any) -> Law:
    return continuous.Student(df=df, loc=0.0, scale=1.0)


def _normal() -> Law:
    return continuous.Normal(loc=0.0, scale=1.0)


_SCIPY: dict[str, tuple[str, Callable[..., Law]]] = {
    "norm": ("", _normal),
    "halfnorm": ("", lambda: _Folded(_normal())),
    "truncnorm": ("a b", lambda a, b: continuous.TruncNormal(mu=0.0, sigma=1.0, a=a, b=b)),
    "t": ("df", _student),
    "cauchy": ("", lambda: _student(1.0)),
    "halfcauchy": ("", lambda: _Folded(_student(1.0))),
    "laplace": ("", lambda: continuous.Laplace(loc=0.0, scale=1.0)),
    "logistic": ("", lambda: continuous.Logistic(loc=0.0, scale=1.0)),
    "gumbel_r": ("", lambda: continuous.Gumbel(loc=0.0, scale=1.0)),
    "uniform": ("", lambda: continuous.Uniform(a=0.0, b=1.0)),
    "expon": ("", lambda: continuous.Exponential(scale=1.0)),
    "gamma": ("a", lambda a: continuous.Gamma(a=a, b=1.0)),
    "chi2": ("df", lambda df: continuous.Gamma(a=df / 2, b=0.5)),
    "ncx2": ("df nc", lambda df, nc: _NoncentralChiSquare(df, nc)),
    "invgamma": ("a", lambda a: continuous.InvGamma(a=a, b=1.0)),
    "lognorm": ("s", lambda s: continuous.LogNormal(mu=0.0, sigma=s)),
    "weibull_min": ("c", lambda c: continuous.Weibull(shape=c, scale=1.0)),
    "beta": ("a b", lambda a, b: continuous.Beta(a=a, b=b)),
    "vonmises": ("kappa", lambda kappa: circular.VonMises(mu=0.0, kappa=kappa)),
    "poisson": ("mu", lambda mu: discrete.Poisson(rate=mu)),
    "bernoulli": ("p", lambda p: discrete.Binomial(n=1, p=p)),
    "binom": ("n p", lambda n, p: discrete.Binomial(n=n, p=p)),
    "nbinom": ("n p", lambda n, p: discrete.NegativeBinomial(n=n, p=p)),
    "betabinom": ("n a b", lambda n, a, b: discrete.BetaBinomial(n=n, a=a, b=b)),
    "geom": ("p", lambda p: discrete.Geometric(p=p)),
    "randint": ("low high", lambda low, high: discrete.DiscreteUniform(lo=low, hi=high)),
}
"""Maps SciPy's name to the shape parameters, and the law at loc=0 and scale=1."""


def scipy_arguments(family: Any, args: Any, options: dict[str, Any]) -> dict[str, Any] | None:
    """All under their names, or None if we do not know the family."""
    is_scipys = type(family).__module__.startswith("scipy.")
    if not is_scipys or getattr(family, "name", None) not in _SCIPY:
        return None
    place = ["loc"] if hasattr(family, "pmf") else ["loc", "scale"]
    names = [*_SCIPY[family.name][0].split(), *place, "size"]
    return dict(zip(names, args, strict=False)) | options


def scipy_law(name: str, loc: Any = 0, scale: Any = 1.0, **shapes: Any) -> Law:
    if name == "norm":  # The commonest, in the form that the Kalman filter recognises.
        return continuous.Normal(loc=loc, scale=scale)
    if name == "vonmises" and isinstance(scale, float | int) and scale == 1:
        return circular.VonMises(mu=loc, **shapes)  # SciPy wraps its draws into [-pi, pi] too.
    return Rescaled(_SCIPY[name][1](**shapes), loc, scale)


def scipy_formula(family: str, method: str, y: Any, parameters: dict[str, Any]) -> Value | None:
    """What SciPy's `logpdf`, `pmf`, `cdf` and so on give, or None if we have no formula."""
    arrays = {name: as_array(value) for name, value in parameters.items()}
    y = as_array(y)
    shape = np.broadcast_shapes(y.shape, *(array.shape for array in arrays.values()))
    if len(shape) > 1:  # Our laws take vectors.
        y = np.broadcast_to(y, shape).flatten()
        arrays = {
            k: np.broadcast_to(v, shape).flatten() if v.ndim else v for k, v in arrays.items()
        }
        flat = scipy_formula(family, method, y, arrays)
        return None if flat is None else flat.reshape(shape)
    law = scipy_law(family, **parameters)
    if method not in ("cdf", "sf"):
        return law.log_density([y]) if "log" in method else np.exp(law.log_density([y]))
    if (bounds := law.cdf([y], 0)) is None:
        return None
    return bounds[1] if method == "cdf" else 1 - bounds[1]


def _integers(low: Any, high: Any = None, endpoint: bool = False) -> Law:
    low, high = (0, low) if high is None else (low, high)
    return discrete.DiscreteUniform(lo=low, hi=high + endpoint)


def _gamma(shape: Any, scale: Any = 1.0) -> Law:
    return Rescaled(_GammaOrZero(shape), 0.0, scale)


class _GammaOrZero(Law):
    """NumPy allows a shape of zero."""

    def __init__(self, shape: Any) -> None:
        self.shape = as_array(shape).astype(float)

    def sample(self, noise: Noise) -> Value:
        return np.where(self.shape >= 0, noise.gamma(self.shape), np.nan)


_NUMPY: dict[str, tuple[str, Callable[..., Law]]] = {
    "standard_normal": ("", _normal),
    "normal": ("loc scale", lambda loc=0, scale=1: continuous.Normal(loc=loc, scale=scale)),
    "lognormal": ("mean sigma", lambda mean=0, sigma=1: continuous.LogNormal(mu=mean, sigma=sigma)),
    "standard_t": ("df", _student),
    "standard_cauchy": ("", lambda: _student(1.0)),
    "laplace": ("loc scale", lambda loc=0, scale=1: scipy_law("laplace", loc, scale)),
    "logistic": ("loc scale", lambda loc=0, scale=1: scipy_law("logistic", loc, scale)),
    "gumbel": ("loc scale", lambda loc=0, scale=1: scipy_law("gumbel_r", loc, scale)),
    "random": ("", lambda: scipy_law("uniform")),
    "random_sample": ("", lambda: scipy_law("uniform")),
    "uniform": ("low high", lambda low=0, high=1: scipy_law("uniform", low, high - low)),
    "standard_exponential": ("", lambda: scipy_law("expon")),
    "exponential": ("scale", lambda scale=1: scipy_law("expon", 0, scale)),
    "standard_gamma": ("shape", _gamma),
    "gamma": ("shape scale", _gamma),
    "chisquare": ("df", lambda df: _gamma(df / 2, 2.0)),
    "noncentral_chisquare": ("df nonc", lambda df, nonc: _NoncentralChiSquare(df, nonc)),
    "weibull": ("a", lambda a: continuous.Weibull(shape=a, scale=1.0)),
    "beta": ("a b", lambda a, b: continuous.Beta(a=a, b=b)),
    "vonmises": ("mu kappa", lambda mu, kappa: circular.VonMises(mu=mu, kappa=kappa)),
    "poisson": ("lam", lambda lam=1: discrete.Poisson(rate=lam)),
    "binomial": ("n p", lambda n, p: discrete.Binomial(n=n, p=p)),
    "negative_binomial": ("n p", lambda n, p: discrete.NegativeBinomial(n=n, p=p)),
    "geometric": ("p", lambda p: discrete.Geometric(p=p)),
    "randint": ("low high", _integers),
    "integers": ("low high", _integers),
}
"""Maps NumPy's name to the arguments before `size`, and the law."""


def unknown_sampler(name: str) -> UnsupportedError:
    return UnsupportedError(
        f"The model draws random numbers with `{name}`, which cannot be compiled",
        "Build the draw from NumPy's common samplers, such as normal, uniform, gamma, poisson "
        "and binomial, with one number for each particle.",
    )


def shared_draw() -> UnsupportedError:
    return UnsupportedError(
        "The model draws random numbers that are not one for each particle",
        "Draw with size=len(x).",
    )


def sample_entrywise(
    make: Callable[..., Law], parameters: dict[str, Any], size: Any, noise: Noise
) -> Value:
    """An array of independent draws, one of whose axes counts the particles."""
    arrays = {name: as_array(value) for name, value in parameters.items() if value is not None}
    shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    shape = shape if size is None else tuple(np.atleast_1d(size).tolist())
    if noise.n not in shape:
        raise shared_draw()
    axis = shape.index(noise.n)
    others = shape[:axis] + shape[axis + 1 :]
    by_particle = {
        name: np.moveaxis(np.broadcast_to(array, shape), axis, -1) if array.ndim else array
        for name, array in arrays.items()
    }
    columns = [
        make(**{k: v[entry] if v.ndim else v for k, v in by_particle.items()}).sample(noise)
        for entry in np.ndindex(others)
    ]
    return np.moveaxis(np.stack(columns).reshape(*others, noise.n), -1, axis)


def _multivariate_normal(noise: Noise, mean: Any, cov: Any, size: Any = None) -> Value:
    if size is None or np.shape(size) not in [(), (1,)] or np.prod(size) != noise.n:
        raise shared_draw()
    normals = np.stack([noise.normal() for _ in range(len(mean))], axis=1)
    return as_array(mean) + normals @ np.linalg.cholesky(as_array(cov)).T


def _choice(noise: Noise, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Value:
    if not replace:
        raise unknown_sampler("choice(replace=False)")
    options = np.arange(a) if np.ndim(a) == 0 else as_array(a)
    probabilities = np.full(len(options), 1 / len(options)) if p is None else p
    chosen = sample_entrywise(lambda: vectors.Categorical(probabilities), {}, size, noise)
    return sum((chosen == k) * options[k] for k in range(len(options)))


def sample_as_numpy(name: str, args: Any, options: dict[str, Any], noise: Noise) -> Value:
    """What `numpy.random.<name>(*args, **options)` draws, from the primitives of `noise`."""
    if name in ("rand", "randn"):
        name = "random" if name == "rand" else "standard_normal"
        args = [args]
        options = {}
    if name == "multivariate_normal":
        return _multivariate_normal(noise, *args, **options)
    if name == "choice":
        return _choice(noise, *args, **options)
    if name not in _NUMPY:
        raise unknown_sampler(name)
    names, make = _NUMPY[name]
    parameters = dict(zip([*names.split(), "size"], args, strict=False)) | options
    size = parameters.pop("size", None)
    return sample_entrywise(make, parameters, size, noise)
