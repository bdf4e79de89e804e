import random

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from scipy import signal, stats

import ssm_dcc
from models.ar1 import AR1
from models.ar1_noise import AR1PlusNoise
from models.gaussian import Gaussian
from models.kangaroo import Kangaroo, prior
from models.poisson_hmm import PoissonHMM
from models.stochastic_volatility import StochasticVolatility
from tests.helpers import COUNTS, SMALL, YEARS, Z, ar1_covariance, is_uniform, model_from

ENGINES = ["compiled", "numpy", "exact"]
Y = ssm_dcc.simulate(model_from(), 20, rng=0)[0]


def pfa_values(model, truth, engine, condition_on=0, count=120):
    datasets = ssm_dcc.simulate(truth, 10, n_datasets=count, rng=0)
    datasets[:, [2, 3, 9]] = np.nan
    sizes = {"n_draws": 1, "n_reference": 30, "n_test": 40, "n_particles": 60, "progress": False}
    options = {"engine": engine, "condition_on": condition_on, "n_jobs": 1, **sizes}
    return np.array(
        [ssm_dcc.validate(model, y, rng=k, **options).pfa_u for k, y in enumerate(datasets)]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "condition_on"), [("compiled", 0), ("exact", 0), *((name, 2) for name in ENGINES)]
)
def test_pfa_u_is_uniform_under_a_true_model_with_gaps(engine, condition_on):
    assert is_uniform(pfa_values(model_from(), model_from(), engine, condition_on))


@pytest.mark.slow
def test_pfa_u_is_uniform_for_finite_states_and_for_no_state():
    for model in (PoissonHMM([2.0, 9.0], [[0.9, 0.1], [0.3, 0.7]]), AR1()):
        assert is_uniform(pfa_values(model, model, "exact"))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_a_wrong_model_is_rejected(engine):
    assert not is_uniform(pfa_values(model_from(), AR1PlusNoise(sigma_y=2.0), engine, count=20))
    y = ssm_dcc.simulate(AR1PlusNoise(sigma_y=2.0), 60, rng=0)[0]
    result = ssm_dcc.validate(model_from(), y, engine=engine, rng=0, **SMALL)
    assert result.pfa < 0.01
    assert "inconsistent" in str(result)


@pytest.mark.parametrize("engine", ENGINES)
def test_conditioned_simulations_start_from_the_filtering_law(engine):
    y = np.array([3.0, 2.5, 0.0, 0.0])
    options = SMALL | {"n_particles": 2000, "engine": engine}
    result = ssm_dcc.validate(model_from(), y, condition_on=2, rng=0, **options)
    runs, cov = result._display.trajectories[..., 0], ar1_covariance(4)
    gain = np.linalg.solve(cov[:2, :2], cov[:2, 2])
    assert np.all(runs[:, :2] == y[:2])
    assert is_uniform(
        stats.norm(gain @ y[:2], np.sqrt(cov[2, 2] - gain @ cov[:2, 2])).cdf(runs[:, 2])
    )
    assert not result.contributions[:2].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("condition_on", "by_quadrature", "its_error"), [(0, 0.114, 0.002), (1, 0.638, 0.006)]
)
def test_the_kangaroo_criterion(condition_on, by_quadrature, its_error):
    result = ssm_dcc.validate(
        Kangaroo, COUNTS, prior=prior, fixed={"times": YEARS}, condition_on=condition_on,
        n_draws=60, n_particles=500, rng=0, progress=False,
    )  # fmt: skip
    assert result.engine == "compiled"
    error = its_error * np.sqrt(1 + 1000 / 60)  # The reference has 1000 draws, and this run 60.
    assert abs(result.pfa_u - by_quadrature) < Z * error
    assert any("vague initial law" in note for note in result.notes) == (not condition_on)
    posterior, n_effective = result.posterior, 400  # The ESS that docs/methods.md promises.
    for name, mean, sd in (("sigma", 0.498, 0.126), ("tau", 0.0686, 0.017)):
        assert abs(posterior.draws[name].mean() - mean) < Z * sd / np.sqrt(n_effective)


