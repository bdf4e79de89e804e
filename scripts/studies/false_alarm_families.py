"""The families of the false-alarm study. Each draws a true model, and one data set from it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from particles import distributions as dists
from scipy import linalg, stats

import ssm_dcc
from models import (
    ar1_noise,
    gaussian,
    gaussian_hmm,
    movement,
    multi_state,
    n_mixture,
    poisson_hmm,
    seasonal_seir,
    sir,
    stochastic_volatility,
    switching_ar,
)
from scripts.studies import false_alarm_models as own
from scripts.studies.power_designs import RICKER_PRIOR, Ricker

Rng = np.random.Generator
SHARE = stats.uniform()
LEVEL = stats.norm(0, 10)
SCALE = stats.halfnorm(scale=5)
GUIDED = {"engine": "guided"}


class Case(NamedTuple):
    model: Any
    data: Any
    prior: Any
    options: dict[str, Any] = {}


def _simulate(model: Any, n_times: int, rng: Rng) -> Any:
    return ssm_dcc.simulate(model, n_times, rng=rng)[0]


def _panel(series: list[Any]) -> pd.DataFrame:
    """A long table, whose column `id` numbers the series."""
    table = pd.DataFrame(np.concatenate(series)).add_prefix("y")
    return table.assign(id=np.repeat(np.arange(len(series)), [len(y) for y in series]))


def _sticky(n_states: int, rng: Rng) -> Any:
    return 0.8 * np.eye(n_states) + 0.2 * rng.dirichlet(np.full(n_states, 3.0), n_states)


def _rows(n_states: int) -> list[Any]:
    return [stats.dirichlet(np.ones(n_states))] * n_states


def independent(rng: Rng) -> Case:
    y = rng.normal(rng.normal(0, 50), rng.lognormal(), rng.integers(10, 100))
    return Case(gaussian.Gaussian, y, gaussian.prior)


def noisy_autoregression(rng: Rng, probes: Any = None, missing: float = 0.0) -> Case:
    truth = ar1_noise.AR1PlusNoise(rho=rng.uniform(-0.5, 0.95), sigma_y=rng.uniform(0.2, 1.2))
    y = _simulate(truth, 80, rng)
    y[rng.random(80) < missing] = np.nan
    return Case(ar1_noise.AR1PlusNoise, y, ar1_noise.prior, {"probes": probes})


def common_factor(n_components: int, rng: Rng) -> Case:
    truth = own.CommonFactor(rho=rng.uniform(0.3, 0.9), sd=rng.uniform(0.5, 2, n_components))
    prior = {"rho": stats.uniform(-1, 2), "sd": [SCALE] * n_components}
    return Case(own.CommonFactor, _simulate(truth, 40, rng), prior)


def shock(rng: Rng) -> Case:
    truth = own.Shock(when=rng.uniform(20, 60), jump=rng.choice([-5, 5]), fade=15.0, sd=0.5)
    prior = {"when": stats.uniform(0, 80), "jump": LEVEL, "fade": stats.uniform(1, 60), "sd": SCALE}
    return Case(own.Shock, _simulate(truth, 80, rng), prior)


def regression(rng: Rng) -> Case:
    rain, heat = rng.normal(size=(2, 60))
    truth = own.Regression(slope=rng.normal(), drift=0.3, sd=rng.uniform(0.3, 1), rain=rain)
    table = pd.DataFrame({"y": _simulate(truth, 60, rng), "rain": rain, "heat": heat})
    prior = {"slope": LEVEL, "drift": SCALE, "sd": SCALE}
    return Case(own.Regression, table, prior, {"covariates": ["rain", "heat"]})


def gaussian_chain(n_states: int, rng: Rng) -> Case:
    means = np.cumsum(rng.uniform(2, 5, n_states)) - 5
    scales = rng.uniform(0.5, 1.2, n_states)
    truth = gaussian_hmm.GaussianHMM(means=means, scales=scales, transitions=_sticky(n_states, rng))
    prior = {
        "means": [LEVEL] * n_states,
        "scales": [SCALE] * n_states,
        "transitions": _rows(n_states),
    }
    return Case(gaussian_hmm.GaussianHMM, _simulate(truth, 60 * n_states, rng), prior)


def poisson_chain(rates: tuple[float, float], rng: Rng, probes: Any = None) -> Case:
    truth = poisson_hmm.PoissonHMM(rates * rng.lognormal(0, 0.2, 2), _sticky(2, rng))
    prior = poisson_hmm.prior_for(2, typical_count=10)
    return Case(poisson_hmm.PoissonHMM, _simulate(truth, 100, rng), prior, {"probes": probes})


def short_series(rng: Rng) -> Case:
    truth = poisson_hmm.PoissonHMM([2.0, rng.uniform(6, 12)], _sticky(2, rng))
    table = _panel(
        [y[: rng.integers(1, 7)] for y in ssm_dcc.simulate(truth, 6, n_datasets=40, rng=rng)]
    )
    return Case(poisson_hmm.PoissonHMM, table, poisson_hmm.prior_for(2, 10), {"by": "id"})


def mixed_streams(rng: Rng) -> Case:
    truth = own.MixedStreams(
        moves=_sticky(2, rng), mu=np.array([-1.0, 1.0]), sd=rng.uniform(0.3, 0.8, 2),
        wet=rng.uniform(0, 1, 2) ** 2, calls=np.array([0.05, rng.uniform(1, 4)]),
    )  # fmt: skip
    prior = {"moves": _rows(2), "mu": [LEVEL] * 2, "sd": [SCALE] * 2, "wet": [SHARE] * 2}
    return Case(own.MixedStreams, _simulate(truth, 100, rng), prior | {"calls": [SCALE] * 2})


def animal_track(rng: Rng) -> Case:
    water = np.abs(np.cumsum(rng.normal(0, 300, 150)))
    table = pd.DataFrame(_simulate(movement.Movement(dist_water=water), 150, rng)).add_prefix("y")
    table["dist_water"] = water
    return Case(movement.Movement, table, movement.prior, {"covariates": ["dist_water"]})


def switching_autoregression(rng: Rng) -> Case:
    y = _simulate(switching_ar.SwitchingAR(sigma=rng.uniform(0.3, 0.6)), 120, rng)
    return Case(switching_ar.SwitchingAR, y, switching_ar.prior, {"condition_on": 1})


def contagion(rng: Rng) -> Case:
    truth = own.Contagion(
        base=np.array([0.5, 6.0]), spread=rng.uniform(0.1, 0.5), moves=_sticky(2, rng)
    )
    prior = {"base": [SCALE] * 2, "spread": SHARE, "moves": _rows(2)}
    return Case(own.Contagion, _simulate(truth, 100, rng), prior)


def stages(rng: Rng) -> Case:
    truth = own.Stages(leave=np.full(3, 0.05), level=3.0 * rng.permutation(4), sd=1.0)
    prior = {"leave": [SHARE] * 3, "level": [LEVEL] * 4, "sd": SCALE}
    return Case(own.Stages, _simulate(truth, 120, rng), prior)


def long_stays(rng: Rng) -> Case:
    truth = own.LongStays(advance=rng.uniform(0.3, 0.7, 2), level=np.array([0.0, 3.0]), sd=1.0)
    prior = {"advance": [SHARE] * 2, "level": [LEVEL] * 2, "sd": SCALE}
    return Case(own.LongStays, _simulate(truth, 120, rng), prior)


def recaptures(rng: Rng) -> Case:
    truth = own.Recaptures(survival=rng.uniform(0.5, 0.9), capture=rng.uniform(0.3, 0.9))
    table = _panel(
        [y[: rng.integers(2, 7)] for y in ssm_dcc.simulate(truth, 6, n_datasets=60, rng=rng)]
    )
    return Case(own.Recaptures, table, {"survival": SHARE, "capture": SHARE}, {"by": "id"})


def occupancy(rng: Rng) -> Case:
    theta = dict(zip(("first", "gain", "loss", "detect"), rng.uniform(0.15, 0.7, 4), strict=True))
    table = _panel(list(ssm_dcc.simulate(own.Occupancy(**theta), 4, n_datasets=30, rng=rng)))
    return Case(own.Occupancy, table, dict.fromkeys(theta, SHARE), {"by": "id"})


def booked_visits(rng: Rng) -> Case:
    """A worse grade brings the next visit forward, and death ends the record."""
    generator = np.zeros((4, 4))
    generator[multi_state.SOURCES, multi_state.TARGETS] = multi_state.MultiState().rates
    generator -= np.diag(generator.sum(axis=1))
    waits = (1.5, 1.0, 0.3)
    rows = []
    moves = [np.maximum(linalg.expm(generator * wait)[k], 0) for k, wait in enumerate(waits)]
    for patient in range(40):
        grade = 0
        now = 0.0
        for _ in range(5):
            rows.append((patient, now, grade + 1))
            if grade == 3:
                break
            now = now + waits[grade]
            grade = rng.choice(4, p=moves[grade])
    table = pd.DataFrame(rows, columns=["id", "years", "grade"])
    return Case(multi_state.MultiState, table, multi_state.prior, {"by": "id", "time": "years"})


def skipped_counts(rng: Rng) -> Case:
    """After a count of zero, the next survey is often skipped."""
    y = _simulate(poisson_hmm.PoissonHMM([0.5, 6.0], _sticky(2, rng)), 150, rng).astype(float)
    for t in range(1, len(y)):
        y[t] = np.nan if y[t - 1] == 0 and rng.random() < 0.8 else y[t]
    return Case(poisson_hmm.PoissonHMM, y, poisson_hmm.prior_for(2, 10))


def random_levels(rng: Rng, is_centred: bool) -> Case:
    n_groups = 10
    spread = rng.uniform(0.1, 2)
    table = _panel(list(rng.normal(3, spread, (n_groups, 1)) + rng.normal(size=(n_groups, 4))))
    prior: dict[str, Any] = {"mean": LEVEL, "spread": stats.halfnorm(scale=2)}
    prior["effect"] = [stats.norm()] * n_groups
    if is_centred:
        prior["effect"] = dists.Cond(
            lambda p: dists.IndepProd(*[dists.Normal(p["mean"], p["spread"])] * n_groups), n_groups
        )
    model = own.GroupLevels if is_centred else own.ScaledGroupLevels
    return Case(model, table.assign(k=table.id), prior, {"by": "id", "covariates": ["k"]})


def ricker(rng: Rng) -> Case:
    truth = Ricker(
        r=rng.uniform(0.3, 1.5), capacity=rng.uniform(5, 20), sigma=rng.uniform(0.1, 0.4)
    )
    return Case(Ricker, _simulate(truth, 30, rng), RICKER_PRIOR)


def volatility(rng: Rng) -> Case:
    truth = stochastic_volatility.StochasticVolatility(rho=rng.uniform(0.8, 0.97))
    return Case(type(truth), _simulate(truth, 40, rng), stochastic_volatility.prior)


def long_ricker(rng: Rng) -> Case:
    capacity = rng.uniform(3, 90)
    truth = Ricker(r=rng.uniform(0.3, 1.5), capacity=capacity, sigma=rng.uniform(0.1, 0.5))
    return Case(Ricker, _simulate(truth, 80, rng), RICKER_PRIOR, GUIDED)


def long_volatility(rng: Rng) -> Case:
    truth = stochastic_volatility.StochasticVolatility(rho=rng.uniform(0.8, 0.97))
    return Case(type(truth), _simulate(truth, 300, rng), stochastic_volatility.prior, GUIDED)


def quarterly_counts(rng: Rng) -> Case:
    rain = rng.normal(size=80)
    truth = own.QuarterlyCounts(sd=rng.uniform(0.01, 0.1), effect=rng.normal(0, 0.2), rain=rain)
    y = np.where(rng.random(80) < 0.1, np.nan, _simulate(truth, 80, rng))
    prior = {"sd": stats.halfnorm(), "effect": LEVEL}
    table = pd.DataFrame({"y": y, "rain": rain})
    return Case(own.QuarterlyCounts, table, prior, {"covariates": ["rain"], **GUIDED})


def surplus_production(rng: Rng) -> Case:
    truth = own.SurplusProduction(r=rng.uniform(0.2, 1.2), sigma=rng.uniform(0.1, 0.3))
    prior = {"r": stats.uniform(0, 3), "sigma": stats.halfnorm()}
    return Case(own.SurplusProduction, _simulate(truth, 60, rng), prior, GUIDED)


def repeated_counts(rng: Rng) -> Case:
    truth = n_mixture.NMixture(abundance=rng.uniform(0.5, 6), detection=rng.uniform(0.4, 0.8))
    sites = ssm_dcc.simulate(truth, 3, n_datasets=60, rng=rng)
    return Case(type(truth), _panel(list(sites)), n_mixture.prior, {"by": "id"})


def outbreak(rng: Rng) -> Case:
    truth = sir.SIR(beta=rng.uniform(0.004, 0.006), mu_r=rng.uniform(0.3, 0.5))
    prior = {name: sir.prior[name] for name in ("beta", "mu_r")}
    return Case(sir.SIR, _simulate(truth, 14, rng), prior)


def seasonal_epidemic(rng: Rng) -> Case:
    truth = seasonal_seir.SeasonalSEIR(R0=rng.uniform(18, 22), rho=rng.uniform(0.3, 0.7))
    prior = {name: seasonal_seir.prior[name] for name in ("R0", "rho")}
    return Case(type(truth), _simulate(truth, 104, rng), prior, GUIDED)


def _first_lag(y: Any) -> float:
    return float(np.nanmean(y[1:] * y[:-1]))


def _n_zeros(y: Any) -> int:
    return int(np.sum(y == 0))


class Family(NamedTuple):
    draw: Callable[[Rng], Case]
    has_maximum: bool = True
    """A hierarchy is fitted by its posterior."""


FAMILIES = {
    "Independent normal values": Family(independent),
    "AR(1) plus noise": Family(noisy_autoregression),
    "The same, with gaps and four probes": Family(
        partial(
            noisy_autoregression,
            probes={"top": np.nanmax, "bottom": np.nanmin, "sd": np.nanstd, "lag": _first_lag},
            missing=0.15,
        )
    ),
    "A common factor, 2 components": Family(partial(common_factor, 2)),
    "A common factor, 6 components": Family(partial(common_factor, 6)),
    "A common factor, 10 components": Family(partial(common_factor, 10)),
    "A regression with two covariates": Family(regression),
    "A shock at an unknown time": Family(shock),
    "Gaussian chain, 2 states": Family(partial(gaussian_chain, 2)),
    "Gaussian chain, 3 states": Family(partial(gaussian_chain, 3)),
    "Poisson chain": Family(partial(poisson_chain, (4.0, 12.0))),
    "Sparse counts, with two probes": Family(
        partial(poisson_chain, (0.05, 1.5), probes={"top": np.nanmax, "zeros": _n_zeros})
    ),
    "A length, a yes or no, and a count": Family(mixed_streams),
    "Steps and turning angles": Family(animal_track),
    "A switching autoregression": Family(switching_autoregression),
    "Counts that feed on their past": Family(contagion),
    "Four stages, left to right": Family(stages),
    "A semi-Markov chain of 6 states": Family(long_stays),
    "40 series of 1 to 6 counts": Family(short_series),
    "Capture and recapture": Family(recaptures),
    "Occupancy, 3 visits a year": Family(occupancy),
    "Visits booked by the last grade": Family(booked_visits),
    "Surveys skipped after a zero": Family(skipped_counts),
    "Random levels, centred": Family(partial(random_levels, is_centred=True), False),
    "Random levels, not centred": Family(partial(random_levels, is_centred=False), False),
    "Ricker counts": Family(ricker),
    "Stochastic volatility": Family(volatility),
    "Ricker counts, guided": Family(long_ricker),
    "Stochastic volatility, guided": Family(long_volatility),
    "Quarterly counts with gaps, guided": Family(quarterly_counts),
    "A stock with Student errors, guided": Family(surplus_production),
    "N-mixture": Family(repeated_counts),
    "An outbreak in a school": Family(outbreak),
    "A seasonal epidemic, guided": Family(seasonal_epidemic),
}
