"""Local processes, and a real Dask cluster on loopback, as a user's script and command use them."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import joblib
import pytest
from distributed import Client, LocalCluster
from particles import distributions as dists

import ssm_dcc
from models.stochastic_volatility import StochasticVolatility
from ssm_dcc._output.json_text import as_json
from ssm_dcc._runtime import processes
from tests.helpers import SMALL, has_note

pytestmark = pytest.mark.slow

Y = ssm_dcc.simulate(StochasticVolatility(), 20, rng=0)[0]
CALL = {"data": Y, "prior": {"mu": dists.Normal()}, "rng": 0, **SMALL}
LOOPBACK = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
COMMAND = Path(sys.executable).with_name("ssm-dcc")

MODEL = """
import os, pathlib, signal, time

from helper import SCALE


class Waits:
    '''Leaves a file for each process that it runs in. The first other process dies if told to.'''

    def simulate(self, n_times, n_datasets, rng):
        folder = pathlib.Path({folder!r})
        (folder / f"{{os.getpid()}}.pid").touch()
        if len(list(folder.glob("*.pid"))) > 1 and (folder / "kill").exists():
            (folder / "kill").unlink(missing_ok=True)
            os.kill(os.getpid(), signal.SIGKILL)
        if (folder / "slow").exists() and n_datasets > 50 and len(list(folder.glob("*.pid"))) == 1:
            time.sleep(0.7)
        return rng.exponential(SCALE, (n_datasets, n_times))

    def log_likelihoods(self, datasets):
        return -datasets / SCALE
"""
SCRIPT = """
import contextlib, sys
import joblib, ssm_dcc

with contextlib.ExitStack() as stack:
    if sys.argv[1].startswith("tcp"):
        from distributed import Client

        stack.enter_context(Client(sys.argv[1]))
        stack.enter_context(joblib.parallel_config(backend="dask"))
    n_jobs = 1 if sys.argv[1] == "alone" else 2
    result = ssm_dcc.validate(Waits(), [1, 2, 5], n_draws=12, rng=1, n_jobs=n_jobs, progress=False)
print(result, result.pfa_u_by_draw)
"""


@pytest.fixture(scope="module")
def client():
    with LocalCluster(n_workers=2, **LOOPBACK) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("entry", ["script", "command"])
def test_the_work_runs_elsewhere_and_gives_the_local_result(entry, client, tmp_path):
    model = MODEL.format(folder=str(tmp_path))
    files = {"helper.py": "SCALE = 2.0", "y.csv": "y\n1\n2\n5\n", "model.py": model}
    for name, text in (files | {"script.py": model + SCRIPT}).items():
        (tmp_path / name).write_text(text)
    validate = [
        COMMAND,
        "validate",
        "model.py",
        "y.csv",
        "--n-draws",
        "12",
        "--seed",
        "1",
        "--json",
    ]

    def run(place, *flags):
        for path in tmp_path.glob("*.pid"):
            path.unlink()
        command = [sys.executable, "script.py", place] if entry == "script" else [*validate, *flags]
        finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert finished.returncode == 0, finished.stderr
        return finished.stdout, {int(path.stem) for path in tmp_path.glob("*.pid")}

    alone, pids = run("alone", "--n-jobs", "1")
    assert len(pids) == 1
    client.wait_for_workers(2)
    remote, pids = run(client.scheduler.address, "--scheduler", client.scheduler.address)
    assert remote == alone
    assert pids & set(client.run(os.getpid).values())
    (tmp_path / "slow").touch()
    (tmp_path / "kill").touch()
    local, pids = run("processes", "--n-jobs", "2")
    assert local == alone
    assert len(pids) > 2
    assert not (tmp_path / "kill").exists()


def notebook_model():
    class Local(StochasticVolatility):
        def PY(self, t, xp, x):
            return dists.Laplace(scale=2.0 ** (x / 2))

    return Local


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_cluster_gives_the_local_result_even_if_a_worker_is_killed(client):
    call = CALL | {"model": notebook_model(), "n_draws": 300, "calibrate": 19}
    local, killed = ssm_dcc.validate(**call), []
    victim, before = min(client.run(os.getpid).values()), tasks_done(client)

    def kill_part_way():
        while tasks_done(client) < before + 4:
            time.sleep(0.02)
        os.kill(victim, signal.SIGKILL)
        killed.append(victim)

    threading.Thread(target=kill_part_way, daemon=True).start()
    with joblib.parallel_config(backend="dask"):
        remote = ssm_dcc.validate(**call)
    assert killed
    assert as_json(remote) == as_json(local)


@pytest.mark.parametrize("backend", ["dask", "loky"])
def test_a_model_that_cannot_be_sent_gets_a_note(backend, client):
    model = notebook_model()(lock=threading.Lock())
    with joblib.parallel_config(backend=backend):
        result = ssm_dcc.validate(model, Y, rng=0, **SMALL)
    assert has_note(result, "cannot be sent to other processes")
    assert result.p_value == ssm_dcc.validate(model, Y, rng=0, **SMALL).p_value


def crashing_model(switch):
    home = os.getpid()

    class Crashes:
        def __init__(self, k):
            self.k = k

        def simulate(self, n_times, n_datasets, rng):
            if self.k == 7 and os.getpid() != home and switch.exists():
                os.kill(os.getpid(), signal.SIGKILL)
            return rng.normal(size=(n_datasets, n_times))

        def log_likelihoods(self, datasets):
            return -(datasets**2)

    return Crashes


def test_a_task_that_keeps_losing_its_worker_ends_the_run_and_keeps_the_checkpoint(tmp_path):
    (tmp_path / "crash").touch()
    call = {"model": crashing_model(tmp_path / "crash"), "data": Y, "draws": {"k": range(8)}}
    call |= {"rng": 0, "checkpoint": tmp_path / "state", **SMALL}
    options = {"scheduler_kwargs": {"allowed_failures": 1}, **LOOPBACK}
    with (
        LocalCluster(n_workers=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        joblib.parallel_config(backend="dask", client=client),
        pytest.raises(RuntimeError, match=r"lost its Dask worker.*goes on from"),
    ):
        ssm_dcc.validate(**call)
    with joblib.parallel_config(backend="loky"), pytest.raises(RuntimeError, match="died 3 times"):
        ssm_dcc.validate(**call, n_jobs=2)
    assert (tmp_path / "state").exists()
    assert as_json(ssm_dcc.validate(**call)) == as_json(
        ssm_dcc.validate(**call | {"checkpoint": None})
    )


def test_a_cluster_with_no_worker_is_waited_for_and_one_worker_does_the_work(monkeypatch, capsys):
    call = {"model": notebook_model()(), "data": Y, "rng": 0, **SMALL}
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
        joblib.parallel_config(backend="dask", client=client, wait_for_workers_timeout=1),
    ):
        with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="had no worker"):
            patch.setattr(processes, "WAIT_SECONDS", 0.0)
            ssm_dcc.validate(**call)
        assert "Waiting up to" in capsys.readouterr().err
        threading.Timer(1.0, cluster.scale, [1]).start()
        remote = ssm_dcc.validate(**call)
        assert tasks_done(client) >= SMALL["n_draws"]
    assert as_json(remote) == as_json(ssm_dcc.validate(**call))
