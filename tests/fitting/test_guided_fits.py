"""When the guided filters run, and what the fits on them give."""

import numpy as np
import pytest
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy import optimize, special, stats

import ssm_dcc
from ssm_dcc._engines.guided.engine import _GaussianLikelihood
from ssm_dcc._fitting.mcmc import importance
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.streams import FitStream
from ssm_dcc.distributions import EulerSteps
from tests.helpers import (
    N_FOR_SIZE,
    Level,
    Z,
    agree,
    by_particles,
    engine_of,
    estimates,
    grid_filter,
    has_note,
    is_uniform,
    keeps_its_size,
    matches,
    model_from,
    verdict,
)

QUIET = {"progress": False, "n_jobs": 1}


class Counts(Level):
    def PX(self, t, xp):
        return dists.Normal(0.8 * xp, self.sd)

    def PY(self, t, xp, x):
        return dists.Poisson(self.effort * np.exp(x))


def counts_likelihood(y, sd, effort, **grid):
    def log_density(value, x):
        return stats.poisson.logpmf(value, effort * np.exp(x))

    return grid_filter(y, lambda xp: 0.8 * xp, sd, log_density, **grid).sum()


PRIOR = {"sd": stats.uniform(0.2, 1.3)}
SMALL_COUNTS = ssm_dcc.simulate(Counts(sd=0.6, effort=2.0), 30, rng=0)[0]
LARGE_COUNTS = ssm_dcc.simulate(Counts(sd=0.6, effort=2000.0), 30, rng=0)[0]
FINE = {"reach": 3.0, "n_points": 1501}


@pytest.mark.slow
def test_auto_keeps_a_good_bootstrap_filter_and_replaces_a_poor_one():
    assert engine_of(Counts(sd=0.6, effort=2.0), SMALL_COUNTS).engine == "compiled"
    model = Counts(sd=0.6, effort=2000.0)
    right = counts_likelihood(LARGE_COUNTS, 0.6, 2000.0, **FINE)
    result = engine_of(model, LARGE_COUNTS)
    assert result.engine == "guided"
    assert has_note(
        result, "because the bootstrap filter's log-likelihood had a standard deviation"
    )
    assert result.log_likelihood == pytest.approx(right, abs=0.02)
    assert ssm_dcc.log_likelihoods(model, [LARGE_COUNTS]).sum() == pytest.approx(right, abs=0.02)
    assert engine_of(model, LARGE_COUNTS, engine="compiled").engine == "compiled"


def well(xp):
    return xp + 0.4 * xp * (1 - xp**2) / (1 + 0.2 * xp**2)


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0.3, 0.05])
def test_auto_gives_the_right_likelihood_in_a_double_well(sd):
    model = model_from(
        px=lambda t, xp: dists.Normal(well(xp), 0.3), py=lambda t, xp, x: dists.Normal(x * x, sd)
    )
    y = ssm_dcc.simulate(model, 100, rng=0)[0]
    right = grid_filter(y, well, 0.3, lambda y, x: stats.norm.logpdf(y, x * x, sd), 3.0, 1201).sum()
    assert engine_of(model, y).engine == "compiled"
    assert agree(estimates(model, y, n_particles=100_000), right, spread=0.3)


@pytest.mark.slow
def test_gordons_model_stays_on_the_bootstrap_and_gets_no_pass_from_the_guided_engine():
    model = ssms.Gordon_etal()
    y = ssm_dcc.simulate(model, 150, rng=0)[0]
    assert engine_of(model, y).engine == "compiled"
    assert agree(estimates(model, y, n_particles=20_000), by_particles(model, y, 20_000, 8))
    forced = verdict(model, y, engine="guided", n_draws=1)
    assert forced.p_value <= 0.05 or forced.p_value_kind == "unreliable"


def fit_counts(y, **options):
    options = {"fixed": {"effort": 2.0}, "engine": "guided", "rng": 0, **QUIET, **options}
    return ssm_dcc.fit(Counts, y, PRIOR, **options)


@pytest.mark.slow
def test_the_weights_make_the_posterior_exact_however_biased_the_approximation(monkeypatch):
    grid = np.linspace(0.2, 1.5, 66)
    density = special.softmax([counts_likelihood(SMALL_COUNTS, sd, 2.0) for sd in grid])
    assert matches(fit_counts(SMALL_COUNTS), "sd", grid, density)
    plain = _GaussianLikelihood.likelihoods

    def biased(self, draws, *rest):
        return plain(self, draws, *rest) + 1.2 * np.sin(12 * draws["sd"]) + 4 * draws["sd"]

    monkeypatch.setattr(_GaussianLikelihood, "likelihoods", biased)
    assert matches(fit_counts(SMALL_COUNTS), "sd", grid, density)
    monkeypatch.setattr(importance, "systematic_sample", lambda logs, *_: np.arange(len(logs)))
    monkeypatch.setattr(importance, "corrected", lambda rough, _, points, *rest: (rough, points))
    assert not matches(fit_counts(SMALL_COUNTS), "sd", grid, density)


@pytest.mark.slow
def test_the_truth_has_a_uniform_rank_among_the_draws():
    rng, ranks, controls = np.random.default_rng(0), [], []
    for k, sd in enumerate(PRIOR["sd"].rvs(60, rng)):
        y = ssm_dcc.simulate(Counts(sd=sd, effort=2.0), 20, rng=k)[0]
        draws = fit_counts(y, n_draws=99, rng=k).draws["sd"]
        ranks.append((np.sum(draws < sd) + rng.random()) / 100)
        controls.append(np.mean(1.3 * draws < sd))
    assert is_uniform(ranks)
    assert not is_uniform(controls)


