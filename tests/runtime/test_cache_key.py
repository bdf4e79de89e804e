"""Stale machine code must never load, wherever the file that it came from stands."""

import os
import shutil
import subprocess
import sys

import pytest

from ssm_dcc._runtime import kernel_cache
from tests.helpers import ROOT
from tests.test_layers import MODULES, imports_of

JIT = "ssm_dcc._runtime.jit"
WITH_KERNELS = sorted(module for module in MODULES if JIT in imports_of(module))


def all_imports_of(module):
    """By Python's own parser, which the cache does not use."""
    reached, waiting = {module}, [module]
    while waiting:
        new = imports_of(waiting.pop()) - reached
        reached |= new
        waiting += new
    return reached


def digest_after_editing(module, edited, monkeypatch):
    text = kernel_cache._text
    with monkeypatch.context() as patch:
        patch.setattr(
            kernel_cache, "_text", lambda name: text(name) + "# An edit." * (name == edited)
        )
        return kernel_cache.build_of.__wrapped__(module)


def test_editing_any_file_that_a_kernel_can_reach_changes_its_key(monkeypatch):
    assert len(WITH_KERNELS) > 15
    for module in WITH_KERNELS:
        before = kernel_cache.build_of(module)
        for edited in all_imports_of(module):
            assert digest_after_editing(module, edited, monkeypatch) != before, (module, edited)
        assert digest_after_editing(module, "ssm_dcc._cli.main", monkeypatch) == before


def test_all_machine_code_goes_through_the_cache_that_has_that_key():
    for module, path in MODULES.items():
        text = path.read_text(encoding="utf-8")
        assert module == JIT or not any(call in text for call in ("njit(", "cfunc(", "cache=True"))


PROGRAM = """
import numpy as np
from ssm_dcc._numerics.random_bits import fill_normal
fill_normal(out := np.empty(2), 5)
print(out[0])
"""


EDIT = """
import pathlib
from ssm_dcc._numerics import elementary, random_bits
path = pathlib.Path(elementary.__file__)
path.write_text(path.read_text().replace("return k * math.log(2.0)", "return k * 1.0 - 1.0"))
"""


@pytest.mark.slow
def test_an_edit_of_an_inlined_function_reaches_the_machine_code(tmp_path):
    """The process that makes the edit still runs the old code, and must not cache it as the new."""

    def answer(program):
        environment = os.environ | {"SSM_DCC_CACHE": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", program]
        return float(subprocess.check_output(command, cwd=tmp_path, env=environment))

    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "ssm_dcc", tmp_path / "ssm_dcc", ignore=ignored)
    before = answer(PROGRAM)
    assert answer(EDIT + PROGRAM) == before
    assert answer(PROGRAM) != before
