from dataclasses import asdict

import numpy as np
import pytest
from particles import distributions as dists

import ssm_dcc
from models.ar1_noise import AR1PlusNoise
from ssm_dcc._output.json_text import as_json
from ssm_dcc._runtime.checkpoint import Checkpoint, exclusive_use
from ssm_dcc._runtime.files import write_atomically
from tests.helpers import SMALL

Y = ssm_dcc.simulate(AR1PlusNoise(), 15, rng=0)[0]
CALL = {
    "model": AR1PlusNoise,
    "data": Y,
    "prior": {"rho": dists.Uniform(0, 0.9)},
    "rng": 1,
    **SMALL,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"calibrate": 45}, {"engine": "compiled"}, {"rng": None}], ids=str
)
def test_a_run_stopped_after_every_step_ends_as_an_unbroken_one(options, tmp_path, monkeypatch):
    put, stops, result = Checkpoint.put, [], None

    def put_and_stop(self, section, state):
        put(self, section, state)
        if self._path and section != "run":
            stops.append(section)
            raise KeyboardInterrupt
        return state

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "put", put_and_stop)
        while result is None and len(stops) < 200:
            try:
                result = ssm_dcc.validate(**CALL | options, checkpoint=tmp_path / "state")
            except KeyboardInterrupt:
                continue
    assert set(stops) >= {"tempering", "warm_up", "chains", "draws"}
    unbroken = ssm_dcc.validate(**CALL | options | {"rng": result.settings["seed"]})
    assert as_json(result) == as_json(unbroken)
    np.testing.assert_equal(asdict(result._display), asdict(unbroken._display))


def variant(source):
    names = {"AR1PlusNoise": AR1PlusNoise, "dists": dists, "SCALE": source[1], "__name__": "user"}
    exec(
        f"class M(AR1PlusNoise):\n def PY(self, t, xp, x): return dists.Normal({source[0]}, SCALE)",
        names,
    )
    return names["M"]


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"data": Y + 1e-9}, "data"),
        ({"n_test": 51}, "settings"),
        ({"rng": 2}, "seed"),
        ({"prior": {"rho": dists.Uniform(0, 0.8)}}, "prior"),
        ({"fixed": {"sigma_x": 2.0}}, "model"),
        ({"model": variant(("-x", 1.0))}, "model"),
        ({"model": variant(("x", 2.0))}, "model"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(change, part, tmp_path):
    path = tmp_path / "state"
    call = CALL | {"model": variant(("x", 1.0)), "checkpoint": path}
    ssm_dcc.validate(**call)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=f"differs in its .*{part}"):
        ssm_dcc.validate(**call | change)
    assert path.read_bytes() == content
    ssm_dcc.validate(**call | {"model": variant(("x", 1.0)), "n_jobs": 1})


def test_a_foreign_file_is_not_overwritten(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ValueError, match="not an ssm_dcc checkpoint"):
        ssm_dcc.validate(**CALL, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


SOURCE = """
import functools, os, pathlib, types
import numpy as np, pandas as pd
from particles import distributions as dists
from scipy import interpolate
from tests.helpers import Level

{setup}

class Model(Level):
    {body}
    def PY(self, t, xp, x):
        # The trial run never takes this branch, unless the case says so.
        return dists.Normal(x, {scale} if self.k > {threshold} else 1.0)
"""
EDITS = {
    "a private class attribute": ("", "_sd = VALUE", "self._sd"),
    "a function in a dict": ("LINKS = {'sd': lambda: VALUE}", "", "LINKS['sd']()"),
    "a cached function": ("@functools.cache\ndef sd(): return VALUE", "", "sd()"),
    "a vectorised function": ("sd = np.vectorize(lambda t: VALUE)", "", "sd(t)"),
    "a default argument": ("def sd(f=lambda: VALUE): return f()", "", "sd()"),
    "a namespace": ("CONFIG = types.SimpleNamespace(_sd=VALUE)", "", "CONFIG._sd"),
    "slots": ("class C: __slots__ = ['sd']\nc = C(); c.sd = VALUE", "", "c.sd"),
    "a property": ("", "sd = property(lambda self: VALUE)", "self.sd"),
    "an interpolator": ("sd = interpolate.interp1d([0, 99], [VALUE] * 2)", "", "sd(t)"),
    "a label": ("SD = pd.Series([1.0, 2.0], [VALUE, 5 - VALUE])", "", "SD[2.0]"),
    "a file": ("PATH.write_text('VALUE')", "", "float(PATH.read_text())"),
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_anywhere_in_reach_of_the_model_is_noticed(name, tmp_path):
    def run(value):
        setup, body, scale = EDITS[name]
        source = SOURCE.format(
            setup=setup, body=body, scale=scale, threshold=-1 * (name == "a file")
        )
        names = {"__name__": "user", "PATH": tmp_path / "sd.txt"}
        exec(source.replace("VALUE", value), names)
        options = {"draws": {"k": [0.0, 1.0]}, "checkpoint": tmp_path / "state", "rng": 0}
        return as_json(ssm_dcc.validate(names["Model"], Y, **options, **SMALL))

    assert run("2.0") == run("2.0")
    with pytest.raises(ValueError, match="differs in its model"):
        run("3.0")


def test_two_runs_cannot_share_a_checkpoint(tmp_path):
    with exclusive_use(tmp_path / "state"), pytest.raises(ValueError, match="Another run"):
        ssm_dcc.validate(**CALL, checkpoint=tmp_path / "state")
    ssm_dcc.validate(**CALL, checkpoint=tmp_path / "state")


def test_a_failed_write_names_its_file_and_keeps_the_old_one(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "state").write_bytes(b"old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match=r"No space left.*state"):
        write_atomically(tmp_path / "state", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
