"""Turns a sheet's rows into named columns that hold the observations, and nothing else."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssm_dcc._tables import cells, times
from ssm_dcc._tables.header import Header, counts_up, find_header
from ssm_dcc._tables.sheet import Sheet
from ssm_dcc._tables.summaries import find_summaries, footer_start
from ssm_dcc._types import Array

_JOINS = {",": r"\d\0(?=\d)", " ": r"\d\0(?=\d{3}(?!\d))"}
"""For a separator that may stand within a number, the places between two cells where it could."""
_DOUBTFUL_NAMES = ("T", "mm", "min")
"""These may name a time, but also a temperature, a rainfall or a minimum."""
Column = tuple[str, Array]
"""A name, and the texts under it."""


@dataclass
class Grid:
    names: list[str]
    aliases: list[list[str]]
    """The rows of a header of several, by which a column can be asked for too."""
    texts: Array
    """(row, column): the cells' texts."""
    row_numbers: Array
    """(row,): each row's line in the file."""
    keys: list[str]
    """The columns that look like the rows' times."""


def _check_comments(sheet: Sheet, first_row: int, width: int) -> None:
    is_as_wide = sheet.is_comment & (sheet.numbers >= first_row) & (sheet.lengths == width)
    for number, row in sheet.rows(np.flatnonzero(is_as_wide) if width > 1 else ()):
        if any(map(cells.is_number, row)) and row[0][1:2].isalnum():
            raise ValueError(
                f"row {number} starts with #, but looks like data. Quote that cell, or put a "
                "space after the # if it is a remark."
            )


def _end_in_remarks(sheet: Sheet, long: Array, rows: Array, width: int) -> bool:
    """Whether the extra cells are words after a column of numbers, so that no cell has shifted."""
    extra = (text for row in sheet.rows(long) for text in row.cells[width:] if text)
    if width == 1 or cells.is_text(sheet.column(width - 1, rows)):
        return False
    return not any(cells.starts_as_number(text) or cells.is_missing(text) for text in extra)


def _check_widths(sheet: Sheet, rows: Array, width: int) -> None:
    is_short = (sheet.lengths[rows] < width) & (not sheet.is_workbook)
    long = rows[sheet.n_filled(width)[rows] > 0]
    if len(long) and _end_in_remarks(sheet, long, rows, width):
        sheet.notes.append(
            f"The words after the last column were left out, from row {sheet.numbers[long[0]]} on: "
            f"{sheet.column(width, long[:1])[0]!r}."
        )
        long = long[:0]
    faulty = np.union1d(rows[is_short], long)
    if len(faulty):
        k = faulty[0]
        cause = "A cell may hold the separator. Put it in quotes, or correct the row."
        row = "\0".join(sheet.rows([k])[0].cells)
        joins = re.findall(_JOINS[sheet.separator], row) if sheet.separator in _JOINS else []
        if len(joins) >= sheet.lengths[k] - width:
            cause = "A thousands separator or a decimal comma may have split a number. Correct it."
        if sheet.lengths[k] < width:
            cause = "Write NA for a missing value, or start the row with # if it is a remark."
        raise ValueError(
            f"row {sheet.numbers[k]} has {sheet.lengths[k]} cells, not {width}. {cause}"
        )


def _marks_the_rows(name: str, column: Array) -> bool:
    """Whether it seems to hold a label, a time or the row's number in each."""
    if any(map(cells.is_missing, column)):
        return False
    if cells.is_text(column) or times.are_compact_dates([*column]) or counts_up([*column]):
        return True
    values = cells.loosely([*column])[0]
    if len(values) > times.FEWEST_ROWS and values[0] != values[1] and times.even_share(values) == 1:
        return True
    return times.is_named_as_time(name) and times.looks_like_times(name, column, is_first=True)


def _is_surely_no_measurement(name: str, column: Array) -> bool:
    """Counts may rise just as times do, so plain numbers prove nothing without their name."""
    if cells.is_text(column) or times.are_compact_dates([*column]):
        return True
    is_index = cells.name_key(name) in cells.INDEX_NAMES
    return is_index or (times.is_named_as_time(name) and name not in _DOUBTFUL_NAMES)


