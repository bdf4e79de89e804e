"""Compiles kernels with Numba, each once, and keeps them in `kernel_cache`.

Numba's private interface is used only here and in `numba_compiler`. If it changes, the kernels are
compiled in Numba's own way, which only takes longer.
"""

import gc
import inspect
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, cached_property, update_wrapper, wraps
from pathlib import Path
from typing import Any, get_args, get_type_hints

import numba
import numpy as np
from numba.core.compiler import Compiler
from numba.extending import typeof_impl

from ssm_dcc._runtime import kernel_cache
from ssm_dcc._runtime.kernel_cache import build_of, cache_folder, digest

IS_DISABLED = bool(vars(numba.config)["DISABLE_JIT"])
RARE_COLLECTIONS = 200_000
"""Compiling makes many lasting objects, which each garbage collection would visit."""
_CHANGED_API = (AttributeError, ImportError, RuntimeError, TypeError)
"""What Numba's private interface raises once it is no longer the one that we know."""
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": False,
    "_nrt": True,
    "forceinline": False,
    "no_cfunc_wrapper": True,
}
"""A function would inherit from its first caller whatever is not stated."""
_faults: list[str] = []


def numba_notes() -> list[str]:
    if IS_DISABLED:
        return [
            "NUMBA_DISABLE_JIT is set, so nothing was compiled, and the run was far slower than it "
            "need be. Unset that variable."
        ]
    if not _faults:
        return []
    return [
        f"This version of Numba has changed ({_faults[0]}), so compiling takes longer, and each "
        "process may compile anew. Upgrade ssm_dcc, or install an earlier Numba."
    ]


@contextmanager
def _private_api() -> Iterator[None]:
    try:
        yield
    except _CHANGED_API as error:
        _faults.append(f"{type(error).__name__}: {error}")


class _Pipeline:
    """Our compiler, or else Numba's. Before 0.62, Numba ran LLVM's passes in another way."""

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        thresholds = gc.get_threshold()
        gc.set_threshold(thresholds[0] and max(thresholds[0], RARE_COLLECTIONS))
        try:
            if numba.version_info.short >= (0, 62) and not _faults:
                with _private_api():
                    from ssm_dcc._runtime import numba_compiler

                    return numba_compiler.Compiler(*self._arguments).compile_extra(function)
            return Compiler(*self._arguments).compile_extra(function)
        finally:
            gc.set_threshold(*thresholds)


_PIPELINE: Any = _Pipeline


@cache
def _target() -> Any:
    """The processor, and whether the machine code checks its indices."""
    from numba.core.registry import cpu_target

    return cpu_target.target_context.codegen().magic_tuple(), vars(numba.config)["BOUNDSCHECK"]


class DiskCache:
    """Stands where Numba keeps its own cache, for one function.

    If the package's source cannot be read, or has changed since its import, it holds nothing.
    """

    def __init__(self, home: str, name: str) -> None:
        """`home` is the module that defines the names that the function uses."""
        self._home = home
        self._name = name

    def _stem(self) -> str:
        return f"{build_of(self._home)}-{digest(self._name, _target())}"

    def _path(self, signature: Any) -> Path:
        arguments = tuple(numba.core.sigutils.normalize_signature(signature)[0])
        return cache_folder() / f"{self._stem()}-{digest(str(arguments))}.kernel"

    def is_missing(self, stems: set[str]) -> bool:
        """`stems` are the names of the folder's entries, without their arguments' part."""
        with _private_api(), suppress(OSError):
            return self._stem() not in stems
        return False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with _private_api(), suppress(OSError):
            if payload := kernel_cache.read_entry(self._path(sig)):
                # Enough to run a kernel. Numba's own `refresh` would load its whole compiler.
                from numba.core.runtime import rtsys

                rtsys.initialize(target_context)
                rebuild = numba.core.compiler.CompileResult._rebuild
                return rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with _private_api(), suppress(OSError):
            if not data.library.has_dynamic_globals:
                # The last part serves only Python objects, and would import Numba's compiler.
                *parts, _ = data._replace(type_annotation="")._reduce()
                payload = numba.core.serialize.dumps((*parts, ()))
                kernel_cache.write_entry(self._path(sig), payload)

    def attach_to(self, compiled: Any) -> None:
        for name in ("load_overload", "save_overload"):
            theirs = inspect.signature(getattr(compiled._cache, name))
            if len(theirs.parameters) != 2:
                raise TypeError(f"{name} now takes {theirs}")
        compiled._cache.load_overload = self.load_overload
        compiled._cache.save_overload = self.save_overload

    def turn(self, signature: Any) -> Any:
        with suppress(OSError):
            return kernel_cache.turn_to_write(self._path(signature))
        return nullcontext()


