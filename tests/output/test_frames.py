"""A result as a table."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ssm_dcc
from models.gaussian_hmm import GaussianHMM
from ssm_dcc._cli.main import main
from tests.helpers import ROOT, engine_of, model_from

Y = np.array([0.5, np.nan, 1.0, -0.3, 0.1, np.nan])
INDEXES = [
    pd.RangeIndex(6),
    pd.Index([1990.5, 1991, 1992, 1993, 1994, 1995], name="year"),
    pd.Index(list("abcdef")),
    pd.date_range("2020-03-27", periods=6, tz="Europe/Oslo", name="day"),
    pd.period_range("2020Q3", periods=6, freq="Q"),
    pd.Index([datetime.date(2020, 1, k) for k in range(1, 7)]),
    pd.MultiIndex.from_product([[1990, 1991], list("abc")], names=["year", None]),
]


@pytest.mark.parametrize("index", INDEXES, ids=range(len(INDEXES)))
def test_the_frame_has_the_index_of_the_data_even_when_loaded(index, tmp_path):
    result = engine_of(model_from(), pd.Series(Y, index, name="count"))
    result.save(tmp_path / "result")
    frame = ssm_dcc.load(tmp_path / "result").to_frame()
    pd.testing.assert_index_equal(frame.index, index)
    np.testing.assert_array_equal(frame["count_residual"], result.residuals)
    np.testing.assert_array_equal(frame["count_forecast_upper"], result.forecast_quantiles[:, 0, 2])
    np.testing.assert_array_equal(frame["state_lower"], result.state_quantiles[:, 0, 0])
    assert frame["log_predictive_density"].sum() == pytest.approx(result.log_likelihood)


def test_an_interleaved_panel_keeps_its_rows_and_a_dict_gets_its_names():
    table = pd.DataFrame({"id": list("abab"), "y": [0.0, 3.0, 0.1, 3.1]}, [7, 5, 3, 1])
    frame = engine_of(GaussianHMM(), table, by="id").to_frame()
    pd.testing.assert_frame_equal(frame[["id", "y"]], table)
    assert list(frame.t) == [0, 0, 1, 1] and frame.viterbi.tolist() == [0, 1, 0, 1]
    named = engine_of(GaussianHMM(), {"a": Y[:2], "b": Y[2:3]}).to_frame()
    assert list(named.index) == [("a", 0), ("a", 1), ("b", 0)]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_name_stays_text_in_the_table_of_the_command(suffix, tmp_path):
    names, data, table = ["=1+1", "+a", "-b", "@c"], tmp_path / "d.csv", tmp_path / f"t.{suffix}"
    rows = [f"{name},2020-01-0{day},{-day / 2}" for name in names for day in (1, 2)]
    data.write_text("\n".join(["id,day,=y", *rows]))
    fixed = ["--fixed", "rho=0.5", "--fixed", "sigma_x=1", "--fixed", "sigma_y=1"]
    command = ["validate", str(ROOT / "models" / "ar1_noise.py"), str(data), "--by", "id", *fixed]
    assert main([*command, "--time", "day", "--n-draws", "1", "--table", str(table)]) == 0
    if suffix == "csv":
        found = pd.read_csv(table)
        assert list(found.id[::2]) == [f"'{name}" for name in names]
        assert (found.day[0], found["'=y"][0]) == ("2020-01-01", -0.5)
    else:
        cells = [cell for row in openpyxl.load_workbook(table).active for cell in row]
        assert {*names, "=y"} <= {cell.value for cell in cells if cell.data_type == "s"}
    assert main([*command, "--table", str(data)]) == 2
