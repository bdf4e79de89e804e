"""Standard errors and forecasts, against statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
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
    assert np.isnan(lacking.forecast_quantiles[:, 0, 1]).tolist() == [False] * 3 + [True] * 2
