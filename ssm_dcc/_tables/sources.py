"""Reads a text file as numbered rows of text."""

import csv
import io
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from ssm_dcc._tables import cells
from ssm_dcc._tables.header import TYPED_COLUMNS, Body
from ssm_dcc._tables.sheet import FEWEST_HEAD_ROWS, HEAD_ROWS, Sheet
from ssm_dcc._tables.size_limit import MAX_TABLE_BYTES, check_bytes

HEAD_CHARACTERS = 100_000
SEPARATORS = ("\t", ";", "|", " ", ",", None)
"""The separators in order of preference. None is a file of one column."""
_CODE_PAGES = (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 936, 949, 950)
_ENCODINGS = ("utf-8", *(f"cp{page}" for page in _CODE_PAGES), "utf-16-le", "utf-16-be")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_ESCAPED_CELL = re.compile(r'(?<![^,;| \t])"(?:[^"\\]|\\.)*"(?![^,;| \t\n])')
"""A quoted cell as R's `write.table` writes it, with a backslash before each quote inside."""


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TABLE_BYTES + 1)
    except FileNotFoundError:
        raise ValueError("there is no such file. Check the path.") from None
    except OSError as error:
        raise ValueError(f"it cannot be read ({error.strerror}). Check the path.") from None
    check_bytes(len(content))  # A pipe has no size to ask for.
    return content


def decode(content: bytes, wanted: Sequence[str], encoding: str | None) -> tuple[str, str]:
    """The text and its encoding. Numbers read alike in all code pages, so wanted names pick one."""
    from bs4 import UnicodeDammit

    def misfit(candidate: str) -> tuple[bool, bool]:
        start = cells.name_key(content[:10_000].decode(candidate, "replace"))
        has_names = all(cells.name_key(name) in start for name in wanted)
        return bool(_CONTROL.search(start) or not re.search("[0-9]", start)), not has_names

    if encoding:
        text = content.decode(encoding)
    else:
        found = UnicodeDammit(content, user_encodings=sorted(_ENCODINGS, key=misfit))
        text, encoding = found.unicode_markup or "", found.original_encoding
    if (content and not encoding) or _CONTROL.search(text):
        raise ValueError("it is not a text table or an .xlsx workbook. Save it as one of those.")
    return text.removeprefix("\ufeff"), encoding or ""


def _lines_of(text: str) -> list[str]:
    text = text.rstrip("\x1a")
    return io.StringIO(re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text).readlines()


def _swallows_data(row: list[str]) -> bool:
    """A quoted cell may span lines, but those of the data do not belong in one."""
    later_lines = (re.split(r"[,;\t|]", line) for cell in row for line in cell.split("\n")[1:])
    return any(len(words) > 1 and any(map(cells.is_number, words)) for words in later_lines)


def _split(lines: list[str], separator: str | None, is_sample: bool = False) -> Sheet:
    """A sample ends before a row that cannot be read."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    # A quote in a comment must not open a cell.
    lines = [line.replace('"', "") if line[0] == "#" else line for line in lines]
    reader = csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True)
    texts = list[str]()
    lengths = list[int]()
    numbers = [1]
    try:
        for row in reader:
            if reader.line_num > numbers[-1] and _swallows_data(row):
                raise csv.Error
            texts += row
            lengths.append(len(row))
            numbers.append(reader.line_num + 1)
    except csv.Error:
        if not is_sample:
            raise ValueError(
                f"row {numbers[-1]} has a quote that is not closed, or a very long cell. Correct "
                "that row."
            ) from None
    tidy = str.strip if all(map(str.isascii, lines)) else cells.tidy
    tidied = np.array([*map(tidy, texts)], object)
    first_lines = np.array(numbers[:-1], int)
    is_quoted = np.array(lines, "U1")[first_lines - 1] == '"'
    return Sheet(tidied, np.array(lengths, int), first_lines, is_quoted, separator)


def _merit(sample: Sheet) -> tuple[bool, bool, bool, float] | None:
    """How well a separator splits the sample, by criteria of which the first weighs most."""
    body = Body(sample.head)
    if body.width == 1 and sample.separator is not None:
        return None
    rows = [row.cells[:TYPED_COLUMNS] for row in sample.head[body.position :]]
    n_values = sum(cells.is_value(cell) for row in rows for cell in row)
    n_read = sum(any(map(cells.is_value, row)) or all(map(cells.is_missing, row)) for row in rows)
    n_names = len(sample.head[max(body.position - 1, 0)].cells)
    has_all_names = n_names == body.width
    lacks_one_name = n_names == body.width - 1 and n_names > 1  # As R writes a header.
    fits = (has_all_names or lacks_one_name) and 2 * n_read > len(rows)
    values_per_row = round(n_values / len(sample.head), 1)
    return fits, fits and has_all_names, fits and body.is_regular, values_per_row


def _has_percent_comments(text: str) -> bool:
    """As MATLAB writes them. One such line, or one divided as the data are, may name `% cover`."""
    match = re.match(r"(%.*)\n(?:%.*\n)+(.*)", text)
    if match is None:
        return False
    return not any(0 < match[1].count(mark) == match[2].count(mark) for mark in ",;\t|")


def read_text(text: str) -> Sheet:
    if '\\"' in text:
        text = _ESCAPED_CELL.sub(lambda cell: cell[0].replace('\\"', '""'), text)
    if _has_percent_comments(text):
        text = re.sub("(?m)^%", "#", text)
    lines = _lines_of(text)
    sample = list(islice((line for line in lines if line.strip() and line[0] != "#"), HEAD_ROWS))
    count = int(np.searchsorted(np.cumsum([len(line) for line in sample]), HEAD_CHARACTERS))
    sample = sample[: max(count, FEWEST_HEAD_ROWS)]
    merits = {}
    for separator in SEPARATORS:
        if separator is None or any(separator in line for line in sample):
            with suppress(ValueError):  # It gives no row of numbers.
                if merit := _merit(_split(sample, separator, is_sample=True)):
                    merits[separator] = merit
    return _split(lines, max(merits, key=merits.__getitem__, default=None))
