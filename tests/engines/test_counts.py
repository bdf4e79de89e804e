"""States of counts: the cut, the stand-ins and the tilted draws, against sums over a grid."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from particles import distributions as dists
from scipy import stats

import ssm_dcc
from models import n_mixture
from models.n_mixture import NMixture, OpenPopulation
from models.seasonal_seir import SeasonalSEIR
from ssm_dcc._engines.guided.engine import GuidedEngine
from ssm_dcc._engines.guided.moments import tilting
from ssm_dcc._engines.guided.moments.engine import MomentEngine
from ssm_dcc._engines.interface import FilterOptions, SmoothingOptions
from ssm_dcc._setup.parameters import Parameters
from ssm_dcc._setup.problem import build_problem, read_observations
from ssm_dcc._tracing.programs import Traces
from ssm_dcc.distributions import EulerMultinomial, EulerSteps
from tests.helpers import (
    agree,
    engine_for,
    engine_of,
    estimates,
    forward_in_logarithms,
    has_note,
    model_from,
    verdict,
)

SLOW = pytest.mark.slow
QUIET = {"rng": 0, "n_jobs": 1, "progress": False}


def by_sums(y, abundance, detection, survival=1.0, arrivals=0.0, size=200):
    """(site, visit): z of an open population."""
    n = np.arange(size)
    moves = stats.binom.pmf(n, n[:, None], survival) @ stats.poisson.pmf(n - n[:, None], arrivals)
    logs = np.where(np.isnan(y)[..., None], 0.0, stats.binom.logpmf(y[..., None], n, detection))
    first = stats.poisson.pmf(n, abundance)
    return np.array([forward_in_logarithms(site, first, moves) for site in logs])


def sites(model, n_sites, n_visits=3):
    y = ssm_dcc.simulate(model, n_visits, n_datasets=n_sites, rng=0).astype(float)
    return y, pd.DataFrame({"site": np.arange(n_sites).repeat(n_visits), "count": y.ravel()})


@settings(max_examples=6)
@given(st.floats(0.1, 25), st.floats(0.05, 0.95), st.floats(0, 1), st.floats(0, 3))
def test_one_small_count_gets_its_exact_likelihood(abundance, detection, survival, arrivals):
    closed = {"abundance": abundance, "detection": detection}
    for kind, theta in (
        (NMixture, closed),
        (OpenPopulation, closed | {"survival": survival, "arrivals": arrivals}),
    ):
        y = sites(kind(**theta), 3)[0]
        y[0, 1] = np.nan
        z = ssm_dcc.log_likelihoods(kind(**theta), y, engine="exact")
        np.testing.assert_allclose(np.nan_to_num(z), by_sums(y, **theta), atol=1e-4)


def test_the_cut_rises_for_the_data_and_gives_way_to_particles():
    model = NMixture(abundance=8.0, detection=0.5)
    y = np.array([[3.0, 4.0], [21.0, 19.0]])  # The second site has far more than the first cut.
    expected = by_sums(y, 8.0, 0.5)
    np.testing.assert_allclose(ssm_dcc.log_likelihoods(model, y), expected, atol=1e-4)
    assert abs(by_sums(y, 8.0, 0.5, size=24) - expected).max() > 0.1
    assert engine_of(NMixture(abundance=300.0), [180, 175]).engine == "compiled"


def test_a_count_that_may_go_below_zero_or_grow_is_not_cut():
    def walk(x, dt, draw):
        return x + draw(dists.Poisson(1.0)) - draw(dists.Poisson(1.0))

    for px in (lambda t, xp: EulerSteps(walk, xp, 1.0, 1.0), lambda t, xp: dists.Poisson(2.0 * xp)):
        with pytest.raises(ValueError, match="one small count"):
            ssm_dcc.log_likelihoods(model_from(dists.Poisson, px), [np.ones(9)], engine="exact")


@pytest.mark.parametrize("abundance", [2.0, pytest.param(25.0, marks=SLOW)])
def test_the_cut_follows_a_fit_from_a_vague_prior(abundance):
    y, table = sites(NMixture(abundance=abundance), 60)
    found = ssm_dcc.maximum_likelihood(NMixture, table, n_mixture.prior, by="site", **QUIET)
    top = found.estimates.estimate.to_numpy()
    assert found.engine == "exact"
    assert found.log_likelihood == pytest.approx(by_sums(y, *top).sum(), abs=1e-3)
    for factors in ([1.02, 1], [0.98, 1], [1.02, 0.98], [0.98, 1.02]):
        assert by_sums(y, *top * factors).sum() < found.log_likelihood


def test_the_states_of_a_cut_count_are_numbers():
    result = verdict(NMixture(), [2.0, 1.0, 4.0])
    n = np.arange(60)
    law = stats.poisson.pmf(n, 3.0) * stats.binom.pmf([[2], [1], [4]], n, 0.6).prod(axis=0)
    np.testing.assert_allclose(result.states.ravel(), law @ n / law.sum(), rtol=1e-4)


def test_the_states_after_the_last_visit_keep_the_cut():
    y, draws = np.array([20.0, 22.0, np.nan]), {"abundance": [4.0, 40.0], "detection": [0.5, 0.5]}
    with_gap, without = (verdict(NMixture, data, draws=draws) for data in (y, y[:2]))
    np.testing.assert_allclose(with_gap.states.ravel(), without.states.ravel()[0])
    assert with_gap.states.min() > 24


@SLOW
def test_a_count_that_outgrows_the_cut_in_its_forecast_gets_particles():
    model = model_from(
        lambda: dists.Poisson(2.0),
        lambda t, xp: dists.Poisson(1.15 * xp + 0.3),
        lambda t, xp, x: dists.Binomial(x, 0.6),
    )
    y = np.r_[1.0, 2.0, 2.0, 3.0, [np.nan] * 15]
    assert engine_of(model, y[:4]).engine == "exact"
    result = verdict(model, y)
    assert result.engine == "compiled" and result.forecast_quantiles[-1, 0, -1] > 60


def from_its_start(t, xp):
    def step(x, dt, draw):
        return x + draw(dists.Poisson(0.9 * dt * xp))

    return dists.Dirac(xp) if t == 1 else EulerSteps(step, xp, 1.0, 0.25)


def rare_jump(t, xp):
    return dists.Mixture([1 - 1e-5, 1e-5], dists.Poisson(2.0), dists.Poisson(200.0))


@SLOW
@pytest.mark.parametrize(
    ("px", "py", "y", "cause"),
    [
        (from_its_start, lambda t, xp, x: dists.Binomial(x, 0.6), [1, 1, 1], "noise in its state"),
        (rare_jump, lambda t, xp, x: dists.Student(5.0, loc=x), [2, 3, 200], "from 0 to 75"),
        (
            lambda t, xp: dists.Poisson(0.5 * xp + 1),
            lambda t, xp, x: dists.Poisson(x + (xp if t else 0) + 0.1),
            [1, 1, 1],
            "pairs of states",
        ),
    ],
)
def test_what_a_cut_would_get_wrong_or_slowly_is_refused(px, py, y, cause):
    with pytest.raises(ValueError, match=cause):
        ssm_dcc.log_likelihoods(model_from(lambda: dists.Poisson(2.0), px, py), [y], engine="exact")


def moment_engine(model, y, **options):
    observations = read_observations(y, None, None, None)
    problem = build_problem(model, None, Parameters(None, {}, "fixed"), observations, **options)
    return MomentEngine(Traces(problem.spec))


def gaussian_and_tilted(model, y, **options):
    """The Gaussian filter's log-likelihood, and the tilted filter's estimates."""
    engine, data = moment_engine(model, y, **options), np.reshape(y, (1, len(y), -1))
    gaussian = engine.at({}).run(data, FilterOptions(0, 0)).z[0, engine.spec.is_free].sum()
    return gaussian, engine.likelihoods({}, data, 256, np.arange(16))


LARGE = {"abundance": 400.0, "detection": 0.5, "survival": 0.7, "arrivals": 120.0}


@SLOW
@pytest.mark.parametrize("condition_on", [0, 3])
def test_both_filters_of_large_counts_match_the_sums(condition_on, monkeypatch):
    y = sites(OpenPopulation(**LARGE), 1, 30)[0][0]
    y[10:13] = np.nan
    right = by_sums(y[None], **LARGE, size=600)[0, condition_on:].sum()
    gaussian, tilted = gaussian_and_tilted(OpenPopulation(**LARGE), y, condition_on=condition_on)
    assert gaussian == pytest.approx(right, abs=0.5) and agree(tilted, right, spread=0.15)

    with_weight = tilting._tilted_draw
    monkeypatch.setattr(
        tilting, "_tilted_draw", lambda *given: (with_weight(*given)[0], given[-1] * 0.0)
    )
    assert not agree(gaussian_and_tilted(OpenPopulation(**LARGE), y)[1], right, spread=0.15)


@SLOW
def test_the_tilted_filter_smooths_as_the_sums_do():
    model = OpenPopulation(**LARGE)
    y = sites(model, 1, 12)[0][0]
    y[4:6] = np.nan
    n = np.arange(600)
    moves = stats.binom.pmf(n, n[:, None], 0.7) @ stats.poisson.pmf(n - n[:, None], 120.0)
    densities = np.where(np.isnan(y)[:, None], 1.0, stats.binom.pmf(y[:, None], n, 0.5))
    forward, backward = [stats.poisson.pmf(n, 400.0) * densities[0]], [np.ones(len(n))]
    for t in range(1, len(y)):
        forward.append(forward[-1] @ moves * densities[t])
        backward.insert(0, moves @ (densities[-t] * backward[0]))
    smoothed, filtered = (
        law / law.sum(axis=1, keepdims=True)
        for law in (np.array(forward) * backward, np.array(forward))
    )
    options = SmoothingOptions(64, 0, n_paths=2000, n_filters=200)
    paths = moment_engine(model, y).at({}).smooth(y[:, None], options).paths[..., 0]
    sds = np.sqrt(smoothed @ n**2 - (smoothed @ n) ** 2)
    assert np.abs((paths.mean(axis=0) - smoothed @ n) / sds).max() < 0.15
    assert np.abs((paths.mean(axis=0) - filtered @ n) / sds).max() > 0.3
    np.testing.assert_allclose(paths.std(axis=0), sds, rtol=0.1)


@SLOW
def test_a_count_that_no_particle_reaches_gives_no_states_and_a_doubt():
    y = sites(OpenPopulation(**LARGE), 1, 25)[0][0]
    y[12] = 1200
    result = verdict(OpenPopulation(**LARGE), y, engine="guided")
    assert result.states is None and has_note(result, "reached the observation at t=12")
    assert has_note(result, "only the Gaussian filter's")


@SLOW
@pytest.mark.parametrize(("theta", "engine"), [({"abundance": 3.0}, "exact"), (LARGE, "guided")])
def test_counts_are_calibrated_and_resumed_alike_on_any_cores(theta, engine, tmp_path):
    y = sites(OpenPopulation(**theta), 1, 25)[0][0]
    fixed = {name: value for name, value in theta.items() if name != "detection"}
    options = {"prior": {"detection": stats.uniform(0, 1)}, "fixed": fixed, "engine": engine}
    run = partial(verdict, OpenPopulation, y, draws="mle", calibrate=20, **options)
    first = run()
    assert first.engine == engine and first.p_value_kind == "calibrated"
    for again in (run(n_jobs=2, checkpoint=tmp_path / "state") for _ in range(2)):
        assert (again.p_value, again.log_likelihood) == (first.p_value, first.log_likelihood)


class Rounded(dists.ProbDist):
    def __init__(self, mean):
        self.law = stats.norm(mean, np.sqrt(mean + 1))

    def logpdf(self, y):
        return np.log(self.law.cdf(y + 0.5) - self.law.cdf(y - 0.5) + 1e-30)

    def rvs(self, size=None):
        return np.round(self.law.rvs(size=size))


def two_routes(x, dt, draw):
    noise = draw(dists.Gamma(a=40 * dt, b=40.0))
    left = draw(EulerMultinomial(x[:, 0], [0.3 * noise / dt, 0.1], dt))
    born = draw(dists.Poisson(300 * dt * (1 + 0.5 * np.sin(x[:, 2] - np.floor(x[:, 2])))))
    return x + np.stack([born - left.sum(axis=1), left[:, 0], dt + 0 * born], axis=1)


def from_a_table(x, dt, draw, time):
    births, survival = (np.interp(time, [0, 1.5], v, period=3) for v in ([50, 150], [0.6, 0.9]))
    unused = draw(dists.Binomial(x, 180 / x))  # It is invalid for about half of the particles.
    return (
        draw(dists.Binomial(x, survival))
        + draw(dists.Poisson(births * dt))
        + np.where(x > 1e6, unused, 0)
    )


KINDS = {
    "rates from a table, and an unused draw": model_from(
        lambda: dists.Poisson(150.0),
        lambda t, xp: EulerSteps(from_a_table, xp, 1.0, 0.5, start_time=t),
        lambda t, xp, x: dists.Binomial(x, 0.4),
    ),
    "routes, a clock and a law of one's own": model_from(
        lambda: EulerSteps(two_routes, [900, 0, 0.1], 1.0, 0.4),
        lambda t, xp: EulerSteps(two_routes, xp * np.array([1, 0, 1]), 1.0, 0.4),
        lambda t, xp, x: Rounded(0.5 * x[:, 1]),
    ),
    "a rounded, lognormal population": model_from(
        lambda: dists.Poisson(200.0),
        lambda t, xp: dists.Dirac(np.floor(xp**0.8 * 3 * np.random.lognormal(0, 0.1, len(xp)))),
        lambda t, xp, x: dists.Poisson(0.3 * x),
    ),
    "Student noise": model_from(px=lambda t, xp: dists.Student(df=12.0, loc=0.8 * xp, scale=0.6)),
}


@SLOW
@pytest.mark.parametrize("name", KINDS)
def test_the_stand_ins_are_close_and_the_tilted_filter_is_unbiased(name):
    y = ssm_dcc.simulate(KINDS[name], 25, rng=0)[0]
    reference = estimates(KINDS[name], y, "numpy", n_particles=4000)
    gaussian, tilted = gaussian_and_tilted(KINDS[name], y)
    assert gaussian == pytest.approx(reference.mean(), abs=1.0)
    assert agree(tilted, reference.mean(), spread=0.25)


@SLOW
def test_a_slow_epidemic_is_checked_on_the_gaussian_filter():
    y = ssm_dcc.simulate(SeasonalSEIR(), 260, rng=0)[0]
    result = verdict(SeasonalSEIR(), y)
    assert result.engine == "guided" and result.p_value > 0.01
    reference = estimates(SeasonalSEIR(), y, "compiled", n_particles=3000)
    assert agree(result.log_likelihood, reference, spread=0.5)
    y[100] = 0
    assert "t=100, where y = 0" in str(verdict(SeasonalSEIR(), y))


def test_a_spread_that_follows_earlier_noise_is_no_threshold():
    def step(x, dt, draw):
        moved = draw(dists.Normal(loc=0.9 * x, scale=0.3))
        return draw(dists.Normal(loc=moved, scale=0.1 + 0.1 * moved**2))

    model = model_from(px=lambda t, xp: EulerSteps(step, xp, 1.0, 1.0))
    assert engine_for(GuidedEngine, model, {}, 5).programs.first.tilted is None


@SLOW
def test_a_slow_model_that_the_guided_filters_refuse_says_why():
    def step(x, dt, draw):
        return np.where(draw(dists.Binomial(1, 0.5)) + x > 3, 0.0, x + draw(dists.Normal(scale=dt)))

    model = model_from(
        px=lambda t, xp: EulerSteps(step, xp, 1.0, 0.01), py=lambda t, xp, x: dists.Normal(x, 0.003)
    )
    y = ssm_dcc.simulate(model, 60, rng=0)[0]
    assert has_note(engine_of(model, y), "compares its noise with a threshold")
