"""From a text file or a workbook to numbered rows of text."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ssm_dcc._inputs.tables import cells
from ssm_dcc._runtime.files import DAMAGE

MAX_BYTES = 200 * 10**6
SEPARATORS = ("\t", ";", "|", " ", ",", None)
"""In order of preference. None is a file of one column."""
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 936, 949, 950)


class Row(NamedTuple):
    number: int
    cells: list[str]
    starts_quoted: bool = False

    @property
    def is_comment(self) -> bool:
        """But not a spreadsheet's #N/A or #DIV/0!, which are cells."""
        first = self.cells[0] if self.cells else ""
        is_error = re.fullmatch(r"#(N/A|[A-Z/0]+[!?]|##+)", first)
        return first.startswith("#") and not is_error and not self.starts_quoted


@dataclass
class Sheet:
    rows: list[Row]
    separator: str | None
    notes: list[str] = field(default_factory=list)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise ValueError("there is no such file. Check the path.") from None
    except OSError as error:
        raise ValueError(f"it cannot be read ({error.strerror}). Check the path.") from None
    if len(content) > MAX_BYTES:  # A pipe has no size to ask for.
        raise _too_large()
    return content


def check_size(path: Path) -> None:
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path}: {_too_large()}")


def _too_large() -> ValueError:
    return ValueError(
        f"it holds over {MAX_BYTES // 10**6} MB, the limit for a table. "
        "Save only the columns and rows that the model needs."
    )


def decode(content: bytes, wanted: Sequence[str]) -> str:
    encodings = [name for mark, name in _MARKS.items() if content.startswith(mark)][:1]
    if not encodings and content[:400].count(0) > len(content[:400]) / 3:
        encodings = [
            "utf-16-be" if content[:400:2].count(0) > content[1:400:2].count(0) else "utf-16-le"
        ]
    texts = []
    # Numbers read alike in all code pages, so the names that the user asks for pick among them.
    for encoding in encodings or ["utf-8-sig", *(f"cp{page}" for page in _CODE_PAGES)]:
        with suppress(UnicodeError):
            texts.append(content.decode(encoding))
            start = cells.name_key(texts[-1][:10_000])
            if encoding == "utf-8-sig" or all(cells.name_key(name) in start for name in wanted):
                texts = texts[-1:]
                break
    if not texts or re.search("[\x00-\x08\x0e-\x19]", texts[0]):
        raise ValueError("it is not a text table or an .xlsx workbook. Save it as one of those.")
    return texts[0]


def lines_of(text: str) -> list[str]:
    text = re.sub(r"\r*\n|\r", "\n", text.rstrip("\x1a"))
    return io.StringIO(text).readlines()


def split(lines: Sequence[str], separator: str | None) -> Iterator[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    # A quote in a comment must not open a cell.
    lines = [line.replace('"', "") if line.startswith("#") else line for line in lines]
    reader = csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if reader.line_num > number and any(map(cells.is_number, _last_words(row))):
                raise csv.Error
            yield Row(number, [cells.tidy(cell) for cell in row], lines[number - 1][:1] == '"')
            number = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f"row {number} has a quote that is not closed, or a very long cell. Correct that row."
        ) from None


def _last_words(row: list[str]) -> list[str]:
    """A quoted cell may span lines, but those of the data do not belong in one."""
    inner = [line for cell in row for line in cell.split("\n")[1:]]
    return [
        word for line in inner if len(words := re.split(r"[,;\t|]", line)) > 1 for word in words
    ]


def _text(value: Any) -> str:
    # An exponent shows that a float's point is no thousands separator.
    return (
        f"{value:.17e}"
        if isinstance(value, float)
        else cells.tidy("" if value is None else str(value))
    )


def workbook(content: bytes, name: str | None) -> Sheet:
    import openpyxl

    def sheets(data_only: bool) -> dict[str, list[Any]]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some writers state them wrongly.
        return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            large = sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES
            values, formulas = ({}, {}) if large else (sheets(True), sheets(False))
    except (*DAMAGE, AttributeError):  # openpyxl adds the errors of broken XML.
        raise ValueError(
            "it is damaged, or not an .xlsx workbook. Save it as one, or as CSV."
        ) from None
    if large:
        raise _too_large()
    title = _choose_sheet(values, name)
    width, rows = max(map(len, values[title]), default=0), []
    for number, (row, written) in enumerate(zip(values[title], formulas[title], strict=True), 1):
        if any(
            v is None and w is not None and '""' not in str(w)
            for v, w in zip(row, written, strict=True)
        ):
            raise ValueError(
                f"row {number} has a formula with no value. Open the workbook and save it."
            )
        rows.append(Row(number, [*map(_text, row), *[""] * (width - len(row))]))
    return Sheet(rows, ",", [f"The table is the sheet {title!r}."] * (len(values) > 1))


def _choose_sheet(sheets: dict[str, list[Any]], name: str | None) -> str:
    def has_numbers(rows: list[Any]) -> bool:
        return sum(any(cells.is_number(_text(v)) for v in row) for row in rows[:200]) > 1

    if name is None:
        titles = [title for title, rows in sheets.items() if has_numbers(rows)] or list(sheets)[:1]
    else:
        titles = [title for title in sheets if cells.name_key(title) == cells.name_key(name)]
    if len(titles) != 1:
        listed = ", ".join(map(repr, sheets))
        raise ValueError(f'it has the sheets {listed}. Choose one with sheet="NAME".')
    return titles[0]
