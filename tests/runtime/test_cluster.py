"""Processes, and a real Dask cluster on loopback."""

import json
import os
import signal
import threading
import time

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from particles import distributions as dists

import ssm_dcc
from models.stochastic_volatility import StochasticVolatility
from ssm_dcc._cli.main import main
from ssm_dcc._output.json_text import as_json
from ssm_dcc._runtime import parallel
from tests.helpers import ROOT, SMALL

Y = ssm_dcc.simulate(StochasticVolatility(), 20, rng=0)[0]
CALL = {"data": Y, "prior": {"mu": dists.Normal()}, "rng": 0, **SMALL}


def notebook_model():
    class Local(StochasticVolatility):
        def PY(self, t, xp, x):
            return dists.Laplace(scale=np.exp(x / 2))

    return Local


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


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


def test_a_model_file_reaches_the_workers(client, capsys):
    command = [
        "validate",
        str(ROOT / "models" / "kangaroo.py"),
        str(ROOT / "data" / "kangaroo.csv"),
    ]
    command += ["--time", "year", "--n-draws", "6", "--n-particles", "100", "--seed", "1", "--json"]
    client.wait_for_workers(2)
    outputs, before = [], tasks_done(client)
    for extra in ([], ["--scheduler", client.scheduler.address]):
        assert main(command + extra) == 0
        outputs.append(json.loads(capsys.readouterr().out))
    assert outputs[0] == outputs[1]
    assert tasks_done(client) > before


def test_the_numpy_engine_gives_one_result_on_processes(monkeypatch):
    call = {"model": notebook_model()(), "data": Y, "engine": "numpy", "rng": 0, **SMALL}
    alone = ssm_dcc.validate(**call, n_jobs=1)
    monkeypatch.setattr(parallel, "PROCESS_START_SECONDS", 0)
    monkeypatch.setattr(parallel, "PROCESS_CALL_SECONDS", 0)
    assert (
        os.getpid()
        != list(parallel.Pool(2, frees_gil=False).map(lambda _: os.getpid(), range(4)))[-1]
    )
    assert as_json(ssm_dcc.validate(**call, n_jobs=2)) == as_json(alone)
