"""Finds the rows that are no observations: totals, means and remarks.

Such a row has a label or a blank where the others have their time, or holds the sum of the rest.
"""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssm_dcc._tables import cells, dates
from ssm_dcc._tables.times import SAMPLE_COLUMNS, SAMPLE_ROWS
from ssm_dcc._types import Array

_REMARK = re.compile(r"[^\W\d_]{3}.*[ :]")
_CLOCK = r"\d\d?:\d\d.*"
_PART = rf"{dates.MONTH_NAME}|(?:[mqw]|month|quarter|qtr|week) ?\d\d?"
_USUAL_LABELS = ("total", "totals", "sum", "mean", "average")
"""These labels only add to the evidence, for a table with no times."""
FEWEST_SUMMANDS = 3
DWARFS = 3.0
"""A sum this many times the largest of its terms is no coincidence."""
POSSIBLE = np.inf
"""Beside a label, any match will do."""
CLEAR = 0.02
"""A match is clear if its probability by coincidence is below this. That probability is about
the rounding of the value, relative to the spread of the rest."""
CERTAIN = 0.0005
"""A match is certain if its probability by coincidence is below this."""


def _without_time(column: Array) -> Array:
    """The positions of the cells that are not of the kind that most of the column is."""
    sample = column[:SAMPLE_ROWS]
    is_numeric = 2 * sum(map(cells.is_number, sample)) > len(sample)
    kind = r"[+-]?[\d.,]+(?:e[+-]?\d+)?" if is_numeric else f"{dates.ANY_DATE}|{_CLOCK}|{_PART}"
    # Long columns have few distinct shapes, such as 0000-00-00.
    shapes = "\0".join(column).translate(str.maketrans("023456789", "111111111")).split("\0")
    odd = {shape for shape in set(shapes) if not re.fullmatch(kind, shape, re.IGNORECASE)}
    return np.array([k for k, shape in enumerate(shapes) if shape in odd] if odd else [], int)


def _relation(text: str, value: float, others: Array, probability: float) -> str:
    """Whether `value` is the "sum" or "mean" of `others`, to the precision of its `text`."""
    terms = others[np.isfinite(others)]
    if len(terms) < 2 or not terms.any() or not np.isfinite(value):
        return ""
    decimals = len(re.split("[.,]", text)[-1]) if value % 1 else 0
    exact = 1e-9 * np.abs(terms).sum()
    rounded = exact + (0.0 if "e" in text.lower() else 0.501 * 10.0**-decimals)
    is_sharp = terms.std() > 0 and rounded < probability * terms.std()
    if abs(terms.sum() - value) <= (rounded if decimals else exact):
        is_large = abs(value) > DWARFS * np.abs(terms).max()
        return "sum" if probability > CERTAIN or is_sharp or is_large else ""
    return "mean" if is_sharp and abs(terms.mean() - value) <= rounded else ""


def footer_start(grid: Array, numbers: Array) -> int:
    """The row at which the notes under a table begin, or the number of rows.

    They begin with a heading, which has a colon or follows a blank line, and hold no row of data.
    """
    columns = range(min(grid.shape[1], SAMPLE_COLUMNS))
    valued = [j for j in columns if 2 * sum(map(cells.is_value, grid[:9, j])) > len(grid[:9])]
    tests = [cells.is_value if cells.is_text(grid[:9, j]) else cells.is_number for j in valued]
    start = len(grid)
    n_with_numbers = 0
    for row in range(len(grid) - 1, max(len(grid) - SAMPLE_ROWS, FEWEST_SUMMANDS), -1):
        texts = [text for text in grid[row, valued] if not cells.is_missing(text)]
        n_values = sum(test(text) for test, text in zip(tests, grid[row, valued], strict=True))
        n_with_numbers += any(map(cells.is_number, grid[row, 1:SAMPLE_COLUMNS]))
        is_data = n_values > 1 or 0 < n_values == len(texts) or dates.is_date(grid[row, 0])
        if is_data or not valued:
            break
        if n_with_numbers > 1:  # They may be a series with a name of another kind.
            return len(grid)
        follows_blank = numbers[row] > numbers[row - 1] + 1 and len(columns) > 1
        is_set_off = follows_blank or ":" in grid[row, 0]
        if is_set_off and cells.is_label(grid[row, 0]) and (0 in valued or not any(grid[row, 1:])):
            start = row
    return start


def find_summaries(
    grid: Array, numbers: Array, keys: list[int], footer: int, notes: list[str]
) -> list[int]:
    """The rows to leave out. Each gets a note, and one that is in doubt is refused."""
    body = _Summaries(grid[:footer], numbers, keys, notes)
    left_out = [*(body.by_times() if keys else body.by_values()), *range(footer, len(grid))]
    if left_out:
        listed = ", ".join(f"row {numbers[k]} ({cells.quoted(grid[k])})" for k in left_out[:3])
        more = f", and {len(left_out) - 3} more" if len(left_out) > 3 else ""
        notes.append(f"These rows of totals or remarks were left out: {listed}{more}.")
    return left_out


