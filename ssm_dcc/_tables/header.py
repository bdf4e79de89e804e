"""Finds where the data start, and the names of the columns above them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import numpy as np

from ssm_dcc._tables import cells, dates, times
from ssm_dcc._tables.sheet import Row, Sheet

TYPED_COLUMNS = 60
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/%^\N{DEGREE SIGN}].*")


class Body:
    """The rows of values: the `position` of the first, their `width`, and each column's kind."""

    def __init__(self, rows: list[Row]) -> None:
        valued = [row.cells for row in rows if any(map(cells.is_value, row.cells))]
        if not valued:
            raise ValueError("it holds no numbers. Check that it is the table of your data.")
        self.width = Counter(map(len, reversed(valued))).most_common(1)[0][0]
        self.is_regular = sum(len(row) == self.width for row in valued) > times.MOST * len(valued)
        full = (row[:TYPED_COLUMNS] for row in valued if len(row) == self.width)
        self.columns = list(zip(*full, strict=True))
        self._tests = {}
        for j, column in enumerate(self.columns):
            present = [text for text in column if not cells.is_missing(text)]
            for test in (cells.is_number, dates.is_date):
                if 2 * sum(map(test, present)) > len(present):
                    self._tests[j] = test
        self.position = next((k for k, row in enumerate(rows) if self._is_all_values(row)), -1)
        if self.position < 0:
            raise ValueError("no row holds only numbers. Give each column one kind of value.")

    def _is_all_values(self, row: Row) -> bool:
        tested = [(row.cells[j], test) for j, test in self._tests.items() if j < len(row.cells)]
        return any(text for text, _ in tested) and all(
            test(text) or cells.is_missing(text) for text, test in tested
        )

    def values_in(self, row: Row) -> list[str]:
        """A date above a column of numbers is a name."""
        return [
            text
            for j, text in enumerate(row.cells[:TYPED_COLUMNS])
            if cells.is_number(text)
            or cells.is_error(text)
            or (self._tests.get(j) is dates.is_date and dates.is_date(text))
        ]

    def is_like_data(self, row: Row, names: Row) -> bool:
        """Whether a row under the names is a faulty observation, and no part of the header."""
        texts = [text for j, text in enumerate(row.cells) if j in self._tests]
        if texts[1:] and texts[0] in ("(1)", "(2)") and counts_up([t.strip("()") for t in texts]):
            return False  # The columns' numbers.
        has_number = bool(self.values_in(row)) or any(map(cells.is_qualified, texts))
        for name, column, text in zip(names.cells, self.columns, row.cells, strict=False):
            if self.width > 1 and times.looks_like_times(name, column, is_first=False):
                is_heading = text.endswith(":")  # As in "Latitude:, 51.5".
                return (has_number and not is_heading) or text[:1].isdigit()
        return has_number or not any(texts) or any(map(cells.starts_as_number, texts))


@dataclass
class Header:
    names: list[str]
    first_row: int
    """The number of the first row below it."""
    aliases: list[list[str]] = field(default_factory=list)
    """The other rows of a header of several."""
    is_given: bool = True


def counts_up(texts: Sequence[str]) -> bool:
    return all(map(str.isdecimal, texts)) and all(int(b) == int(a) + 1 for a, b in pairwise(texts))


def _can_name(row: Row, body: Body) -> bool:
    numbers = [text for text in body.values_in(row) if not text.isalpha()]  # `inf` may be a name.
    fits = sum(map(bool, row.cells)) >= min(body.width, 2) or len(row.cells) == body.width - 1
    return fits and (not numbers or (len(numbers) > 1 and counts_up(numbers)))


def _n_units(row: Row) -> int:
    return sum(bool(_UNIT.fullmatch(text)) for text in row.cells)


def _merit(row: Row, width: int) -> tuple[bool, bool, int, bool]:
    """How well a row would serve as the names, among rows of titles, groups and units."""
    filled = [text for text in row.cells if text]
    has_words = not all(map(cells.starts_as_number, filled))
    has_few_units = 2 * _n_units(row) < len(filled)
    # An index may lack its name, so one name short counts as complete.
    n_names = min(len(set(filled)), width - 1) if width > 2 else len(set(filled))
    names_a_time = any(map(times.is_named_as_time, filled[:TYPED_COLUMNS]))
    return has_words, has_few_units, n_names, names_a_time


def _candidates(sheet: Sheet, above: list[Row], body: Body) -> list[Row]:
    """The last run of adjacent rows, all of one width, that could name the columns."""
    block: list[Row] = []
    for row in reversed(above):
        is_adjacent = bool(block) and row.number == block[0].number - 1
        is_as_wide = is_adjacent and len(row.cells) == len(block[0].cells)
        if _can_name(row, body) and (not block or is_as_wide):
            block.insert(0, row)
        elif block:
            break
    if block and len(block[0].cells) not in (body.width - 1, body.width):
        # Comments between a row of another width and the data show that it is a title.
        is_above = sheet.numbers < sheet.head[body.position].number
        last_comment = sheet.numbers[sheet.is_comment & is_above].max(initial=0)
        return [row for row in block if row.number > last_comment]
    return block


