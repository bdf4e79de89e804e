import importlib.util
import subprocess
import sys

import pytest

from tests.helpers import ROOT

HIDING = """
import importlib.util, sys
find = importlib.util.find_spec
importlib.util.find_spec = lambda name, *rest: None if name in {hidden} else find(name, *rest)
"""
COMMAND = (
    "sys.argv = ['ssm-dcc', 'example', 'kangaroo']\nfrom ssm_dcc._cli.main import main\nmain()"
)


def stderr_of(program, hidden):
    command = [sys.executable, "-c", HIDING.format(hidden=hidden) + program]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stderr


@pytest.mark.parametrize("program", ["import ssm_dcc", COMMAND])
def test_the_package_and_the_command_give_the_line_for_pip_or_for_uv(program):
    by_uv = stderr_of(program, ["particles", "pip"])
    assert by_uv.count(f"uv pip install --python {sys.executable} --no-deps particles==0.4") == 1
    assert "Traceback" not in by_uv
    if importlib.util.find_spec("pip"):
        assert f"{sys.executable} -m pip install --no-deps" in stderr_of(program, ["particles"])


def test_a_function_that_needs_it_raises_and_nothing_is_said_where_it_is_installed():
    error = stderr_of("from ssm_dcc import validate", ["particles"])
    assert "ModuleNotFoundError: ssm_dcc needs the package" in error
    assert not stderr_of("import ssm_dcc", [])
