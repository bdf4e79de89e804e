"""The largest table. It is checked before the slow imports."""

from pathlib import Path

MAX_BYTES = 200 * 10**6


def check_size(path: Path) -> None:
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path}: {too_large()}")


def too_large() -> ValueError:
    return ValueError(
        f"it holds over {MAX_BYTES // 10**6} MB, the limit for a table. "
        "Save only the columns and rows that the model needs."
    )