def _rows_to_names(sheet: Sheet, body: Body, wanted: Sequence[str]) -> list[Row]:
    """The header's rows, down to the one that holds the names. Empty if there is no header."""
    above = sheet.head[: body.position]
    if body.width == 1:  # Text that repeats is data, such as a code for a value below a limit.
        texts = [row.cells[0] for row in above]
        repeated = [k for k in range(1, len(texts)) if texts[k] in texts[k + 1 :]]
        above = above[: repeated[0]] if repeated else above
    block = _candidates(sheet, above, body)
    keys = {cells.name_key(name) for name in wanted}
    for row in reversed(sheet.head[: body.position + 1]):
        if keys and keys <= set(map(cells.name_key, row.cells)):
            return block[: block.index(row) + 1] if row in block else [row]
    if block:
        # In one column, or between spaces, a title fits as well as names do. The later row wins.
        ranked = block[::-1] if body.width == 1 or sheet.separator == " " else block
        best = max(ranked, key=lambda row: _merit(row, body.width))
        if body.width == 1 and cells.is_qualified(best.cells[0]):
            raise ValueError(
                f"row {block[0].number} holds {block[0].cells[0]!r}, which may be a value or a "
                "name. Add a header, or ask for the column by that name."
            )
        return block[: block.index(best) + 1] if body.width > 1 else [best]
    if above and len(above[-1].cells) == body.width:
        if body.values_in(above[-1]):
            raise ValueError(
                f"row {above[-1].number} mixes names and numbers. Correct it, or add a header."
            )
        return above[-1:]
    first, *rest = sheet.head[body.position :]
    return [first] if rest and _are_names(first, rest) else _names_in_comment(sheet, first, keys)


def _are_names(first: Row, rest: list[Row]) -> bool:
    """A first row of numbers may hold years as names, or the numbers that pandas gives columns."""
    labels = [cell for cell in first.cells if cell]
    years = list(filter(cells.is_number, labels))
    is_wide = len(years) >= times.FEWEST_ROWS and counts_up(years)
    if is_wide and times.FIRST_YEAR <= int(years[0]) <= times.LAST_YEAR:
        return True
    if labels[0] == "0" and counts_up(labels):
        if not first.cells[0] and counts_up([row.cells[0] for row in rest]):
            return True
        if len(labels) > 2 or not any(row.cells[0].isdecimal() for row in rest):
            raise ValueError(
                f"row {first.number} may be data or column numbers. Add a header of names."
            )
    return False


def _names_in_comment(sheet: Sheet, first: Row, keys: set[str]) -> list[Row]:
    """The comment just above the data that names their columns, as NumPy writes it, if any."""
    found: list[Row] = []
    previous = max((row.number for row in sheet.head if row.number < first.number), default=0)
    comments = sheet.rows(np.flatnonzero(sheet.is_comment & (sheet.numbers < first.number)))
    for number, row in reversed(comments):
        names = [name.rstrip(",") for name in [row[0].lstrip("# "), *row[1:]] if name]
        fits = len(names) == len(first.cells) and not any(map(cells.is_value, names))
        if not fits or number < previous:
            break
        if keys and keys <= set(map(cells.name_key, names)):
            return [Row(number, names)]
        found.append(Row(number, names))
    is_asked_by_position = bool(keys) and all(map(str.isdecimal, keys))
    return [min(found, key=_n_units)] if found and not is_asked_by_position else []


def _or_left(left: str, text: str) -> str:
    """A merged cell leaves blanks to its right."""
    return text or left


def _merged_names(chosen: Row, rows: list[Row]) -> list[str]:
    """A blank name is taken from another row, and a repeated one is joined with the others."""
    names = list(chosen.cells)
    counts = Counter(chosen.cells)
    full = [row.cells for row in rows if len(row.cells) == len(names)]
    spanning = [list(accumulate(texts, _or_left)) for texts in full if any(texts[1:])]
    for j, name in enumerate(names):
        if not name:
            candidates = (texts[j] for texts in full if texts[j] and not _UNIT.fullmatch(texts[j]))
            names[j] = next(candidates, "")
        elif counts[name] > 1:
            names[j] = " ".join(texts[j] for texts in spanning if texts[j])
    for texts in full:  # pandas gives the name of its index a row to itself.
        if texts[0] and len(texts) > 1 and not any(texts[1:]):
            names[0] = texts[0]
    return names


def find_header(sheet: Sheet, wanted: Sequence[str]) -> tuple[Header, int]:
    """The header, and the usual number of cells in a row."""
    body = Body(sheet.head)
    rows = _rows_to_names(sheet, body, wanted)
    above = sheet.head[: body.position]
    first = sheet.head[body.position].number
    top = rows[0].number if rows else first
    if titles := [row for row in above if row.number < top]:
        ends = [titles[0], titles[-1]] if len(titles) > 1 else titles
        sheet.notes.append(
            f"The text from row {titles[0].number}, above the table, was left out: "
            f"{' to '.join(cells.quoted(row.cells) for row in ends)}."
        )
    if not rows:
        sheet.notes.append(f"The table has no header, so row {first} was read as data.")
        return Header([str(j + 1) for j in range(body.width)], first, is_given=False), body.width
    chosen = rows[-1]
    below = [row for row in above if row.number > chosen.number]
    for row in below:
        if body.is_like_data(row, chosen) or sum(o.cells == row.cells for o in below) > 1:
            break
        rows.append(row)
    if others := [row for row in rows if row != chosen]:
        listed = ", ".join(f"row {row.number} ({cells.quoted(row.cells)})" for row in others[:3])
        sheet.notes.append(
            f"The names are in row {chosen.number}. These were read as header, not data: {listed}."
        )
    names = _merged_names(chosen, rows) if others else list(chosen.cells)
    aliases = [row.cells for row in rows if others and len(row.cells) == len(names)]
    return Header(names, rows[-1].number + 1, aliases), body.width
