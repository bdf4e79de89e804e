"""The largest table. It is checked before the slow imports."""

from pathlib import Path

from ssm_dcc._runtime.memory import tightest_room

MAX_TABLE_BYTES = 200 * 10**6
MEMORY_PER_BYTE = 40
"""While it is read, a table of short numbers takes about this many times its size."""
_REMEDY = "Save only the columns and rows that the model needs."


def check_size(path: Path) -> None:
    try:
        check_bytes(path.stat().st_size if path.is_file() else 0)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def check_bytes(n_bytes: int) -> None:
    if n_bytes > MAX_TABLE_BYTES:
        raise too_large()
    room = tightest_room()
    if n_bytes * MEMORY_PER_BYTE > room.free_bytes:
        raise ValueError(
            f"reading it would take about {n_bytes * MEMORY_PER_BYTE / 1e6:,.0f} MB, but "
            f"{room.free_bytes / 1e6:,.0f} MB are free {room.limit}. {_REMEDY}"
        )


def too_large() -> ValueError:
    megabytes = MAX_TABLE_BYTES // 10**6
    return ValueError(f"it holds over {megabytes} MB, the limit for a table. {_REMEDY}")
