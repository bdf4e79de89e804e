"""SciPy's random variables, such as `stats.Uniform(a=0, b=1)`, read as its frozen distributions."""

from typing import Any

import numpy as np
from scipy import stats

from ssm_dcc._types import Array


class RandomVariable:
    """Gives a random variable the methods by which a frozen distribution is used."""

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


def as_frozen(dist: Any) -> Any:
    """Any other distribution is returned as it is."""
    if not type(dist).__module__.startswith("scipy.stats") or not hasattr(dist, "icdf"):
        return dist
    # These two have formulas of ours, which are traced, and so give exact gradients.
    if type(dist).__name__ == "Uniform":
        return stats.uniform(dist.a, dist.b - dist.a)
    if type(dist).__name__ in ("Normal", "StandardNormal"):
        return stats.norm(dist.mu, dist.sigma)
    return RandomVariable(dist)
