"""Seasons, covariates, stays, states and probes: each finds its fault, and names it."""

import re

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from scipy import signal, special, stats
from statsmodels.tsa.stattools import acf

import ssm_dcc
from models import n_mixture
from models.gaussian import Gaussian
from ssm_dcc._engines.interface import FilterOptions
from ssm_dcc._engines.particle.compiled import CompiledEngine
from ssm_dcc._engines.particle.numpy_filter import NumpyEngine
from ssm_dcc._validation.checks import season
from tests.helpers import (
    N_FOR_SIZE,
    Level,
    Regimes,
    Z,
    ar1_covariance,
    engine_for,
    gaussian_terms,
    has_note,
    is_uniform,
    keeps_its_size,
    model_from,
    verdict,
)

NOISE, RAIN, HEAT = np.random.default_rng(1).normal(size=(3, 400))
CHAIN = Regimes(means=np.array([0.0, 8.0]), moves=np.array([[0.9, 0.1], [0.1, 0.9]]))


def says(result, pattern):
    result.plot().canvas.draw()
    return result.p_value < 0.05 and re.search(pattern, " ".join(str(result).split()))


def test_the_spectrum_matches_scipy_and_statsmodels():
    spectrum = season.Spectrum((NOISE - NOISE.mean())[None], np.arange(400))
    lags, long_lag_autocorrelations = spectrum.long_lag_autocorrelations()
    np.testing.assert_allclose(
        long_lag_autocorrelations[0], acf(NOISE, nlags=100)[13:] * 400 / np.sqrt(400 - lags)
    )
    right = signal.periodogram(NOISE, nfft=spectrum.size)[1] / 2 / NOISE.var()
    np.testing.assert_allclose(spectrum.power[0, 1:-1], right[1:-1])


def test_a_season_and_a_long_lag_are_named_by_their_lag():
    cycle = NOISE + 0.5 * np.sin(2 * np.pi * np.arange(400) / 24)
    assert says(verdict(Gaussian(), cycle), "repeat, at a lag of about 24 steps")
    echo = (NOISE + 0.5 * np.roll(NOISE, 52)) / 1.25**0.5
    assert says(verdict(Gaussian(), echo), "predicts one much later, at lag 52")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "words"),
    [
        (NOISE - 0.3 * RAIN, "below their forecasts when `rain` is high"),
        (NOISE * np.exp(0.3 * RAIN), "grows with `rain`"),
        (0.9 * NOISE + 0.3 * (RAIN**2 - 1), "vary with `rain`"),
        (NOISE + 0.5 * (np.arange(400) % 3 - 1), "vary with `site`"),
    ],
)
def test_a_missing_covariate_is_named(y, words):
    site = np.array(["a", "$b", "c"])[np.arange(400) % 3]
    table = pd.DataFrame({"y": y, "heat": HEAT, "rain": RAIN, "site": site, "one": 1})
    options = {"covariates": ["heat", "rain", "site", "one"]}
    assert says(verdict(Gaussian(), table, **options), words)
    assert verdict(Gaussian(), table.assign(y=NOISE), **options).checks["covariates"].p_value > 0.01


@pytest.mark.slow
def test_stays_of_a_set_length_and_heavy_tails_in_one_state_are_named():
    states = np.arange(400) // 10 % 2
    assert says(verdict(CHAIN, 8 * states + NOISE), r"stays in state \d are more alike")
    rng = np.random.default_rng(0)
    states = (rng.random(400) < 0.1).cumsum() % 2
    heavy = np.where(states, 8 + rng.standard_t(3, 400) / 2, NOISE)
    result = verdict(CHAIN, heavy)
    assert says(result, "In state 1, the observations have heavier tails")
    assert result.checks["stays"].p_value > 0.01


