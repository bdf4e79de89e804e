from collections import OrderedDict

import numpy as np
import pytest
from particles import distributions as dists
from scipy import signal, stats

import ssm_dcc
from models.ar1_noise import AR1PlusNoise
from models.gaussian import Gaussian
from models.poisson import Poisson
from models.poisson_hmm import PoissonHMM, prior_for
from ssm_dcc._engines.finite.engine import ForwardEngine
from ssm_dcc._engines.interface import Engine
from ssm_dcc._fitting.mcmc.chains import diagnose
from ssm_dcc._inputs.draws import draw_at
from ssm_dcc._priors.prior import Prior
from tests.helpers import (
    PROMISED_ESS,
    SMALL,
    Z,
    ar1_covariance,
    engine_for,
    gaussian_terms,
    matches,
)

QUIET = {"rng": 0, "progress": False}


@pytest.mark.parametrize(
    "engine", ["compiled", pytest.param("numpy", marks=pytest.mark.slow), "exact"]
)
def test_the_posterior_matches_quadrature(engine):
    y = ssm_dcc.simulate(AR1PlusNoise(sigma_x=0.6, sigma_y=0.7), 12, rng=2)[0]
    prior = {"rho": dists.Uniform(-0.9, 0.9), "sigma_y": stats.gamma(4, scale=0.25)}
    posterior = ssm_dcc.fit(
        AR1PlusNoise,
        y,
        prior,
        fixed={"sigma_x": 0.6},
        engine=engine,
        n_draws=400,
        n_jobs=1,
        **QUIET,
    )
    rho, sigma = np.linspace(-0.885, 0.885, 60), np.linspace(0.025, 3.975, 80)
    logs = [[gaussian_terms(y, ar1_covariance(12, r, 0.6, s))[0].sum() for s in sigma] for r in rho]
    density = np.exp(logs) * prior["sigma_y"].pdf(sigma)
    assert matches(posterior, "rho", rho, density.sum(axis=1))
    assert matches(posterior, "sigma_y", sigma, density.sum(axis=0))
    assert not matches(posterior, "sigma_y", sigma, density.sum(axis=0) / sigma**2)
    assert max(posterior.r_hat.values()) < 1.05


PRIORS = {
    "very wide": (dists.Uniform(0, 1e6), lambda x: 1.0 + 0 * x),
    "particles": (dists.Gamma(2.0, 3.0), stats.gamma(2, scale=1 / 3).pdf),
    "scipy": (stats.lognorm(0.3), stats.lognorm(0.3).pdf),
    "truncated": (dists.TruncNormal(1.0, 1.0, 0.0, 2.5), stats.truncnorm(-1, 1.5, 1).pdf),
    "partly invalid": (dists.Normal(1.0, 2.0), stats.norm(1, 2).pdf),
    "discrete": (stats.randint(1, 6), lambda x: stats.randint(1, 6).pmf(np.round(x, 6))),
}


@pytest.mark.parametrize("name", PRIORS)
def test_each_kind_of_prior(name):
    prior, density = PRIORS[name]
    y, grid = np.array([3, np.nan, 1, 4]), np.arange(1, 3001) / 200
    posterior = ssm_dcc.fit(Poisson, y, {"rate": prior}, **QUIET)
    assert matches(posterior, "rate", grid, density(grid) * grid**8 * np.exp(-3 * grid))


def test_a_structdist_with_a_conditional_prior():
    laws = {"sd": dists.Gamma(3.0, 3.0), "mean": dists.Cond(lambda p: dists.Normal(0.0, p["sd"]))}
    posterior = ssm_dcc.fit(Gaussian, [1.5], dists.StructDist(OrderedDict(laws)), **QUIET)
    sd = np.linspace(0.01, 8, 800)
    assert matches(
        posterior,
        "sd",
        sd,
        stats.gamma(3, scale=1 / 3).pdf(sd) * stats.norm(0, 2**0.5 * sd).pdf(1.5),
    )


def test_a_dirichlet_prior_gives_its_conjugate_posterior():
    class Die:
        def __init__(self, p):
            self.p = p

        def simulate(self, n_times, n_datasets, rng):
            return rng.choice(3, (n_datasets, n_times), p=self.p)

        def log_likelihoods(self, datasets):
            return np.log(self.p[datasets.astype(int)])

    posterior = ssm_dcc.fit(Die, [0, 0, 0, 2], {"p": stats.dirichlet([1, 2, 0.5])}, **QUIET)
    exact = stats.dirichlet([4, 2, 1.5])
    errors = np.sqrt(exact.var() / PROMISED_ESS)
    assert np.all(np.abs(posterior.draws["p"].mean(axis=0) - exact.mean()) < Z * errors)


def test_swapped_labels_are_no_failure_to_mix():
    y = ssm_dcc.simulate(PoissonHMM([3.0, 12.0], [[0.9, 0.1], [0.2, 0.8]]), 80, rng=0)[0]
    posterior = ssm_dcc.fit(PoissonHMM, y, prior_for(2, 10), **QUIET)
    assert not any("poorly" in note for note in posterior.notes)
    rates = np.sort(posterior.draws["rates"], axis=1)
    errors = np.sqrt([3 / 53, 12 / 27])  # Of a Poisson mean, from the expected rows in each state.
    assert np.all(np.abs(rates.mean(axis=0) - [3, 12]) < Z * errors)


def test_the_recorded_forward_algorithm_agrees_with_one_model_at_a_time():
    prior, rng = Prior(prior_for(3, 10)), np.random.default_rng(0)
    draws = prior.constrain(prior.sample(20, rng))[0]
    draws["rates"][5, 1] = -1.0
    datasets = rng.poisson(8, (20, 30, 1)).astype(float)
    datasets[:, 4] = np.nan
    engine = engine_for(ForwardEngine, PoissonHMM, draw_at(draws, 0), 30)
    assert engine.is_vectorised
    arguments = draws, datasets, 0, np.arange(20)
    np.testing.assert_allclose(
        engine.likelihoods(*arguments), Engine.likelihoods(engine, *arguments)
    )


@pytest.mark.slow
def test_poor_mixing_reaches_the_result():
    def ridge(a, b):
        return Gaussian(mean=1e5 * (a**2 + b**2 - 1))

    prior = {"a": dists.Normal(), "b": dists.Normal()}
    result = ssm_dcc.validate(ridge, np.zeros(20), prior=prior, rng=0, n_jobs=1, **SMALL)
    assert any("mixed poorly" in note for note in result.notes)


def test_the_diagnostics_match_theory():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(8, 20_000)))
    ess, r_hat = diagnose(chains)
    assert ess == pytest.approx(chains.size * 0.2 / 1.8, rel=0.1)
    assert r_hat < 1.01 < diagnose(chains + np.arange(8)[:, None])[1]


def test_a_family_with_vector_parameters_is_a_prior_for_a_vector():
    prior = Prior({"b": dists.Normal(loc=np.array([0.0, 10.0]), scale=2.0)})
    draws, density, _ = prior.constrain(np.array([[1.0, 8.0]]))
    assert draws["b"].shape == (1, 2)
    assert density[0] == pytest.approx(stats.norm([0, 10], 2).logpdf([1, 8]).sum())
