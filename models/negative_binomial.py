"""Independent counts with variance mean + mean**2 / size. There is no latent state."""

from typing import Any

import numpy as np
from scipy import stats


class NegativeBinomial:
    def __init__(self, mean: float, size: float) -> None:
        self.size = size
        self.p = size / (size + mean)

    def simulate(self, n_times: int, n_datasets: int, rng: np.random.Generator) -> Any:
        return rng.negative_binomial(self.size, self.p, (n_datasets, n_times))

    def log_likelihoods(self, datasets: Any) -> Any:
        return stats.nbinom.logpmf(datasets, self.size, self.p)

    def residuals(self, datasets: Any, rng: np.random.Generator) -> Any:
        share = rng.random(datasets.shape) * np.exp(self.log_likelihoods(datasets))
        return stats.nbinom.cdf(datasets - 1, self.size, self.p) + share


prior = {"mean": stats.loguniform(0.01, 100_000), "size": stats.loguniform(0.14, 10_000)}
