import json
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import ssm_dcc
from models.kangaroo import Kangaroo, prior
from ssm_dcc._cli import examples
from ssm_dcc._cli.main import main
from ssm_dcc._cli.running import _named_values
from tests.helpers import COUNTS, YEARS

SIZES = "--n-draws 4 --n-reference 30 --n-test 30 --n-particles 200 --seed 1"
KANGAROO = f"validate kangaroo.py kangaroo.csv --time year {SIZES}"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run_command(command):
        return main(shlex.split(command)), *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    run_command("example kangaroo --copy")
    return run_command


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_the_command_gives_the_result_of_the_function(run):
    with Path("kangaroo.py").open("a") as file:
        file.write("print('hello from the model')\n")
    status, out, err = run(f"{KANGAROO} --json --condition-on 1 --save r.npz --report r.html")
    sizes = {"n_draws": 4, "n_reference": 30, "n_test": 30, "n_particles": 200, "condition_on": 1}
    expected = ssm_dcc.validate(
        Kangaroo, COUNTS, prior=prior, fixed={"times": YEARS}, rng=1, **sizes
    )
    printed = strict_json(out)
    assert (status, printed["pfa"], printed["p_value"]) == (0, expected.pfa, expected.p_value)
    assert all(hasattr(expected, name) for name in printed if name != "verdict")
    assert ssm_dcc.load("r.npz").pfa == expected.pfa
    assert "hello" in err
    assert "kangaroo.csv" in Path("r.html").read_text(encoding="utf-8")


def test_fixed_values_and_stans_draws(run):
    Path("stan.csv").write_text(
        "# stan\nlp__,Sigma,x.1\n# Adaptation terminated\n-1,0.5,3\n-2,0.25,4\n# end\n"
    )
    printed = strict_json(run(f"{KANGAROO} --draws stan.csv --fixed tau=0.06 --json")[1])
    assert printed["draws"] == {"sigma": [0.5, 0.5, 0.25, 0.25]}
    assert "exact" in run(f"{KANGAROO} --fixed tau=0.06 --fixed sigma=0.5")[1]


def test_words_given_as_fixed_values():
    assert _named_values("--fixed", ["a=FALSE", "b=log", "c=1e-3"]) == {
        "a": False,
        "b": "log",
        "c": 0.001,
    }


def test_dates_that_the_model_does_not_get_must_still_run_forwards(run):
    Path("latest.csv").write_text("date,a,b\n2021-02-01,1,2\n2021-01-01,3,4\n")
    assert (
        "row 3, column 'date': the times run backwards" in run("validate kangaroo.py latest.csv")[2]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kangaroo", "polynomial", "gaussian-hmm"])
def test_an_example_runs_and_keeps_an_earlier_report(name, run):
    Path(f"{name}-report.html").write_text("mine")
    status, out, _ = run(f"example {name} {SIZES}")
    assert (status, out[:13]) == (0, "The data are ")
    assert Path(f"{name}-report.html").read_text() == "mine"
    assert Path(f"{name}-report-2.html").stat().st_size > 10_000


@pytest.mark.parametrize("name", examples.EXAMPLES)
def test_each_example_can_be_copied(name, run):
    command = shlex.split(run(f"example {name} --copy")[1].splitlines()[-1])
    assert "\nprior = " in Path(command[2]).read_text()
    assert len(ssm_dcc.read_table(command[3])) > 10


BAD = {
    "validate nothing.py kangaroo.csv": "no model file 'nothing.py'",
    "validate kangaroo.py nothing.csv": "nothing.csv: there is no such file",
    "validate kangaroo.csv kangaroo.py": "model file first",
    "validate kangaroo.py:Kangroo kangaroo.csv": "Did you mean `Kangaroo`",
    "validate kangaroo.py kangaroo.csv": "--time",
    f"{KANGAROO} --columns count_1,count_3": "no column 'count_3'",
    f"{KANGAROO} --fixed tau": "--fixed tau is not understood",
    f"{KANGAROO} --fixed tau=0,06": "--fixed tau=0,06 is not understood",
    f"{KANGAROO} --fixed taus=1": "`taus`",
    f"{KANGAROO} --n-test 0": "`--n-test` must be at least 1",
    f"{KANGAROO} --report nowhere/r.html": "folder does not exist",
    f"{KANGAROO} --checkpoint .": "it is a folder",
    f"{KANGAROO} --save kangaroo.csv": "would overwrite the data",
}


@pytest.mark.parametrize("command", BAD)
def test_bad_input_gives_status_2_and_one_line(command, run):
    status, out, err = run(command)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert BAD[command] in err


@pytest.mark.parametrize("line", ["np.exp(z)", "np.exp(x", "np.exp(x); import nothing"])
def test_an_error_in_the_model_shows_the_users_line(line, run):
    source = (
        Path("kangaroo.py")
        .read_text()
        .replace("        count = N", f"        {line}\n        count = N")
    )
    Path("kangaroo.py").write_text(source)
    status, _, err = run(KANGAROO)
    number = [text.strip() for text in source.splitlines()].index(line) + 1
    assert status == 2
    assert f"kangaroo.py, line {number}: `{line}`" in err
    assert "already exists" in run("example kangaroo --copy")[2]
    assert Path("kangaroo.py").read_text() == source


def test_the_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "ssm_dcc", "validate", "--help"]
    finished = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "examples:" in finished.stdout
    assert "numpy" not in finished.stderr


