"""Fits with no starting values, and what happens when one fails."""

import json

import arviz
import numpy as np
import pytest
from hmmlearn import hmm
from hypothesis import given
from hypothesis import strategies as st
from particles import distributions as dists
from scipy import stats

import ssm_dcc
from ssm_dcc._fitting import posterior
from ssm_dcc._fitting.mcmc import nuts
from ssm_dcc._fitting.mcmc.chains import Chains, diagnose
from ssm_dcc._output.json_text import as_json
from ssm_dcc._priors.prior import Prior
from ssm_dcc.distributions import VonMises
from tests.helpers import Level, Regimes, Z, engine_of, has_note, is_uniform, matches, verdict

QUIET = {"rng": 0, "progress": False}


class Levels(Regimes):
    def PX0(self):
        return dists.DiscreteUniform(0, len(self.means))

    def PY(self, t, xp, x):
        return dists.Normal(loc=self.means[x], scale=np.sqrt(self.variances[x]))


class Untraceable(Levels):
    def PY(self, t, xp, x):
        scales = np.array([float(variance) ** 0.5 for variance in self.variances.tolist()])
        return dists.Normal(loc=self.means[x], scale=scales[x])


def vague(k):
    return {
        "moves": [stats.dirichlet(np.ones(k))] * k,
        "means": [stats.norm(0, 1000)] * k,
        "variances": [stats.invgamma(0.001, scale=0.001)] * k,
    }


def simulated(means, n_times):
    k = len(means)
    truth = Levels(means=np.array(means), variances=np.ones(k), moves=0.8 * np.eye(k) + 0.2 / k)
    y = ssm_dcc.simulate(truth, n_times, rng=0)[0]
    return y, ssm_dcc.log_likelihoods(truth, [y]).sum()


@pytest.mark.slow
@pytest.mark.parametrize("means", [[0.0, 5.0], [300.0, 304.0, 309.0, 320.0]])
def test_no_state_is_left_empty(means):
    y, _ = simulated(means, 75 * len(means))
    result = verdict(Levels, y, prior=vague(len(means)))
    found = np.sort(result.posterior.draws["means"], axis=1)
    assert np.all(np.abs(found.mean(axis=0) - means) < Z * found.std(axis=0))
    assert found.std(axis=0).max() < 0.3
    assert (result.p_value_kind, result.p_value > 0.05) == ("conservative", True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Levels, Untraceable])
def test_the_maximum_is_the_one_that_em_reaches_from_the_truth(kind):
    y, _ = simulated([0.0, 4.0], 150)
    peer = hmm.GaussianHMM(2, params="tmc", init_params="", covars_prior=0, tol=1e-9, n_iter=500)
    peer.startprob_, peer.transmat_ = np.full(2, 0.5), 0.8 * np.eye(2) + 0.1
    peer.means_, peer.covars_ = np.array([[0.0], [4.0]]), np.ones((2, 1))
    found = engine_of(kind, y, prior=vague(2), draws="mle").log_likelihood
    assert found == pytest.approx(peer.fit(y[:, None]).score(y[:, None]), abs=1e-3)


def test_a_spike_on_rounded_values_is_no_maximum():
    y, truth = simulated([0.0, 3.0], 120)
    result = engine_of(Levels, np.round(y, 1), prior=vague(2), draws="mle")
    assert result.draws["variances"].min() > 0.3
    assert abs(result.log_likelihood - truth) < 10


def says_only_that_the_fit_failed(result, tmp_path):
    result.report(tmp_path / "report.html")
    result.save(tmp_path / "result")
    texts = [
        str(result),
        str(ssm_dcc.load(tmp_path / "result")),
        result.plot().get_suptitle(),
        json.loads(as_json(result))["verdict"],
        (tmp_path / "report.html").read_text(encoding="utf-8"),
    ]
    is_said = all("the fit failed" in text and "consistent" not in text for text in texts)
    return is_said and result.p_value_kind == "unreliable"


