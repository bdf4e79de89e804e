"""What goes out is what came in, and the figures and the report are fit for a paper."""

import csv
import traceback

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists

import ssm_dcc
from ssm_dcc._cli.main import main
from tests.helpers import Level, Regimes, has_note, model_from, verdict

N = 24
Y = ssm_dcc.simulate(Level(), N, rng=0)[0]
SPIKED = Y + 30 * (np.arange(N) == 9)
MONTHS = pd.period_range("2000-01", periods=N, freq="M")
DAYS = pd.date_range("2022-03-01", periods=N, tz="Asia/Tokyo")
INDEXES = {
    "intervals": pd.interval_range(0, N),
    "intervals of dates": pd.interval_range(DAYS[0], periods=N, closed="left"),
    "categorical periods": pd.CategoricalIndex(MONTHS),
    "early periods": pd.period_range(pd.Period(year=622, freq="Y"), periods=N),
    "zone": DAYS,
    "levels": pd.MultiIndex.from_arrays([MONTHS, pd.cut(np.arange(N), N)]),
}


@pytest.mark.parametrize("name", INDEXES)
def test_the_frame_has_the_index_of_the_data(name, tmp_path):
    result = verdict(Level(), pd.Series(Y, INDEXES[name]))
    result.save(tmp_path / "result.npz")
    assert result.to_frame().index.identical(INDEXES[name])
    assert ssm_dcc.load(tmp_path / "result.npz").to_frame().index.tolist() == INDEXES[name].tolist()


def test_an_index_of_tuples_comes_back(tmp_path):
    index = pd.Index([(2000, k) for k in range(N)], tupleize_cols=False)
    result = verdict(Level(), pd.Series(Y, index))
    result.save(tmp_path / "result.npz")
    assert result.to_frame().index.equals(index)


@pytest.mark.parametrize(
    ("times", "label"),
    [(DAYS, "2022-03-10"), (MONTHS, "2000-10"), (INDEXES["early periods"], "631")],
)
def test_a_column_of_times_comes_back_and_names_the_worst_fit(times, label, tmp_path):
    verdict(Level(), pd.DataFrame({"when": times, "y": SPIKED}), time="when").save(tmp_path / "r")
    result = ssm_dcc.load(tmp_path / "r")
    assert result.to_frame()["time"].tolist() == times.tolist()
    assert f"Worst fit: t=9 ({label})" in str(result).replace("(0", "(")


def test_a_files_dates_name_the_worst_fit(tmp_path):
    pd.DataFrame({"day": DAYS.date, "y": SPIKED}).to_csv(tmp_path / "data.csv", index=False)
    table = ssm_dcc.read_table(tmp_path / "data.csv", time="day")
    assert "t=9 (2022-03-10)" in str(verdict(Level(), table))


def command(folder, frame, *options):
    (folder / "m.py").write_text(
        "from particles.kalman import LinearGauss\nclass M(LinearGauss): 0"
    )
    frame.assign(y=SPIKED).to_csv(folder / "d.csv", index=False)
    sizes = [
        "--n-draws",
        "1",
        "--n-reference",
        "20",
        "--n-test",
        "60",
        "--n-jobs",
        "1",
        "--seed",
        "1",
        "--no-progress",
    ]
    files = [str(folder / name) for name in ("m.py", "d.csv")]
    return main(["validate", *files, "--columns", "y", *sizes, *map(str, options)])


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        ([f"{m.year}.{m.month:02}" for m in MONTHS], ["--time", "k", "--time-format", "%Y.%m"]),
        ([f"{k + 1:02}022020" for k in range(N)], ["--time", "k", "--time-format", "%d%m%Y"]),
        (["-1"] * 12 + ["01"] * 12, ["--by", "k"]),
    ],
)
def test_the_table_and_the_verdict_keep_the_files_labels(labels, options, tmp_path, capsys):
    assert not command(
        tmp_path, pd.DataFrame({"k": labels}), *options, "--table", tmp_path / "o.csv"
    )
    with (tmp_path / "o.csv").open() as file:
        assert [row[0] for row in csv.reader(file)][1:] == labels
    assert labels[9] in capsys.readouterr().out.partition("Worst fit")[2][:40]


@pytest.mark.parametrize(
    ("flag", "name"),
    [
        ("--table", "o.xls"),
        ("--table", "o.csv.gz"),
        ("--table", "o.parquet"),
        ("--report", "o.pdf"),
    ],
)
def test_a_suffix_that_would_mislead_is_refused(flag, name, tmp_path, capsys):
    assert command(tmp_path, pd.DataFrame(index=range(N)), flag, tmp_path / name) == 2
    assert "End its name with" in capsys.readouterr().err and not (tmp_path / name).exists()


class Scaled(Level):
    def PY(self, t, xp, x):
        return dists.Normal(loc=x, scale=self.scale)


