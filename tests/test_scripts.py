import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT, Z

SCRIPTS = {
    "reproduce_kangaroo": ("as printed", 1),
    "reproduce_earthquakes": (">= 6", 1),
    "reproduce_gaussian": ("Lilliefors", 1),
    "reproduce_polynomial": ("authors' draws", 1),
    "reproduce_saturated_ar": ("Ljung-Box", 1),
    "validate_hmm": ("inconsistent", 2),
    "studies/power --family ar1": ("Heavy tails", 0),
    "studies/fitting": ("near the truth", 0),
    "studies/agreement --family hmm": ("auto rejects", 0),
    "studies/false_alarms --family Poisson --family booked": ("maximum, fixed sizes", 0),
    "studies/size": ("cut at death", 0),
    "benchmarks/run --part exact --part set_up --part draws": ("hmmlearn", 0),
}
FIGURES = {  # From quadrature, each with the standard error of the quick mode.
    "reproduce_kangaroo": [
        (r"\nsigma +(\S+)", 0.498, 0.126 / 400**0.5),
        (r"tau = 0.06: (\S+)", -538.515, 0.05),
        (r"as printed +(\S+)", 0.114, 0.008),
        (r"sd 5\), given the first survey +(\S+)", 0.638, 0.035),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("command", SCRIPTS)
def test_the_quick_mode_prints_its_table_and_saves_its_figures(command, tmp_path):
    name, *options = command.split()
    arguments = [sys.executable, ROOT / "scripts" / f"{name}.py", "--quick", *options]
    finished = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert SCRIPTS[command][0] in finished.stdout
    for pattern, value, error in FIGURES.get(name, []):
        assert float(re.search(pattern, finished.stdout)[1]) == pytest.approx(value, abs=Z * error)
    assert len(list(tmp_path.glob("figures/*.png"))) == SCRIPTS[command][1]