@pytest.mark.slow
def test_a_poor_bootstrap_is_left_during_the_fit_and_the_stages_are_shown(capsys):
    fitted = ssm_dcc.fit(Counts, LARGE_COUNTS, PRIOR, fixed={"effort": 2000.0}, rng=0)
    assert (fitted.engine, fitted.ess["sd"] > 400) == ("guided", True)
    shown = capsys.readouterr().err
    assert all(stage in shown for stage in ("Warming up", "Sampling", "Weighting by the twisted"))
    alone = ssm_dcc.fit(Counts, LARGE_COUNTS, PRIOR, fixed={"effort": 2000.0}, rng=0, **QUIET)
    np.testing.assert_array_equal(alone.draws["sd"], fitted.draws["sd"])


def test_the_maximum_is_that_of_quadrature():
    found = engine_of(Counts, SMALL_COUNTS, prior=PRIOR, fixed={"effort": 2.0}, draws="mle")
    best = optimize.minimize_scalar(
        lambda sd: -counts_likelihood(SMALL_COUNTS, sd, 2.0), bounds=(0.2, 1.5)
    )
    assert found.engine == "guided"
    assert counts_likelihood(SMALL_COUNTS, found.draws["sd"][0], 2.0) > -best.fun - 0.01
    most_error = 0.03
    assert found.log_likelihood_standard_error < most_error
    assert abs(found.log_likelihood + best.fun) < 0.01 + Z * most_error


@pytest.mark.slow
def test_the_standard_error_is_the_spread_over_seeds():
    options = {"engine": "guided", "n_draws": 1, "n_reference": 3, "n_test": 2}
    results = [
        verdict(Counts(sd=0.6, effort=2.0), SMALL_COUNTS, rng=k, **options) for k in range(60)
    ]
    stated = np.sqrt(np.mean([result.log_likelihood_standard_error**2 for result in results]))
    low, high = np.sqrt(stats.chi2.ppf(special.ndtr([-Z, Z]), 59) / 59)
    assert low < np.std([result.log_likelihood for result in results], ddof=1) / stated < high


@pytest.mark.slow
def test_a_true_model_keeps_its_size():
    model = Counts(sd=0.6, effort=0.5)
    options = {"engine": "guided", "n_draws": 1, "n_reference": 20, "n_test": 40, "n_particles": 16}
    datasets = ssm_dcc.simulate(model, 20, n_datasets=N_FOR_SIZE, rng=0)
    assert keeps_its_size(
        [verdict(model, y, rng=k, **options).p_value for k, y in enumerate(datasets)]
    )


@pytest.mark.slow
def test_a_calibrated_run_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    options = {"prior": PRIOR, "fixed": {"effort": 2000.0}, "calibrate": 3}
    whole, put = verdict(Counts, LARGE_COUNTS, **options), Checkpoint.put

    def put_and_stop(self, section, state):
        put(self, section, state)
        if section.startswith(f"points [{int(FitStream.WEIGHTS)},"):
            raise KeyboardInterrupt
        return state

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "put", put_and_stop)
        verdict(Counts, LARGE_COUNTS, checkpoint=tmp_path / "run", **options)
    resumed = verdict(Counts, LARGE_COUNTS, checkpoint=tmp_path / "run", **options)
    assert (whole.engine, str(resumed)) == ("guided", str(whole))


class Decay(Level):
    def PX0(self):
        return dists.Dirac(self.first)

    def PX(self, t, xp):
        return EulerSteps(
            lambda x, dt, draw: x * np.exp(-self.rate * dt), xp, duration=1.0, max_step=0.25
        )

    def PY(self, t, xp, x):
        return dists.Poisson(x)


def test_a_model_with_no_process_noise_is_exact_and_has_a_maximum():
    y = ssm_dcc.simulate(Decay(first=50.0, rate=0.1), 25, rng=0)[0]

    def loss(theta):
        return -stats.poisson.logpmf(y, theta[0] * np.exp(-theta[1] * np.arange(25))).sum()

    best = optimize.minimize(loss, [50.0, 0.1], method="Nelder-Mead")
    prior = {"first": stats.uniform(0, 1000), "rate": stats.expon()}
    found = engine_of(Decay, y, prior=prior, draws="mle")
    assert (found.engine, found.log_likelihood_standard_error) == ("exact", 0)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(
        found.states[:, 0], best.x[0] * np.exp(-best.x[1] * np.arange(25)), rtol=1e-2
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_tail_that_the_bootstrap_filter_cannot_enter_is_reported(seed):
    class Precise(Level):
        def PX(self, t, xp):
            return dists.Normal(loc=0.8 * xp, scale=1.0)

        def PY(self, t, xp, x):
            return dists.Normal(loc=x, scale=self.tau)

    y = ssm_dcc.simulate(Precise(tau=0.2), 40, rng=0)[0]
    options = {"engine": "compiled", "n_particles": 200, "rng": seed, "progress": False}
    open_ended = ssm_dcc.fit(Precise, y, {"tau": stats.uniform(0, 2)}, n_draws=400, **options)
    assert has_note(open_ended, "too narrow")
    bounded = ssm_dcc.fit(Precise, y, {"tau": stats.uniform(0.5, 2)}, n_draws=400, **options)
    assert not bounded.notes
