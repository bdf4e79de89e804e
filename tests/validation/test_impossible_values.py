"""Zero and infinite densities: what the model rules out, and what the filter merely missed."""

import re

import numpy as np
import pytest
from particles import distributions as dists
from scipy import stats

import ssm_dcc
from tests.helpers import RARE, Regimes, has_note, model_from, verdict


def reported(probability, size=200):
    return model_from(
        lambda: dists.Binomial(size, 0.3),
        lambda t, xp: dists.Binomial(size, 0.3),
        lambda t, xp, x: dists.Binomial(x, probability),
    )


DEATHS = model_from(
    lambda: dists.Binomial(400, 0.9),
    lambda t, xp: dists.Binomial(xp, 0.95),
    lambda t, xp, x: dists.Dirac(x),
)
NARROW = model_from(py=lambda t, xp, x: dists.Uniform(x - 0.02, x + 0.02))
EVEN = model_from(
    lambda: dists.Poisson(200.0),
    lambda t, xp: dists.Poisson(200.0),
    lambda t, xp, x: dists.Dirac(2 * x),
)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize(
    ("model", "fault"),
    [
        (reported(0.98), lambda y: 201),
        (reported(1.0), lambda y: -1),
        (DEATHS, lambda y: y[3] + 1),  # A rise, to a count that is usual at other times.
        (EVEN, lambda y: 401),
    ],
)
def test_an_impossible_value_is_rejected_although_other_filters_die_too(model, fault, engine):
    y = ssm_dcc.simulate(model, 6, rng=0)[0]
    y[4] = fault(y)
    result = verdict(
        model, y, engine=engine, n_particles=1000 if engine == "compiled" else 200, n_draws=2
    )
    assert result.p_value <= 0.01
    assert result.pfa_u == 0
    assert has_note(result, "t=4 is impossible")


@pytest.mark.slow
def test_a_value_is_impossible_only_if_it_is_so_under_every_draw():
    y = ssm_dcc.simulate(reported(0.5, 20), 10, rng=0)[0]
    y[4] = 21

    def build(size):
        return reported(0.5, size)

    assert verdict(build, y, draws={"size": [19, 20]}).p_value <= 0.01
    assert has_note(verdict(build, y, draws={"size": [20, 90]}, n_draws=2), "50% of the draws")


def test_a_filter_that_ran_out_of_particles_says_so_and_its_advice_works():
    y = ssm_dcc.simulate(NARROW, 12, rng=2)[0]
    result = verdict(NARROW, y, n_particles=30, n_draws=2)
    (note,) = (note for note in result.notes if "ran out of particles" in note)
    assert "impossible" not in str(result)
    assert result.p_value > 0.05
    enough = int(re.search(r"n_particles=(\d+)", note)[1])
    assert np.isfinite(verdict(NARROW, y, n_particles=enough, n_draws=2).contributions).all()


@pytest.mark.slow
def test_a_true_model_with_sharp_observations_is_rejected_5_percent_of_the_time():
    datasets = ssm_dcc.simulate(reported(1.0), 8, n_datasets=200, rng=0)
    results = [
        verdict(reported(1.0), y, n_draws=1, n_test=100, n_particles=100, rng=k)
        for k, y in enumerate(datasets)
    ]
    assert sum(np.isinf(result.contributions).any() for result in results) > 40
    assert not any(has_note(result, "is impossible") for result in results)
    assert stats.binomtest(sum(r.p_value <= 0.05 for r in results), 200, 0.05).pvalue > RARE


class Steps(Regimes):
    def PY(self, t, xp, x):
        return dists.Gamma(a=np.array([0.8, 6.0])[x], b=self.rate)


class Shares(Regimes):
    def PY(self, t, xp, x):
        return dists.Beta(a=np.array([2.0, 1.0])[x], b=np.array([5.0, 0.05])[x])


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["exact", "compiled", "numpy"])
def test_an_infinite_density_is_not_called_impossible(engine):
    y = ssm_dcc.simulate(Steps(rate=1.0), 50, rng=0)[0]
    y[7] = 0.0
    result = verdict(Steps(rate=1.0), y, engine=engine)
    assert has_note(result, "t=7 has an infinite density")
    assert "impossible" not in str(result)
    assert result.p_value > 0.05


def test_a_fit_names_the_infinite_density():
    with pytest.raises(ValueError, match="t=1 has an infinite density"):
        ssm_dcc.fit(Steps, [1.0, 0.0], {"rate": dists.Uniform(0, 2)}, rng=0, progress=False)


def test_an_impossible_component_outweighs_an_infinite_one():
    model = model_from(py=lambda t, xp, x: dists.IndepProd(dists.Gamma(0.5), dists.Poisson(x * x)))
    assert ssm_dcc.log_likelihoods(model, [[[0.0, -1.0]]])[0, 0] == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["exact", "compiled"])
@pytest.mark.parametrize("top", [1.0, 1 - 1e-16])
def test_draws_that_round_onto_an_edge_leave_a_true_model_consistent(engine, top):
    datasets = np.minimum(ssm_dcc.simulate(Shares(), 100, n_datasets=5, rng=0), top)
    results = [verdict(Shares(), y, engine=engine, n_draws=2) for y in datasets]
    assert np.median([result.p_value for result in results]) > 0.05
    assert has_note(results[0], "infinite density")
    wrong = np.where(datasets[0] < 0.5, datasets[0] / 5, datasets[0])
    assert verdict(Shares(), wrong, engine=engine).p_value <= 0.05


def test_an_exact_engine_gets_no_advice_about_particles():
    class Mismatched(dists.Normal):
        def logpdf(self, y):
            return np.where(y > 50, 0.0, -np.inf) + 0 * self.loc

    class Model(Regimes):
        def PY(self, t, xp, x):
            return Mismatched(loc=1.0 * x)

    with pytest.raises(ValueError, match="sampler and the density"):
        verdict(Model(), np.full(5, 60.0))


def level_and_size(rate=4.0):
    return model_from(py=lambda t, xp, x: dists.IndepProd(dists.Normal(x), dists.Gamma(2, rate)))


@pytest.mark.slow
def test_swapped_columns_are_named_as_a_cause_and_the_advice_works():
    y = ssm_dcc.simulate(level_and_size(), 20, rng=0)[0]
    options = {"n_draws": 8, "n_reference": 100, "n_test": 100, "n_particles": 100, "rng": 0}
    fitted = options | {"prior": {"rate": dists.Uniform(1, 10)}}
    with pytest.raises(ValueError, match=r"is impossible.* check their order\. That is with rate="):
        ssm_dcc.validate(level_and_size, y[:, ::-1], **fitted)
    assert has_note(ssm_dcc.validate(level_and_size(), y[:, ::-1], **options), "their order")
    assert not has_note(ssm_dcc.validate(level_and_size, y, **fitted), "impossible")


def test_a_swapped_column_of_counts_is_named_as_a_cause():
    model = model_from(py=lambda t, xp, x: dists.IndepProd(dists.Normal(x), dists.Poisson(4.0)))
    with pytest.raises(ValueError, match=r"whole counts.* check their order"):
        ssm_dcc.validate(model, ssm_dcc.simulate(model, 20, rng=0)[0, :, ::-1])
