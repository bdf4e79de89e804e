"""Notes that the verdict acts on. They carry a kind, and are plain strings to the user."""

from collections.abc import Iterable
from enum import Enum
from typing import Any


class NoteKind(Enum):
    """The value opens the note's text. A saved file holds the name."""

    FAILED_FIT = "The fit failed."
    UNSURE_SEARCH = "The search is unsure:"
    POOR_FILTER = "The filter was too poor to have seen a fault."
    BLIND_FILTER = POOR_FILTER  # Its name in some saved files.
    GUIDED = "The guided filters ran,"
    APPROXIMATE = "The likelihood is approximate, and so is all that rests on it:"
    START_EXPLAINS = "The start alone explains this rejection."


class Note(str):
    kind: NoteKind
    detail: str
    """The text after the opening."""

    def __new__(cls, kind: NoteKind, detail: str) -> "Note":
        note = super().__new__(cls, f"{kind.value} {detail}")
        note.kind = kind
        note.detail = detail
        return note

    def __reduce__(self) -> Any:
        return Note, (self.kind, self.detail)


def find_note(notes: Iterable[str], kind: NoteKind) -> Note | None:
    return next((note for note in notes if isinstance(note, Note) and note.kind is kind), None)