def test_arviz_terms_point_at_their_rows_and_series():
    draws = {"scale": np.linspace(0.9, 1.1, 30)}
    series = pd.Series(np.r_[np.nan, np.nan, SPIKED[2:]], np.arange(N) + 1990)
    data = verdict(Scaled, series, draws=draws).to_arviz()
    worst = data["log_likelihood"]["y"].mean(["chain", "draw"]).idxmin("row")
    assert worst == 1999 and data["observed_data"]["y"].sel(row=worst) == SPIKED[9]
    data = verdict(Scaled, {"north": Y, "south": SPIKED}, draws=draws).to_arviz()
    assert data["log_likelihood"]["y"].mean(["chain", "draw"]).idxmin("series") == "south"


@pytest.mark.parametrize(
    "index",
    [pd.date_range("2020", periods=N, tz="Europe/Berlin"), pd.period_range("2020Q1", periods=N)],
)
def test_arviz_keeps_zones_and_periods_as_text(index):
    draws = {"scale": np.linspace(0.9, 1.1, 30)}
    data = verdict(Scaled, pd.Series(SPIKED, index), draws=draws).to_arviz()
    worst = data["log_likelihood"]["y"].mean(["chain", "draw"]).idxmin("row")
    assert worst == str(index[9]) and data["observed_data"]["y"].to_netcdf()


def test_a_mistake_is_shown_once():
    class Wrong(Level):
        def PX(self, t, xp):
            return dists.Normal(loc=xp * self.nope)

    with pytest.raises(ssm_dcc.ModelError) as caught:
        verdict(Wrong(), Y)
    assert "".join(traceback.format_exception(caught.value)).count("ModelError:") == 1


class Trend(Level):
    state_names = ("level", "slope", "last level")

    def PX0(self):
        return dists.IndepProd(*[dists.Normal(scale=1e3)] * 3)

    def PX(self, t, xp):
        level = dists.Normal(loc=xp[:, 0] + xp[:, 1], scale=0.3)
        return dists.IndepProd(level, dists.Normal(loc=xp[:, 1], scale=0.02), dists.Dirac(xp[:, 0]))

    def PY(self, t, xp, x):
        return dists.Normal(loc=x[:, 0], scale=0.3)


RISING = 50 + np.cumsum(0.3 + 0.3 * np.random.default_rng(0).normal(size=300))


def test_the_fan_fills_the_figure():
    result = verdict(Trend(), np.r_[RISING, [np.nan] * 12])
    ax = result.plot_trajectories()
    assert np.ptp(result.forecast_quantiles[-1]) > 0.2 * np.ptp(ax.get_ylim())
    assert np.ptp(ax.get_xlim()) < 6 * 12


def test_states_are_named_and_drawn_over_the_data_that_share_their_scale():
    result = verdict(Trend(), RISING + 8 * (np.arange(300) > 150))
    level, slope = result.plot_states().axes
    assert (level.get_ylabel(), slope.get_ylabel()) == ("level\nand y", "slope")
    assert [len(ax.lines) for ax in (level, slope)] == [2, 1]
    assert "the state `level` rises at t=151" in " ".join(str(result).split())
    assert "state_x[0]_mean" in result.to_frame()


def test_a_state_that_only_lies_near_the_data_is_drawn_apart_and_many_fill_columns():
    """Each series is its own state plus five, and so lies amid the values of the next state."""
    levels = 5.0 * np.arange(7)
    cov = 0.7 + 0.3 * np.eye(7)
    model = model_from(
        lambda: dists.MvNormal(loc=levels, cov=cov),
        lambda t, xp: dists.MvNormal(loc=levels + 0.5 * (xp - levels), cov=cov),
        lambda t, xp, x: dists.MvNormal(loc=x + 5, cov=0.01 * np.eye(7)),
    )
    y = ssm_dcc.simulate(model, 80, rng=0)[0]
    y[-4:, 0] = y[-3:] = np.nan
    result = verdict(model, y)
    labels = [ax.get_ylabel() for ax in result.plot_states().axes]
    assert len(labels) == 9 and not any("and" in label for label in labels)
    axes = result.plot_trajectories()
    assert axes.shape == (7,) and len({ax.get_subplotspec().colspan for ax in axes}) == 2
    assert [ax.lines[-1].get_xdata()[0] for ax in axes[:2]] == [75, 76]


def test_a_chains_states_are_named_too_and_names_that_do_not_fit_get_a_note():
    model = Regimes(means=np.array([-1.0, 1.0]), state_names=["$low$", "high"])
    legend = verdict(model, Y).plot_states().legends[0]
    assert [text.get_text() for text in legend.get_texts()] == ["$low$", "high"]
    assert has_note(verdict(Level(state_names=["a", "b"]), Y), "`state_names` was not used")


def test_the_report_sets_names_as_code_and_as_text(tmp_path):
    result = verdict(Trend(state_names=["<b>", "b", "c"]), RISING + 8 * (np.arange(300) > 150))
    html = result._repr_html_()
    assert "`" not in html and "<code>&lt;b&gt;</code>" in html
