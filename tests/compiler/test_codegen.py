"""The kernels' shortcuts, against the same model without them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from particles import distributions as dists
from scipy import special, stats

import ssm_dcc
from ssm_dcc._compiler.graph import PARAMETER, Graph
from ssm_dcc._compiler.tape import Formula
from ssm_dcc.distributions import EulerSteps
from tests.helpers import agree, estimates, model_from


def euler(x, dt, draw):
    return 0.8 * x + draw(dists.Gamma(a=0.5, b=2.0)) - draw(dists.Poisson(0.1 + 0.01 * x**2))


SHARED = {
    "student": lambda t, xp: dists.Student(df=4.0 + t, loc=0.8 * xp, scale=0.5),
    "laplace": lambda t, xp: dists.Laplace(loc=0.8 * xp, scale=0.5),
    "no state": lambda t, xp: dists.Beta(a=2.0, b=3.0),
    "euler": lambda t, xp: EulerSteps(euler, xp, duration=1.0, max_step=0.4),
}


@pytest.mark.parametrize("name", SHARED)
def test_what_the_first_data_set_shares_is_what_each_would_compute(name):
    model = model_from(px=SHARED[name])
    assert "if is_first_set" in ssm_dcc.kernel_source(model, 8)
    datasets = ssm_dcc.simulate(model, 8, n_datasets=3, rng=0)
    together = ssm_dcc.log_likelihoods(model, datasets, rng=1, n_jobs=1)
    np.testing.assert_array_equal(together[2:], ssm_dcc.log_likelihoods(model, datasets[2:], rng=1))
    assert agree(estimates(model, datasets[2]), estimates(model, datasets[2], "numpy"))


LINKS = [special.expit, lambda v: 1 / (1 + np.exp(-v)), lambda v: np.exp(v) / (np.exp(v) + 1)]


@pytest.mark.parametrize("link", LINKS)
def test_a_logit_link_takes_one_logarithm(link):
    model = model_from(
        lambda: dists.Dirac(-12.0),
        lambda t, xp: dists.Dirac(xp + 6.0),
        lambda t, xp, x: dists.Binomial(9, link(x)),
    )
    y = np.array([0, 1, 4, 9, 8])
    z = ssm_dcc.log_likelihoods(model, [y], engine="compiled")[0]
    expected = stats.binom.logpmf(y, 9, special.expit([-12, -6, 0, 6, 12]))
    np.testing.assert_allclose(z, expected, atol=1e-6)
    assert "log1p(" not in ssm_dcc.kernel_source(model, 5)


def test_a_division_whose_last_digit_matters_stays_one():
    model = model_from(
        lambda: dists.Dirac(49.0),
        lambda t, xp: dists.Dirac(xp),
        lambda t, xp, x: dists.Normal(loc=np.floor(x / 49)),
    )
    z = ssm_dcc.log_likelihoods(model, [[1.0, 1.0]], engine="compiled")
    np.testing.assert_allclose(z, stats.norm.logpdf(0), atol=1e-6)


@given(st.integers(0, 80), st.floats(0, 800))
def test_the_shortcut_for_poissons_cdf_agrees_with_scipy(count, rate):
    graph = Graph()
    a, x = (graph.source("parameter", k, PARAMETER) for k in range(2))
    formula = Formula(graph, [graph.apply("gammaincc", a, x)])
    pairs = np.array([[count + 1.0, rate], [count + 0.5, rate], [count + 1.0, -1.0], [0.0, 1.0]])
    expected = special.gammaincc(*pairs.T)
    np.testing.assert_allclose(formula.scalars(pairs)[:, 0], expected, rtol=1e-11, atol=1e-300)


TIMES = np.linspace(0, 9, 5000)
RAIN = np.sin(TIMES * 3)


def forced(x, dt, draw, time):
    return draw(dists.Normal(x + (np.interp(time, TIMES, RAIN) + (time > 2.6) - x) * dt, dt**0.5))


@pytest.mark.parametrize("engine", ["compiled", "guided", "numpy"])
def test_an_euler_step_is_told_its_time(engine):
    ends = np.array([0.0, 1.0, 1.5, 3.5, 4.0, 6.0])
    model = model_from(
        px=lambda t, xp: EulerSteps(forced, xp, ends[t] - ends[t - 1], 0.25, start_time=ends[t - 1])
    )
    y = np.array([0.3, 0.9, -0.6, 0.8, np.nan, 1.4])
    mean, variance, right = 0.0, 1.0, 0.0
    for t, value in enumerate(y):  # The Kalman filter.
        for time in np.arange(ends[max(t - 1, 0)], ends[t], 0.25):
            mean += (np.interp(time, TIMES, RAIN) + (time > 2.6) - mean) / 4
            variance = variance * 0.75**2 + 0.25
        if not np.isnan(value):
            right += stats.norm.logpdf(value, mean, np.sqrt(variance + 0.49))
            gain = variance / (variance + 0.49)
            mean, variance = mean + gain * (value - mean), variance * (1 - gain)
    assert agree(estimates(model, y, engine), right, spread=0.05)
    simulated = ssm_dcc.simulate(model, 6, n_datasets=4000, rng=0)
    np.random.seed(0)
    by_particles = np.array([np.ravel(model.simulate(6)[1]) for _ in range(300)])
    np.testing.assert_allclose(simulated.mean(axis=0), by_particles.mean(axis=0), atol=0.3)


def many_small_steps(xp, n_steps):
    for k in range(n_steps):
        xp = xp + 0.5 / n_steps * np.where(xp > 0.1 * k, np.sin(xp), -xp)
    return xp


@pytest.mark.slow
def test_a_long_step_runs_from_a_table():
    def px(t, xp):
        regime = np.random.binomial(1, 0.3, len(xp))
        noise = np.random.poisson(2 + xp**2) * 0.01 + np.array([0.0, 0.4])[regime]
        return dists.Normal(loc=many_small_steps(xp, 300) + noise, scale=0.5)

    model = model_from(px=px)
    y = ssm_dcc.simulate(model, 6, rng=0)[0]
    assert "TABLE" in ssm_dcc.kernel_source(model, 6)
    assert agree(estimates(model, y, "compiled", 2001), estimates(model, y, "numpy"))


@pytest.mark.slow
def test_fifteen_correlated_observations_of_a_curved_mean():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(6, 15))
    cov = 0.7 ** np.abs(np.subtract.outer(np.arange(15), np.arange(15)))
    model = model_from(
        lambda: dists.MvNormal(loc=np.zeros(6), cov=0.02 * np.eye(6)),
        lambda t, xp: dists.MvNormal(loc=0.5 * xp, cov=0.02 * np.eye(6)),
        lambda t, xp, x: dists.MvNormal(loc=np.exp(x / 2) @ loadings, cov=cov),
    )
    y = ssm_dcc.simulate(model, 8, rng=0)[0]
    y[2, 3:7] = np.nan
    assert agree(estimates(model, y, "guided", 256), estimates(model, y, "numpy", 20_000))
