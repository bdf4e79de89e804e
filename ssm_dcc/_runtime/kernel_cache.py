"""The folder of compiled kernels: the names of its entries, who writes each, and when they go.

Numba's own cache cannot hold generated code, fails on a damaged entry and needs a writable folder.
Here an entry is one checksummed file, replaced atomically; without one, we compile.
"""

import hashlib
import json
import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import llvmlite
import numba
import numpy as np
import platformdirs
import scipy

from ssm_dcc._runtime.files import write_atomically

LONGEST_WAIT = 60.0
"""Seconds. A process that has held an entry for so long may have been suspended."""
UNSEEN_SECONDS = 30 * 24 * 3600
"""An installation that is not on this machine may be on another, so its kernels stay this long."""
ROOT = Path(__file__).parents[2]
"""The folder that holds the package."""
_IMPORT = re.compile(r"^ *from (ssm_dcc[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_ENTRY = re.compile(r"([0-9a-f]{16})[0-9a-f-]{24,}\.kernel(\.lock)?")
_CHECKSUM_BYTES = 32
_IMPORTED = time.time()


def cache_folder() -> Path:
    return Path(os.environ.get("SSM_DCC_CACHE") or platformdirs.user_cache_dir("ssm_dcc"))


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _path(module: str) -> Path:
    return ROOT.joinpath(*module.split(".")).with_suffix(".py")


@cache
def _text(module: str) -> str:
    text = _path(module).read_text(encoding="utf-8")
    if _IMPORTED < _path(module).stat().st_ctime <= time.time():
        raise OSError(f"{module} is no longer the source of the code that this process runs")
    return text


@cache
def _imports(module: str) -> set[str]:
    """A pattern finds them, because parsing would slow the start of every process."""
    found = set()
    for parent, names in _IMPORT.findall(_text(module)):
        if _path(parent).is_file():
            found.add(parent)
        else:
            found.update(f"{parent}.{name}" for name in re.findall(r"\w+", names))
    return {name for name in found if _path(name).is_file()}


@cache
def build_of(module: str) -> str:
    """What the machine code of a module's kernels depends on. Their entries' names begin with it.

    A kernel inlines the functions and the constants that its module imports. So this covers every
    module of the package that it imports, however indirectly.
    """
    reached = {module}
    waiting = [module]
    while waiting:
        new = _imports(waiting.pop()) - reached
        reached |= new
        waiting += new
    versions = [library.__version__ for library in (numba, llvmlite, np, scipy)]
    return digest(sys.version, versions, *map(_text, sorted(reached)))


def read_entry(path: Path) -> bytes | None:
    with suppress(OSError):  # There is no such entry.
        content = path.read_bytes()
        payload = content[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() == content[:_CHECKSUM_BYTES]:
            return payload
    return None


def write_entry(path: Path, payload: bytes) -> None:
    with suppress(OSError):  # The folder is read-only or full.
        write_atomically(path, hashlib.sha256(payload).digest() + payload)


@contextmanager
def turn_to_write(path: Path) -> Iterator[None]:
    """Waits while another process compiles this entry, which is quicker than doing it again."""
    with ExitStack() as stack:
        if not os.path.exists(path):
            from filelock import FileLock

            with suppress(OSError, NotImplementedError):  # No folder, no locks, or a timeout.
                path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                _prune(path.parent)
                lock = FileLock(f"{path}.lock", timeout=LONGEST_WAIT)
                stack.enter_context(lock.acquire(poll_interval=0.02))
        yield
    with suppress(OSError):
        os.unlink(f"{path}.lock")


@cache
def _prune(folder: Path) -> None:
    """Lists the builds of this installation there, and removes those that no installation lists."""
    places = [sys.prefix, str(ROOT / "ssm_dcc")]
    modules = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in (ROOT / "ssm_dcc").rglob("*.py")
        if path.stem.isidentifier() and path.parent.name.isidentifier()
    ]
    builds = [build_of(name) for name in modules if "ssm_dcc._runtime.jit" in _imports(name)]
    record = json.dumps({"places": places, "builds": builds}).encode()
    write_entry(folder / f"{digest(places)}.installation", record)

    entries = [match for match in map(_ENTRY.fullmatch, os.listdir(folder)) if match]
    loadable = set()
    for path in folder.glob("*.installation"):
        if content := read_entry(path):
            installation = json.loads(content)
            is_recent = time.time() - path.stat().st_mtime < UNSEEN_SECONDS
            if is_recent or all(map(os.path.exists, installation["places"])):
                loadable.update(installation["builds"])
            else:
                path.unlink(missing_ok=True)
    for entry in entries:
        if entry[1] not in loadable:
            (folder / entry[0]).unlink(missing_ok=True)
