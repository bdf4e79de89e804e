"""With an empty kernel cache, a second process compiles what the run will need later."""

import atexit
import gc
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

FEWEST_KERNELS = 10
"""A cache with as many has served a run."""


def cache_folder() -> Path:
    return Path(os.environ.get("SSM_DCC_CACHE") or platformdirs.user_cache_dir("ssm_dcc"))


def collect_garbage_rarely() -> None:
    """Importing and compiling make many lasting objects, which each collection would visit."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


@cache
def compile_ahead() -> None:
    """Starts a process that only fills the cache. If that fails, this one compiles for itself."""
    folder = cache_folder()
    n_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (n_cores or 1) < 2 or getattr(sys, "frozen", False) or not sys.executable:
        return
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if len(os.listdir(folder)) < FEWEST_KERNELS and os.access(folder, os.W_OK):
            helper = subprocess.Popen(
                [sys.executable, "-m", "ssm_dcc._engines.precompile"],
                cwd=Path(__file__).parents[2],  # No file of the user's can pass for a library here.
                env=os.environ | {"SSM_DCC_CACHE": str(folder.resolve())},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            atexit.register(helper.wait)
            atexit.register(helper.kill)
