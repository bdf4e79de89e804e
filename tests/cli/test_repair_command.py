"""`ssm-dcc repair`, and the file that it writes."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

from ssm_dcc._cli.main import main
from tests.diagnosis.test_repair import ERRORS, RAIN, series

MODEL_FILE = """
from particles import distributions as dists
from particles.kalman import LinearGauss

class Level(LinearGauss):
    pass

laws = {"rho": dists.Uniform(0, 0.99), "sigmaY": dists.Cond(lambda theta: dists.Uniform(0.1, 5))}
prior = dists.StructDist(laws)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("file", "output"), [("my_level.py", "new.py"), ("a b.py", "in/new.py")])
def test_the_command_writes_a_file_that_validate_takes(file, output, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    os.mkdir("in")
    Path(file).write_text(MODEL_FILE)
    pd.DataFrame({"y": series(errors=ERRORS + 2 * RAIN), "rain fall": RAIN}).to_csv(
        "y.csv", index=False
    )
    options = ["y.csv", "--covariates", "rain fall", "--draws", "mle", "--seed", "1", "--json"]
    assert main(["repair", file, *options, "--output", output, "--report", "r.html"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (
        printed["steps"]["fault"][0] == "covariate"
        and "class Repaired" in Path("r.html").read_text()
    )
    assert main(["validate", output, *options, "--n-draws", "auto"]) == 0
    after = json.loads(capsys.readouterr().out)["log_likelihood"]
    assert after == pytest.approx(printed["result"]["log_likelihood"], abs=0.05)
    Path("mine.py").write_text("kept = True")
    assert main(["repair", file, *options, "--output", "mine.py"]) == 2
    assert Path("mine.py").read_text() == "kept = True"
    again = ["repair", file, *options, "--max-steps", "0", "--output", output]
    assert main(again) == 0
    Path(output).write_text(Path(output).read_text() + "# Mine.")
    assert main(again) == 2 and Path(output).read_text().endswith("# Mine.")
