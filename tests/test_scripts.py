import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from tests.helpers import RARE, ROOT, Z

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
    "studies/accuracy --family Chain": ("worst band", 0),
    "studies/size": ("cut at death", 0),
    "studies/blame --design Linear": ("Both found", 0),
    "studies/false_repairs --family common": ("Changed", 0),
    "studies/comparison": ("Three is best", 0),
    "studies/forecasts": ("guided", 0),
    "benchmarks/run --part exact --part set_up --part draws --part counts": ("hmmlearn", 0),
}


def near(value, *errors):
    """The range of a normal estimate, from the standard errors of it and of its reference."""
    margin = Z * np.linalg.norm(errors)
    return value - margin, value + margin


def share(probability, n):
    """The range of a share of n trials. It also suits a skewed mean of n values in [0, 1]."""
    return tuple(np.array(stats.binom.interval(1 - RARE, n, probability)) / n)


def few(probability, n):
    """The range of a share of n rare events, which a new seed exceeds once in a hundred times.

    A quick study has so few data sets that `share` would let half of them be false alarms.
    """
    return 0, stats.binom.isf(0.01, n, probability) / n


def most(probability, n):
    """The same for events that seldom fail to happen."""
    return 1 - few(1 - probability, n)[1], 1


def cell(label, column):
    """The pattern of a number in a table's row. It skips standard errors and bracketed figures."""
    number = r"[\d.]+"
    return (
        rf"^{re.escape(label)}(?: +{number}(?: ± {number}| \({number}\))?){{{column}}} +({number})"
    )


QUAKES = np.genfromtxt(ROOT / "data" / "earthquakes.csv", delimiter=",", names=True)["magnitude_6"]
RATE = stats.gamma(1 + QUAKES.sum(), scale=1 / (len(QUAKES) + 1 / 150))
"""The conjugate posterior of one Poisson rate."""
AT_TEN_PERCENT = r"at 10%(?:.*\n){1,8}?"

