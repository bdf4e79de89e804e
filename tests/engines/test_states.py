"""The states given all the data, against hmmlearn and statsmodels."""

import numpy as np
import pytest
from hmmlearn import hmm
from particles import distributions as dists
from particles import kalman
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import ssm_dcc
from models.gaussian_hmm import GaussianHMM
from tests.helpers import (
    RARE,
    Level,
    Regimes,
    ar1_covariance,
    engine_of,
    has_note,
    model_from,
    verdict,
)

Y = ssm_dcc.simulate(GaussianHMM(), 90, rng=0)[0]


def by_hmmlearn(model, y, lengths=None):
    peer = hmm.GaussianHMM(2, "diag")
    peer.startprob_, peer.transmat_ = np.full(2, 0.5), model.transitions
    peer.means_, peer.covars_ = model.means[:, None], model.scales[:, None] ** 2
    return peer.predict_proba(y[:, None], lengths)


def test_a_chain_matches_hmmlearn():
    found = engine_of(GaussianHMM(), dict(enumerate(np.split(Y, [40, 41])))).states
    np.testing.assert_allclose(found, by_hmmlearn(GaussianHMM(), Y, [40, 1, 49]), atol=1e-10)


@pytest.mark.parametrize("engine", ["compiled", pytest.param("numpy", marks=pytest.mark.slow)])
def test_a_chain_on_particles_gets_probabilities_too(engine):
    found = engine_of(GaussianHMM(), Y, engine=engine, n_particles=20_000).states
    right = by_hmmlearn(GaussianHMM(), Y)
    filtered = np.array([by_hmmlearn(GaussianHMM(), Y[: t + 1])[t] for t in range(len(Y))])
    n = 2 * 800  # Two runs, each with at least about 800 ancestors.
    low, high = stats.binom.interval(1 - RARE / len(Y), n, right)

    def is_close(probabilities):  # Each row has the binomial error of its own probability.
        counts = np.rint(n * probabilities)
        return np.all((low <= counts) & (counts <= high))

    assert is_close(found)
    assert not is_close(filtered)


def test_a_state_that_underflows_comes_back():
    model = Regimes(
        first=np.array([1.0, 0]), moves=np.array([[0.99, 0.01], [0, 1]]), means=np.array([0.0, 10])
    )
    found = engine_of(model, np.r_[np.zeros(5), np.full(30, 10.0), np.zeros(200)]).states
    np.testing.assert_allclose(found[:, 0], 1.0)


def test_labels_are_aligned_across_draws():
    own = GaussianHMM.default_params
    swapped = {name: np.flip(value) for name, value in own.items()}
    draws = {name: np.array([swapped[name], own[name], own[name]]) for name in own}
    found = engine_of(GaussianHMM, Y, draws=draws, n_draws=3).states
    np.testing.assert_allclose(found, by_hmmlearn(GaussianHMM(), Y), atol=1e-10)


def test_a_linear_model_with_gaps_matches_statsmodels():
    drift, loads = np.array([[0.9, 1.0], [0.0, 0.7]]), np.array([[1.0, 0.0], [0.5, 1.0]])
    shocks, noise = np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([[0.5, 0.2], [0.2, 2.0]])
    model = kalman.MVLinearGauss(F=drift, G=loads, covX=shocks, covY=noise, cov0=100 * np.eye(2))
    y = ssm_dcc.simulate(model, 40, rng=0)[0]
    y[[0, 7, 38, 39]] = y[12, 0] = y[20, 1] = np.nan
    peer = KalmanSmoother(
        2,
        2,
        design=loads,
        obs_cov=noise,
        transition=drift,
        selection=np.eye(2),
        state_cov=shocks,
        tolerance=0,
    )
    peer.bind(y)
    peer.initialize_known(np.zeros(2), 100 * np.eye(2))
    np.testing.assert_allclose(
        engine_of(model, y).states, peer.smooth().smoothed_state.T, atol=1e-9
    )


def test_a_state_with_no_noise_of_its_own():
    model = model_from(px=lambda t, xp: dists.Dirac(1 + 0.5 * xp))
    y, decay = np.random.default_rng(0).normal(2, 0.7, 300), 0.5 ** np.arange(300)
    path = 2 * (1 - decay)
    first = decay @ (y - path) / (0.49 + decay @ decay)
    np.testing.assert_allclose(engine_of(model, y).states[:, 0], path + first * decay, atol=1e-12)


@pytest.mark.parametrize("engine", ["compiled", pytest.param("numpy", marks=pytest.mark.slow)])
def test_the_particle_smoother_matches_the_closed_form(engine):
    y, cov = ssm_dcc.simulate(model_from(), 300, rng=0)[0], ar1_covariance(300)
    prior = cov - 0.49 * np.eye(300)
    gain = prior @ np.linalg.inv(cov)
    right, sd = gain @ y, np.sqrt(np.diag(prior - gain @ prior))
    found = engine_of(model_from(), y, engine=engine, n_particles=2500).states[:, 0]
    filtered = [
        prior[t, : t + 1] @ np.linalg.solve(cov[: t + 1, : t + 1], y[: t + 1]) for t in range(300)
    ]

    def is_close(means):  # Two runs, each with about 100 ancestors.
        return np.sum(((means - right) / sd) ** 2) * 2 * 100 < 1.5 * stats.chi2.isf(1e-4, 300)

    assert is_close(found)
    assert not is_close(np.array(filtered))


def test_rows_at_which_the_model_is_not_defined_get_nan_and_a_note():
    class Driven(Level):
        def PX(self, t, xp):
            return dists.Normal(loc=xp + self.u[t])

    result = engine_of(Driven(u=np.array([0, 1, np.nan])), [0.1, 0.5, np.nan])
    assert np.isnan(result.states[:, 0]).tolist() == [False, False, True]
    assert has_note(result, "after a series' last observation")


def test_the_plots():
    chain = verdict(GaussianHMM(), {"$a": Y[:50], "b": Y[50:51]}).plot_states()
    assert [text.get_text() for text in chain.legends[0].get_texts()] == ["state 0", "state 1"]
    chain.canvas.draw()
    result = verdict(model_from(), Y)
    np.testing.assert_array_equal(
        result.plot_states().axes[1].lines[0].get_ydata(), result.states[:, 0]
    )
