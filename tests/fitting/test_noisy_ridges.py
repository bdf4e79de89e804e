"""Fits for which one surface through the filters will not do, against exact answers."""

from functools import partial

import numpy as np
import pytest
from particles import distributions as dists
from scipy import stats

import ssm_dcc
from scripts.studies.accuracy import Case, in_the_posterior
from scripts.studies.accuracy_families import FAMILIES
from ssm_dcc._engines.guided.engine import _GaussianLikelihood
from ssm_dcc._fitting import maximum, standard_errors
from tests.helpers import Level, has_note

pytestmark = pytest.mark.slow
COUNTS = FAMILIES["Large population, guided"]


class Product(Level):
    """The data fix a * b closely, and `a` by itself only through the noise."""

    def PX(self, t, xp):
        return dists.Normal(loc=0.3 * xp, scale=0.3)

    def PY(self, t, xp, x):
        return dists.Normal(loc=x + self.a * self.b, scale=0.6 + 0.4 * self.a)


def test_the_intervals_follow_a_curved_ridge():
    y = ssm_dcc.simulate(Product(a=0.5, b=10.0), 80, rng=0)[0]
    prior = {"a": stats.uniform(0, 1), "b": stats.uniform(0, 100)}
    fit = partial(ssm_dcc.maximum_likelihood, Product, y, prior, rng=0, progress=False)
    exact, noisy = fit(engine="exact"), fit(engine="compiled")
    right = np.array(exact.profile("a").attrs["interval"])
    for found in (
        noisy.estimates.loc["a", ["lower", "upper"]],
        noisy.profile("a").attrs["interval"],
    ):
        np.testing.assert_allclose(np.array(found, float), right, atol=0.1 * np.ptp(right))
    assert not has_note(noisy, "approximate")


@pytest.fixture
def biased(monkeypatch):
    """Moves the Gaussian filter's top by about three standard errors, as skewed draws may."""
    unbiased = _GaussianLikelihood.likelihoods

    def likelihoods(self, draws, *others):
        return unbiased(self, draws, *others) + 35 * draws["growth"]

    monkeypatch.setattr(_GaussianLikelihood, "likelihoods", likelihoods)


@pytest.mark.parametrize("limit", ["BUDGET", "MOST_PAIRS"])
def test_too_few_filters_correct_the_slope_and_say_so(biased, monkeypatch, limit):
    case = Case(COUNTS, [0])
    monkeypatch.setattr(maximum, limit, 0)
    found = case.fitted(ssm_dcc.maximum_likelihood)
    estimate = found.estimates.estimate.to_numpy()
    highest = case.log_likelihood(case.maximum(case.truth, estimate))
    assert case.log_likelihood(estimate) > highest - 0.3
    assert has_note(found, "corrected only the slope")

    monkeypatch.setattr(maximum, "CORRECTIONS", 0)
    uncorrected = case.fitted(ssm_dcc.maximum_likelihood).estimates.estimate.to_numpy()
    assert case.log_likelihood(uncorrected) < highest - 2


def test_the_posterior_follows_a_large_correction(biased):
    masses = in_the_posterior(Case(COUNTS, [0]))["mass of posteriors"]
    np.testing.assert_allclose(masses, 0.95, atol=0.04)


class Monthly(Level):
    def PX(self, t, xp):
        return dists.Normal(loc=0.6 * xp, scale=self.sigma)

    def PY(self, t, xp, x):
        return dists.Normal(loc=x + self.means[t % 12], scale=0.5)


def test_a_rough_gaussian_filter_does_not_spoil_the_errors(monkeypatch):
    y = ssm_dcc.simulate(Monthly(sigma=1.0, means=np.arange(12.0)), 120, rng=0)[0]
    prior = {"sigma": stats.uniform(0, 5), "means": [stats.norm(5, 5)] * 12}
    fit = partial(ssm_dcc.maximum_likelihood, Monthly, y, prior, rng=0, progress=False)
    right = fit(engine="exact").estimates.sd
    smooth = _GaussianLikelihood.likelihoods

    def rough(self, draws, *others):
        phases = 1e12 * (draws["sigma"] + draws["means"] @ np.sqrt(np.arange(2, 14)))
        return smooth(self, draws, *others) + 3e-7 * np.sin(phases)

    monkeypatch.setattr(_GaussianLikelihood, "likelihoods", rough)
    np.testing.assert_allclose(fit(engine="guided").estimates.sd, right, rtol=0.05)
    monkeypatch.setattr(standard_errors, "ASYMMETRY", np.inf)
    assert not np.allclose(fit(engine="guided").estimates.sd, right, rtol=0.05)
