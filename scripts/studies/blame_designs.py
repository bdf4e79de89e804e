"""The model classes of the study of blame, and data with a known fault in one of their laws.

A fault changes the standard normal noise of a law, so that one definition serves every class.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import signal, special, stats

from models import ar1_noise, gaussian_hmm
from scripts.studies.power_designs import RICKER_PRIOR, Ricker

Rng = np.random.Generator
FAULTS = "outliers", "covariate", "spread", "memory"
"""These are also the names that `repairs` should give them."""
CHAIN_FAULTS = "season", "covariate", "trend", "memory"
"""Transitions have no outliers and no spread, so they get a season and a trend instead."""
BURN_IN = 30
INITIAL_FAULTS = "mean", "covariate", "dispersion"
"""Only a panel has enough first states to show them."""


def with_initial_fault(noise: Any, fault: str, covariate: Any) -> Any:
    first = noise[:, 0]
    changed = {"mean": first + 3, "covariate": first + 3 * covariate[:, 0], "dispersion": 4 * first}
    return np.column_stack([changed[fault], noise[:, 1:]])


def with_fault(noise: Any, fault: str, covariate: Any, rng: Rng) -> Any:
    """`noise` is (series, time), and standard normal before its first fault."""
    n_times = noise.shape[1]
    if fault == "outliers":
        inside = noise[:, 2:-2]
        hit = rng.choice(inside.size, 4, replace=False)
        inside[np.unravel_index(hit, inside.shape)] += 7 * rng.choice([-1, 1], 4)
    elif fault == "covariate":
        noise += 0.9 * covariate
    elif fault == "spread":
        noise *= np.exp(np.linspace(-0.7, 0.9, n_times))
    elif fault == "memory":
        noise = signal.lfilter([1.0], [1.0, -0.7], noise)
    return noise


def _autoregression(rho: float, shocks: Any) -> Any:
    shocks = shocks.copy()
    shocks[:, 0] /= np.sqrt(1 - rho**2)
    return signal.lfilter([1.0], [1.0, -rho], shocks)


def linear(e: Any, u: Any) -> Any:
    return _autoregression(0.8, 0.5 * e) + 0.5 * u


def _counts(rates: Any, u: Any) -> Any:
    return stats.poisson.ppf(np.clip(special.ndtr(u), 1e-15, 1 - 1e-15), rates)


def ricker(e: Any, u: Any) -> Any:
    x = np.empty(e.shape)
    state = np.full(len(e), np.log(60))
    for t in range(e.shape[1]):
        state = x[:, t] = state + 0.3 * (1 - np.exp(state) / 60) + 0.13 * e[:, t]
    return _counts(np.exp(x), u)


class Volatility(StateSpaceModel):
    def PX0(self) -> dists.ProbDist:
        return dists.Normal(loc=self.mu, scale=self.sigma / np.sqrt(1 - self.rho**2))

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Normal(loc=self.mu + self.rho * (xp - self.mu), scale=self.sigma)

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Normal(scale=np.exp(x / 2))


def volatility(e: Any, u: Any) -> Any:
    return np.exp(_autoregression(0.9, 0.6 * e) / 2) * u


class Sites(StateSpaceModel):
    """Poisson counts at several sites, each with its own log abundance."""

    def PX0(self) -> dists.ProbDist:
        return dists.Normal(loc=self.mu, scale=self.sigma / np.sqrt(1 - self.rho**2))

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Normal(loc=self.mu + self.rho * (xp - self.mu), scale=self.sigma)

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Poisson(rate=np.exp(x))


def sites(e: Any, u: Any) -> Any:
    return _counts(np.exp(3.5 + _autoregression(0.8, 0.17 * e)), u)


def chain(faults: list[str], covariate: Any, u: Any, rng: Rng) -> Any:
    """Two states with the means 0 and 3. A fault moves the log odds of a switch."""
    t = np.arange(u.shape[1])
    pushes = {"season": 2 * np.sin(t * np.pi / 12), "covariate": 1.5 * covariate[0]}
    pushes["trend"] = np.linspace(-2, 2, len(t))
    push = sum((pushes.get(fault, 0.0) for fault in faults), np.zeros(len(t)))
    states = np.zeros(len(t), int)
    dwell_time = 1
    for k in t[1:]:
        log_odds = -2.2 + push[k] * (1 if states[k - 1] == 0 else -1)
        if "memory" in faults:
            log_odds += 2.5 * np.log(dwell_time / 6)
        switches = rng.random() < special.expit(log_odds)
        states[k] = states[k - 1] ^ switches
        dwell_time = 1 if switches else dwell_time + 1
    return 3.0 * states + u


class Design(NamedTuple):
    model: Any
    prior: Any
    shape: tuple[int, int]
    """The number of series, and their length."""
    observe: Callable[[Any, Any], Any] | None
    """Maps the noise of PX and that of PY to the observations. A finite chain has none."""
    is_held_out: bool = False

    @property
    def faults(self) -> list[tuple[str, str]]:
        """Each is a law and a fault."""
        by_law: dict[str, Any] = {"PX": FAULTS if self.observe else CHAIN_FAULTS, "PY": FAULTS}
        by_law["PX0"] = INITIAL_FAULTS if self.shape[0] > 1 else ()
        return [(law, fault) for law, faults in by_law.items() for fault in faults]

    def table(self, faults: list[tuple[str, str]], rng: Rng) -> pd.DataFrame:
        covariate = rng.standard_normal(self.shape)
        noise = {law: rng.standard_normal(self.shape) for law in ("PY", "PX")}
        for law, fault in faults:
            if law == "PX0":
                noise["PX"] = with_initial_fault(noise["PX"], fault, covariate)
            elif (law, fault) != ("PX", "memory"):
                noise[law] = with_fault(noise[law], fault, covariate, rng)
        if not self.observe:
            y = chain([fault for law, fault in faults if law == "PX"], covariate, noise["PY"], rng)
        elif ("PX", "memory") in faults:  # A burn-in keeps the first state from being at fault too.
            e, u = (
                np.hstack([rng.standard_normal((self.shape[0], BURN_IN)), noise[k]])
                for k in ("PX", "PY")
            )
            y = self.observe(with_fault(e, "memory", covariate, rng), u)[:, BURN_IN:]
        else:
            y = self.observe(noise["PX"], noise["PY"])
        site = np.arange(self.shape[0]).repeat(self.shape[1])
        return pd.DataFrame({"site": site, "rain": covariate.ravel(), "y": y.ravel()})


_AR_PRIOR = {"mu": stats.norm(0, 5), "rho": stats.uniform(-0.99, 1.98), "sigma": stats.halfnorm()}
DESIGNS = {
    "Linear": Design(ar1_noise.AR1PlusNoise, ar1_noise.prior, (1, 200), linear),
    "Linear panel": Design(ar1_noise.AR1PlusNoise, ar1_noise.prior, (25, 12), linear),
    "Ricker counts": Design(Ricker, RICKER_PRIOR, (1, 200), ricker),
    "Finite chain": Design(gaussian_hmm.GaussianHMM, gaussian_hmm.prior, (1, 400), None),
    "Volatility": Design(Volatility, _AR_PRIOR, (1, 600), volatility, is_held_out=True),
    "Panel of counts": Design(Sites, _AR_PRIOR, (10, 25), sites, is_held_out=True),
}
"""The last two classes played no part in the choice of the tests or of their constants."""
