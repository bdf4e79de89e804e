"""The repairs that `validate` advises after a rejection."""

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from scipy import stats

import ssm_dcc
from tests.diagnosis.test_repair import (
    ERRORS,
    LINEAR,
    PRIOR,
    RAIN,
    SHOCKS,
    Plain,
    T,
    defined_by,
    repair,
    series,
)
from tests.helpers import has_note, model_from, verdict


def test_a_rejection_prints_a_change_that_gains_what_it_says(tmp_path):
    y = LINEAR["PX", "memory", "an earlier state"]
    result = verdict(Plain, y, prior=PRIOR)
    assert result.repairs.is_refitted.all() and "docs/" not in str(result)
    lines = str(result).splitlines()
    source = "\n".join(line[4:] for line in lines[: lines.index("    }") + 1] if line[:4] == "    ")
    larger, prior = defined_by(source, Plain=Plain, prior=PRIOR)
    before, after = (
        ssm_dcc.maximum_likelihood(model, y, laws, rng=1, progress=False).log_likelihood
        for model, laws in ((Plain, PRIOR), (larger, prior))
    )
    assert result.repairs.gain[0] == pytest.approx(after - before, abs=0.05)
    result.save(tmp_path / "result")
    assert ssm_dcc.load(tmp_path / "result").repairs.equals(result.repairs)


def test_with_draws_of_ones_own_a_gain_is_called_an_estimate():
    y = LINEAR["PY", "season", "12"]
    result = verdict(Plain, y, draws={"rho": [0.7, 0.8], "sigma": [0.6, 0.6], "tau": [0.7, 0.7]})
    assert not result.repairs.is_refitted.any() and "an estimated" in " ".join(str(result).split())


def test_the_start_explains_no_rejection_that_a_repair_of_the_dynamics_would_mend():
    model = model_from(lambda: dists.Normal(scale=1e4))
    options = {"probes": {"first": lambda y: abs(y[0])}, "covariates": ["rain"]}
    for effect, is_the_start in ((0.0, True), (1.3, False)):
        table = pd.DataFrame({"y": series(SHOCKS + effect * RAIN), "rain": RAIN})[:40]
        result = verdict(model, table, **options)
        assert has_note(result, "A short run with that gives")
        assert ("alone explains" in str(result)) == is_the_start
    assert result.repairs.fault[0] == "covariate"


class Errors(dists.ProbDist):
    def __init__(self, loc):
        self.loc = loc

    def logpdf(self, y):
        return stats.norm.logpdf(y, self.loc, 0.7)

    def rvs(self, size=None):
        return np.random.normal(self.loc, 0.7, size)


@pytest.mark.slow
def test_a_law_of_ones_own_takes_its_blame_and_stops_a_repair():
    model = model_from(py=lambda t, xp, x: Errors(x))
    y = series(errors=ERRORS.clip(-3, 3) + 12 * (T == 70))
    result = verdict(model, y)
    text = " ".join(str(result).split())
    assert (result.blame, result.repairs.subject[0]) == ("PY", "t=70")
    assert "by hand" in text and "class Repaired" not in text and "recording error" in text
    assert verdict(model, np.where(T == 70, np.nan, y)).p_value > 0.05
    found = repair(model, y, None, draws=None)
    assert found.steps.empty and has_note(found, '"outliers" (t=70) in PY')
    assert verdict(model, series(SHOCKS + 15 * (T == 90))).blame == "PX"


@pytest.mark.slow
@pytest.mark.parametrize("component", [0, 1])
def test_one_component_may_have_a_law_of_ones_own(component):
    model = model_from(py=lambda t, xp, x: dists.IndepProd(dists.Normal(x, 0.7), Errors(x)))
    y = np.column_stack([series(errors=errors.clip(-3, 3)) for errors in (ERRORS, RAIN)])
    y[70, component] += 9
    result = verdict(model, y)
    assert (result.blame, result.repairs.subject[0]) == ("PY", "t=70")
    assert ("class Repaired" in str(result)) == (component == 0)