def sections(path):
    if not path.exists():
        return set()
    with np.load(path) as file:
        return {name.partition("/")[0].rpartition(".")[2] for name in file.files}


@pytest.mark.slow
def test_a_killed_or_interrupted_run_resumes_to_the_same_numbers(run):
    command, state = f"{KANGAROO} --n-draws 400 --json", Path("state")
    unbroken = run(command)[1]
    command += " --checkpoint state"
    for stage, stop in (
        ("tempering", signal.SIGKILL),
        ("draws", signal.SIGKILL),
        ("draws", signal.SIGINT),
    ):
        written = state.stat().st_mtime_ns if state.exists() else 0
        arguments = [sys.executable, "-m", "ssm_dcc", *command.split()]
        process = subprocess.Popen(
            arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        )
        while process.poll() is None and (
            stage not in sections(state) or state.stat().st_mtime_ns == written
        ):
            time.sleep(0.01)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1]
        assert process.returncode == (130 if stop == signal.SIGINT else -stop)
    assert run(command)[1] == unbroken


@pytest.mark.slow
def test_a_panel_runs_from_its_table_and_its_faults_name_the_row(run):
    run("example multi-state --copy")
    command = "validate multi_state.py multi_state_simulated.csv --by patient --time years"
    command += " --draws mle --n-draws 2 --seed 1 --json"
    found = json.loads(run(command)[1])
    assert (len(found["by_series"]["name"]), found["engine"]) == (150, "exact")
    assert found["log_likelihood"] == pytest.approx(sum(found["by_series"]["log_likelihood"]))
    path = Path("multi_state_simulated.csv")
    lines = path.read_text().splitlines()
    assert '--by "patient"' in run(command.replace("--by patient", ""))[2]
    assert "no column 'id'" in run(command.replace("patient", "id"))[2]
    for line, words in (("1,-5,1", "run backwards within the series '1'"), (",9,1", "is blank")):
        path.write_text("\n".join([*lines[:3], line, *lines[4:]]))
        status, _, message = run(command)
        assert (status, "row 4" in message, words in message) == (2, True, True)


def test_a_whole_covariate_can_be_an_index(run):
    Path("model.py").write_text(
        "from particles import distributions as d, state_space_models as s\n"
        "class M(s.StochVol):\n"
        "    def PY(self, t, xp, x): return d.Normal(loc=x + [0.0, 5.0][self.group[t]])\n"
    )
    Path("data.csv").write_text("y,group\n0.1,0\n4.2,1\n-1.3,0\n")
    assert run("validate model.py data.csv --covariates group --n-draws 1")[0] == 0


@pytest.mark.slow
def test_both_files_are_written_when_nobody_reads_the_output(run):
    """As after `2>&1 | head`."""
    command = f"{KANGAROO} --no-progress --save r.npz --report r.html"
    with subprocess.Popen(
        [sys.executable, "-m", "ssm_dcc", *command.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as process:
        process.stdout.close()
    assert ssm_dcc.load("r.npz").settings["n_draws"] == 4
    assert "kangaroo.csv" in Path("r.html").read_text(encoding="utf-8")


def test_a_simulated_example_follows_the_seed_and_says_that_it_may_fail(
    tmp_path, monkeypatch, capsys
):
    tables = []
    for folder, seed in enumerate("112"):
        (tmp_path / str(folder)).mkdir()
        monkeypatch.chdir(tmp_path / str(folder))
        assert main(["example", "ar1-noise", "--copy", "--seed", seed]) == 0
        tables.append((tmp_path / str(folder) / "ar1_noise_simulated.csv").read_text())
    assert tables[0] == tables[1] != tables[2]
    assert "1 time in 20" in capsys.readouterr().out
