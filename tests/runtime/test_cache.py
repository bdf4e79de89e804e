import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numba
import pytest
from filelock import FileLock
from scipy import stats

import ssm_dcc
from models import gaussian_hmm
from models.ar1_noise import AR1PlusNoise
from models.gaussian_hmm import GaussianHMM
from ssm_dcc._engines import choice
from ssm_dcc._numerics.random_bits import fill_uniform
from ssm_dcc._runtime import kernel_cache
from ssm_dcc._runtime.head_start import missing_from_cache
from ssm_dcc._runtime.jit import Kernel
from tests.helpers import ROOT

PROGRAM = """
import numpy as np
from ssm_dcc._numerics.random_bits import fill_uniform
fill_uniform(out := np.empty(1), 5)
print(out[0], len(fill_uniform.entry.stats.cache_misses))
"""
FILTER = """
import ssm_dcc
from numba.core import event
from particles.state_space_models import StochVol
with event.install_recorder("numba:run_pass") as compiled:
    print(ssm_dcc.log_likelihoods(StochVol(), [[0.1, 0.2]], rng=0).sum(), len(compiled.buffer))
"""


def run_together(program, folder, count=1):
    """Each process's answer, and whether it compiled."""
    options = {"env": os.environ | {"SSM_DCC_CACHE": str(folder)}, "stdout": subprocess.PIPE}
    processes = [subprocess.Popen([sys.executable, "-c", program], **options) for _ in range(count)]
    outputs = [process.communicate()[0].split() for process in processes]
    return [(float(answer), int(compiled) > 0) for answer, compiled in outputs]


@pytest.mark.slow
def test_a_second_process_compiles_nothing(tmp_path):
    [(answer, compiled)] = run_together(FILTER, tmp_path)
    assert compiled
    assert run_together(FILTER, tmp_path) == [(answer, False)]


@pytest.mark.slow
def test_concurrent_writers_damaged_entries_and_an_unwritable_folder(tmp_path):
    (answer,) = {answer for answer, _ in run_together(PROGRAM, tmp_path, count=3)}
    assert run_together(PROGRAM, tmp_path) == [(answer, False)]
    for entry in tmp_path.glob("*.kernel"):
        entry.write_bytes(entry.read_bytes()[:-200] + bytes(200))
    assert run_together(PROGRAM, tmp_path) == [(answer, True)]
    assert run_together(PROGRAM, tmp_path) == [(answer, False)]
    assert run_together(PROGRAM, entry / "below a file") == [(answer, True)]


@pytest.mark.slow
def test_a_numba_whose_private_interface_changed_compiles_without_the_cache(tmp_path):
    program = """
from numba.core import caching
caching.NullCache.load_overload = lambda self, sig, target_context, more=None: None
from ssm_dcc._runtime.jit import numba_notes
""" + PROGRAM.replace("len(fill_uniform.entry.stats.cache_misses)", "len(numba_notes())")
    [(answer, has_note)] = run_together(program, tmp_path)
    assert has_note
    assert not list(tmp_path.iterdir())
    assert run_together(PROGRAM, tmp_path)[0][0] == answer


@pytest.mark.slow
def test_if_our_compiler_fails_numbas_own_gives_the_same_answer(tmp_path):
    program = """
from llvmlite import binding
del binding.ModulePassManager.add_global_dead_code_eliminate_pass
from ssm_dcc._runtime.jit import numba_notes
""" + PROGRAM.replace("len(fill_uniform.entry.stats.cache_misses)", "len(numba_notes())")
    [(answer, has_note)] = run_together(program, tmp_path / "changed")
    assert has_note
    assert run_together(PROGRAM, tmp_path / "usual")[0][0] == answer


@pytest.mark.slow
def test_the_users_own_numba_code_is_not_linked_to_a_kernels_changed_copies(tmp_path):
    program = """
import numba, numpy as np
from ssm_dcc._numerics.resampling import systematic_sample
def total(w):
    return systematic_sample(w, 0.5, 4).sum() + np.empty(3).size
print(total(np.zeros(8)) - numba.njit(total)(np.zeros(8)), 0)
"""
    assert run_together(program, tmp_path) == [(0.0, False)]


def test_only_the_kernels_that_no_installation_can_load_are_removed(tmp_path):
    def entry(build):
        return tmp_path / f"{build}-{'0' * 16}-{'0' * 16}.kernel"

    for name, place, build in [
        ("kept", tmp_path, "a" * 16),
        ("gone", tmp_path / "no", "b" * 16),
        ("elsewhere", tmp_path / "no", "e" * 16),
    ]:
        record = json.dumps({"places": [str(place)], "builds": [build]})
        kernel_cache.write_entry(tmp_path / f"{name}.installation", record.encode())
        if name != "elsewhere":
            os.utime(tmp_path / f"{name}.installation", (0, 0))
    ours = kernel_cache.build_of("ssm_dcc._numerics.resampling")
    kept = [
        entry(ours),
        entry("a" * 16),
        entry("e" * 16),
        tmp_path / "notes.txt",
        tmp_path / "my.kernel",
    ]
    stale = [entry("b" * 16), entry("c" * 16), tmp_path / f"{'d' * 40}.kernel"]
    for path in kept + stale:
        path.touch()
    with kernel_cache.turn_to_write(tmp_path / "new"):
        assert all(path.exists() for path in kept)
        assert not any(path.exists() for path in [*stale, tmp_path / "gone.installation"])


