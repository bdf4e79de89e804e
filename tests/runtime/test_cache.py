import os
import subprocess
import sys

PROGRAM = """
import numpy as np
from ssm_dcc._kernels.noise import fill_uniform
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


def test_a_second_process_compiles_nothing(tmp_path):
    [(answer, compiled)] = run_together(FILTER, tmp_path)
    assert compiled
    assert run_together(FILTER, tmp_path) == [(answer, False)]


def test_concurrent_writers_damaged_entries_and_an_unwritable_folder(tmp_path):
    (answer,) = {answer for answer, _ in run_together(PROGRAM, tmp_path, count=3)}
    assert run_together(PROGRAM, tmp_path) == [(answer, False)]
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:-200] + bytes(200))
    assert run_together(PROGRAM, tmp_path) == [(answer, True)]
    assert run_together(PROGRAM, tmp_path) == [(answer, False)]
    assert run_together(PROGRAM, entry / "below a file") == [(answer, True)]


def test_a_numba_whose_private_interface_changed_compiles_without_the_cache(tmp_path):
    program = """
from numba.core import caching
caching.NullCache.load_overload = lambda self, sig, target_context, more=None: None
from ssm_dcc._runtime.jit import cache_notes
""" + PROGRAM.replace("len(fill_uniform.stats.cache_misses)", "len(cache_notes())")
    [(answer, has_note)] = run_together(program, tmp_path)
    assert has_note
    assert not list(tmp_path.iterdir())
    assert run_together(PROGRAM, tmp_path)[0][0] == answer
