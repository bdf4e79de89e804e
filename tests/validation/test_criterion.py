from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ssm_dcc._validation.criterion import Criterion, share_above


def by_the_book(observed, reference, test):
    mean, variance = reference.mean(axis=0), reference.var(axis=0, ddof=1)

    def statistic(z):
        return sum((z[t] - mean[t]) ** 2 / variance[t] for t in range(len(z))) / len(z)

    return statistic(observed), np.mean([statistic(z) > statistic(observed) for z in test])


def consistency_criterion(reference, observed, test, counted):
    criterion, (z,) = Criterion(reference, counted), observed
    t_observed = criterion.t_observed(z)[0]
    pfa_u = share_above(np.concatenate([criterion.t_simulated(own) for own in test]), t_observed)
    return SimpleNamespace(t_observed=t_observed, pfa_u=pfa_u, terms=criterion.observed_terms(z[0]))


def score(observed, reference, test, counted):
    return consistency_criterion([reference], [observed[None]], [test], counted)


def all_counted(observed, reference, test):
    return score(*map(np.array, (observed, reference, test)), np.ones(len(observed), bool))


@given(st.integers(0, 10**6), st.integers(1, 9), st.sampled_from([1e-2, 1.0, 1e200]))
def test_it_is_algorithm_one_at_any_scale(seed, n_times, scale):
    z = np.random.default_rng(seed).normal(size=(41, n_times))
    found = all_counted(scale * z[0], scale * z[1:21], scale * z[21:])
    assert (found.t_observed, found.pfa_u) == pytest.approx(by_the_book(z[0], z[1:21], z[21:]))


def test_ties_count_half():
    assert (
        all_counted([1.0], [[0.0], [1.0], [0.0]], [[1.0], [1.0 + 1e-13], [0.0], [3.0]]).pfa_u == 0.5
    )


@pytest.mark.parametrize(("z", "expected"), [(-2.0, 0.0), (-2.1, np.inf)])
def test_a_time_without_variance(z, expected):
    assert all_counted([z, 0.5], [[-2.0, 0.0], [-2.0, 1.0]], [[-2.0, 0.0]]).t_observed == expected


def test_an_impossible_observation_makes_t_infinite():
    found = all_counted([0.0, -np.inf], [[0.0, 0.0], [1.0, 1.0]], [[5.0, 5.0]])
    assert (found.t_observed, found.pfa_u, found.terms[1]) == (np.inf, 0.0, np.inf)


def test_dead_terms_of_reference_sets_are_left_out():
    reference = [[0.0, 0.0], [1.0, 2.0]]
    found = all_counted([2.0, 2.0], [*reference, [-np.inf, -np.inf]], [[0.0, 0.0]])
    assert found.t_observed == all_counted([2.0, 2.0], reference, [[0.0, 0.0]]).t_observed


def test_times_that_do_not_count_are_left_out():
    z = np.random.default_rng(0).normal(size=(21, 3))
    found = score(z[0], z[1:11], z[11:], np.array([True, False, True]))
    assert found.t_observed == pytest.approx(by_the_book(z[0, ::2], z[1:11, ::2], z[11:, ::2])[0])
    assert np.isnan(found.terms[1])


def test_an_infinite_density_is_left_out():
    z = np.random.default_rng(0).normal(size=(21, 3))
    found = all_counted([z[0, 0], np.inf, z[0, 2]], z[1:11], z[11:])
    assert found.t_observed == pytest.approx(by_the_book(z[0, ::2], z[1:11, ::2], z[11:, ::2])[0])


@given(st.integers(0, 10**6), st.integers(1, 20))
def test_batches_give_what_one_array_does(seed, n_batches):
    z = 1e6 + np.random.default_rng(seed).normal(size=(41, 4))
    batches = np.array_split(z[1:21], n_batches), np.array_split(z[21:], n_batches)
    found = consistency_criterion(batches[0], [z[:1]], batches[1], np.ones(4, bool))
    assert (found.t_observed, found.pfa_u) == pytest.approx(by_the_book(z[0], z[1:21], z[21:]))