def _dispatcher(function: Callable[..., Any], options: dict[str, Any], disk: DiskCache) -> Any:
    with _private_api():
        _target()
        dispatcher: Any = numba.njit(pipeline_class=_PIPELINE, **options)(function)
        disk.attach_to(dispatcher)
        compile_for = dispatcher.compile

        def compile_once(arguments: Any) -> Any:
            """Numba would make another copy for each constant that a caller passes."""
            plain = tuple(map(numba.types.unliteral, arguments))
            if plain in dispatcher.overloads:
                return compile_for(plain)
            with disk.turn(plain):
                return compile_for(plain)

        dispatcher.compile = compile_once
        return dispatcher
    return numba.njit(**options)(function)


def _example(annotation: Any) -> Any:
    """A value of this type: a number, an array of `_types`, or a named tuple of those."""
    if hasattr(annotation, "_fields"):
        return annotation(*map(_example, get_type_hints(annotation, include_extras=True).values()))
    if hasattr(annotation, "__metadata__"):
        _, dtype, n_axes = get_args(annotation)
        return np.empty([0] * n_axes, dtype)
    return annotation()


class Kernel:
    """A compiled function. It has machine code of its own only if Python calls it."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        self._options = _OPTIONS | options
        self.disk = DiskCache(function.__module__, function.__qualname__)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def __call__(self, *args: Any) -> Any:
        return self.entry(*args)

    @cached_property
    def entry(self) -> Any:
        options = self._options | {"nogil": True, "forceinline": False}
        return _dispatcher(self._function, options, self.disk)

    @cached_property
    def callee(self) -> Any:
        disk = DiskCache(self._function.__module__, f"{self._function.__qualname__}, called")
        return _dispatcher(self._function, self._options | {"no_cpython_wrapper": True}, disk)

    @property
    def annotated_types(self) -> tuple[Any, ...]:
        hints = get_type_hints(self._function, include_extras=True)
        del hints["return"]
        return tuple(numba.typeof(_example(annotation)) for annotation in hints.values())

    def compile(self) -> None:
        self.entry.compile(self.annotated_types)


typeof_impl.register(Kernel)(lambda kernel, _: numba.typeof(kernel.callee))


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
    return lambda function: _quiet(function) if IS_DISABLED else Kernel(function, options)


jit_no_refcount = jit(_nrt=False)
"""Compiles a function that makes no array: counting references costs more than a short loop."""
inlined = jit(_nrt=False, forceinline=True, fastmath={"contract"})
"""Compiles a scalar helper: a call left inside a loop would stop LLVM from vectorising it."""


def compile_callback(function: Callable[..., Any], signature: Any, disk: DiskCache) -> Any:
    """Compiles generated code to a C function, which other kernels can call by its address."""
    with _private_api():
        from numba.core import ccallback, sigutils

        typed = sigutils.normalize_signature(signature)
        options = {"error_model": "numpy"}
        callback: Any = ccallback.CFunc(function, typed, {}, options, _PIPELINE)
        disk.attach_to(callback)
        with disk.turn(signature):
            callback.compile()
        return callback
    return numba.cfunc(signature, error_model="numpy")(function)
