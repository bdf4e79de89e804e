"""The rows of a file, as text. All cells lie in one array, so that a million rows stay cheap."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from ssm_dcc._tables.cells import is_error
from ssm_dcc._types import Array

HEAD_ROWS = 300
HEAD_CELLS = 30_000
FEWEST_HEAD_ROWS = 12


class Row(NamedTuple):
    number: int
    cells: list[str]


@dataclass
class Sheet:
    cells: Array
    """(cell,): the texts of all the rows, end to end."""
    lengths: Array
    """(row,): the number of cells in each row."""
    numbers: Array
    """(row,): each row's line in the file."""
    starts_quoted: Array
    """(row,): whether the row's first cell is quoted."""
    separator: str | None
    is_workbook: bool = False
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of_workbook(cls, rows: Sequence[Sequence[str]]) -> "Sheet":
        cells = np.array([*chain.from_iterable(rows)], object)
        count = len(rows)
        lengths = np.fromiter(map(len, rows), int, count)
        return cls(cells, lengths, np.arange(1, count + 1), np.zeros(count, bool), "", True)

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def _filled_before(self) -> Array:
        return np.r_[0, np.cumsum(self.cells != "")]

    def n_filled(self, first_column: int = 0) -> Array:
        """(row,): the number of filled cells, from `first_column` on."""
        first = self.starts + np.minimum(first_column, self.lengths)
        return self._filled_before[self.starts + self.lengths] - self._filled_before[first]

    @cached_property
    def is_comment(self) -> Array:
        """(row,): whether the row is a comment. A spreadsheet's #N/A or #DIV/0! is a cell."""
        first = self.column(0, np.arange(len(self.lengths)))
        is_comment = (first.astype("U1") == "#") & ~self.starts_quoted
        for k in np.flatnonzero(is_comment):
            is_comment[k] = not is_error(first[k])
        return is_comment

    @cached_property
    def content(self) -> Array:
        """The indices of the rows that are neither blank nor comments."""
        return np.flatnonzero((self.n_filled() > 0) & ~self.is_comment)

    def column(self, j: int | Array, rows: Array) -> Array:
        """A row that is too short gives an empty cell."""
        if not len(self.cells):
            return np.full(np.broadcast(j, rows).shape, "", object)
        texts = self.cells.take(self.starts[rows] + j, mode="clip")
        texts[self.lengths[rows] <= j] = ""
        return texts

    def rows(self, indices: Iterable[int]) -> list[Row]:
        return [
            Row(int(self.numbers[k]), self.cells[self.starts[k] :][: self.lengths[k]].tolist())
            for k in indices
        ]

    @cached_property
    def head(self) -> list[Row]:
        """The first rows with content, from which the layout is read."""
        first = self.content[:HEAD_ROWS]
        count = np.searchsorted(np.cumsum(self.lengths[first]), HEAD_CELLS)
        rows = self.rows(first[: max(count, FEWEST_HEAD_ROWS)])
        width = max((len(row.cells) for row in rows), default=0) if self.is_workbook else 0
        return [Row(number, texts + [""] * (width - len(texts))) for number, texts in rows]
