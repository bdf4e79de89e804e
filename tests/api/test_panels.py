"""Several series: each is filtered by itself, and the verdict allows for how many there are."""

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from scipy import stats

import ssm_dcc
from models.gaussian import Gaussian
from models.multi_state import MultiState
from ssm_dcc._validation import definition
from tests.helpers import (
    N_FOR_SIZE,
    Level,
    Regimes,
    Regression,
    agree,
    forward_in_logarithms,
    has_note,
    is_uniform,
    keeps_its_size,
    level_total,
    model_from,
    statistics_of,
    verdict,
)

LENGTHS = {"c": 7, "a": 1, "b": 12, "d": 4}
TINY = {"n_draws": 1, "n_reference": 20, "n_test": 19}


@pytest.fixture
def table():
    """The series are interleaved, and one has a gap."""
    rng = np.random.default_rng(0)
    names = rng.permutation(np.repeat(list(LENGTHS), list(LENGTHS.values())))
    table = pd.DataFrame({"id": names, "y": rng.normal(size=24), "u": rng.normal(size=24)})
    table.loc[table.index[table.id == "b"][3], "y"] = np.nan
    return table.assign(day=1.5 * np.arange(24))


def checked(model, table, **options):
    return verdict(model, table, **{"by": "id", "covariates": ["u"], "time": "day"} | options)


@pytest.mark.parametrize("engine", ["exact", "compiled", "numpy"])
def test_each_series_starts_afresh_with_its_own_covariates(table, engine):
    result = checked(Regression(), table, engine=engine, n_particles=2000, n_test=5, n_reference=5)
    found = result.by_series
    assert (found.index.name, list(found.index)) == ("id", list(table.id.unique()))
    for name, own in table.groupby("id"):
        right = level_total((own.y - 2 * own.u).to_numpy())
        assert agree(found.log_likelihood[name], right, spread=1e-9 if engine == "exact" else 0.1)
        assert found.n[name] == own.y.count()
    assert result.log_likelihood == pytest.approx(found.log_likelihood.sum())


def test_the_rows_come_back_in_the_order_given(table):
    result = checked(Regression(), table)
    for _, own in table.groupby("id"):
        alone = verdict(Regression(u=own.u.to_numpy()), own.y)
        np.testing.assert_allclose(result.residuals[own.index, 0], alone.residuals)
        np.testing.assert_allclose(result.states[own.index], alone.states)
    table.loc[17, "y"] = 40
    assert checked(Regression(), table).contributions.argmax() == 17


def test_a_dict_is_a_panel_too(table):
    frames = dict(list(table.groupby("id", sort=False)))
    by_column = checked(Regression(), table)
    by_key = checked(Regression(), {k: v.drop(columns="id") for k, v in frames.items()}, by=None)
    np.testing.assert_array_equal(by_key.by_series, by_column.by_series)
    arrays = verdict(Level(), {k: v.y.to_numpy() for k, v in frames.items()} | {"e": [np.nan]})
    assert arrays.residuals.shape == (25,)
    assert arrays.log_likelihood == pytest.approx(
        sum(level_total(v.y.values) for v in frames.values())
    )


@pytest.mark.slow
def test_an_integer_covariate_gives_each_series_its_own_parameter():
    class Animals(Regimes):
        def PY(self, t, xp, x):
            return dists.Normal(loc=x + self.level[self.animal[t]])

    animal, levels = np.repeat([2, 0, 1], 30), np.array([-4.0, 0.0, 4.0])
    y = levels[animal] + np.random.default_rng(0).normal(0.3, 1.1, 90)
    table, options = pd.DataFrame({"animal": animal, "y": y}), {"covariates": ["animal"]}
    result = verdict(Animals(level=levels), table, by="animal", **options)
    densities = stats.norm.logpdf((y - levels[animal])[:, None], [0, 1]).reshape(3, 30, 2)
    right = [forward_in_logarithms(d, [0.5, 0.5], Animals().moves).sum() for d in densities]
    np.testing.assert_allclose(result.by_series.log_likelihood, right)
    prior = {"level": [stats.norm(0, 5)] * 3}
    posterior = ssm_dcc.fit(Animals, table, prior, by="animal", rng=0, progress=False, **options)
    np.testing.assert_allclose(posterior.draws["level"].mean(axis=0), levels, atol=0.9)


