"""The smoothed noise of each law, against closed forms and differences of the likelihood."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from particles import distributions as dists
from scipy import special, stats

import ssm_dcc
from ssm_dcc._engines.finite.engine import ForwardEngine
from ssm_dcc._engines.gaussian.engine import KalmanEngine
from ssm_dcc._engines.guided.engine import GuidedEngine
from ssm_dcc._engines.interface import FilterOptions
from ssm_dcc._engines.particle.compiled import CompiledEngine
from ssm_dcc._engines.particle.numpy_filter import NumpyEngine
from ssm_dcc._numerics.normal_scores import score_moments
from tests.helpers import Regimes, ar1_covariance, engine_for, forward_in_logarithms, model_from

N = 40
Y = ssm_dcc.simulate(model_from(), N, n_datasets=3, rng=0)
PRECISION = np.linalg.inv(ar1_covariance(N))
RESPONSE = np.tril(0.8 ** np.subtract.outer(np.arange(N), np.arange(N)))
"""How a shift of the state at each time moves the later observations."""


def smoothed(kind, model=None, y=Y):
    engine = engine_for(kind, model or model_from(), {}, y.shape[1])
    with np.errstate(all="ignore"):
        return engine.at({}).auxiliary(y[..., None], FilterOptions(2000, 0))


@pytest.mark.parametrize("kind", [KalmanEngine, pytest.param(GuidedEngine, marks=pytest.mark.slow)])
def test_a_linear_model_gets_the_scores_of_generalised_least_squares(kind):
    found = smoothed(kind)
    np.testing.assert_allclose(found.px.scores[..., 0], Y @ PRECISION @ RESPONSE, atol=1e-5)
    information = np.diag(RESPONSE.T @ PRECISION @ RESPONSE)
    np.testing.assert_allclose(found.px.information[0, :, 0], information, rtol=1e-5)
    deletion_residuals = Y @ PRECISION / np.sqrt(np.diag(PRECISION))
    standardised = (found.py.scores / np.sqrt(found.py.information))[..., 0]
    np.testing.assert_allclose(standardised, deletion_residuals, atol=0.02)
    np.testing.assert_allclose(found.states[..., 0], Y - 0.49 * Y @ PRECISION, atol=1e-5)


@pytest.mark.parametrize("kind", [CompiledEngine, NumpyEngine])
def test_a_bootstrap_filter_finds_the_smoothed_noise(kind):
    found = smoothed(kind)
    px, py = found.px.scores[:, 1:, 0], found.py.scores[..., 0]
    right_px, right_py = 0.6 * (Y @ PRECISION @ RESPONSE)[:, 1:], 0.7 * Y @ PRECISION
    # The noise has unit variance, and the means are over 32 and 8 draws.
    assert np.mean((px - right_px) ** 2) < 2 / 32 and np.mean((py - right_py) ** 2) < 1 / 8
    assert np.mean((px - right_py[:, 1:]) ** 2) > 2 / 32


def test_a_chain_gets_the_derivatives_of_its_likelihood():
    model = Regimes(means=np.array([0.0, 2.0]))
    y = ssm_dcc.simulate(model, 12, rng=1)
    found = smoothed(ForwardEngine, model, y)

    def log_likelihood(push=0.0, shift=0.0):  # Both act at t=5.
        moves = np.tile(model.moves, (12, 1, 1))
        leaving = special.expit(special.logit(0.2) + push)
        moves[5, 1] = leaving, 1 - leaving
        densities = stats.norm.logpdf((y[0] - shift * (np.arange(12) == 5))[:, None], model.means)
        return forward_in_logarithms(densities, model.first, moves).sum()

    base = log_likelihood()
    assert found.px.scores[0, 5, 1] == pytest.approx((log_likelihood(1e-6) - base) / 1e-6, 1e-4)
    assert found.py.scores[0, 5, 0] == pytest.approx((log_likelihood(0, 1e-6) - base) / 1e-6, 1e-4)


@pytest.mark.slow
def test_a_state_with_no_noise_has_scores_too():
    model = model_from(lambda: dists.Dirac(0.0), lambda t, xp: dists.Dirac(0.8 * xp))
    found = smoothed(GuidedEngine, model)
    np.testing.assert_allclose(found.px.scores[..., 0], Y @ RESPONSE / 0.49, rtol=1e-3, atol=1e-3)
    assert not found.px.noise_variance.any()


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(0, 0.98), st.floats(0.01, 1))
def test_the_moments_of_a_counts_normal_score_are_those_of_a_truncated_normal(lower, width):
    upper = min(lower + width, 1.0)
    law = stats.truncnorm(*special.ndtri([lower, upper]))
    found = score_moments(np.array([lower, 0.3]), np.array([upper, 0.3]), 4)
    for k, (of_count, of_number) in enumerate(found, 1):
        assert of_count == pytest.approx(law.moment(k), abs=1e-6)
        assert of_number == pytest.approx(special.ndtri(0.3) ** k)
