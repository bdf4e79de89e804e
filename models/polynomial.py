"""A polynomial in the covariate `x`, plus Gaussian noise. There is no latent state.

`coefficients` starts with the constant term.
"""

from typing import Any

import numpy as np
from particles import distributions as dists
from scipy import stats


class Polynomial:
    def __init__(self, x: Any, coefficients: Any, variance: float) -> None:
        self.curve = np.polynomial.polynomial.polyval(x, coefficients)
        self.sd = np.sqrt(variance)

    def simulate(self, n_times: int, n_datasets: int, rng: np.random.Generator) -> Any:
        return self.curve + self.sd * rng.normal(size=(n_datasets, n_times))

    def log_likelihoods(self, datasets: Any) -> Any:
        return stats.norm.logpdf(datasets, self.curve, self.sd)

    def residuals(self, datasets: Any, rng: np.random.Generator) -> Any:
        return stats.norm.cdf(datasets, self.curve, self.sd)


def prior_for(order: int) -> dict[str, Any]:
    return {
        "coefficients": [dists.Uniform(-1e4, 1e4)] * (order + 1),
        "variance": dists.Uniform(0, 1e8),
    }


prior = prior_for(3)
