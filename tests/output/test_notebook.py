"""What a user sees in a real Jupyter kernel, and in a traceback."""

import traceback

import pytest
from jupyter_client.manager import start_new_kernel

import ssm_dcc
from ssm_dcc._api import simulate
from tests.helpers import ROOT, Level

SET_UP = f"""
import numpy as np, ssm_dcc
from particles import distributions as dists
from particles.kalman import LinearGauss
result = ssm_dcc.load({str(ROOT / "tests" / "fixtures" / "format_3.npz")!r})
%matplotlib inline
"""
MISTAKE = """class Wrong(LinearGauss):
    def PY(self, t, xp, x):
        return dists.Normal(loc=x, scale=nowhere)
"""


@pytest.fixture
def run_cell(tmp_path):
    manager, client = start_new_kernel(cwd=tmp_path)

    def run(code):
        outputs = []
        client.execute_interactive(code, output_hook=lambda m: outputs.append(m["content"]))
        return outputs

    yield run
    client.stop_channels()
    manager.shutdown_kernel(now=True)


@pytest.mark.slow
def test_a_plot_shows_once_and_an_error_names_its_cell(run_cell):
    run_cell(SET_UP)
    run_cell(MISTAKE)
    for cell in (
        "result.plot()",
        "result.plot_states()",
        "result.plot_trajectories()",
        "result.plot()\nprint('after')",
        "figure = result.plot()",
    ):
        assert sum("image/png" in out.get("data", {}) for out in run_cell(cell)) == 1, cell
    outputs = run_cell("ssm_dcc.validate(Wrong(), np.ones(9))")
    (error,) = [out for out in outputs if "traceback" in out]
    assert "cell In[2], line 3" in error["evalue"]
    assert "\n".join(error["traceback"]).count("\n") < 40


def test_a_mistake_shows_none_of_our_inner_frames():
    with pytest.raises(ValueError, match="n_test") as caught:
        ssm_dcc.validate(Level(), [1.0, 2.0], n_test=0)
    names = {frame.name for frame in traceback.extract_tb(caught.value.__traceback__)}
    assert names == {"test_a_mistake_shows_none_of_our_inner_frames", "call"}


def test_a_bug_of_ours_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr(simulate, "key_for", None)
    with pytest.raises(TypeError) as caught:
        ssm_dcc.simulate(Level(), 5)
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "simulate"