@pytest.mark.slow
def test_a_likelihood_with_no_bound_gives_no_verdict_and_the_advice_works(tmp_path):
    y = np.r_[np.random.default_rng(0).normal(size=60), 500.0]
    result = verdict(Levels, y, prior=vague(2), draws="mle", calibrate=19)
    assert says_only_that_the_fit_failed(result, tmp_path)
    prior = vague(2) | {"variances": [stats.lognorm(1)] * 2}
    assert verdict(Levels, y, prior=prior).p_value_kind == "conservative"


@pytest.mark.slow
def test_chains_far_below_the_mode_give_no_verdict(tmp_path, monkeypatch):
    """The prior holds one state far from the data, and the search reports a mode that is not."""
    y, truth = simulated([0.0, 5.0], 150)
    prior = vague(2) | {"variances": [stats.lognorm(1)] * 2}
    prior["means"] = [stats.norm(0, 1000), stats.norm(900, 10)]
    monkeypatch.setattr(posterior, "_at_peak", lambda *_: truth)
    fitted = ssm_dcc.fit(Levels, y, prior, **QUIET)
    assert "log units below" in fitted.notes[0]
    assert says_only_that_the_fit_failed(verdict(Levels, y, draws=fitted), tmp_path)


def test_chains_that_forecast_differently_give_no_verdict(monkeypatch):
    class Waves(Level):
        def PY(self, t, xp, x):
            return dists.Normal(loc=x + 3 * np.cos(self.pace * t))

    def stuck_apart(kernel, points, *rest):
        rng = np.random.default_rng(0)
        unconstrained = np.tile([-1.0, 1.0], 4)[:, None] + 1e-4 * rng.normal(size=(60, 8, 1))
        path = kernel.target.evaluate(unconstrained.reshape(-1, 1), rng).reshape(60, 8, 3)
        return Chains(
            path, np.empty((0, 1)), accepted=100, n_moves=path[1:, :, 0].size
        ), kernel.start(points)

    monkeypatch.setattr(posterior, "sample", stuck_apart)
    result = verdict(Waves, np.zeros(30), prior={"pace": dists.Uniform(0, 3)}, engine="compiled")
    assert (result.p_value_kind, has_note(result, "chains disagree")) == ("unreliable", True)


class Sum(Level):
    def PY(self, t, xp, x):
        return dists.Normal(loc=x + self.a + self.b + np.array([np.sin(t), np.cos(t)]) @ self.c)


@pytest.mark.slow
def test_nuts_matches_a_closed_form_with_a_ridge_which_is_no_failure():
    t, y = np.arange(25), np.random.default_rng(0).normal(3, 1, 25)
    prior = {"a": dists.Normal(0, 30), "b": stats.norm(0, 30), "c": [stats.norm(0, 30)] * 2}
    design = np.column_stack([np.ones((25, 2)), np.sin(t), np.cos(t)])
    log_density = design.T @ np.linalg.inv(1 + np.minimum.outer(t, t) / 4 + np.eye(25))
    cov = np.linalg.inv(log_density @ design + np.eye(4) / 900)
    fitted = ssm_dcc.fit(Sum, y, prior, n_draws=2000, **QUIET)
    draws = np.column_stack([fitted.draws["a"], fitted.draws["b"], fitted.draws["c"]])[::4]
    errors = (draws - cov @ log_density @ y) @ np.linalg.cholesky(np.linalg.inv(cov))
    assert is_uniform(stats.chi2.cdf((errors**2).sum(axis=1), 4))
    assert not is_uniform(stats.chi2.cdf((1.15 * errors**2 * 1.15).sum(axis=1), 4))
    assert not fitted.notes

    table = arviz.summary(fitted.to_arviz(), round_to="none")
    ours = [np.r_[own["a"], own["b"], own["c"]] for own in (fitted.ess, fitted.r_hat)]
    np.testing.assert_allclose(ours[0], table["ess_bulk"], rtol=1e-6)
    np.testing.assert_allclose(ours[1], table["r_hat"], rtol=1e-6)
    result = verdict(Sum, y, prior=prior, draws=fitted, calibrate=19, n_draws=2)
    assert (result.p_value_kind, len(result._display.p_values)) == ("calibrated", 20)


