"""The processes of the power study: each makes one data set, in a model class or outside it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import signal

from models import ar1_noise, gaussian_hmm, poisson_hmm

N = 200
BURN_IN = 200
N_COUNTS = 100
N_LEVELS = 400
Rng = np.random.Generator


class Ricker(StateSpaceModel):
    """Poisson counts of a population with density-dependent growth. The state is its logarithm."""

    def PX0(self) -> dists.ProbDist:
        return dists.Normal(loc=np.log(self.capacity), scale=0.5)

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Normal(loc=xp + self.r * (1 - np.exp(xp) / self.capacity), scale=self.sigma)

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Poisson(rate=np.exp(x))


RICKER_PRIOR = {
    "r": dists.Uniform(0, 3),
    "capacity": dists.Uniform(1, 100),
    "sigma": dists.Uniform(0, 1.5),
}


def _autoregression(coefficients: list[float], scales: Any, rng: Rng) -> Any:
    shocks = scales * rng.normal(size=BURN_IN + N)
    return signal.lfilter([1.0], [1.0, *np.negative(coefficients)], shocks)[BURN_IN:]


def in_class(rng: Rng) -> Any:
    return _autoregression([0.8], 1.0, rng) + 0.5 * rng.normal(size=N)


def heavy_tails(rng: Rng) -> Any:
    return _autoregression([0.8], 0.5, rng) + 0.7 * rng.standard_t(3, N)


def second_order(rng: Rng) -> Any:
    return _autoregression([1.2, -0.6], 0.8, rng) + 0.5 * rng.normal(size=N)


def season(rng: Rng) -> Any:
    return (
        _autoregression([0.8], 0.5, rng)
        + 0.5 * rng.normal(size=N)
        + np.sin(2 * np.pi * np.arange(N) / 7)
    )


def long_season(rng: Rng) -> Any:
    noise = _autoregression([0.5], 0.5, rng) + 0.5 * rng.normal(size=N)
    return noise + 1.0 * np.sin(2 * np.pi * np.arange(N) / 24)


def missing_covariate(rng: Rng) -> Any:
    rain, heat = rng.normal(size=(2, N))
    return pd.DataFrame({"y": in_class(rng) + 0.45 * rain, "rain": rain, "heat": heat})


def switching_levels(rng: Rng, set_stays: bool = False, heavy: bool = False) -> Any:
    """Two states, with the means 0 and 4. The stays last 10 steps on average."""
    stays = rng.integers(8, 13, N_LEVELS) if set_stays else rng.geometric(0.1, N_LEVELS)
    states = np.repeat((rng.integers(2) + np.arange(N_LEVELS)) % 2, stays)[:N_LEVELS]
    upper = 0.5 * rng.standard_t(3, N_LEVELS) if heavy else rng.normal(size=N_LEVELS)
    return np.where(states, 4 + upper, rng.normal(size=N_LEVELS))


def volatility(rng: Rng) -> Any:
    log_variance = signal.lfilter([0.3], [1.0, -0.95], rng.normal(size=BURN_IN + N))
    return _autoregression([0.8], np.exp(log_variance / 2), rng) + 0.3 * rng.normal(size=N)


def variance_shift(rng: Rng) -> Any:
    scales = np.where(np.arange(BURN_IN + N) < BURN_IN + N // 2, 0.7, 1.4)
    return _autoregression([0.8], scales, rng) + 0.3 * rng.normal(size=N)


def switching_counts(rng: Rng, dispersion: float = 1e-9, amplitude: float = 0.0) -> Any:
    states = (rng.integers(2) + np.cumsum(rng.random(N_COUNTS) < 0.1)) % 2
    cycle = np.exp(amplitude * np.sin(2 * np.pi * np.arange(N_COUNTS) / 7))
    return rng.poisson(
        np.where(states, 25, 10) * cycle * rng.gamma(1 / dispersion, dispersion, N_COUNTS)
    )


def ricker_counts(rng: Rng, delayed: bool = False, missed: float = 0.0) -> Any:
    x = [np.log(20.0)] * 2
    for shock in rng.normal(size=N_COUNTS):
        x.append(x[-1] + 0.7 * (1 - np.exp(x[-2 if delayed else -1]) / 20) + 0.2 * shock)
    return rng.poisson(np.exp(x[2:]) * np.where(rng.random(N_COUNTS) < missed, 0.2, 1.0))


class Family(NamedTuple):
    model: Any
    prior: Any
    processes: dict[str, Callable[[Rng], Any]]
    """The first is in the class."""
    n_calibrations: int = 11
    """Each is of 19 replicates, around a data set of one of the processes in turn."""


FAMILIES = {
    "ar1": Family(ar1_noise.AR1PlusNoise, ar1_noise.prior, {
        "In the class": in_class,
        "Heavy tails": heavy_tails,
        "AR(2) state": second_order,
        "Season": season,
        "Volatility": volatility,
        "Variance shift": variance_shift,
        "Season of 24": long_season,
        "Missing covariate": missing_covariate,
    }, n_calibrations=22),
    "levels": Family(gaussian_hmm.GaussianHMM, gaussian_hmm.prior, {
        "In the class": switching_levels,
        "Stays of 8 to 12": partial(switching_levels, set_stays=True),
        "Heavy tails in one state": partial(switching_levels, heavy=True),
    }),
    "hmm": Family(poisson_hmm.PoissonHMM, poisson_hmm.prior_for(2, typical_count=20), {
        "In the class": switching_counts,
        "Overdispersion 0.1": partial(switching_counts, dispersion=0.1),
        "Weekly cycle of 25%": partial(switching_counts, amplitude=0.25),
    }),
    "ricker": Family(Ricker, RICKER_PRIOR, {
        "In the class": ricker_counts,
        "Delayed density dependence": partial(ricker_counts, delayed=True),
        "5% of surveys miss 80%": partial(ricker_counts, missed=0.05),
    }),
}  # fmt: skip
