"""Users' names in plots, however long and in whatever script."""

import warnings

import pandas as pd
import pytest

import ssm_dcc
from ssm_dcc._output.plots import style
from tests.helpers import SMALL, Level


def test_long_names_that_differ_at_their_ends_stay_distinct():
    labels = [style.label("mean daily discharge of the river at the gauge " + k) for k in "AB"]
    assert labels[0] != labels[1]
    assert max(len(line) for line in labels[0].split("\n")) <= style.LABEL_WIDTH


@pytest.mark.slow
def test_no_name_is_drawn_as_empty_boxes(tmp_path):
    table = pd.DataFrame({"水位": ssm_dcc.simulate(Level(), 40, rng=0)[0], "雨": range(40)})
    table["水位"] += table["雨"] % 2 * 9
    table["สถานี"] = ["東京"] * 20 + ["Αθήνα"] * 20
    result = ssm_dcc.validate(Level(), table, by="สถานี", covariates=["雨"], rng=0, **SMALL)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for figure in (
            result.plot(),
            result.plot_states(),
            result.plot_trajectories().flat[0].figure,
        ):
            figure.savefig(tmp_path / "figure.png")
        result.report(tmp_path / "report.html")
    assert not [w for w in caught if "Glyph" in str(w.message) or "layout" in str(w.message)]
