"""Keeps the state of a run on disk, so that the same call can go on after a stop."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

from ssm_dcc._runtime.archive import read_archive, write_archive

CHECKPOINT_FORMAT = 1
INTERVAL_SECONDS = 0.5
WRITING_SHARE = 1 / 20
"""The most of the time that a large checkpoint may take."""
Record = TypeVar("Record")


@contextmanager
def exclusive_use(path: Path | None) -> Iterator[None]:
    """Two runs would overwrite each other's work. The system frees the lock of a killed run."""
    if path is None:
        yield
        return
    from filelock import FileLock, Timeout

    target = path.resolve()
    lock = FileLock(target.with_name(f".{target.name}.lock"), timeout=0)
    try:
        held = lock.acquire()
    except Timeout:
        raise ValueError(
            f"Another run is using the checkpoint {path}. Wait for it to end, or choose another "
            "path."
        ) from None
    with held:
        yield


class Checkpoint:
    """Holds one record in each section: a frozen dataclass of arrays, numbers, text and None.

    A field may also be such a record, or a dict of arrays, if it has a default factory.
    With no path it keeps nothing. `identity` names what the run depends on.
    """

    def __init__(self, path: Path | None = None, identity: dict[str, str] | None = None) -> None:
        self._path = path
        self._identity = identity or {}
        self._sections: dict[str, dict[str, Any]] = {}
        self._due = 0.0
        self.prefix = ""
        """Keeps apart the sections of different attempts."""
        if path and path.exists():
            self._resume(path)

    def part(self, name: str) -> "Checkpoint":
        """A view of the same file, whose sections are its own."""
        return _Part(self, f"{name}:")

    def _resume(self, path: Path) -> None:
        stored, arrays = read_archive(path, "checkpoint", CHECKPOINT_FORMAT)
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

    def get(self, section: str, kind: type[Record]) -> Record | None:
        values = self._sections.get(self.prefix + section)
        return None if values is None else _record_from(kind, values)

    def put(self, section: str, record: Record) -> Record:
        """Fields that are None are not stored, so their default must be None."""
        if self._path:
            self._sections[self.prefix + section] = _flattened(vars(record))
            if time.monotonic() > self._due:
                self.flush()
        return record

    def flush(self) -> None:
        if self._path and self._sections:
            start = time.monotonic()
            sections = self._sections.items()
            arrays = {f"{name}/{k}": v for name, values in sections for k, v in values.items()}
            write_archive(self._path, "checkpoint", CHECKPOINT_FORMAT, self._identity, arrays)
            self._due = start + max(INTERVAL_SECONDS, (time.monotonic() - start) / WRITING_SHARE)


class _Part(Checkpoint):
    def __init__(self, whole: Checkpoint, name: str) -> None:
        super().__init__(identity=whole._identity)
        self._whole, self._name, self._path = whole, name, whole._path

    def get(self, section: str, kind: type[Record]) -> Record | None:
        return self._whole.get(self._name + self.prefix + section, kind)

    def put(self, section: str, record: Record) -> Record:
        return self._whole.put(self._name + self.prefix + section, record)

    def flush(self) -> None:
        self._whole.flush()


def _flattened(values: dict[str, Any]) -> dict[str, Any]:
    """The parts of a nested record get names such as `outer.inner`."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        if is_dataclass(value) or isinstance(value, dict):
            parts = _flattened(value if isinstance(value, dict) else vars(value))
            flat |= {f"{name}.{inner}": part for inner, part in parts.items()}
        elif value is not None:
            flat[name] = value
    return flat


def _record_from(kind: Any, flat: dict[str, Any]) -> Any:
    values = {}
    for field in fields(kind):
        prefix = f"{field.name}."
        parts = {key.removeprefix(prefix): flat[key] for key in flat if key.startswith(prefix)}
        if field.name in flat:
            values[field.name] = flat[field.name]
        elif parts:
            is_dict = field.default_factory is dict
            values[field.name] = parts if is_dict else _record_from(field.default_factory, parts)
    return kind(**values)
