"""Keeps the state of a run on disk, so that the same call can go on after a stop."""

import time
from pathlib import Path
from typing import Any, TypeAlias

from ssm_dcc._runtime.archive import read_archive, write_archive

FORMAT = 1
INTERVAL_SECONDS = 0.5
State: TypeAlias = dict[str, Any]


class Checkpoint:
    """With no path it keeps nothing. `identity` names what the run depends on."""

    def __init__(self, path: Path | None = None, identity: dict[str, str] | None = None) -> None:
        self._path, self._identity = path, identity or {}
        self._sections: dict[str, State] = {}
        self._due = 0.0
        if path and path.exists():
            self._resume(path)

    def _resume(self, path: Path) -> None:
        stored, arrays = read_archive(path, "checkpoint", FORMAT)
        if changed := [part for part, value in self._identity.items() if stored.get(part) != value]:
            raise self.refusal(" and ".join(changed))
        for key, array in arrays.items():
            section, _, name = key.partition("/")
            self._sections.setdefault(section, {})[name] = array if array.ndim else array.item()

    def refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} is from a run that differs in its {difference}. "
            "Repeat that run's call, or choose another path."
        )

    def get(self, section: str) -> State:
        return self._sections.get(section, {})

    def put(self, section: str, state: State) -> State:
        """The caller must not change `state` afterwards: it may be written later."""
        self._sections[section] = state
        if self._path and time.monotonic() > self._due:
            self.flush()
        return state

    def flush(self) -> None:
        if self._path and self._sections:
            start = time.monotonic()
            sections = self._sections.items()
            arrays = {f"{section}/{k}": v for section, state in sections for k, v in state.items()}
            write_archive(self._path, "checkpoint", FORMAT, self._identity, arrays)
            self._due = start + max(INTERVAL_SECONDS, 20 * (time.monotonic() - start))