def test_a_constructor_may_use_a_whole_covariate_of_its_series(table):
    class Centred(Regression):
        def __init__(self, u):
            self.u = u - u.mean()

    found = checked(Centred, table).by_series.log_likelihood
    for name, own in table.groupby("id"):
        assert found[name] == pytest.approx(
            level_total((own.y - 2 * (own.u - own.u.mean())).values)
        )


def test_a_model_with_no_latent_state(table):
    result = checked(Gaussian, table, draws={"mean": [0.0], "sd": [1.0]})
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(table.y.dropna()).sum())
    assert result.states is None


@pytest.mark.parametrize("engine", ["exact", "compiled", "numpy"])
def test_condition_on_holds_the_start_of_each_series(table, engine):
    result = checked(Regression(), table, condition_on=2, engine=engine)
    is_held = table.groupby("id").cumcount() < 2
    assert not result.contributions[is_held].any()
    assert result.contributions[~is_held & table.y.notna()].all()
    for view in result._display.views():
        assert (view.trajectories[:, :2] == view.observed[:2]).all()


@pytest.mark.slow
def test_calibration_and_a_checkpoint(table, tmp_path):
    class Scaled(Level):
        def PY(self, t, xp, x):
            return dists.Normal(loc=x, scale=self.sd)

    options = {"prior": {"sd": stats.expon()}, "calibrate": 19, "checkpoint": tmp_path / "run"}
    result = checked(Scaled, table, **options)
    assert (result.p_value_kind, "series" in result.checks) == ("calibrated", True)
    assert str(checked(Scaled, table, **options)) == str(result)
    with pytest.raises(ValueError, match="differs in its data"):
        checked(Scaled, table.assign(id=table.id.replace("a", "b")), **options)


def test_no_lag_or_drift_crosses_into_the_next_series():
    t = np.tile([0, 1], 50)
    scores = np.random.default_rng(0).normal(size=100)
    scores[2::2] = scores[1:-1:2]  # Each series starts where the one before it ended.
    centred = scores - scores.mean()
    within = centred[::2] @ centred[1::2] / (centred @ centred)
    assert statistics_of(scores, t)["lag one"] == pytest.approx(within)
    louder = np.repeat(np.linspace(-3, 3, 50), 2)
    assert statistics_of(louder, t)["shift"] == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_the_p_values_of_a_true_model_are_uniform():
    y = ssm_dcc.simulate(model_from(), 6, n_datasets=60 * 12, rng=0).reshape(60, 12, 6)
    lengths = 1 + np.arange(12) % 6
    results = [
        verdict(
            model_from(),
            {k: s[:n] for k, (s, n) in enumerate(zip(sets, lengths, strict=True))},
            rng=b,
            n_draws=1,
            n_test=99,
        )
        for b, sets in enumerate(y)
    ]
    assert is_uniform([result.p_value for result in results])
    assert is_uniform([result.by_series.p_value for result in results])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda y: y + 4, "lies above"),
        (lambda y: 2.5 * y, "harder to forecast"),
        (lambda y: y / 3, "more regular"),
        (lambda y: 1.5 * np.sin(np.arange(60) / 1.5), "persist"),
    ],
)
def test_a_fault_in_one_series_of_twenty_is_named(fault, words):
    panel = dict(enumerate(ssm_dcc.simulate(model_from(), 60, n_datasets=20, rng=2)))
    assert verdict(model_from(), panel).checks["series"].p_value > 0.05
    result = verdict(model_from(), panel | {13: fault(panel[13])})
    found = result.by_series
    assert (result.p_value < 0.05, found.p_value.idxmin()) == (True, 13)
    assert list(found.index[found.p_adjusted < 0.05]) == [13]
    assert f"13 {found.symptom[13]}" in " ".join(str(result).split())
    assert words in found.symptom[13]
    assert result.plot_trajectories()[0].get_title() == "13"