@pytest.mark.parametrize("engine", ENGINES)
def test_one_seed_gives_one_result_and_leaves_the_global_generators_alone(engine):
    def state():
        return np.random.get_state()[1].tolist(), np.random.get_state()[2], random.getstate()

    def run(**options):
        options |= {"draws": {"rho": [0.2, 0.7]}} if engine == "numpy" else {"prior": laws}
        return ssm_dcc.validate(AR1PlusNoise, Y[:6], engine=engine, **SMALL, **options)

    laws = {"rho": dists.Uniform(0, 0.9)}

    before, first = state(), run(rng=3, n_jobs=1)
    for other in (run(rng=3, n_jobs=2), run(rng=3, n_jobs=5)):
        assert str(other) == str(first)
        np.testing.assert_array_equal(other.contributions, first.contributions)
    assert not np.array_equal(run(rng=4).contributions, first.contributions)
    datasets = ssm_dcc.simulate(model_from(), 5, n_datasets=70, rng=0)
    both = [
        ssm_dcc.log_likelihoods(model_from(), datasets, engine=engine, rng=1, n_jobs=n)
        for n in (1, 3)
    ]
    np.testing.assert_array_equal(*both)
    assert state() == before


def test_the_recorded_seed_repeats_an_unseeded_run():
    first = ssm_dcc.validate(model_from(), Y, **SMALL)
    again = ssm_dcc.validate(model_from(), Y, rng=first.settings["seed"], **SMALL)
    np.testing.assert_array_equal(again.contributions, first.contributions)


@pytest.mark.slow
def test_the_standard_error_allows_for_correlated_draws():
    rng = np.random.default_rng(0)
    y, sd = rng.normal(size=50), 1 + signal.lfilter([0.04], [1, -0.95], rng.normal(size=400))
    sticky, shuffled = (
        ssm_dcc.validate(
            Gaussian, y, draws={"sd": v}, rng=0, **SMALL | {"n_draws": 400}
        ).standard_error
        for v in (sd, rng.permutation(sd))
    )
    assert sticky > 2 * shuffled


def test_every_form_of_data_gives_one_result():
    y = np.where(np.arange(20) == 4, np.nan, Y)
    forms = [
        y, y.tolist(), y[:, None], [np.array([v]) for v in y], pd.Series(y), pd.DataFrame({"a": y}),
        pd.Series(y, dtype="Float64"), np.ma.masked_invalid(y), [None if v != v else v for v in y],
        pd.Series(y, pd.period_range("2020-01", periods=20, freq="M")),
    ]  # fmt: skip
    results = [ssm_dcc.validate(model_from(), form, rng=0, **SMALL) for form in forms]
    assert len({result.contributions.tobytes() for result in results}) == 1
    assert np.isnan(results[0].residuals).tolist() == np.isnan(y).tolist()


def test_every_form_of_draws_gives_one_result():
    posterior = ssm_dcc.fit(AR1PlusNoise, Y, {"rho": dists.Uniform(0, 0.9)}, rng=0, progress=False)
    frame = pd.DataFrame(posterior.draws)
    forms = [
        posterior,
        posterior.draws,
        frame,
        frame.to_records(index=False),
        frame.assign(lp__=1.0),
    ]
    results = [ssm_dcc.validate(AR1PlusNoise, Y, draws=form, rng=0, **SMALL) for form in forms]
    assert len({result.contributions.tobytes() for result in results}) == 1


@pytest.mark.slow
def test_a_degenerate_filter_is_reported_with_its_time_and_a_particle_count():
    y = ssm_dcc.simulate(StochasticVolatility(), 30, rng=0)[0]
    assert not ssm_dcc.validate(StochasticVolatility(), y, rng=0, **SMALL).notes
    y[11] = 40.0
    result = ssm_dcc.validate(StochasticVolatility(), y, engine="compiled", rng=0, **SMALL)
    (note,) = (note for note in result.notes if "degen" in note)
    assert "t=11" in note
    assert float(note.split("n_particles=")[1].rstrip(".")) > SMALL["n_particles"]


@pytest.mark.slow
def test_impossible_observations_and_dead_filters_are_reported():
    model = model_from(py=lambda t, xp, x: dists.Uniform(x - 0.1, x + 0.1))
    y = ssm_dcc.simulate(model, 8, rng=0)[0]
    y[5] = 30.0
    result = ssm_dcc.validate(model, y, rng=0, **SMALL)
    assert result.contributions[5] == np.inf
    assert any("t=5 is impossible" in note for note in result.notes)
    assert any("died on" in note for note in result.notes)