def test_a_folder_that_is_out_of_reach_or_was_deleted_stops_nothing(tmp_path, monkeypatch):
    for _ in range(2):
        with kernel_cache.turn_to_write(tmp_path / "cache" / "entry"):
            assert os.name == "nt" or (tmp_path / "cache").stat().st_mode & 0o777 == 0o700
        shutil.rmtree(tmp_path / "cache")
    monkeypatch.setattr(Path, "glob", mock.Mock(side_effect=PermissionError))
    assert missing_from_cache([fill_uniform]) == [fill_uniform]


@pytest.mark.slow
def test_the_package_runs_from_a_zip_file_which_has_no_source_to_read(tmp_path):
    archive = shutil.make_archive(tmp_path / "package", "zip", ROOT, "ssm_dcc")
    program = f"import sys; sys.path.insert(0, {archive!r})" + PROGRAM
    answers = run_together(program, tmp_path / "cache") + run_together(program, tmp_path / "cache")
    assert answers == run_together(PROGRAM, tmp_path / "cache") * 2


def test_an_entry_that_another_holds_for_too_long_is_compiled_anyway(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "LONGEST_WAIT", 0.05)
    with FileLock(tmp_path / "entry.lock"), kernel_cache.turn_to_write(tmp_path / "entry"):
        kernel_cache.write_entry(tmp_path / "entry", b"code")
    assert kernel_cache.read_entry(tmp_path / "entry") == b"code"


FIT = """
import os, sys
import ssm_dcc
from scipy import stats
from models.ar1_noise import AR1PlusNoise
from ssm_dcc._engines.gaussian import kalman_gradient
prior = {"sigma_x": stats.uniform(0, 2)}
ssm_dcc.fit(AR1PlusNoise, [0.1, 0.5, -0.3], prior, rng=0, progress=False, n_jobs=2)
print(0, len(kalman_gradient.likelihoods.entry.stats.cache_hits))
"""


@pytest.mark.slow
def test_a_second_process_compiles_for_a_fit_however_many_stale_files_there_are(tmp_path):
    for k in range(20):
        (tmp_path / f"{k:040}.kernel").touch()
    [(_, was_compiled_by_the_other)] = run_together(FIT, tmp_path)
    assert was_compiled_by_the_other


@pytest.mark.parametrize(
    ("model", "prior", "engine"),
    [
        (AR1PlusNoise, {"sigma_x": stats.uniform(0, 2)}, "exact"),
        (GaussianHMM, gaussian_hmm.prior, "exact"),
        (AR1PlusNoise, {"sigma_x": stats.uniform(0, 2)}, "guided"),
        (AR1PlusNoise, None, "compiled"),
    ],
)
def test_what_is_compiled_ahead_is_what_the_run_calls(model, prior, engine, monkeypatch):
    """Annotations that were wrong, or a kernel that no run calls, would only waste time."""
    ahead, called = [], set()
    call = Kernel.__call__

    def recording(kernel, *args):
        if kernel in ahead:
            called.add((kernel, tuple(map(numba.typeof, args))))
        return call(kernel, *args)

    monkeypatch.setattr(choice, "compile_ahead", ahead.extend)
    monkeypatch.setattr(Kernel, "__call__", recording)
    y = ssm_dcc.simulate(model(), 30, rng=0)[0]
    options = {"prior": prior, "draws": "mle"} if prior else {}
    sizes = {"n_draws": 1, "n_reference": 10, "n_test": 10, "n_jobs": 2}
    ssm_dcc.validate(model, y, engine=engine, rng=0, progress=False, **sizes, **options)
    assert len(called) >= 3
    assert called == {(k, k.annotated_types) for k in ahead if isinstance(k, Kernel)}


EVERY_ENGINE = """
import json, warnings
import numpy as np
import ssm_dcc
from scipy import stats
from models.ar1_noise import AR1PlusNoise
from models.gaussian_hmm import GaussianHMM
from models.stochastic_volatility import StochasticVolatility
warnings.simplefilter("error")
y, found = np.sin(np.arange(12.0)), []
sizes = dict(n_draws=2, n_reference=10, n_test=10, n_particles=500, rng=0, progress=False)
fitted = dict(prior={"sigma_x": stats.uniform(0, 2)}, draws="mle")
for model, options in [(AR1PlusNoise, fitted), (GaussianHMM, {}), (StochasticVolatility, {})]:
    result = ssm_dcc.validate(model, y, **sizes, **options)
    found.append([result.log_likelihood, result.engine, "NUMBA_DISABLE_JIT" in str(result)])
print(json.dumps(found))
"""


@pytest.mark.slow
def test_with_the_compiler_switched_off_a_run_has_the_same_likelihoods_and_a_note():
    def run(disabled):
        options = {"env": os.environ | {"NUMBA_DISABLE_JIT": disabled}, "cwd": ROOT}
        output = subprocess.check_output([sys.executable, "-c", EVERY_ENGINE], **options)
        return zip(*json.loads(output), strict=True)

    (plain, engines, noted), (compiled, _, usually_noted) = run("1"), run("0")
    assert (engines, all(noted), any(usually_noted)) == (("exact", "exact", "numpy"), True, False)
    assert plain[:2] == pytest.approx(compiled[:2], abs=1e-6)
    assert plain[2] == pytest.approx(compiled[2], abs=0.5)
