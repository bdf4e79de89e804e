"""Progress bars, on stderr."""

from typing import Any

from tqdm import tqdm


def progress_bar(
    shown: bool, label: str, unit: str, total: int | None = None, done: int = 0
) -> Any:
    return tqdm(
        desc=label, unit=f" {unit}", total=total, initial=done, disable=not shown, delay=0.5
    )
