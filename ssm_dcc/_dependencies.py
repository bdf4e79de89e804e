"""Says how to install `particles`, which pip leaves out under Python 3.13 and later."""

import os
import shlex
import subprocess
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path


def _advice() -> str:
    """An environment that uv made has no pip."""
    command = [sys.executable, "-m", "pip", "install"]
    if find_spec("pip") is None:
        command = ["uv", "pip", "install", "--python", sys.executable]
    command += ["--no-deps", "particles==0.4"]
    line = subprocess.list2cmdline(command) if os.name == "nt" else shlex.join(command)
    return (
        "ssm_dcc needs the package `particles`. It asks for an old NumPy that Python 3.13 and "
        f"later lack, but runs under the new one. Install it with:\n\n    {line}\n"
    )


def _is_missing() -> bool:
    return "particles" not in sys.modules and find_spec("particles") is None


def require_particles() -> None:
    if _is_missing():
        raise ModuleNotFoundError(_advice(), name="particles")


def warn_without_particles() -> None:
    """A script may import `particles` next, and Python's own error would not give the line."""
    is_command = any(Path(name).stem in ("ssm-dcc", "-m") for name in sys.argv[:1])
    if not is_command and _is_missing():  # The command raises the error instead.
        warnings.warn(_advice(), stacklevel=3)
