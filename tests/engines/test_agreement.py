"""Every engine against closed forms and against the filter of `particles`."""

import inspect
import itertools

import numpy as np
import pytest
from particles import distributions as dists
from particles import hmm, kalman
from particles import state_space_models as ssms
from scipy import special, stats

import ssm_dcc
from models.ar1_noise import AR1PlusNoise
from models.gaussian_hmm import GaussianHMM
from models.kangaroo import Kangaroo
from models.kangaroo_exponential import ExponentialKangaroo
from models.kangaroo_logistic import LogisticKangaroo
from models.poisson_hmm import PoissonHMM
from models.sir import SIR
from models.stochastic_volatility import StochasticVolatility
from tests.helpers import (
    COUNTS,
    YEARS,
    agree,
    ar1_covariance,
    by_particles,
    engine_of,
    estimates,
    gaussian_terms,
    model_from,
)

ENGINES = ["compiled", "numpy", "exact"]
COV = np.array([[1.0, 0.4], [0.4, 0.8]])
F = np.array([[0.7, 0.2], [-0.1, 0.5]])
ROWS = np.array([[0.9, 0.1], [0.3, 0.7]])
KANGAROO = {"sigma": 0.5, "tau": 0.06, "times": YEARS}
MODELS = [
    (ssms.StochVol(), "compiled"),
    (ssms.StochVolLeverage(phi=-0.4), "compiled"),
    (ssms.Gordon_etal(), "compiled"),
    (ssms.BearingsOnly(), "compiled"),
    (ssms.DiscreteCox(sigma=0.3), "compiled"),
    (ssms.MVStochVol(mu=np.zeros(2), covX=0.2 * COV, corY=COV, F=F), "compiled"),
    (ssms.ThetaLogistic(), "compiled"),
    (kalman.LinearGauss(), "exact"),
    (kalman.MVLinearGauss(F=F, G=F.T, covX=COV, covY=COV), "exact"),
    (kalman.MVLinearGauss_Guarniero_etal(), "exact"),
    (hmm.GaussianHMM(trans_mat=ROWS, mus=np.array([0.0, 2.0]), sigmas=np.ones(2)), "exact"),
    (Kangaroo(**KANGAROO), "compiled"),
    (ExponentialKangaroo(r=0.1, **KANGAROO), "compiled"),
    (LogisticKangaroo(r=1.0, b=0.002, **KANGAROO), "compiled"),
    (PoissonHMM([2.0, 9.0], ROWS), "exact"),
    (GaussianHMM(), "exact"),
    (StochasticVolatility(), "compiled"),
    (AR1PlusNoise(), "exact"),
    (SIR(), "compiled"),
]


def test_the_list_has_every_model_of_particles():
    found = {
        kind
        for module in (ssms, kalman, hmm)
        for _, kind in inspect.getmembers(module, inspect.isclass)
        if issubclass(kind, ssms.StateSpaceModel) and kind.PY is not ssms.StateSpaceModel.PY
    }
    assert found <= {type(model) for model, _ in MODELS}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "engine"), MODELS, ids=[type(m).__name__ for m, _ in MODELS])
def test_models_run_unchanged_and_agree_with_particles(model, engine):
    np.random.seed(3)
    data = model.simulate(12)[1]
    y = np.array(data)[:, 0]
    chosen = engine_of(model, data, n_particles=300).engine
    assert chosen == engine or (chosen, engine) == ("guided", "compiled")
    theirs = by_particles(model, data)
    assert agree(estimates(model, y), theirs)
    assert agree(estimates(model, y, "numpy"), theirs)
    if engine == "exact":
        assert agree(estimates(model, y, "compiled"), theirs)


@pytest.mark.parametrize("engine", ENGINES)
def test_each_term_matches_the_gaussian_closed_form(engine):
    y = ssm_dcc.simulate(model_from(), 25, rng=1)[0]
    y[[0, 7, 8, 24]] = np.nan
    expected = gaussian_terms(y, ar1_covariance(25))[0]
    z = np.vstack(
        [ssm_dcc.log_likelihoods(model_from(), [y], engine=engine, rng=k) for k in range(20)]
    )
    assert all(agree(z[:, t], expected[t]) for t in range(25))
    assert not z[:, np.isnan(y)].any()
    assert not agree(z.sum(axis=1), gaussian_terms(y, ar1_covariance(25, sigma_y=1.2))[0].sum())


def test_kalman_engine_matches_particles_kalman_filter():
    model = kalman.MVLinearGauss(F=F, G=F.T, covX=COV, covY=0.3 * COV, mu0=np.array([1.0, -2.0]))
    datasets = ssm_dcc.simulate(model, 30, n_datasets=3, rng=0)
    for y, z in zip(
        datasets, ssm_dcc.log_likelihoods(model, datasets, engine="exact"), strict=True
    ):
        theirs = kalman.Kalman(ssm=model, data=y)
        theirs.filter()
        np.testing.assert_allclose(z, np.ravel(theirs.logpyt), rtol=1e-9)


