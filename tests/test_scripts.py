import subprocess
import sys

import pytest

from tests.helpers import ROOT

SCRIPTS = {
    "reproduce_kangaroo --initial-laws": ("N(5, variance 10)", 1),
    "reproduce_earthquakes": (">= 6", 1),
    "reproduce_gaussian": ("Lilliefors", 1),
    "reproduce_polynomial": ("authors' draws", 1),
    "reproduce_saturated_ar": ("Ljung-Box", 1),
    "validate_hmm": ("inconsistent", 2),
    "power_study --family ar1": ("Heavy tails", 0),
    "fitting_study": ("near the truth", 0),
    "size_study": ("cut at death", 0),
    "benchmark --part exact --part pmmh": ("hmmlearn", 0),
}


@pytest.mark.parametrize("command", SCRIPTS)
def test_the_quick_mode_prints_its_table_and_saves_its_figures(command, tmp_path):
    name, *options = command.split()
    arguments = [sys.executable, ROOT / "scripts" / f"{name}.py", "--quick", *options]
    finished = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert SCRIPTS[command][0] in finished.stdout
    assert len(list(tmp_path.glob("figures/*.png"))) == SCRIPTS[command][1]