@pytest.mark.parametrize(("row", "value", "state"), [(50, 15.0, 0), (150, -7.0, 1)])
def test_an_outlier_beyond_the_other_state_is_blamed_on_its_own(row, value, state):
    y = 8 * (np.arange(400) // 100 % 2) + NOISE
    y[row] = value
    result = verdict(CHAIN, y)
    assert result.states[row].argmax() != state
    assert result.checks["states"].subject == f"state {state}"
    (ax,) = (ax for ax in result.plot().axes if ax.get_xlabel().endswith(f"in state {state}"))
    assert np.abs(ax.collections[-1].get_offsets()[:, 1]).max() > 6


def test_a_state_of_brief_visits_keeps_its_outliers():
    y = 8 * (np.arange(400) % 10 == 5) + NOISE
    y[55] = 15.0
    assert verdict(CHAIN, y).checks["states"].subject == "state 1"


def test_the_panel_of_a_state_shows_the_residuals_under_its_own_law(tmp_path):
    states = (np.random.default_rng(0).random(400) < 0.1).cumsum() % 2
    y = 8 * states + np.where(states, 0.5 * NOISE, NOISE)
    verdict(CHAIN, y).save(tmp_path / "result.npz")
    figure = ssm_dcc.load(tmp_path / "result.npz").plot()
    (ax,) = (ax for ax in figure.axes if ax.get_xlabel() == "normal quantile, in state 1")
    drawn = ax.collections[-1].get_offsets()[:, 1]
    np.testing.assert_allclose(drawn, np.sort(y[states == 1] - 8), atol=1e-6)


@pytest.mark.slow
def test_all_the_checks_together_keep_the_size():
    options = {"covariates": ["rain"], "probes": {"peak": np.nanmax}, "n_draws": 1, "n_test": 99}
    results = [
        verdict(CHAIN, pd.DataFrame({"y": y, "rain": RAIN[:60]}), rng=k, **options)
        for k, y in enumerate(ssm_dcc.simulate(CHAIN, 60, n_datasets=N_FOR_SIZE, rng=0))
    ]
    assert keeps_its_size([result.p_value for result in results])
    assert is_uniform([result.p_value for result in results])
    for name in ("season", "covariates", "stays", "states", "peak"):
        assert keeps_its_size([result.checks[name].p_value for result in results])
        assert is_uniform([result.checks[name].p_value for result in results])


def test_a_probe_matches_its_closed_form_and_counts():
    y = np.r_[NOISE[:19], 2.6]
    check = verdict(Gaussian(), y, probes={"peak": np.nanmax}, n_test=1000).checks["peak"]
    right = 2 * (1 - stats.norm.cdf(2.6) ** 20)
    assert (check.observed, check.p_value) == (2.6, pytest.approx(right, abs=Z * 0.007))

    def ties(series):
        return len(series) - len(np.unique(series))

    panel = {"a": np.round(NOISE[:50], 2), "b": np.round(NOISE[50:90], 2)}
    result = verdict(Gaussian(), panel, probes={"ties $": ties})
    assert result.checks["ties $"].observed == np.mean([ties(own) for own in panel.values()])
    assert says(result, r"ties \$: Your statistic is higher")


@pytest.mark.parametrize(
    ("probes", "message"),
    [
        ([np.max], "must be a dict"),
        ({"shape": np.max}, "name of a check"),
        ({"top": np.max}, "np.nanmax"),
        ({"all": np.sort}, "Return one number"),
        ({"far": lambda y: y[9]}, "'far' failed .*IndexError"),
    ],
)
def test_a_bad_probe_is_refused(probes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        verdict(Gaussian(), [0.1, np.nan, 2.0], probes=probes)


@pytest.mark.parametrize("kind", [CompiledEngine, NumpyEngine])
def test_a_particle_filters_residuals_reach_into_the_tails(kind):
    y = np.r_[0.3, -0.2, 4.0, 0.5, -3.5]
    ready = engine_for(kind, model_from(), {}, 5).at({})
    runs = [ready.run(y[None, :, None], FilterOptions(2000, key, 1)) for key in range(20)]
    scores = special.ndtri([run.cdf_bounds[1].ravel() for run in runs])
    right = gaussian_terms(y, ar1_covariance(5))[1]
    assert np.abs(right).max() > 3.5  # A rank among 23 draws stops at about 2.
    np.testing.assert_allclose(np.median(scores, axis=0), right, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["exact", "compiled", "numpy"])
@pytest.mark.parametrize("model", [model_from(), CHAIN])
def test_the_forecast_band_holds_nineteen_observations_in_twenty(model, engine):
    y = ssm_dcc.simulate(model, 300, rng=0)[0]
    result = verdict(model, y, engine=engine, n_draws=1, n_reference=3, n_test=3)
    low, _, high = result.forecast_quantiles[:, 0].T
    is_inside, is_central = (y > low) & (y < high), np.abs(result.residuals - 0.5) < 0.475
    assert abs(is_inside.mean() - 0.95) < Z * 0.22 / 300**0.5
    assert (is_inside == is_central).mean() > 0.93


def advised(result):
    return int(re.search(r"condition_on=(\d+)", " ".join(result.notes))[1])


def test_the_advice_for_a_vague_start_counts_the_states():
    def model(vagueness):
        def px(t, xp):
            return dists.IndepProd(dists.Normal(-xp.sum(axis=1), 0.1), *map(dists.Dirac, xp.T[:-1]))

        first = dists.MvNormal(np.zeros(5), cov=vagueness * np.eye(5))
        return model_from(lambda: first, px, lambda t, xp, x: dists.Normal(x[:, 0], 0.1))

    y = ssm_dcc.simulate(model(1.0), 30, rng=0)[0]
    result = verdict(model(1e8), y, n_test=200)
    assert (advised(result), advised(verdict(model(1e8), y, condition_on=1))) == (5, 5)
    followed = verdict(model(1e8), y, condition_on=5)
    assert (followed.p_value > 0.05, followed.notes) == (True, [])
    assert not verdict(Level(), y).notes


@pytest.mark.slow
def test_an_outbreak_that_took_off_is_judged_from_there():
    model = model_from(
        lambda: dists.Dirac(1.0),
        lambda t, xp: dists.Poisson(1.25 * xp * np.exp(-xp / 3000)),
        lambda t, xp, x: dists.Poisson(0.5 * x),
    )
    outbreaks = ssm_dcc.simulate(model, 40, n_datasets=20, rng=0)
    p_values = []
    for y in outbreaks[outbreaks[:, -1] > 0][:3]:
        result = verdict(model, y)
        assert has_note(result, "die out early")
        followed = verdict(model, y, condition_on=advised(result))
        assert not has_note(followed, "die out")
        assert np.mean(followed._display.trajectories[:, -1] == 0) < 0.06
        p_values.append(followed.p_value)
    assert len(p_values) == 3 and np.median(p_values) > 0.05


@pytest.mark.slow
def test_empty_sites_are_no_outbreaks_that_died_out():
    counts = np.r_[[3, 2] * 4, [1] * 8 * 14, [0] * 8 * 15]
    table = pd.DataFrame({"site": np.arange(30).repeat(8), "count": counts})
    model = n_mixture.NMixture(abundance=0.8, detection=0.8)
    assert not has_note(verdict(model, table, by="site"), "die out")
    assert has_note(verdict(model, table[table.site < 15], by="site"), "die out")


def test_a_rejection_by_the_start_says_so_first():
    model = model_from(lambda: dists.Normal(scale=1e4))
    y = ssm_dcc.simulate(model_from(), 30, rng=1)[0]
    assert verdict(model_from(), y).p_value > 0.1
    result = verdict(model, y, probes={"first": lambda series: abs(series[0])})
    assert str(result).splitlines()[1].startswith("The start alone explains this rejection.")
    assert "Usual causes" not in str(result)
