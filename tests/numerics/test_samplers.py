"""The vectorised samplers against SciPy's laws, each on ten million draws."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ssm_dcc._numerics import samplers

SIZE, BLOCK = 10_000_000, 2000
TAIL = np.array([2e-6, 1e-5, 1e-4, 1e-3])
LEVELS = np.r_[TAIL, np.linspace(0.01, 0.99, 50), 1 - TAIL[::-1]]


def draw(sampler, *columns, size=SIZE):
    """(repeat, case), for cases that take turns within each call."""
    columns = [np.resize(np.array(column, float), BLOCK) for column in columns]
    out = np.empty((size // BLOCK, BLOCK))
    for key, row in enumerate(out):
        sampler(row, key, *columns)
    return out


def p_value(draws, law):
    """Chi-squared, with bins far into both tails."""
    edges = np.unique(law.ppf(LEVELS))
    edges = edges[law.sf(edges) * draws.size > 5]
    expected = draws.size * np.diff(np.r_[0, law.cdf(edges), 1])
    found = np.diff([0, *(np.count_nonzero(draws <= edge) for edge in edges), draws.size])
    return stats.chisquare(found, expected).pvalue


@pytest.mark.parametrize("shape", [0.05, 1.0, 7.5, 1e9])
def test_gamma(shape):
    assert p_value(draw(samplers.gamma, shape), stats.gamma(shape)) > 1e-4


@pytest.mark.parametrize("rate", [0.02, 6.0, 31.9, 32.1, 5e4])
def test_poisson(rate):
    assert p_value(draw(samplers.poisson, rate), stats.poisson(rate)) > 1e-4


@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.5), (500, 0.001), (64, 0.5), (65, 0.5), (300, 0.85), (150_000, 0.01)]
)
def test_binomial(n, p):
    assert p_value(draw(samplers.binomial, n, p), stats.binom(n, p)) > 1e-4


def test_a_small_error_is_noticed():
    assert p_value(draw(samplers.binomial, 300, 0.2), stats.binom(300, 0.2001)) < 1e-4


@pytest.mark.parametrize(
    "means", [(0.5, 10.01, 12.0, 400.0), (0.0, 3.0, 9.0, 9.9, 1.0, 2.0, 10.5, 50.0)]
)
def test_neighbours_that_take_other_methods(means):
    size, step = 4_000_000, len(means)
    counts = draw(samplers.poisson, means, size=size)
    trials = np.ceil(2.01 * np.array(means))
    successes = draw(samplers.binomial, trials, 0.5, size=size)
    for k in np.flatnonzero(means):
        assert p_value(counts[:, k::step], stats.poisson(means[k])) > 1e-4
        assert p_value(successes[:, k::step], stats.binom(trials[k], 0.5)) > 1e-4


@pytest.mark.parametrize(("n", "p"), [(1e15, 1e-13), (1e18, 3e-18), (1e10, 0.4), (1e14, 0.9)])
def test_huge_counts_keep_their_precision(n, p):
    draws = draw(samplers.binomial, n, p, size=1_000_000)
    law = stats.poisson(n * p) if p < 1e-9 else stats.norm(n * p, np.sqrt(n * p * (1 - p)))
    assert p_value(draws, law) > 1e-4


NUMBERS = st.floats() | st.floats(0, 1) | st.integers(0, 300).map(float)


@given(st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=40))
def test_any_parameters_give_a_value_in_range_or_nan(pairs):
    (a, p), out = np.array(pairs).T.copy(), np.empty(len(pairs))
    for sampler in (samplers.gamma, samplers.poisson):
        sampler(out, 1, a)
        np.testing.assert_array_equal(out >= 0, a >= 0)
        np.testing.assert_array_equal(np.isnan(out), ~(a >= 0))
        assert not out[a == 0].any()
    samplers.binomial(out, 1, a, p)
    is_valid = (a >= 0) & (a < np.inf) & (a == np.floor(a)) & (p >= 0) & (p <= 1)
    np.testing.assert_array_equal((out >= 0) & (out <= a) & (out == np.floor(out)), is_valid)
    np.testing.assert_array_equal(np.isnan(out), ~is_valid)
