"""Independent Gaussian observations. There is no latent state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from particles import distributions as dists
from scipy import special


@dataclass
class Gaussian:
    mean: float = 0.0
    sd: float = 1.0

    def simulate(self, n_times: int, n_datasets: int, rng: np.random.Generator) -> Any:
        return rng.normal(self.mean, self.sd, (n_datasets, n_times))

    def log_likelihoods(self, datasets: Any) -> Any:
        constant = np.log(self.sd * np.sqrt(2 * np.pi))
        return (datasets - self.mean) ** 2 * (-0.5 / self.sd**2) - constant

    def residuals(self, datasets: Any, rng: np.random.Generator) -> Any:
        return special.ndtr((datasets - self.mean) / self.sd)


prior = {"mean": dists.Uniform(-1000, 1000), "sd": dists.Uniform(0, 1000)}
