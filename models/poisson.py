"""Independent Poisson counts with one rate. There is no latent state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from particles import distributions as dists
from scipy import special, stats


@dataclass
class Poisson:
    rate: float

    def simulate(self, n_times: int, n_datasets: int, rng: np.random.Generator) -> Any:
        return rng.poisson(self.rate, (n_datasets, n_times))

    def log_likelihoods(self, datasets: Any) -> Any:
        terms = special.xlogy(datasets, self.rate) - self.rate - special.gammaln(datasets + 1)
        return np.where(datasets % 1 > 0, -np.inf, terms)

    def residuals(self, datasets: Any, rng: np.random.Generator) -> Any:
        share = rng.random(datasets.shape) * np.exp(self.log_likelihoods(datasets))
        return stats.poisson.cdf(datasets - 1, self.rate) + share


prior = {"rate": dists.Uniform(0, 100_000)}
