"""Installed code is not the user's, wherever it is installed."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from ssm_dcc._user_code import is_user_file
from tests.helpers import ROOT


def test_dist_packages_hold_libraries(tmp_path):
    assert not is_user_file(str(tmp_path / "python3" / "dist-packages" / "scipy" / "stats.py"))
    assert is_user_file(str(tmp_path / "python3" / "packages" / "model.py"))


def test_a_target_folder_may_hold_the_users_files_too(tmp_path):
    (tmp_path / "tool-1.0.dist-info").mkdir()
    (tmp_path / "tool-1.0.dist-info" / "RECORD").write_text("tool/core.py,,\nsix.py,,\n")
    assert not is_user_file(str(tmp_path / "tool" / "core.py"))
    assert not is_user_file(str(tmp_path / "six.py"))
    assert is_user_file(str(tmp_path / "model.py"))
    assert is_user_file(str(tmp_path / "models" / "tool.py"))


def test_the_standard_library_is_known_through_a_link(tmp_path):
    (tmp_path / "opt").symlink_to(Path(os.__file__).parent)
    assert not is_user_file(str(tmp_path / "opt" / "json" / "decoder.py"))
    assert is_user_file(f"{Path(os.__file__).parent}-notes/model.py")


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["dist-packages", "target"])
def test_the_poisson_example_runs_with_its_libraries_elsewhere(folder, tmp_path):
    (tmp_path / folder).symlink_to(sysconfig.get_path("purelib"))
    paths = os.pathsep.join([str(ROOT), str(tmp_path / folder)])
    command = ["-S", "-m", "ssm_dcc", "example", "earthquakes", "--n-draws", "auto", "--seed", "1"]
    finished = subprocess.run(
        [sys.executable, *command],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
    assert "inconsistent" in finished.stdout
