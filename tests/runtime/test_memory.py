import subprocess
import sys

import numpy as np
import pytest
from particles import distributions as dists

from ssm_dcc._inputs import options
from ssm_dcc._runtime import memory
from tests.helpers import ROOT, Level, verdict

GB = 10**9
LIMITED = """
import resource, psutil, ssm_dcc
from tests.helpers import Level
ssm_dcc.simulate(Level(), 5)
used = psutil.Process().memory_info().{usage}
resource.setrlimit(resource.{kind}, (used + 10**9, resource.getrlimit(resource.{kind})[1]))
ssm_dcc.simulate(Level(), 5)
ssm_dcc.simulate(Level(), 1000, n_datasets=200_000)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces these limits.")
@pytest.mark.parametrize(("kind", "usage"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_ulimit_is_respected(kind, usage):
    command = [sys.executable, "-c", LIMITED.format(kind=kind, usage=usage)]
    finished = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert "needs about 1.6 GB of memory, but 1.0 GB are free under `ulimit" in finished.stderr


VERSION_2 = {
    "job/step/memory.max": "max",
    "job/memory.max": GB,
    "job/memory.current": 9 * GB // 10,
    "job/memory.stat": f"anon 5\ninactive_file {GB // 5}",
}
VERSION_1 = {
    "memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
    "memory/memory.limit_in_bytes": GB,  # A container sees its own group as the root.
    "memory/memory.usage_in_bytes": 7 * GB // 10,
}


@pytest.mark.parametrize(
    ("line", "files"), [("0::/job/step", VERSION_2), ("3:cpu:/\n4:memory:/job/step", VERSION_1)]
)
def test_the_limit_of_a_job_or_container_is_respected(line, files, tmp_path, monkeypatch):
    for name, content in {**files, "membership": line}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    with pytest.raises(ValueError, match=r"0.3 GB are free within the limit of this job"):
        verdict(Level(), np.zeros(10), n_particles=3 * 10**6)
    assert verdict(Level(), np.zeros(10)).p_value > 0


LONG_CHAIN = """
import resource, psutil, numpy as np, ssm_dcc
from models.gaussian_hmm import GaussianHMM
from ssm_dcc._pipeline import costs
y = np.resize(ssm_dcc.simulate(GaussianHMM(), 999, rng=0), 50_000)
options = {"n_jobs": 1, "n_draws": 2}
ssm_dcc.validate(GaussianHMM(), y[:300], **options)
def allow_just_that(numbers, remedy):
    limit = psutil.Process().memory_info().vms + int(SHARE * 8 * numbers)
    resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))
costs.check_memory = allow_just_that
ssm_dcc.validate(GaussianHMM(), y, **options)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces these limits.")
@pytest.mark.parametrize("share", [1.0, 0.3])
def test_a_long_chain_fits_in_the_memory_that_the_guard_asks_for(share):
    command = [sys.executable, "-c", LONG_CHAIN.replace("SHARE", str(share))]
    finished = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (finished.returncode == 0) == (share == 1.0)
    assert ("used up the memory that is free under `ulimit -v`" in finished.stderr) == (share < 1)


class Wide(Level):
    def PX0(self):
        return dists.MvNormal(loc=np.zeros(30), cov=np.eye(30))

    def PX(self, t, xp):
        return dists.MvNormal(loc=0.5 * xp, cov=np.eye(30))

    def PY(self, t, xp, x):
        return dists.Poisson(np.exp(x.mean(axis=1)))


@pytest.mark.parametrize("engine", ["guided", "compiled"])
def test_the_guard_counts_the_components_of_the_state(engine, monkeypatch):
    monkeypatch.setattr(options, "tightest_room", lambda: memory.Room(GB // 10, "here"))
    with pytest.raises(ValueError, match=r"0\.1 GB are free here"):
        verdict(Wide(), np.ones(3000), engine=engine)
    assert verdict(Level(), np.ones(3000), n_draws=1, n_reference=9, n_test=9).p_value > 0
