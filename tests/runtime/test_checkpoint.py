import numpy as np
import pytest
from particles import distributions as dists

import ssm_dcc
from models.ar1_noise import AR1PlusNoise
from ssm_dcc._output.json_text import as_json
from ssm_dcc._runtime.checkpoint import Checkpoint
from tests.helpers import SMALL

Y = ssm_dcc.simulate(AR1PlusNoise(), 15, rng=0)[0]
CALL = {
    "model": AR1PlusNoise,
    "data": Y,
    "prior": {"rho": dists.Uniform(0, 0.9)},
    "rng": 1,
    **SMALL,
}


@pytest.mark.parametrize(
    "options", [{"calibrate": 45}, {"engine": "compiled"}, {"rng": None}], ids=str
)
def test_a_run_stopped_after_every_step_ends_as_an_unbroken_one(options, tmp_path, monkeypatch):
    put, stops, result = Checkpoint.put, [], None

    def put_and_stop(self, section, state):
        put(self, section, state)
        if section != "run":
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
    assert set(stops) >= {"search", "warm_up", "chains", "draws"}
    unbroken = ssm_dcc.validate(**CALL | options | {"rng": result.settings["seed"]})
    assert as_json(result) == as_json(unbroken)
    np.testing.assert_equal(result._arrays, unbroken._arrays)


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
