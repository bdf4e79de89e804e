"""The forward filter must not lose a state whose probability underflows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ssm_dcc
from tests.helpers import Regimes, forward_in_logarithms

ABSORBING = np.array([[0.99, 0.01], [0.0, 1.0]])


def terms(first, moves, means, y):
    ours = ssm_dcc.log_likelihoods(Regimes(first=first, moves=moves, means=means), [y])[0]
    densities = np.nan_to_num(stats.norm(means).logpdf(y[:, None]))
    return ours, forward_in_logarithms(densities, first, moves)


def test_one_glitch_does_not_absorb_the_chain():
    y = np.where(np.arange(30) == 10, 40.0, 0.0)
    ours, right = terms(np.array([1.0, 0.0]), ABSORBING, np.array([0.0, 40.0]), y)
    assert ours.sum() == pytest.approx(right.sum())
    assert ours.sum() == pytest.approx(-827.8596, abs=1e-4)


def test_a_state_that_fades_over_many_steps_comes_back():
    y = np.r_[np.full(300, 3.0), np.zeros(600)]
    ours, right = terms(np.full(2, 0.5), np.eye(2), np.array([0.0, 3.0]), y)
    np.testing.assert_allclose(ours, right, atol=1e-8)
    assert ours[-1] == pytest.approx(stats.norm.logpdf(0))


def test_a_transition_with_a_tiny_probability_counts():
    moves = np.array([[1.0, 1e-300, 0.0], [0.0, 1.0, 1e-300], [0.0, 0.0, 1.0]])
    y = np.array([0.0, 0.0, 100.0])
    np.testing.assert_allclose(*terms(np.eye(3)[0], moves, np.array([0.0, 1.0, 100.0]), y))


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.integers(2, 6), st.floats(0.0, 0.9), st.floats(0.0, 4.0))
def test_it_matches_a_filter_in_logarithms(seed, n_states, sparsity, log_outlier):
    rng = np.random.default_rng(seed)
    rows = rng.random((n_states + 1, n_states)) * (rng.random((n_states + 1, n_states)) > sparsity)
    rows[np.arange(n_states + 1), rng.integers(n_states, size=n_states + 1)] += 0.1
    rows /= rows.sum(axis=1, keepdims=True)
    means = rng.normal(scale=10 ** rng.uniform(0, 2), size=n_states)
    y = rng.choice(means, 40) + rng.normal(size=40)
    y[rng.integers(40, size=3)] += rng.choice([-1, 1], 3) * 10**log_outlier
    y[rng.integers(40)] = np.nan
    ours, right = terms(rows[0], rows[1:], means, y)
    # The logarithms reach 5e7, and each carries its rounding error.
    np.testing.assert_allclose(ours, right, rtol=1e-9, atol=1e-6)