@dataclass
class _Summaries:
    """`grid` is (row, column), and `keys` are its columns of times."""

    _grid: Array
    _numbers: Array
    _keys: list[int]
    _notes: list[str]

    @cached_property
    def _values(self) -> dict[int, list[Array]]:
        """The values of the columns of numbers, under each decimal mark that they could have."""
        columns = [j for j in range(self._grid.shape[1]) if j not in self._keys][:SAMPLE_COLUMNS]
        numeric = [j for j in columns if not cells.is_text(self._grid[:, j])]
        return {j: cells.loosely(self._grid[:, j]) for j in numeric}

    def _summary(self, row: int, rest: Array, probability: float) -> str:
        """Whether at least half of the row's numbers are the "sum" or the "mean" of the rest."""
        kinds = [
            max(_relation(text, values[row], values[rest], probability) for values in readings)
            for j, readings in self._values.items()
            if cells.is_number(text := self._grid[row, j])
        ]
        return max(kinds) if kinds and 2 * sum(map(bool, kinds)) >= len(kinds) else ""

    def _refuse(self, row: int, reason: str) -> ValueError:
        return ValueError(
            f"row {self._numbers[row]} is a summary or a remark, to judge by {reason}: "
            f"{cells.quoted(self._grid[row])}. Remove it, or start it with '# '. If it is an "
            "observation, give it a time."
        )

    def by_times(self) -> list[int]:
        odd = np.unique(np.concatenate([_without_time(self._grid[:, j]) for j in self._keys]))
        usual = np.delete(np.arange(len(self._grid)), odd)
        if not len(usual):
            return []
        left_out = []
        untimed = []
        block_start = 0
        is_in_footer = False
        for row in odd.tolist():
            texts = [t for t in self._grid[row, self._keys] if not cells.is_missing(t)]
            has_label = any(cells.is_label(text) for text in texts)
            block = usual[slice(*np.searchsorted(usual, [block_start, row]))]
            rests = [block] if usual[0] < row < usual[-1] else [block, usual]
            probability = POSSIBLE if has_label else CLEAR
            has_numbers = any(cells.is_number(self._grid[row, j]) for j in self._values)
            is_remark = row > usual[-1] and not has_numbers and (has_label or self._is_remark(row))
            is_units = row < usual[0] and all(map(cells.is_missing, self._grid[row]))
            if is_in_footer or any(self._summary(row, rest, probability) for rest in rests):
                left_out.append(row)
                block_start = row
                is_in_footer = row > usual[-1]
            elif is_remark or is_units:
                left_out.append(row)
            elif has_label:
                raise self._refuse(row, "the label where the times are")
            else:
                untimed.append(row)
        if untimed:
            self._notes.append(
                f"Rows with no clear time were read as data: {len(untimed)}, from row "
                f"{self._numbers[untimed[0]]} ({cells.quoted(self._grid[untimed[0]])}) on."
            )
        return left_out

    def by_values(self) -> list[int]:
        """With no times, only the end of the table can be judged."""
        last = len(self._grid) - 1
        left_out = list[int]()
        while last > 0 and self._is_remark(last):
            left_out.insert(0, last)
            last -= 1
        labels = list(filter(cells.is_label, self._grid[last, :SAMPLE_COLUMNS]))
        if any(label.lower().rstrip(":") in _USUAL_LABELS for label in labels):
            raise self._refuse(last, "its label")
        for row in range(max(last - 2, FEWEST_SUMMANDS), last + 1):
            kind = self._summary(row, np.arange(row), POSSIBLE if labels else CLEAR)
            if kind and self._summary(row, np.arange(row), CERTAIN):
                raise self._refuse(row, f"its being the {kind} of the rows above")
            if kind and row == last:
                self._notes.append(
                    f"Row {self._numbers[row]} holds the {kind} of the rows above, and was read as "
                    "data. If it is a summary, remove it."
                )
        return left_out

    def _is_remark(self, row: int) -> bool:
        """A remark is several words and no number, alone in its row or where the numbers are."""
        filled = np.flatnonzero(self._grid[row] != "")
        texts = self._grid[row, filled]
        if not len(texts) or any(map(cells.is_number, texts)) or not _REMARK.search(texts[0]):
            return False
        if len(filled) == 1 and (":" in texts[0] or texts[0].count(" ") > 2):
            return True
        return self._grid.shape[1] > 1 and filled[0] in (*self._values, *self._keys)