# Each entry has a pattern and a range for the mean of its matches. No range comes from ssm_dcc:
# the values are from quadrature, closed forms or a separate NumPy version of the paper's algorithm.
# That version, run at the quick sizes, also gave the sd of one draw's pfa_u, and the ranges that
# are written out, which are its quantiles at RARE / 2. A reference of 0.00 or 1.00 counts as 0.01
# or 0.99.
FIGURES = {
    "reproduce_kangaroo": [
        (cell("sigma", 0), near(0.498, 0.126 / 400**0.5)),
        (r"tau = 0.06: (\S+)", near(-538.515, 0.05)),
        (r"as printed +(\S+)", near(0.114, 0.008)),
        (r"sd 5\), given the first survey +(\S+)", near(0.638, 0.035)),
    ],
    "reproduce_earthquakes": [
        (cell(">= 7", 0), near(0.29, 0.15 / 40**0.5, 0.015)),
        (cell(">= 7", 3), near(0.39, 0.20 / 40**0.5, 0.015)),
        (cell(">= 6", 0), share(0.01, 40 * 40)),  # All draws alike, so each test set is a trial.
        (cell(">= 6", 3), near(0.31, 0.25 / 40**0.5, 0.015)),
    ],
    "reproduce_gaussian": [
        (AT_TEN_PERCENT + cell("DCC", 0), share(12 / 101, 10)),  # Twelve of 101 ranks reject.
        (AT_TEN_PERCENT + cell("DCC", 2), share(0.99, 10)),
        # The class's threshold is a quantile of only ten values, which widens both its ranges.
        (r"at 10%.*\n.*normal data, is (\S+)\.", (0.04, 0.43)),
        (AT_TEN_PERCENT + cell("DCC", 3), (0.3, 1.0)),
        (AT_TEN_PERCENT + cell("Kolmogorov-Smirnov", 0), share(0.1, 10)),
    ],
    "reproduce_polynomial": [
        (cell("1", 0), near(0.37, 0.32 / 40**0.5)),
        (cell("2", 0), near(0.34, 0.30 / 40**0.5)),
        (cell("3", 0), near(0.34, 0.28 / 40**0.5)),
        (cell("1", 2), share(0.01, 40)),
        (cell("2", 2), share(0.01, 40)),
        (cell("3", 2), near(0.29, 0.24 / 40**0.5)),
    ],
    "reproduce_saturated_ar": [
        # Medians of six. With only 30 reference sets, the last centres on 0.04, and not on 0.007.
        (cell("10", 0), (0.20, 0.50)),
        (cell("100", 0), (0.09, 0.48)),
        (cell("1000", 0), (0.003, 0.185)),
        (cell("10", 1), share(0.01, 6)),
        (cell("100", 1), share(0.03, 6)),
        (cell("1000", 2), share(0.99, 6)),
    ],
    "validate_hmm": [
        (r"states: 1\n.*\n" + cell("rates[0]", 0), near(RATE.mean(), RATE.std() / 400**0.5)),
        # With one parameter, a draw's log-likelihood is the maximum less half a chi-squared.
        (
            r"states: 1\n(?s:.*?)log-likelihood is (\S+)\.$",
            near(stats.poisson.logpmf(QUAKES, QUAKES.mean()).sum() - 0.5, (0.5 / 40) ** 0.5),
        ),
        (cell("1", 0), share(0.01, 40 * 40)),
    ],
    "studies/power": [(cell("In the class", 1), share(1 / 300, 2))],  # None of 300 had pfa < 0.025.
    # A maximum is never below the truth, and the posterior lies only a few log units lower.
    "studies/fitting": [(cell("Maximum", 1), (1, 1)), (cell("Posterior", 1), (1, 1))],
    # "auto" takes 8 to 64 draws of 150 data sets, and the default takes 80,000 filters.
    "studies/agreement": [(cell("All", 4), (0.01, 0.12))],
    "studies/false_alarms": [(cell("All", 2), few(0.05, 8)), (cell("All", 4), (0, 0))],
    # On the exact engine, every likelihood and every maximum is that of enumeration.
    "studies/accuracy": [(cell("All", 2), (1, 1)), (cell("All", 3), (1, 1))],
    "studies/size": [(r" 3 +([\d.]+)$", few(0.05, 9 * 3))],
    # Of eight faults about six are found, at the rates in docs/measurements.md.
    "studies/blame": [
        (r"^All +8 +(\d)", (3, 8)),
        (r"^All +8 +\d +([\d.]+)", most(0.93, 6)),
        (r"^All +8(?: +[\d.]+){4} +([\d.]+)", few(0.02, 6)),
    ],
    "studies/false_repairs": [(cell("All", 2), few(0.07, 3))],
    # The rates 3, 10 and 22 lie far apart, so two states never win, and four never clearly.
    "studies/comparison": [(cell("1", 2), (0, 0))],
    "studies/forecasts": [(r" 2 +([\d.]+)$", most(0.95, 6 * 2))],
    # benchmarks/run prints only times, and itself asserts that its likelihoods equal the peers'.
}


@pytest.mark.slow
@pytest.mark.parametrize("command", SCRIPTS)
def test_the_quick_mode_prints_its_table_and_saves_its_figures(command, tmp_path):
    name, *options = command.split()
    arguments = [sys.executable, ROOT / "scripts" / f"{name}.py", "--quick", *options]
    finished = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert SCRIPTS[command][0] in finished.stdout
    for pattern, (low, high) in FIGURES.get(name, []):
        printed = re.findall(pattern, finished.stdout, re.MULTILINE)
        assert printed, f"No {pattern} in\n{finished.stdout}"
        digits = len(printed[0].partition(".")[2])
        mean = np.mean([float(text) for text in printed])
        assert round(low, digits) <= mean <= round(high, digits), pattern
    assert len(list(tmp_path.glob("figures/*.png"))) == SCRIPTS[command][1]
