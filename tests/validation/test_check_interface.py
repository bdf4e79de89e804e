"""A new check takes one class and one line, and the docs print the table of weights."""

import re

import numpy as np
import pytest

import ssm_dcc
from ssm_dcc._validation.checks import registry
from ssm_dcc._validation.checks.interface import Check, Output, Statistic, Symptom
from tests.helpers import ROOT, model_from, verdict

SIGN_CHANGES = Statistic(
    "sign changes",
    "share of sign changes",
    high=Symptom("The residuals change sign too often", "overcorrection"),
    low=Symptom("The residuals keep their sign too long", "a missing lag"),
)


class Runs(Check):
    name = "runs"
    needs = Output.RESIDUALS
    statistics = (SIGN_CHANGES,)

    def compute(self, batch):
        signs = np.sign(batch.scores.values)
        return {SIGN_CHANGES: (signs[..., 1:] != signs[..., :-1]).mean(axis=-1)}


def test_a_new_check_reaches_the_verdict_the_plot_and_the_file(monkeypatch, tmp_path):
    monkeypatch.setattr(registry, "CHECKS", [*registry.CHECKS, Runs])
    assert (
        verdict(model_from(), ssm_dcc.simulate(model_from(), 60, rng=0)[0]).checks["runs"].p_value
        > 0.05
    )
    verdict(model_from(), 0.7 * (-1.0) ** np.arange(60)).save(tmp_path / "result")
    result = ssm_dcc.load(tmp_path / "result")
    assert result.checks["runs"].observed == 1
    assert "Runs: The residuals change sign too often. Usual causes: overcorrection." in str(result)
    assert any(ax.get_title("left").startswith("Runs: p") for ax in result.plot().axes)


def test_a_statistic_of_the_wrong_shape_is_named(monkeypatch):
    monkeypatch.setattr(registry, "CHECKS", [Runs])
    monkeypatch.setattr(Runs, "compute", lambda self, batch: {SIGN_CHANGES: batch.z})
    with pytest.raises(ValueError, match=r"'sign changes' has shape \(1, 9\)"):
        verdict(model_from(), np.zeros(9))


def test_the_docs_print_the_weight_of_every_statistic():
    names = [statistic.name for kind in registry.CHECKS for statistic in kind.statistics]
    assert len(set(names)) == len(names)
    text = (ROOT / "docs" / "methods.md").read_text(encoding="utf-8")
    printed = {}
    for listed, plain, fitted in re.findall(r'^\| (".*") \| ([\d.]+) \| ([\d.]+) \|', text, re.M):
        printed |= dict.fromkeys(re.findall(r'"(.*?)"', listed), (float(plain), float(fitted)))
    assert printed == {name: registry.WEIGHTS.get(name, registry.Weight()) for name in names}
