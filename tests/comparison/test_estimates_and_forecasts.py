"""Standard errors and forecasts, against statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from dateutil import tz
from particles import distributions as dists
from scipy import stats

import ssm_dcc
from models.poisson import Poisson
from tests.helpers import RARE, Level, Regimes, engine_of, has_note, model_from

SLOW = pytest.mark.slow
RAIN = np.random.default_rng(0).normal(size=305)
VARIANCE = stats.expon(scale=5)


class LocalLevel(Level):
    def PX0(self):
        return dists.Normal(scale=1e3)

    def PX(self, t, xp):
        return dists.Normal(xp, np.sqrt(self.level))

    def PY(self, t, xp, x):
        return dists.Normal(x, np.sqrt(self.irregular))


class Regression(Level):
    def PX0(self):
        return dists.Normal(scale=np.sqrt(self.variance / (1 - self.rho**2)))

    def PX(self, t, xp):
        return dists.Normal(self.rho * xp, np.sqrt(self.variance))

    def PY(self, t, xp, x):
        return dists.Dirac(x + self.effect * RAIN[t])


PEERS = {
    "local level": (
        LocalLevel,
        {"irregular": 1.0, "level": 0.3},
        {"irregular": VARIANCE, "level": VARIANCE},
        lambda y: sm.tsa.UnobservedComponents(y, "llevel"),
        {},
    ),
    "regression": (
        Regression,
        {"effect": 0.5, "rho": 0.7, "variance": 2.0},
        {"effect": stats.norm(), "rho": stats.uniform(-1, 2), "variance": VARIANCE},
        lambda y: sm.tsa.SARIMAX(y, RAIN[:300], order=(1, 0, 0)),
        {"exog": RAIN[300:]},
    ),
}


@pytest.mark.parametrize("name", PEERS)
def test_standard_errors_and_forecasts_match_statsmodels(name):
    model, truth, prior, peer, future = PEERS[name]
    y = ssm_dcc.simulate(model(**truth), 305, rng=0)[0]
    y[[100, 101, *range(300, 305)]] = np.nan
    result = engine_of(model, y, prior=prior, draws="mle")
    theirs = peer(y[:300]).smooth(result.estimates.estimate.to_numpy(), cov_type="approx")
    assert list(result.estimates) == ["estimate", "sd", "lower", "upper"]
    np.testing.assert_allclose(result.estimates.sd, theirs.bse, rtol=0.002)
    right = theirs.get_prediction(1, 304, **future).conf_int()
    fixed = engine_of(model(**result.estimates.estimate), y).forecast_quantiles[1:, 0, ::2]
    np.testing.assert_allclose(fixed, right, atol=1e-4)
    # The parameters' uncertainty widens an interval, by a few parts in the number of rows.
    widening = np.ptp(result.forecast_quantiles[1:, 0], axis=1) / np.ptp(right, axis=1)
    assert 1 < widening.mean() < 1.03


def test_the_standard_errors_of_a_row_of_probabilities_are_multinomial():
    class Dice(Regimes):
        def PY(self, t, xp, x):
            return dists.Categorical(p=self.p)

    y, prior = np.repeat([0, 1, 2], [50, 30, 20]), {"p": stats.dirichlet(np.ones(4))}
    table = engine_of(Dice, y, prior=prior, draws="mle").estimates
    shares = np.array([0.5, 0.3, 0.2])
    assert list(table.index) == ["p[0]", "p[1]", "p[2]", "p[3]"]
    np.testing.assert_allclose(table.sd, [*np.sqrt(shares * (1 - shares) / 100), np.nan], rtol=1e-3)
    assert ((table.lower < table.estimate) & (table.estimate < table.upper))[:3].all()
    assert engine_of(Dice, 0 * y, prior=prior, draws="mle").estimates.sd.isna().all()


RIDGES = {
    "a sum": (lambda m, t: m.a + m.b, stats.norm(0, 5), False),
    "a product": (lambda m, t: m.a * m.b, stats.expon(), False),
    "a boundary": (lambda m, t: 5 + m.a + m.b * t, stats.expon(), False),
    "a slope on the year": (lambda m, t: m.a + m.b * (2000 + t / 5), stats.norm(0, 100), True),
}


@pytest.mark.parametrize("name", RIDGES)
def test_a_parameter_on_a_ridge_or_a_boundary_gets_a_blank(name):
    mean, law, is_regular = RIDGES[name]

    class Model(Level):
        def PX0(self):
            return dists.Dirac(0.0)

        def PX(self, t, xp):
            return dists.Dirac(xp)

        def PY(self, t, xp, x):
            return dists.Normal(x + mean(self, t), self.sd)

    y = np.random.default_rng(0).normal(3, 1, 100)
    table = engine_of(Model, y, prior={"a": law, "b": law, "sd": VARIANCE}, draws="mle").estimates
    assert table.sd["sd"] == pytest.approx(table.estimate["sd"] / np.sqrt(200), 0.01)
    if is_regular:
        right = sm.OLS(y, sm.add_constant(2000 + np.arange(100) / 5)).fit().bse * np.sqrt(0.98)
        np.testing.assert_allclose(table.sd[:2], right, rtol=0.01)
    else:
        assert table.iloc[:2, 1:].isna().all(axis=None) and table.estimate.notna().all()


def test_the_estimates_of_a_posterior_are_the_printed_ones():
    result = engine_of(Poisson, [3, 1, 4, 1, 5], prior={"rate": stats.expon(scale=5)})
    printed = str(result.posterior).splitlines()[1].split()
    assert printed[:5] == ["rate", *(f"{v:.4g}" for v in result.estimates.loc["rate"])]
    assert result.forecast_quantiles is None and engine_of(Poisson(2.0), [1, 2]).estimates.empty


def covers(quantiles, law, n_draws):
    """Whether the true probabilities below the three points are those of so many draws."""
    levels = np.array([0.025, 0.5, 0.975])
    errors = (law.cdf(quantiles) - levels) / np.sqrt(levels * (1 - levels) / n_draws)
    return (errors**2).mean(axis=0).max() < stats.chi2.isf(RARE, 1)


@pytest.mark.parametrize(
    "engine", ["compiled", pytest.param("guided", marks=SLOW), pytest.param("numpy", marks=SLOW)]
)
def test_each_engine_forecasts_as_the_kalman_filter_does_at_gaps_and_at_the_end(engine):
    model = model_from(py=lambda t, xp, x: dists.IndepProd(dists.Normal(x, 0.3), dists.Normal(x)))
    first, second = ssm_dcc.simulate(model, 20, n_datasets=2, rng=0)
    first[[5, 17, 18, 19]] = second[8, 0] = second[19] = np.nan
    panel = {"a": first, "b": second, "c": np.full((3, 2), np.nan)}
    low, median, high = engine_of(model, panel).forecast_quantiles.reshape(-1, 3).T
    law = stats.norm(median[:, None], (high - low)[:, None] / 3.92)
    found = engine_of(model, panel, engine=engine, n_particles=2000).forecast_quantiles
    assert covers(found.reshape(-1, 3), law, 800)
    assert not covers(np.roll(found, 1, axis=0).reshape(-1, 3), law, 800)


def test_a_model_that_reads_its_past_is_forecast_from_its_own_draws():
    class Autoregression(Regimes):
        y = ssm_dcc.Past(before=[0.0])

        def PY(self, t, xp, x):
            return dists.Normal(0.9 * self.y[t - 1])

    found = engine_of(Autoregression(), [1.0, 10.0, *[np.nan] * 6]).forecast_quantiles[2:, 0]
    powers = 0.9 ** np.arange(6)[:, None]
    assert covers(found, stats.norm(9 * powers, np.sqrt((powers**2).cumsum(axis=0))), 4000)


def test_a_forecast_includes_the_uncertainty_of_the_parameters():
    class Constant(Regimes):
        def PY(self, t, xp, x):
            return dists.Normal(self.mean)

    for draws in ("mle", None):
        result = engine_of(Constant, [2.0, np.nan], prior={"mean": stats.norm(0, 1e3)}, draws=draws)
        assert covers(result.forecast_quantiles[1], stats.norm(2, np.sqrt(2)), 200)
        assert not covers(result.forecast_quantiles[1], stats.norm(2, 1), 2000)
        assert not has_note(result, "too narrow")


def test_a_maximum_says_when_its_forecast_is_too_narrow_and_the_posterior_mends_it():
    class Saturating(Regimes):
        def PY(self, t, xp, x):  # The first row bounds the mean from below alone.
            return dists.Normal(self.mean if t else np.tanh(self.mean), 0.2)

    prior = {"mean": stats.norm(0, 10)}
    at_maximum, by_posterior = (
        engine_of(Saturating, [0.7, np.nan], prior=prior, draws=draws, n_draws=200)
        for draws in ("mle", None)
    )
    grid = np.linspace(-5, 50, 5000)
    weights = prior["mean"].pdf(grid) * stats.norm.pdf(0.7, np.tanh(grid), 0.2)
    median = grid[np.searchsorted(weights.cumsum(), weights.sum() / 2)]
    assert has_note(at_maximum, "too narrow") and at_maximum.forecast_paths.max() < median
    assert not has_note(by_posterior, "too narrow")
    assert np.mean(by_posterior.forecast_paths < median) == pytest.approx(0.5, abs=0.12)


def test_a_forecast_is_a_fan_and_needs_its_covariates():
    class Driven(Level):
        def PY(self, t, xp, x):
            return dists.Normal(x + self.rain[t])

    table = pd.DataFrame({"y": [0.5, 1.0, 0.2, np.nan, np.nan], "rain": [0, 0, 0, 50.0, 60.0]})
    result = engine_of(Driven(), table, covariates=["rain"])
    ax = result.plot_trajectories()
    (fan,) = (band for band in ax.collections if band.get_label() == "95% forecast")
    top = result.forecast_quantiles[4, 0, 2]
    assert 60 < top == fan.get_paths()[0].vertices[:, 1].max() < ax.get_ylim()[1]
    table.loc[4, "rain"] = np.nan
    lacking = engine_of(Driven(), table, covariates=["rain"])
    assert has_note(lacking, "needs the covariates")
    assert np.isnan(lacking.forecast_quantiles[:, 0, 1]).tolist() == [False] * 4 + [True]


QUICK = {"n_draws": "auto", "progress": False}


class Trend(Level):
    def PX0(self):
        return dists.Normal(scale=1e-3)

    def PX(self, t, xp):
        return dists.Normal(0 * xp, 1e-3)

    def PY(self, t, xp, x):
        return dists.Normal(x + self.slope * t, self.noise)


@pytest.mark.parametrize("seed", range(3))
def test_a_far_forecast_carries_the_error_of_the_estimate(seed):
    y = np.r_[np.random.default_rng(0).normal(size=10), np.full(40, np.nan)]
    options = {"prior": {"slope": stats.norm()}, "fixed": {"noise": 1.0}, "draws": "mle"}
    result = ssm_dcc.validate(Trend, y, rng=seed, **options, **QUICK)
    lower, _, upper = result.forecast_quantiles[-1, 0]
    assert upper - lower == pytest.approx(3.92 * np.sqrt(1 + 49**2 / 285), rel=0.1)


def test_a_standard_error_may_be_far_wider_than_the_prior():
    y = np.random.default_rng(0).normal(0, 1e4, size=10)
    options = {"prior": {"slope": stats.norm()}, "fixed": {"noise": 1e4}, "draws": "mle"}
    result = ssm_dcc.validate(Trend, y, rng=0, **options, **QUICK)
    assert result.estimates.sd["slope"] == pytest.approx(1e4 / np.sqrt(285), rel=0.01)


def test_a_linear_model_forecasts_from_its_own_past():
    class Lagged(Trend):
        y = ssm_dcc.Past(before=[0.0])

        def PY(self, t, xp, x):
            return dists.Normal(x + 0.8 * self.y[t - 1], 1.0)

    y = np.r_[np.random.default_rng(0).normal(size=19), 2.0, np.full(3, np.nan)]
    found = ssm_dcc.validate(Lagged(), y, rng=0, **QUICK).forecast_quantiles[-1, 0]
    law = stats.norm(2 * 0.8**3, np.sqrt(1 + 0.8**2 + 0.8**4))
    assert np.allclose(found, law.ppf([0.025, 0.5, 0.975]), atol=0.25)


def test_a_missing_covariate_ends_only_its_own_series_forecast():
    class Wet(Trend):
        def PY(self, t, xp, x):
            return dists.Normal(x + self.rain[t], 1.0)

    table = pd.DataFrame({"id": np.arange(20) // 10, "y": RAIN[20:40], "rain": RAIN[:20]})
    table.loc[[7, 8, 9, 17, 18, 19], "y"] = np.nan
    table.loc[8, "rain"] = np.nan
    result = ssm_dcc.validate(Wet(), table, by="id", covariates=["rain"], rng=0, **QUICK)
    medians = result.forecast_quantiles[:, 0, 1]
    assert np.flatnonzero(np.isnan(medians)).tolist() == [8, 9]
    assert np.allclose(medians[17:], RAIN[17:20], atol=0.15)
    assert has_note(result, "needs the covariates")


def test_a_zone_with_no_name_comes_back():
    zone = tz.tzoffset(None, 7200)
    y = pd.Series(RAIN[:20], pd.date_range("2020-01-01", periods=20, tz=zone))
    index = ssm_dcc.validate(Level(), y, rng=0, **QUICK).to_frame().index
    assert (index == y.index).all() and index[0].hour == 0
