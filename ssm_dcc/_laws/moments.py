"""The mean, the variance and the number of values of each scalar family."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ssm_dcc._laws import composites, continuous, discrete, vectors
from ssm_dcc._laws.base import Law
from ssm_dcc._types import Value

Moments = tuple[Value, Value]


def _beta(law: Any) -> Moments:
    mean = law.a / (law.a + law.b)
    return mean, mean * (1 - mean) / (law.a + law.b + 1)


def _beta_binomial(law: Any) -> Moments:
    share, variance = _beta(law)
    return law.n * share, law.n * (law.a + law.b + law.n) * variance


def _log_normal(law: Any) -> Moments:
    mean = np.exp(law.mu + law.sigma**2 / 2)
    return mean, mean**2 * np.expm1(law.sigma**2)


def _weibull(law: Any) -> Moments:
    first, second = (np.exp(special.loggamma(1 + k / law.shape)) for k in (1, 2))
    return law.scale * first, law.scale**2 * (second - first**2)


def _student(law: Any) -> Moments:
    """Its variance may be infinite, so the inverse of its Fisher information serves."""
    return law.loc, law.scale**2 * (law.df + 3) / (law.df + 1)


def _categorical(law: Any) -> Moments:
    first, second = (np.sum(law.p * np.arange(law.size) ** k, axis=-1) for k in (1, 2))
    return first, second - first**2


_FORMULAS: dict[type, Callable[[Any], Moments]] = {
    continuous.Normal: lambda law: (law.loc, law.scale**2),
    continuous.Logistic: lambda law: (law.loc, (np.pi * law.scale) ** 2 / 3),
    continuous.Laplace: lambda law: (law.loc, 2 * law.scale**2),
    continuous.Student: _student,
    continuous.Gumbel: lambda law: (
        law.loc + np.euler_gamma * law.scale,
        (np.pi * law.scale) ** 2 / 6,
    ),
    continuous.Exponential: lambda law: (law.scale, law.scale**2),
    continuous.Weibull: _weibull,
    continuous.Gamma: lambda law: (law.a / law.b, law.a / law.b**2),
    continuous.LogNormal: _log_normal,
    continuous.Beta: _beta,
    continuous.Uniform: lambda law: ((law.a + law.b) / 2, (law.b - law.a) ** 2 / 12),
    discrete.Poisson: lambda law: (law.rate, law.rate),
    discrete.Binomial: lambda law: (law.n * law.p, law.n * law.p * (1 - law.p)),
    discrete.BetaBinomial: _beta_binomial,
    discrete.Geometric: lambda law: (1 / law.p, (1 - law.p) / law.p**2),
    discrete.NegativeBinomial: lambda law: (
        law.n * (1 - law.p) / law.p,
        law.n * (1 - law.p) / law.p**2,
    ),
    discrete.NegBinomial: lambda law: (law.mean, law.mean + law.dispersion * law.mean**2),
    discrete.DiscreteUniform: lambda law: (
        (law.lo + law.hi - 1) / 2,
        ((law.hi - law.lo) ** 2 - 1) / 12,
    ),
    vectors.Categorical: _categorical,
}


def moments(law: Law) -> Moments | None:
    """None if there is no formula."""
    if isinstance(law, composites.ZeroInflated) and (base := moments(law.parts[0])):
        mean, variance = base
        return (1 - law.p) * mean, (1 - law.p) * (variance + law.p * mean**2)
    formula = _FORMULAS.get(type(law))
    return formula(law) if formula else None


def n_values(law: Law) -> int | None:
    """How many of the values 0, 1, 2, ... the law can reach. None if it has others, or no end."""
    if isinstance(law, vectors.Categorical):
        return law.size
    if isinstance(law, composites.Mixture | composites.ZeroInflated):
        sizes = [size for part in law.parts if (size := n_values(part))]
        return max(sizes) if len(sizes) == len(law.parts) else None
    if isinstance(law, vectors.Dirac) and law.loc.ndim < 2 and law.loc.dtype.kind in "iu":
        low, high = law.loc, law.loc
    elif isinstance(law, discrete.Binomial | discrete.BetaBinomial | discrete.DiscreteUniform):
        low, high = law.support()
    else:
        return None
    return int(np.max(high)) + 1 if np.min(low) >= 0 and np.max(high) < np.inf else None
