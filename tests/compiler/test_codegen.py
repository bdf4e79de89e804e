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
