"""Numba compilation, with a disk cache in the user's own cache folder.

Numba's own cache cannot hold generated code, fails on a damaged entry and needs a writable
folder. Here an entry is one checksummed file, replaced atomically; without one, we compile.
"""

import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import scipy

from ssm_dcc._runtime.files import write_atomically
from ssm_dcc._runtime.head_start import cache_folder
from ssm_dcc._runtime.sources import source_digest

_CHECKSUM_BYTES = 32
_CHANGED_API = (AttributeError, ImportError, TypeError)
"""What Numba's private interface raises once it is no longer the one that we know."""
IS_DISABLED = bool(vars(numba.config)["DISABLE_JIT"])
_cache_faults: list[str] = []


@cache
def _environment() -> str:
    """What all machine code depends on, besides the package's source and the processor."""
    versions = [module.__version__ for module in (numba, llvmlite, np, scipy)]
    return repr((sys.version, versions, vars(numba.config)["BOUNDSCHECK"]))


def numba_notes() -> list[str]:
    if IS_DISABLED:
        return [
            "NUMBA_DISABLE_JIT is set, so nothing was compiled, and the run was far slower than it "
            "need be. Unset that variable."
        ]
    if not _cache_faults:
        return []
    fault = _cache_faults[0]
    return [
        f"This version of Numba does not work with the kernel cache ({fault}), so each process "
        "compiles anew. Upgrade ssm_dcc, or install an earlier Numba."
    ]


@contextmanager
def _private_api() -> Iterator[None]:
    try:
        yield
    except _CHANGED_API as error:
        _cache_faults.append(f"{type(error).__name__}: {error}")


class _DiskCache:
    """Stands where Numba keeps its own cache. All use of its private interface is here."""

    def __init__(self, function: Callable[..., Any], home: str) -> None:
        """`home` is the module that defines the names that the function uses."""
        self._home = home
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments = tuple(numba.core.sigutils.normalize_signature(signature)[0])
        sources = source_digest(self._home)
        key = repr((self._name, str(arguments), sources, codegen.magic_tuple(), _environment()))
        return cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:40]}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with _private_api(), suppress(OSError):  # There is no such entry.
            content = self._path(sig, target_context.codegen()).read_bytes()
            checksum = content[:_CHECKSUM_BYTES]
            payload = content[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                # Enough to run a kernel. Numba's own `refresh` would load its whole compiler.
                from numba.core.runtime import rtsys

                rtsys.initialize(target_context)
                rebuild = numba.core.compiler.CompileResult._rebuild
                return rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with _private_api(), suppress(OSError):  # The folder is read-only or full.
            if not data.library.has_dynamic_globals:
                payload = numba.core.serialize.dumps(data._reduce())
                path = self._path(sig, data.codegen)
                path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                write_atomically(path, hashlib.sha256(payload).digest() + payload)

    def attach_to(self, compiled: Any) -> None:
        with _private_api():
            for name in ("load_overload", "save_overload"):
                theirs = inspect.signature(getattr(compiled._cache, name))
                if len(theirs.parameters) != 2:
                    raise TypeError(f"{name} now takes {theirs}")
            compiled._cache.load_overload = self.load_overload
            compiled._cache.save_overload = self.save_overload


def _quiet(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with no warning of an overflow or a NaN, as in a kernel."""

    @wraps(function)
    def call(*args: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*args)

    return call


def if_disabled(substitute: Callable[..., Any]) -> Callable[[Any], Any]:
    """What stands in for a kernel under NUMBA_DISABLE_JIT=1."""
    return lambda kernel: _quiet(substitute) if IS_DISABLED else kernel


def jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached, without the GIL, and with NumPy's rules for division by zero."""

    def decorate(function: Callable[..., Any]) -> Any:
        if IS_DISABLED:
            return _quiet(function)
        settings = {"nogil": True, "error_model": "numpy", "fastmath": False, **options}
        settings["no_cfunc_wrapper"] = True
        dispatcher: Any = numba.njit(**settings)(function)
        _DiskCache(function, function.__module__).attach_to(dispatcher)
        return dispatcher

    return decorate


jit_no_refcount = jit(_nrt=False)
"""Compiles a function that makes no array: counting references costs more than a short loop."""
internal = partial(jit, no_cpython_wrapper=True)
"""Compiles a function that only other kernels call, which saves compiling an entry from Python."""
inlined = jit(forceinline=True, fastmath={"contract"})
"""Compiles a scalar helper: a call left inside a loop would stop LLVM from vectorising it."""


def compile_callback(function: Callable[..., Any], signature: Any, home: str) -> Any:
    """Compiles generated code to a C function, which other kernels can call by its address.

    `home` is the module that imports the names which that code uses.
    """
    with _private_api():
        from numba.core import ccallback, sigutils

        typed = sigutils.normalize_signature(signature)
        callback: Any = ccallback.CFunc(function, typed, {}, {"error_model": "numpy"})
        _DiskCache(function, home).attach_to(callback)
        callback.compile()
        return callback
    return numba.cfunc(signature, error_model="numpy")(function)
