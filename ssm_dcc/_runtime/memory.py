"""How much more memory this process may take."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

MEMBERSHIP = Path("/proc/self/cgroup")
CGROUPS = Path("/sys/fs/cgroup")
# For each version of cgroups: its folder, two of its files, and the prefix of its statistics.
_VERSION_1 = ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_VERSION_2 = ("", "memory.max", "memory.current", "")


class Room(NamedTuple):
    free_bytes: float
    limit: str
    """What sets it, in words that follow "free"."""


def tightest_room() -> Room:
    host = Room(psutil.virtual_memory().available, "on this machine")
    return min([host, *_under_ulimit(), *_in_cgroups()])


def _under_ulimit() -> Iterator[Room]:
    if sys.platform != "linux":  # Other systems have no such limits, or do not enforce them.
        return
    import resource

    kinds = [(resource.RLIMIT_AS, "vms", "-v"), (resource.RLIMIT_DATA, "data", "-d")]
    for kind, usage, flag in kinds:
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            used = getattr(psutil.Process().memory_info(), usage)
            yield Room(max(limit - used, 0), f"under `ulimit {flag}`")


def _in_cgroups() -> Iterator[Room]:
    """The limits that SLURM and containers set, on the process's group or on any above it."""
    for line in _read(MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        subfolder, limit_file, usage_file, prefix = _VERSION_1 if controllers else _VERSION_2
        group_path = Path(group.lstrip("/"))
        for folder in (CGROUPS / subfolder / path for path in (group_path, *group_path.parents)):
            limit = _read(folder / limit_file).strip()
            if limit.isdigit() and int(limit) < psutil.virtual_memory().total:
                used = int(_read(folder / usage_file) or 0) - _file_cache(folder, prefix)
                yield Room(int(limit) - max(used, 0), "within the limit of this job or container")


def _file_cache(folder: Path, prefix: str) -> int:
    """The bytes of file cache, which count as used but which the system gives up on demand."""
    counts = dict(line.split() for line in _read(folder / "memory.stat").splitlines())
    return sum(int(counts.get(prefix + name, 0)) for name in ("active_file", "inactive_file"))


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:  # This system, or this group, has no such file.
        return ""