def _gaps(sheet: Sheet, rows: Array, columns: list[Column], first_row: int, end: float) -> Array:
    """A table with no column of times or labels shows a missing time only by an empty row."""
    width = len(columns)
    is_blank = (sheet.n_filled() == 0) & (sheet.numbers >= first_row) & (sheet.numbers < end)
    blank = np.flatnonzero(is_blank & ((sheet.lengths >= width) | (width == 1) | sheet.is_workbook))
    if not len(blank):
        return blank
    marked = np.flatnonzero(sheet.lengths)[-1] if end == np.inf else rows[-1]
    gaps = blank[blank <= marked]
    alternate = len(gaps) > 2 and np.isin(rows[:-1] + 1, gaps).all()
    columns = [column for column in columns if column[1].any()]
    if len(columns) > 1:
        markers = [column for column in columns if _marks_the_rows(*column)]
        if alternate and times.looks_like_times(*columns[0], is_first=True):
            markers.append(columns[0])
        if markers and not any(_is_surely_no_measurement(*column) for column in markers):
            sheet.notes.append(
                f"Blank rows were left out, as {markers[0][0]!r} seems to hold the times: "
                f"{len(blank)}, from row {sheet.numbers[blank[0]]} on. If they are missing values, "
                "write NA in them."
            )
        if markers:
            return blank[:0]
    if alternate:
        raise ValueError(
            f"from row {sheet.numbers[gaps[0]]} on, every other row is blank, which may be spacing "
            "or missing values. Remove those rows, or write NA in them."
        )
    if len(gaps):
        sheet.notes.append(
            f"Blank rows were read as missing values: {len(gaps)}, from row "
            f"{sheet.numbers[gaps[0]]} on."
        )
    if len(gaps) < len(blank):
        sheet.notes.append(f"The blank rows after row {sheet.numbers[marked]} were left out.")
    return gaps


def _has_row_names(sheet: Sheet, rows: Array, width: int) -> bool:
    """R leaves row names out of the header. Years beside a split number must not pass for them."""
    labels = sheet.column(0, rows).tolist()
    if len(set(labels)) < len(labels) or not sheet.column(width - 1, rows).any():
        return False
    is_numbered = labels[0] in ("0", "1") and counts_up(labels)
    return is_numbered or all(sheet.starts_quoted[rows]) or not any(map(cells.is_value, labels))


def _names(sheet: Sheet, header: Header, rows: Array, width: int) -> list[str]:
    names = list(header.names)
    if len(names) == width - 1 and _has_row_names(sheet, rows, width):
        names.insert(0, "")
        sheet.notes.append("The header is one name short, so each row's first cell is its name.")
    while len(names) > width and not names[-1]:
        names.pop()
    return names


def arrange(sheet: Sheet, wanted: Sequence[str], time: Sequence[str], is_labelled: bool) -> Grid:
    """`is_labelled` says that a column marks each row, so that a blank row is no missing value."""
    header, width = find_header(sheet, wanted)
    rows = sheet.content[sheet.numbers[sheet.content] >= header.first_row]
    if not len(rows):
        raise ValueError("it has no rows below its header. Add the data.")
    if not header.is_given and width == 1 and rows[0] and not sheet.n_filled()[rows[0] - 1]:
        sheet.notes.append("The blank rows above it were left out. Write NA if they are missing.")
    names = _names(sheet, header, rows, width)
    n_short = int((sheet.lengths[rows] >= width).argmax())
    if n_short and len(names) < width - 1:
        raise ValueError(
            f"rows 1 to {sheet.numbers[rows[n_short - 1]]} have fewer cells than the {width} of "
            "the rest. If they are a preamble, start each with #. Write NA for a missing value."
        )
    _check_comments(sheet, header.first_row, len(names))
    texts = sheet.column(np.arange(len(names)), rows[:, None])
    if is_labelled and len(rows) > 1 and all(map(cells.is_missing, texts[0])):
        sheet.notes.append(f"Row {sheet.numbers[rows[0]]} holds nothing, and was read as units.")
        rows, texts = rows[1:], texts[1:]
    footer = footer_start(texts, sheet.numbers[rows])
    keys = times.key_columns(names, texts[:footer], time)
    left_out = find_summaries(texts, sheet.numbers[rows], keys, footer, sheet.notes)
    end = sheet.numbers[rows[left_out[0]]] if left_out else np.inf
    if left_out:
        rows = np.delete(rows, left_out)
        texts = np.delete(texts, left_out, axis=0)
    _check_widths(sheet, rows, len(names))
    columns = list(zip(names, texts.T, strict=True))
    if not is_labelled and len(gaps := _gaps(sheet, rows, columns, header.first_row, end)):
        rows = np.union1d(rows, gaps)
        texts = sheet.column(np.arange(len(names)), rows[:, None])
    all_commas = sheet.separator is None and len(rows) > 2 and all("," in c for c in texts[:, 0])
    if all_commas and counts_up([cell.partition(",")[0] for cell in texts[:, 0]]):
        raise ValueError(
            f"row {header.first_row} may hold a row name or a decimal comma. Name each column."
        )
    is_named = [header.is_given and bool(name) for name in names]
    kept = [j for j in range(len(names)) if is_named[j] or texts[:, j].any()]
    unnamed = [j for j in kept if any(is_named[:j]) and not is_named[j]]
    if numeric := [j for j in unnamed if not cells.is_text(texts[:, j])]:
        sheet.notes.append(
            f"Column {numeric[0] + 1} holds numbers but has no name. If decimal commas have split "
            "the cells, the values are wrong: save the table with semicolons between its cells."
        )
    return Grid(
        [names[j] for j in kept],
        [[row[j] for j in kept] for row in header.aliases if len(row) >= len(names)],
        texts if len(kept) == len(names) else texts[:, kept],
        sheet.numbers[rows],
        [names[j] for j in keys],
    )
