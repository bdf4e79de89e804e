"""Models that read their own earlier observations."""

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from scipy import stats
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import ssm_dcc
from models.switching_ar import SwitchingAR
from ssm_dcc import Past
from tests.helpers import (
    Level,
    Regimes,
    Z,
    agree,
    by_particles,
    engine_of,
    estimates,
    forward_in_logarithms,
    has_note,
    is_uniform,
    level_total,
    model_from,
    verdict,
)

BEFORE, Y = np.split(np.random.default_rng(0).normal(size=15), [3])
ENGINES = ["exact", "compiled", "numpy"]
READS = {
    "lag": lambda y, t: 0.5 * y[t - 1],
    "two lags": lambda y, t: 0.5 * y[t - 1] - 0.2 * y[t - 3],
    "window": lambda y, t: y[t - 3 : t] @ np.array([0.1, 0.2, 0.3]),
    "backwards": lambda y, t: y[t - 1 : t - 3 : -1] @ np.array([0.1, 0.4]),
    "indices": lambda y, t: y[t - np.array([1, 3])].max(),
    "first": lambda y, t: y[0] if t else 0.0,
    "all so far": lambda y, t: 0.1 * y[:t].sum() if t else 0.0,
    "threshold": lambda y, t: 0.5 if y[t - 1] > 0 else -y[t - 2],
}


class Shifted:
    """The observed values, where `y[-1]` is the last of those before."""

    def __init__(self, values):
        self.values = np.r_[BEFORE, values]

    def __getitem__(self, s):
        if isinstance(s, slice):
            s = np.arange(s.start or 0, s.stop, s.step)
        return self.values[s + len(BEFORE)]


def reading(read, base=Level):
    class Model(base):
        y = Past(BEFORE)

        def PY(self, t, xp, x):
            return dists.Normal(loc=x + read(self.y, t))

    return Model()


def without_effect(read, y):
    return y - [read(Shifted(y), t) for t in range(len(y))]


@pytest.mark.parametrize("name", READS)
def test_each_way_to_read_gives_the_right_likelihood(name):
    rest = without_effect(READS[name], Y)
    assert estimates(reading(READS[name]), Y, "exact", repeats=1) == pytest.approx(
        level_total(rest)
    )
    assert agree(estimates(reading(READS[name]), Y, "numpy", 5000), level_total(rest))
    model = reading(READS[name], Regimes)
    right = forward_in_logarithms(
        stats.norm.logpdf(rest[:, None], [0, 1]), model.first, model.moves
    )
    np.testing.assert_allclose(ssm_dcc.log_likelihoods(model, [-Y, Y], engine="exact")[1], right)


@pytest.mark.parametrize("engine", ENGINES)
def test_simulated_series_read_their_own_past(engine):
    read = READS["two lags"]
    assert agree(estimates(reading(read), Y, engine, 5000), level_total(without_effect(read, Y)))
    result = verdict(reading(read), Y[:4], engine=engine, n_draws=2, n_particles=20)
    rests = np.array([without_effect(read, y) for y in result._display.trajectories[..., 0]])
    assert is_uniform(stats.norm.cdf(rests[:, 3] - rests[:, 2], scale=1.5))
    assert abs(np.corrcoef(rests[:, 0], rests[:, 3])[0, 1] - 1 / 5.5**0.5) < Z / len(rests) ** 0.5


@pytest.mark.parametrize("engine", ENGINES)
def test_the_past_starts_again_in_each_series(engine):
    read, panel = READS["window"], {"a": Y[:5], "b": Y[5:6], "c": Y[6:]}
    found = engine_of(reading(read), panel, engine=engine, n_particles=20_000).by_series
    for name, y in panel.items():
        assert agree(found.log_likelihood[name], level_total(without_effect(read, y)), spread=0.05)


def test_a_switching_autoregression_matches_statsmodels():
    model = SwitchingAR()
    y = ssm_dcc.simulate(model, 120, rng=0)[0]
    (a, b), peer = model.stay, MarkovRegression(y[1:], 2, exog=y[:-1])
    right = peer.smooth([a, 1 - b, *model.intercept, *model.slope, model.sigma**2])
    result = verdict(model, y, condition_on=1)
    assert (result.engine, result.notes) == ("exact", [])
    assert result.log_likelihood - stats.norm.logpdf(y[0], scale=3) == pytest.approx(right.llf)
    np.testing.assert_allclose(result.states[1:], right.smoothed_marginal_probabilities, atol=1e-8)


class Feedback(Regimes):
    """The last count, as an index, sets the chances of a move."""

    table = np.array([[[0.9, 0.1], [0.2, 0.8]], [[0.3, 0.7], [0.6, 0.4]]])

    def PX(self, t, xp):
        return dists.Categorical(p=self.table[self.y[t - 1]][xp])

    def PY(self, t, xp, x):
        return dists.Binomial(1, 0.2 + 0.6 * x)


