"""A second process compiles the kernels that a run is about to need, and that the cache lacks.

It starts with the last of them, and the run with the first. They meet somewhere between, where the
cache makes one wait for the other.
"""

import atexit
import os
import pickle
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

from ssm_dcc._runtime.jit import IS_DISABLED, DiskCache, Kernel
from ssm_dcc._runtime.kernel_cache import ROOT, cache_folder


class Compilable(Protocol):
    @property
    def disk(self) -> DiskCache: ...

    def compile(self) -> object: ...


_handed_over: set[Compilable] = set()


def missing_from_cache(kernels: Sequence[Compilable]) -> list[Compilable]:
    if IS_DISABLED:
        return []
    stems = set[str]()
    with suppress(OSError):  # The folder is out of reach.
        stems = {path.name.rpartition("-")[0] for path in cache_folder().glob("*.kernel")}
    return [kernel for kernel in kernels if kernel.disk.is_missing(stems)]


def compile_ahead(kernels: Sequence[Compilable]) -> None:
    """In the order in which they are needed. If the other process fails, the run compiles them."""
    new = [kernel for kernel in dict.fromkeys(kernels) if kernel not in _handed_over]
    if not new or getattr(sys, "frozen", False) or not sys.executable:
        return
    _handed_over.update(new)
    missing = missing_from_cache(new)
    # Starting a process takes as long as compiling several of a model's own steps.
    if not any(isinstance(kernel, Kernel) for kernel in missing):
        return
    folder = cache_folder()
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            return
        helper = subprocess.Popen(
            [sys.executable, "-m", __name__],
            cwd=ROOT,  # No file of the user's can pass for a library here.
            env=os.environ | {"SSM_DCC_CACHE": str(folder.resolve())},
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        atexit.register(helper.wait)
        atexit.register(helper.kill)
        assert helper.stdin is not None
        with helper.stdin:
            pickle.dump(missing, helper.stdin)


if __name__ == "__main__":
    for kernel in reversed(pickle.load(sys.stdin.buffer)):
        kernel.compile()
