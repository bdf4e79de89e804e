"""Each edit of a law against SciPy, in its density and in its draws."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from particles import distributions as dists
from scipy import special, stats

import ssm_dcc
from ssm_dcc import distributions as edits
from ssm_dcc._laws.moments import moments
from ssm_dcc._laws.recognise import law_of
from ssm_dcc.distributions import EulerSteps, NegBinomial
from tests.helpers import Z

N = 20_000
ODDS = special.expit(special.logit(0.3) + 0.4)
SCALARS = {
    "shifted normal": (edits.shifted(dists.Normal(1.0, 2.0), 0.4), stats.norm(1.4, 2)),
    "shifted Poisson": (edits.shifted(dists.Poisson(3.0), 0.4), stats.poisson(3 * np.exp(0.4))),
    "shifted binomial": (edits.shifted(dists.Binomial(9, 0.3), 0.4), stats.binom(9, ODDS)),
    "shifted gamma": (
        edits.shifted(dists.Gamma(2.0, 4.0), 0.4),
        stats.gamma(2, scale=np.exp(0.4) / 4),
    ),
    "rescaled Student": (
        edits.rescaled(dists.Student(7.0, 1.0, 2.0), 1.5),
        stats.t(7, 1, 3),
    ),
    "rescaled gamma": (edits.rescaled(dists.Gamma(8.0, 4.0), 2.0), stats.gamma(2, scale=1)),
    "rescaled counts": (edits.rescaled(NegBinomial(3.0, 0.125), 2.0), stats.nbinom(2, 0.4)),
    "heavy tails": (edits.heavy_tailed(dists.Normal(1.0, 2.0), 6.0), stats.t(6, 1, 2)),
    "overdispersed Poisson": (edits.overdispersed(dists.Poisson(3.0), 0.5), stats.nbinom(2, 0.4)),
    "overdispersed binomial": (
        edits.overdispersed(dists.Binomial(9, 0.3), 0.1),
        stats.betabinom(9, 3, 7),
    ),
    "noise": (edits.noisy(dists.Dirac(2.0), 0.5), stats.norm(2, 0.5)),
    "relative noise": (
        edits.noisy(dists.Dirac(2.0), 0.5, relative=True),
        stats.lognorm(0.5, scale=2),
    ),
}


@pytest.mark.parametrize("name", SCALARS)
def test_an_edited_law_is_the_one_that_scipy_has(name):
    law, known = SCALARS[name]
    np.random.seed(0)
    draws = law.rvs(size=N)
    density = known.logpmf if hasattr(known, "pmf") else known.logpdf
    np.testing.assert_allclose(law.logpdf(draws[:50]), density(draws[:50]), rtol=1e-8)
    assert abs(draws.mean() - known.mean()) < Z * known.std() / N**0.5
    if not isinstance(known.dist, type(stats.t)):
        np.testing.assert_allclose(moments(law_of(law)), known.stats())


@given(st.floats(-2, 2), st.floats(-2, 2), st.sampled_from(list(SCALARS)))
def test_two_shifts_are_one(first, second, name):
    law = SCALARS[name][0]
    twice = edits.shifted(edits.shifted(law, first), second)
    assert twice.logpdf(2.0) == pytest.approx(edits.shifted(law, first + second).logpdf(2.0))


def test_a_mixture_for_outliers_or_zeros():
    y = np.array([0.0, 3.0, 20.0])
    wide = 0.9 * stats.norm.pdf(y, 1, 2) + 0.1 * stats.norm.pdf(y, 1, 10)
    np.testing.assert_allclose(edits.contaminated(dists.Normal(1.0, 2.0), 0.1).pdf(y), wide)
    zeros = 0.8 * stats.poisson.pmf(y, 3) + 0.2 * (y == 0)
    np.testing.assert_allclose(edits.zero_inflated(dists.Poisson(3.0), 0.2).pdf(y), zeros)


def test_an_edit_of_one_component_keeps_the_others_and_their_correlation():
    cov = np.array([[1.0, 0.6], [0.6, 4.0]])
    y = np.array([[0.3, -1.0], [2.0, 1.0]])
    law = edits.rescaled(edits.shifted(dists.MvNormal(np.zeros(2), cov=cov), 1.0, 0), 3.0, 1)
    known = stats.multivariate_normal([1, 0], cov * np.outer([1, 3], [1, 3]))
    np.testing.assert_allclose(law.logpdf(y), known.logpdf(y))
    apart = dists.IndepProd(dists.Normal(), dists.Normal(scale=2.0))
    known = stats.multivariate_normal([0, 0], cov)
    np.testing.assert_allclose(edits.correlated(apart, 0.3).logpdf(y), known.logpdf(y))


def test_a_chain_is_shifted_in_its_log_odds_and_paired_with_its_memory():
    law = edits.shifted(dists.Categorical(p=[0.2, 0.3, 0.5]), np.log(2), category=1)
    np.testing.assert_allclose(law.pdf(np.arange(3)), np.array([0.2, 0.6, 0.5]) / 1.3)
    pair = edits.paired(dists.Categorical(p=[0.2, 0.8]), dists.Binomial(1, 0.25), size=2)
    np.testing.assert_allclose(pair.pdf(np.arange(4)), [0.15, 0.05, 0.6, 0.2])


def test_a_poisson_law_cut_by_hand_is_overdispersed_as_the_whole_one():
    p = stats.poisson.pmf(np.arange(90), 3.0)
    law = edits.overdispersed(dists.Categorical(p=p / p.sum()), 0.5)
    np.testing.assert_allclose(law.pdf(np.arange(9)), stats.nbinom.pmf(np.arange(9), 2, 0.4))


def test_euler_steps_get_a_drift_noise_and_further_components():
    still = EulerSteps(lambda x, dt, draw: x, np.ones(N), 1.0, 0.25)
    np.random.seed(0)
    law = edits.joined(edits.noisy(edits.shifted(still, 2.0), 0.5), dists.Dirac(7.0))
    state, added = law.rvs(size=N).T
    assert (state.mean(), state.std(), added[0]) == pytest.approx((3.0, 0.5, 7.0), abs=0.02)


def test_an_edit_that_does_not_apply_says_so():
    with pytest.raises(ssm_dcc.ModelError, match="A Poisson law cannot be rescaled"):
        edits.rescaled(dists.Poisson(3.0), 2.0)
    with pytest.raises(ssm_dcc.ModelError, match="must be from 0 to 0"):
        edits.shifted(dists.Normal(), 1.0, component=1)
