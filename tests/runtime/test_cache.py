import json
import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT

PROGRAM = """
import numpy as np
from ssm_dcc._numerics.random_bits import fill_uniform
fill_uniform(out := np.empty(1), 5)
print(out[0], len(fill_uniform.stats.cache_misses))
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
    for entry in tmp_path.iterdir():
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
""" + PROGRAM.replace("len(fill_uniform.stats.cache_misses)", "len(numba_notes())")
    [(answer, has_note)] = run_together(program, tmp_path)
    assert has_note
    assert not list(tmp_path.iterdir())
    assert run_together(PROGRAM, tmp_path)[0][0] == answer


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
