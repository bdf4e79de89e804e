"""The swap test: with each data set in turn as the observed one, at most 5% may be rejected."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import ssm_dcc
from ssm_dcc._validation import p_value
from ssm_dcc._validation.p_value import Ranking, Rules
from tests.helpers import N_FOR_SIZE, keeps_its_size

LEVELS = np.array([0.01, 0.05, 0.1, 0.25, 0.5])


def awkward_pool(seed, n_rows, n_components):
    """With an infinite T, a probe that ties, a constant, heavy tails and weights."""
    rng = np.random.default_rng(seed)
    t = np.where(rng.random(n_rows) < rng.choice([0, 0.01, 0.2]), np.inf, rng.pareto(1, n_rows))
    probes = [rng.poisson(0.05, n_rows), rng.integers(3, size=n_rows), np.zeros(n_rows)]
    others = rng.standard_t(2, (n_rows, 3 * n_components)) + rng.normal(size=(n_rows, 1))
    pool = np.column_stack([t, *probes, others])
    size = pool.shape[1]
    weights = rng.choice([0.2, 1, 2], size)
    return pool, Rules(rng.random(size) < 0.7, weights, weights[::-1], rng.random(size) < 0.1)


def ranking_of(kind, pool, rules, n_draws=4):
    """From a run whose pool this is. The observed data have the same values under each draw."""
    if kind == "calibrated":
        return Ranking.of_replicates(p_value.marginal_p_values(pool, rules.two_sided) ** 0.7, rules)
    simulated = (pool if kind == "exact" else pool[1:]).reshape(n_draws, -1, pool.shape[1])
    values = np.concatenate([np.tile(pool[0], (n_draws, 1, 1)), simulated], axis=1)
    return (Ranking.of_one_model if kind == "exact" else Ranking.of_draws)(values, rules)


def swapped(pool):
    for row in range(len(pool)):
        order = np.arange(len(pool))
        order[[0, row]] = row, 0
        yield pool[order]


def passes_the_swap_test(p_values):
    return all(np.mean(np.asarray(p_values) <= level) <= level + 1e-12 for level in LEVELS)


@pytest.mark.parametrize("kind", ["exact", "conservative", "calibrated"])
@given(seed=st.integers(0, 10**6), n_components=st.integers(1, 6))
def test_the_swap_test(kind, seed, n_components):
    pool, rules = awkward_pool(seed, 40 + (kind != "exact"), n_components)
    rankings = [ranking_of(kind, own, rules) for own in swapped(pool)]
    assert passes_the_swap_test([ranking.p_value for ranking in rankings])


def test_the_swap_test_catches_a_rule_that_lets_the_observed_data_win_ties():
    pool, _ = awkward_pool(0, 41, 6)

    def unfair(own):
        ranks = stats.rankdata(-own, "max", axis=0) / len(own)
        ranks[0] *= 0.999
        return p_value.min_p_value(ranks, np.ones(pool.shape[1]))

    assert not passes_the_swap_test([unfair(own) for own in swapped(pool)])


@pytest.mark.parametrize("kind", ["exact", "conservative"])
def test_a_gross_misfit_beats_the_many_data_sets_that_are_last_in_something(kind):
    rules = Rules(np.ones(60, bool), np.ones(60), np.ones(60), np.zeros(60, bool))
    pool = np.random.default_rng(0).normal(size=(200 + (kind != "exact"), 60))
    pool[0, 7] = -9.0
    assert ranking_of(kind, pool, rules).p_value == 1 / len(pool)


def test_impossible_values_spend_from_the_same_five_percent():
    """The filter dies on a tenth of a true model's data sets, and some of those look impossible."""
    ranked, p_impossible = (np.arange(2000) + 1) / 2000, np.ones(2000)
    p_impossible[-20:] = np.linspace(0.0005, 0.01, 20)
    joined = map(p_value.with_impossible_values, ranked, [0.1] * 2000, p_impossible)
    assert passes_the_swap_test(np.round(list(joined), 12))
    assert not passes_the_swap_test(np.minimum(ranked, p_impossible))
    assert p_value.with_impossible_values(0.04, 0.0, 1.0) == 0.04


class Noise:
    def __init__(self, sd):
        self.sd = sd

    def simulate(self, n_times, n_datasets, rng):
        return self.sd * rng.standard_normal((n_datasets, n_times, 6))

    def log_likelihoods(self, y):
        return -((y / self.sd) ** 2).sum(axis=2) / 2 - 6 * np.log(self.sd)

    def residuals(self, y, rng):
        return special.ndtr(y / self.sd)


@pytest.mark.slow
@pytest.mark.parametrize("probes", [None, {"top": np.max, "large": lambda y: np.sum(y > 3)}])
def test_a_fitted_model_with_six_components_keeps_its_size(probes):
    options = {"n_draws": 2, "n_reference": 20, "n_test": 50, "n_jobs": 1, "progress": False}
    p_values = [
        ssm_dcc.validate(
            Noise, y, draws={"sd": [np.sqrt(np.mean(y**2))]}, probes=probes, rng=k, **options
        ).p_value
        for k, y in enumerate(np.random.default_rng(7).standard_normal((N_FOR_SIZE, 30, 6)))
    ]
    assert keeps_its_size(p_values)