def test_nuts_leaves_a_skewed_law_unchanged():
    def answer(positions, chains):  # The logarithms of gamma draws.
        return (0.7 * positions - np.exp(positions)).sum(axis=1), 0.7 - np.exp(positions), positions

    rng = np.random.default_rng(0)
    starts = np.log(rng.gamma(0.7, size=(3000, 2)))
    phases = map(nuts.IntegratorState, starts, starts, *answer(starts, None))
    runs = nuts.run_together([nuts.chain(phase, 0.7, 3, False, rng) for phase in phases], answer)
    ends = np.array([transitions[-1].state.position for transitions, _ in runs])
    assert is_uniform(stats.gamma.cdf(np.exp(ends), 0.7))
    assert abs(np.corrcoef(starts[:, 0], ends[:, 0])[0, 1]) < 0.4


@given(st.integers(0, 10**6), st.floats(-0.6, 0.95), st.integers(40, 300))
def test_the_diagnostics_match_arviz(seed, rho, length):
    noise = np.random.default_rng(seed).normal(size=(4, length))
    chains = np.exp(noise @ np.triu(rho ** np.abs(np.subtract.outer(*[np.arange(length)] * 2))))
    assert diagnose(chains) == pytest.approx((arviz.ess(chains), arviz.rhat(chains)), rel=0.02)


class Phase(Level):
    def PY(self, t, xp, x):
        return dists.Normal(loc=x + self.size * np.sin(2 * np.pi * t / 5 + self.phase))


CIRCLES = {
    "vonmises": (stats.vonmises(0.5, 1.0), stats.vonmises(0.5, 1.0).pdf),
    "our own": (VonMises(1.0, 0.5), stats.vonmises(0.5, 1.0).pdf),
    "uniform": (dists.Uniform(-np.pi, np.pi), np.ones_like),
}


@pytest.mark.parametrize(
    ("name", "engine"), [*((name, "exact") for name in CIRCLES), ("uniform", "compiled")]
)
def test_a_phase_near_pi(name, engine):
    y = ssm_dcc.simulate(Phase(size=1.0, phase=np.pi), 20, rng=1)[0]
    fitted = ssm_dcc.fit(
        Phase, y, {"phase": CIRCLES[name][0]}, fixed={"size": 1.0}, engine=engine, **QUIET
    )
    assert np.abs(fitted.draws["phase"]).max() <= np.pi
    assert not fitted.notes
    grid, t = np.linspace(0.01, 2 * np.pi - 0.01, 200), np.arange(20)
    logs = ssm_dcc.log_likelihoods(Level(), y - np.sin(2 * np.pi * t / 5 + grid[:, None])).sum(
        axis=1
    )
    assert 2 < abs(float(str(fitted).splitlines()[1].split()[1])) < 4
    fitted.draws["phase"] %= 2 * np.pi
    assert matches(fitted, "phase", grid, np.exp(logs) * CIRCLES[name][1](grid))


@pytest.mark.parametrize("is_conditional", [False, True])
def test_the_priors_gradient(is_conditional):
    laws = {
        "a": stats.gamma(2),
        "p": stats.dirichlet([1, 2, 3]),
        "mu": stats.vonmises(1.0),
        "u": dists.Beta(2, 3),
    }
    if is_conditional:
        laws = {"a": laws["a"], "b": dists.Cond(lambda known: dists.Normal(scale=known["a"]))}
    prior, rng = Prior(laws), np.random.default_rng(0)
    unconstrained, seeds = rng.normal(size=(1, prior.size)), rng.normal(size=(1, prior.n_scalars))

    def log_density(unconstrained):
        draws, density, jacobian = prior.constrain(unconstrained)
        return density + 0.3 * jacobian + np.column_stack(list(draws.values())) @ seeds[0]

    steps = 1e-6 * np.eye(prior.size)
    expected = (log_density(unconstrained + steps) - log_density(unconstrained - steps)) / 2e-6
    np.testing.assert_allclose(
        prior.pull_back(unconstrained, (1.0, 0.3), seeds)[0], expected, atol=1e-6
    )
