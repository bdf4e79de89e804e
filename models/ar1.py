"""y[t] = a y[t-1] + sd e[t], from y[-1] = 0, observed without noise. There is no latent state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from particles import distributions as dists
from scipy import signal, special


@dataclass
class AR1:
    a: float = 0.7
    sd: float = 1.0

    def simulate(self, n_times: int, n_datasets: int, rng: np.random.Generator) -> Any:
        return signal.lfilter([self.sd], [1, -self.a], rng.normal(size=(n_datasets, n_times)))

    def errors(self, datasets: Any) -> tuple[Any, Any]:
        """Each standardised error and its scale, forecast from the last value that is present."""
        padded = np.zeros(datasets.shape)
        padded[:, 1:] = datasets[:, :-1]
        if not np.isnan(datasets).any():
            return (datasets - self.a * padded) * (1 / self.sd), self.sd
        t = np.arange(datasets.shape[1])
        last = np.maximum.accumulate(np.where(np.isnan(padded), 0, t), axis=1)
        scales = self.sd * np.sqrt(np.cumsum(float(self.a) ** (2 * t)))[t - last]
        forecasts = self.a ** (t - last + 1) * np.take_along_axis(padded, last, axis=1)
        return (datasets - forecasts) / scales, scales

    def log_likelihoods(self, datasets: Any) -> Any:
        errors, scales = self.errors(datasets)
        return -0.5 * errors**2 - np.log(scales * np.sqrt(2 * np.pi))

    def residuals(self, datasets: Any, rng: np.random.Generator) -> Any:
        return special.ndtr(self.errors(datasets)[0])


prior = {"a": dists.Uniform(-1, 1), "sd": dists.Uniform(0, 1000)}
