"""Reads an .xlsx workbook as rows of text."""

import io
import re
import warnings
import zipfile
from typing import Any

from ssm_dcc._runtime.files import DAMAGE
from ssm_dcc._tables import cells
from ssm_dcc._tables.sheet import Sheet
from ssm_dcc._tables.size_limit import MAX_TABLE_BYTES, too_large

Rows = list[tuple[Any, ...]]


def _text(value: Any) -> str:
    if not isinstance(value, float):
        return cells.tidy("" if value is None else str(value))
    text = repr(value).removesuffix(".0")
    return f"{text}0" if cells.may_hold_thousands(text) else text  # A fourth decimal settles that.


def _without_empty_end(row: tuple[Any, ...]) -> tuple[Any, ...]:
    """A cell that is only formatted, however far away, is no part of the table."""
    end = len(row)
    while end and row[end - 1] is None:
        end -= 1
    return row[:end]


def _sheets(content: bytes, data_only: bool) -> dict[str, Rows]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some writers state them wrongly.
    return {
        sheet.title: list(map(_without_empty_end, sheet.iter_rows(values_only=True)))
        for sheet in book.worksheets
    }


def read_workbook(content: bytes, name: str | None) -> Sheet:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if is_small := sum(entry.file_size for entry in archive.infolist()) <= MAX_TABLE_BYTES:
                parts = (archive.read(xml) for xml in archive.namelist() if xml.endswith(".xml"))
                has_formulas = any(re.search(rb"<(\w+:)?f[ >]", part) for part in parts)
                values = _sheets(content, data_only=True)
                formulas = _sheets(content, data_only=False) if has_formulas else {}
    except (*DAMAGE, AttributeError):  # openpyxl adds the errors of broken XML.
        raise ValueError("it is damaged, or not an .xlsx workbook. Save it as CSV.") from None
    if not is_small:
        raise too_large()
    title = _choose_sheet(values, name)
    rows = values[title]
    for number, (row, written) in enumerate(zip(rows, formulas.get(title, ()), strict=False), 1):
        unknown = (w for j, w in enumerate(written) if j >= len(row) or row[j] is None)
        if any(formula is not None and '""' not in str(formula) for formula in unknown):
            raise ValueError(
                f"row {number} has a formula with no value. Open the workbook and save it."
            )
    while rows and not rows[-1]:
        rows.pop()
    sheet = Sheet.of_workbook([list(map(_text, row)) for row in rows])
    if len(values) > 1:
        sheet.notes.append(f"The table is the sheet {title!r}.")
    return sheet


def _choose_sheet(sheets: dict[str, Rows], name: str | None) -> str:
    def has_numbers(rows: Rows) -> bool:
        return sum(any(cells.is_number(_text(v)) for v in row) for row in rows[:200]) > 1

    if name is None:
        titles = [title for title, rows in sheets.items() if has_numbers(rows)] or list(sheets)[:1]
    else:
        titles = [title for title in sheets if cells.name_key(title) == cells.name_key(name)]
    if len(titles) != 1:
        listed = ", ".join(map(repr, sheets))
        raise ValueError(f'it has the sheets {listed}. Choose one with sheet="NAME".')
    return titles[0]