def test_batches_bound_the_data_sets_that_are_held(monkeypatch):
    sizes, simulate = [], definition.MonteCarloTest.simulate
    monkeypatch.setattr(definition, "BATCH_NUMBERS", 50)
    monkeypatch.setattr(definition, "SIMULATED_NUMBERS", 200)
    monkeypatch.setattr(
        definition.MonteCarloTest,
        "simulate",
        lambda *args: sizes.append(args[2]) or simulate(*args),
    )
    y = ssm_dcc.simulate(Level(), 10, rng=0)[0]
    verdict(Level(), y, n_draws=1, n_reference=105, n_test=300)
    assert (max(sizes), sum(sizes)) == (20, 405)


@pytest.mark.slow
def test_records_cut_at_death_are_noticed_and_keep_the_size():
    def run(table, seed):
        return verdict(
            MultiState(), table, by="patient", time="years", rng=seed, n_draws=1, n_test=99
        )

    years, n = np.arange(8.0), 100 * N_FOR_SIZE
    grades = ssm_dcc.simulate(MultiState(times=years), 8, n_datasets=n, rng=0)
    patients = np.arange(n).repeat(8)
    whole = pd.DataFrame({"patient": patients, "years": np.tile(years, n), "state": grades.ravel()})
    whole = whole[whole.years < 3 + whole.patient % 6]
    cut = whole[whole.groupby("patient").state.shift() != 4]
    assert not has_note(run(whole[whole.patient < 100], 0), "records end")
    results = [run(own, seed) for seed, own in cut.groupby(cut.patient // 100)]
    assert np.mean([has_note(result, "records end in 100% of") for result in results]) > 0.95
    assert keeps_its_size([result.p_value for result in results])
    assert "void" in str(results[0])


@pytest.mark.slow
def test_categories_get_no_advice_on_scales():
    model = model_from(py=lambda t, xp, x: dists.Categorical(p=np.array([0.3, 0.4, 0.3])))
    y = np.random.default_rng(0).choice(3, 300, p=[0.1, 0.85, 0.05])
    text = " ".join(str(verdict(model, y)).split())
    assert "the probability that the observation is 1 is higher" in text
    assert "log scale" not in text


def test_dates_reach_the_model_as_years_and_text_stays_text(table):
    class Reads(Level):
        def PY(self, t, xp, x):
            return dists.Normal(loc=x + self.times[t] - 2020 + (self.sex[t] == "f"))

    table = table.assign(day=pd.date_range("2020", periods=24), sex=["f", "m"] * 12)
    result = checked(Reads, table.astype({"sex": "category"}), covariates=["u", "sex"])
    shifted = table.y - np.arange(24) / 366 - (table.sex == "f")
    assert result.log_likelihood == pytest.approx(
        shifted.groupby(table.id).apply(lambda y: level_total(y.to_numpy())).sum()
    )
    assert has_note(result, "decimal years")


def test_an_array_for_all_the_rows_gets_a_note(table):
    result = verdict(Regression, table[["id", "y"]], by="id", fixed={"u": table.u.to_numpy()})
    assert has_note(result, "name it in `covariates`")


def _set(row, column, value):
    return lambda table: table.assign(**{column: table[column].mask(table.index == row, value)})


BAD = {
    "has only 'id'.*Did you mean `id`": (lambda table: table, {"by": "ID"}),
    "blank at row 5": (_set(5, "id", " "), {}),
    "blank at row 6": (_set(6, "id", None), {}),
    "runs backwards at row 23 .* of series": (_set(23, "day", -1.0), {}),
    "repeats at row .*": (lambda table: table.assign(day=1), {}),
    "time in column 'day' is missing at row 2": (_set(2, "day", np.nan), {}),
    "observed columns were 'y', 'site'": (lambda table: table.assign(site="north"), {}),
    "name their column in `by`": (lambda table: table, {"by": None}),
    "Name any others in `by`": (
        lambda table: table,
        {"covariates": None, "fixed": {"u": [0] * 12}},
    ),
    "Give it once": (lambda table: table, {"fixed": {"u": np.zeros(24)}}),
    "name columns of a DataFrame": (lambda table: table.y.to_numpy(), {}),
    "no column of observations": (lambda table: table, {"covariates": ["u", "y"]}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_tables_are_refused_with_the_row(table, message):
    change, options = BAD[message]
    with pytest.raises((ValueError, TypeError), match=message):
        checked(Regression, change(table), **options)
