"""One traced step serves a whole transition, so a step that keeps state must not be compiled."""

import itertools

import numpy as np
import pytest
from particles import distributions as dists
from scipy import special, stats

import ssm_dcc
from ssm_dcc.distributions import EulerSteps
from tests.helpers import has_note, is_uniform, model_from, verdict


def by_list(first):
    day = [first]
    return lambda: day.append(day[-1] + 1) or day[-1]


def by_nonlocal(first):
    def next_day():
        nonlocal first
        first += 1
        return first

    return next_day


def by_iterator(first):
    days = itertools.count(1)
    return lambda: first + next(days)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("counter", "effect"),
    [(by_list, np.sqrt), (by_iterator, np.sqrt), (by_nonlocal, lambda day: 50.0 * (day == 23))],
)
def test_a_step_that_counts_has_its_own_likelihood(counter, effect):
    def weekly(t, xp):
        next_day = counter(7 * t)
        return EulerSteps(lambda x, dt, draw: x + effect(next_day()), 0 * xp, 7.0, 1.0)

    model = model_from(lambda: dists.Dirac(0.0), weekly)
    means = [0, *(effect(7.0 * t + np.arange(1, 8)).sum() for t in range(1, 12))]
    y = means + np.random.default_rng(0).normal(0, 0.7, 12)
    result = verdict(model, y)
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(y, means, 0.7).sum())
    assert has_note(result, "keeps something from one call to the next")


class Rounded(dists.ProbDist):
    """Its CDF is smooth, and is meant for whole numbers."""

    def __init__(self, loc):
        self.loc = loc

    def cdf(self, y):
        return special.ndtr(y + 0.5 - self.loc)

    def logpdf(self, y):
        return np.log(self.cdf(y) - self.cdf(y - 1) + 1e-300)

    def rvs(self, size=None):
        return np.round(np.random.normal(self.loc, size=size))


class Censored(Rounded):
    """Its CDF jumps at a limit that is no whole number."""

    def cdf(self, y):
        return np.where(y < -0.25, 0.0, special.ndtr(y - self.loc))

    def logpdf(self, y):
        density = -((y - self.loc) ** 2 + np.log(2 * np.pi)) / 2
        return np.where(y == -0.25, special.log_ndtr(y - self.loc), density)

    def rvs(self, size=None):
        return np.maximum(np.random.normal(self.loc, size=size), -0.25)


class Wider(Rounded):
    """The CDF that it inherits is another law's."""

    def logpdf(self, y):
        return stats.norm.logpdf(y, self.loc, 3)

    def rvs(self, size=None):
        return np.random.normal(self.loc, 3, size=size)


@pytest.mark.slow
@pytest.mark.parametrize("law", [Rounded, Censored, Wider])
def test_ones_own_law_gives_uniform_residuals(law):
    model = model_from(px=lambda t, xp: dists.Normal(0 * xp, 0.1), py=lambda t, xp, x: law(x))
    y = ssm_dcc.simulate(model, 600, rng=0)[0]
    assert is_uniform(verdict(model, y, n_test=5, n_reference=10).residuals)


def test_ones_own_cdf_reaches_into_the_tail():
    model = model_from(px=lambda t, xp: dists.Dirac(0 * xp), py=lambda t, xp, x: Rounded(x))
    residual = verdict(model, np.r_[0.0, 1, -7, 0]).residuals[2]
    assert special.ndtr(-7.5) <= residual <= special.ndtr(-6.5)
