import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from particles import distributions as dists
from scipy import stats

import ssm_dcc
from models import gaussian
from ssm_dcc._cli.main import main
from ssm_dcc._pipeline import costs
from ssm_dcc._validation import monte_carlo_test
from ssm_dcc._validation.definition import Sizes
from ssm_dcc._validation.monte_carlo_test import is_settled, looks, order_of_draws
from ssm_dcc._validation.p_value import min_p_value
from tests.helpers import Z, model_from

Y = ssm_dcc.simulate(model_from(), 60, rng=1)[0]


def auto(model=None, y=Y, **options):
    options = {"n_draws": "auto", "rng": 0, "progress": False, **options}
    return ssm_dcc.validate(model or model_from(), y, **options)


def scaled(scale):
    return model_from(py=lambda t, xp, x: dists.Normal(loc=x, scale=scale))


def test_a_clear_verdict_takes_one_look_and_says_what_it_used():
    wrong = auto(y=4 * Y)
    assert (wrong.p_value <= 0.01, wrong.settings["n_draws"]) == (True, 2)
    assert "The run chose 2 draws of 100 + 100 data sets." in " ".join(str(wrong).split())


def test_a_close_call_goes_on_to_the_limit_and_says_that_it_is_close(monkeypatch):
    monkeypatch.setattr("ssm_dcc._validation.p_value.min_p_value", lambda p_values, weights: 0.052)
    result = auto()
    assert result.settings["n_draws"] * result.settings["n_test"] == 3200
    assert "another seed could give the other verdict" in " ".join(str(result).split())
    assert len(result._display.trajectories) == 200


@pytest.mark.slow
@pytest.mark.parametrize("calibrate", [0, 19])
def test_the_monte_carlo_error_is_stated_once(calibrate):
    result = auto(gaussian.Gaussian, prior=gaussian.prior, calibrate=calibrate, n_jobs=1)
    assert " ".join(str(result).split()).count("a Monte Carlo error of") == 1


def test_a_noisier_filter_gets_more_particles_and_set_sizes_are_kept():
    counts = [auto(scaled(s), engine="compiled").settings["n_particles"] for s in (3.0, 0.1)]
    assert counts[0] == 128 < counts[1]
    kept = auto(engine="compiled", n_particles=1000, n_test=200).settings
    assert (kept["n_particles"], kept["n_test"], kept["n_reference"]) == (1000, 200, 100)


def test_each_draw_keeps_its_own_outcome(monkeypatch):
    monkeypatch.setattr(monte_carlo_test, "may_stop", lambda outcome: outcome.totals.n_draws == 32)
    result = auto(
        scaled,
        draws={"scale": np.r_[np.full(50, 0.7), np.full(50, 0.02)] + np.arange(100) / 1e4},
        y=2 * Y - np.roll(Y, 1),
    )
    is_narrow = result.draws["scale"] < 0.1
    assert is_narrow.tolist() == [False] * 16 + [True] * 16
    t = result._display.t_observed
    assert t[is_narrow].min() > t[~is_narrow].max()


def test_the_seed_alone_decides_even_after_a_stop(tmp_path, monkeypatch):
    monkeypatch.setattr(monte_carlo_test, "may_stop", lambda outcome: outcome.totals.n_draws == 8)
    whole, path = auto(engine="compiled", n_jobs=1), tmp_path / "run"

    def interrupt(outcome):
        if outcome.totals.n_draws == 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(monte_carlo_test, "may_stop", interrupt)
        auto(engine="compiled", checkpoint=path)
    assert str(auto(engine="compiled", checkpoint=path, n_jobs=2)) == str(whole)
    with pytest.raises(ValueError, match="settings"):
        auto(engine="compiled", checkpoint=path, n_draws=8)


def test_it_fits_calibrates_and_saves(tmp_path):
    result = auto(scaled, prior={"scale": dists.Uniform(0.1, 2)}, calibrate=19)
    assert (result.p_value_kind, result.p_value > 0.05) == ("calibrated", True)
    result.save(tmp_path / "result")
    assert str(ssm_dcc.load(tmp_path / "result")) == str(result)


@given(st.integers(1, 3000), st.sampled_from([2, 8]), st.integers(20, 4000))
def test_each_look_spreads_its_draws_evenly(available, first, n_test):
    sizes = Sizes(first, 100, n_test, 100, 0, is_open_ended=True)
    order = order_of_draws(available, sizes)
    for n in looks(sizes):
        assert np.abs(np.diff(np.sort(order[:n])) - available / n).max() <= 1


def sequential_p_value(rng, n_statistics, settles):
    """For independent uniform statistics, of which the observed ones are the first row."""
    values, weights = rng.random((3200, n_statistics)), np.ones(n_statistics)
    for n in (200, 400, 800, 1600, 3200):
        ranks = (values[:n].argsort(axis=0).argsort(axis=0) + values[:n]) / n
        p_value = min_p_value(ranks, weights)
        if settles(p_value, 0.05, n, n_statistics):
            break
    return p_value


@pytest.mark.slow
def test_stopping_keeps_the_size_and_stopping_at_any_rejection_would_not():
    def size(settles):
        rng = np.random.default_rng(0)
        return np.mean([sequential_p_value(rng, 4, settles) <= 0.05 for _ in range(3000)])

    error = np.sqrt(0.05 * 0.95 / 3000)
    assert size(is_settled) == pytest.approx(0.05, abs=3 * error)
    assert size(lambda p_value, level, *_: p_value <= level or p_value > 0.3) > 0.05 + 3 * error


@pytest.mark.slow
def test_the_stated_error_is_that_between_seeds():
    results = [auto(y=1.3 * Y, n_draws=4, n_test=100, rng=seed) for seed in range(30)]
    spread = np.std([result.p_value for result in results], ddof=1)
    stated = np.mean([result.p_value_standard_error for result in results])
    low, high = np.sqrt(stats.chi2.ppf(stats.norm.cdf([-Z, Z]), 29) / 29)
    assert low < spread / stated < high


@pytest.mark.slow
def test_a_long_run_says_so_before_it_starts_and_keeps_its_result(monkeypatch, capsys):
    options = {"n_draws": 4, "engine": "compiled"}
    monkeypatch.setattr(costs, "FEWEST_STEPS", 0)
    monkeypatch.setattr(costs, "LONG_SECONDS", 1e9)
    quiet = auto(**options)
    assert not capsys.readouterr().err
    monkeypatch.setattr(costs, "LONG_SECONDS", 0.0)
    assert str(auto(**options)) == str(quiet)
    assert re.match(r'Checking 1,600 data sets will take .*n_draws="auto"', capsys.readouterr().err)


def test_other_words_are_refused(capsys):
    with pytest.raises(TypeError, match='whole number or "auto"'):
        auto(n_draws="Auto")
    with pytest.raises(SystemExit):
        main(["example", "sir", "--n-draws", "many"])
    assert "whole number or auto" in capsys.readouterr().err