class FeedbackByCalls(Feedback):
    def PX(self, t, xp):
        return dists.Categorical(p=dict(enumerate(self.table))[self.y[t - 1]][xp])


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", [Feedback, FeedbackByCalls])
def test_whole_observations_serve_as_indices_in_the_transition(kind, engine):
    if (kind, engine) == (FeedbackByCalls, "compiled"):
        engine = "auto"
    y, other = ssm_dcc.simulate(kind(y=Past()), 10, n_datasets=2, rng=0).astype(int)
    densities = stats.bernoulli.logpmf(y[:, None], [0.2, 0.8])
    right = forward_in_logarithms(densities, [0.5, 0.5], kind.table[np.roll(y, 1)]).sum()
    z = ssm_dcc.log_likelihoods(
        kind(y=Past()), [other, y], engine=engine, n_particles=20_000, rng=0
    )
    assert agree(z[1].sum(), right, spread=0.03)
    assert agree(engine_of(kind, y, fixed={"y": Past()}).log_likelihood, right, spread=1e-9)


def test_the_same_class_runs_in_plain_particles():
    class Counts(Level):
        def PX(self, t, xp):
            return dists.Normal(loc=0.5 * xp + 0.1 * np.log1p(self.y[t - 1]).sum(), scale=0.3)

        def PY(self, t, xp, x):
            return dists.IndepProd(dists.Poisson(np.exp(x)), dists.Poisson(1.0 + 0 * x))

    y = ssm_dcc.simulate(Counts(y=Past()), 10, rng=0)[0]
    assert agree(estimates(Counts(y=Past()), y, "compiled"), by_particles(Counts(y=y), y))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_gap_reads_as_nan_and_the_advice_works(engine):
    def careful(y, t):
        return np.where(np.isnan(y[t - 1]), 3.0, y[t - 1])

    y = np.where(np.arange(12) == 4, np.nan, Y)
    with pytest.raises(ValueError, match=r"t=5.*missing value through Past"):
        engine_of(reading(READS["lag"]), y, engine=engine)
    assert agree(
        estimates(reading(careful), y, engine, 20_000), level_total(without_effect(careful, y))
    )
    runs = verdict(
        reading(careful), y, engine=engine, n_draws=1, n_particles=9
    )._display.trajectories
    assert abs(runs[:, 5].mean() - 3) < Z * np.sqrt(3.25 / len(runs))


BAD = {
    "the present": lambda y, t: y[t],
    "the future": lambda y, t: y[t + 1] if t == 6 else 0.0,
    "runs on into the future": lambda y, t: y[t - 1 :].sum(),
    "never counts back": lambda y, t: y[t - 4],
    "as a whole": lambda y, t: np.log(y)[t - 1],
}


@pytest.mark.parametrize("message", BAD)
@pytest.mark.parametrize("base", [Level, Regimes])
def test_any_other_read_is_refused_with_its_line(message, base):
    with pytest.raises(ValueError, match=f"test_past.py, line .*{message}"):
        engine_of(reading(BAD[message], base), Y)


def test_before_must_have_the_width_of_the_data():
    class Pairs(Level):
        def PY(self, t, xp, x):
            return dists.MvNormal(loc=x[:, None] + self.y[t - 1], cov=np.eye(2))

    with pytest.raises(ValueError, match=r"shape \(k, 2\)"):
        engine_of(Pairs(y=Past(np.zeros(2))), np.ones((1, 2)))


def test_the_error_for_the_data_and_a_fixed_copy_of_them_point_to_past():
    class Lagged(Level):
        def PY(self, t, xp, x):
            return dists.Normal(loc=x + self.data[t - 1])

    with pytest.raises(ValueError, match=r"data = ssm_dcc.Past\(\)"):
        engine_of(Lagged(), Y)
    assert not engine_of(Lagged(data=Past([0.0])), Y).notes
    assert not engine_of(Lagged(data=Y[::-1]), Y).notes
    for copy in (Y, np.r_[0, 0, Y[:-2]], 3 * np.r_[BEFORE, Y] + 1):
        assert has_note(engine_of(Lagged(data=copy), Y), "ssm_dcc.Past()")
    table = pd.DataFrame({"id": np.repeat([0, 1], 12), "y": np.r_[Y, -Y]})
    table["data"] = table.groupby("id").y.shift(fill_value=0)
    assert has_note(engine_of(Lagged(), table, by="id", covariates=["data"]), "ssm_dcc.Past()")


def test_a_table_that_holds_the_data_gets_the_note_only_if_that_column_is_read():
    table, name = pd.DataFrame({"cases": Y, "rain": Y[::-1]}), "cases"

    def is_noted(mean):
        model = model_from(py=lambda t, xp, x: dists.Normal(loc=mean(t, x)))
        return has_note(engine_of(model, Y), "ssm_dcc.Past()")

    for mean, is_read in (
        (lambda t, x: x + table.rain[t], False),
        (lambda t, x: x + table.rain[t] + table["cases"][max(t - 1, 0)], True),
        (lambda t, x: x + table.rain[t] + table.iloc[t - 1, 0], True),
    ):
        assert is_noted(mean) == is_read
    assert is_noted(lambda t, x: x + table.rain[t] + table[name][max(t - 1, 0)])