@pytest.mark.parametrize("engine", ENGINES)
def test_gaps_in_one_component(engine):
    model = kalman.MVLinearGauss(F=np.zeros((2, 2)), covX=COV, covY=COV)
    y = np.array([[0.5, np.nan], [np.nan, -1.0], [0.2, 0.4]])
    parts = stats.norm.logpdf([0.5, -1.0], scale=np.sqrt(2 * np.diag(COV))).sum()
    expected = parts + stats.multivariate_normal(cov=2 * COV).logpdf(y[2])
    assert agree(estimates(model, y, engine), expected)


def test_data_sets_may_have_different_gaps():
    datasets = ssm_dcc.simulate(model_from(), 6, n_datasets=3, rng=0)
    datasets[0, 2] = datasets[2, 4] = np.nan
    expected = [gaussian_terms(y, ar1_covariance(6))[0] for y in datasets]
    np.testing.assert_allclose(ssm_dcc.log_likelihoods(model_from(), datasets), expected)


def test_kalman_engine_keeps_its_accuracy_under_a_very_vague_start():
    model = model_from(
        lambda: dists.Normal(scale=1e9),
        lambda t, xp: dists.Normal(xp, 1e-2),
        lambda t, xp, x: dists.Normal(x, 1e-2),
    )
    z = ssm_dcc.log_likelihoods(model, [[5.0, 5.01]], engine="exact")[0]
    assert z[1] == pytest.approx(stats.norm.logpdf(0.01, scale=np.sqrt(3e-4)), abs=1e-6)


def test_forward_engine_matches_a_sum_over_all_paths():
    """Here the transitions depend on time, and the emission on time and on the previous state."""
    rows, y = [ROWS, ROWS[::-1]], np.array([0.3, np.nan, 2.0, -0.5, 1.0])

    def mean(t, xp, x):
        return 0.1 * t + x if xp is None else 0.1 * t + x - 2.0 * xp

    model = model_from(
        lambda: dists.Categorical(ROWS[1]),
        lambda t, xp: dists.Categorical(rows[t % 2][xp]),
        lambda t, xp, x: dists.Normal(loc=mean(t, xp, x)),
    )
    paths = []
    for x in itertools.product([0, 1], repeat=5):
        moves = [ROWS[1, x[0]], *(rows[t % 2][x[t - 1], x[t]] for t in range(1, 5))]
        means = [mean(t, x[t - 1] if t else None, x[t]) for t in range(5)]
        paths.append(np.log(moves).sum() + np.nansum(stats.norm.logpdf(y, means)))
    assert estimates(model, y, "exact", repeats=1)[0] == pytest.approx(special.logsumexp(paths))
    assert agree(estimates(model, y, "compiled"), special.logsumexp(paths))


def test_forward_engine_survives_a_far_observation_in_a_certain_state():
    model = hmm.GaussianHMM(
        trans_mat=np.eye(2),
        init_dist=np.array([1.0, 0]),
        mus=np.array([0.0, 90]),
        sigmas=np.ones(2),
    )
    np.testing.assert_allclose(
        ssm_dcc.log_likelihoods(model, [[90, 0]])[0], stats.norm.logpdf([90, 0])
    )


def test_a_subclass_is_judged_by_its_methods():
    class Bent(kalman.LinearGauss):
        def PX(self, t, xp):
            return dists.Normal(loc=np.tanh(xp))

    assert engine_of(Bent(), np.zeros(5)).engine == "compiled"
    with pytest.raises(ValueError, match="not linear and Gaussian"):
        engine_of(Bent(), np.zeros(5), engine="exact")


def test_kangaroo_likelihood_matches_quadrature():
    grid = np.linspace(3, 9, 601)
    density, total = stats.norm.pdf(grid, scale=5), 0.0
    for t, pair in enumerate(COUNTS):
        if t:
            scale = 0.5 * np.sqrt(YEARS[t] - YEARS[t - 1])
            density = stats.norm.pdf(grid[:, None], grid, scale) @ density * 0.01
        density = density * stats.nbinom.pmf(
            pair[:, None], 1 / 0.06, 1 / (1 + 0.06 * np.exp(grid))
        ).prod(0)
        total += np.log(density.sum() * 0.01)
        density /= density.sum() * 0.01
    assert total == pytest.approx(-538.515, abs=0.002)
    assert agree(estimates(Kangaroo(**KANGAROO), COUNTS, n_particles=20_000), total)


@pytest.mark.parametrize("engine", ENGINES)
def test_an_impossible_observation_is_passed_over(engine):
    model = PoissonHMM([2.0, 9.0], ROWS)
    z = ssm_dcc.log_likelihoods(
        model, [[3, -1, 8], [3, np.nan, 8]], engine=engine, n_particles=40_000, rng=0
    )
    assert z[0, 1] == -np.inf
    assert z[0, 2] == pytest.approx(z[1, 2], abs=0.05)


def test_forward_engine_asks_only_about_states_that_can_follow_each_other():
    """In this death process, `xp - x` is negative only for steps that cannot happen."""
    model = model_from(
        lambda: dists.DiscreteUniform(8, 12),
        lambda t, xp: dists.Binomial(xp, 0.7),
        lambda t, xp, x: dists.Binomial(xp - x if t else x, 0.6),
    )
    y = np.array([6.0, 2, 1, 1, 0])
    assert agree(estimates(model, y, "exact", repeats=1), estimates(model, y, "compiled"))
