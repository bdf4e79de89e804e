"""A file's columns of text, converted when they are asked for."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ssm_dcc._errors import CellError, suggestion
from ssm_dcc._tables import cells, dates, layout, sources, times
from ssm_dcc._tables.size_limit import check_size
from ssm_dcc._tables.workbook import read_workbook
from ssm_dcc._types import Array

_STAN_WARM_UP_ENDS = "# Adaptation terminated"
_BLANK_NAMES = ("", "NA", "NaN", "nan", "#N/A", "<NA>")
_WHOLE = re.compile(r"[+-]?\d{1,15}")
_YEAR_NAME = re.compile(r"[XY]?(1[5-9]|2[01])\d\d( .*)?")
MOST_CODE_NOTES = 3
_OTHER_ENCODING = (
    "The file is not in UTF-8, and was read as {}. If a name or a sign looks wrong, give its own "
    'encoding, as in encoding="cp1251".'
)
TIMES_ACROSS = (
    "The times seem to run across the columns, but each row must be one time. Turn the table, with "
    "a spreadsheet's Transpose or with pandas' `melt`."
)


def _read_codes(missing: Any) -> tuple[list[float], list[str]]:
    """The codes for a gap that are numbers, and those that are text."""
    given = [] if missing is None else np.array(missing, object).ravel().tolist()
    if not all(isinstance(code, str | int | float | np.number) for code in given):
        raise TypeError(
            f'`missing` must list numbers or words, as in [-999, "ND"], not {missing!r}.'
        )
    texts = [cells.tidy(str(code)) for code in given]
    numbers = [cells.loosely([text])[0].item() for text in texts]
    return numbers, [text for text, code in zip(texts, numbers, strict=True) if np.isnan(code)]


class Table:
    def __init__(
        self, path: str | os.PathLike[str], wanted: Sequence[str] = (), *, time: Sequence[str] = (),
        is_labelled: bool = False, decimal: str | None = None, sheet: str | None = None,
        missing: Any = None, encoding: str | None = None,
    ) -> None:  # fmt: skip
        if decimal not in (None, ".", ","):
            raise ValueError(f'`decimal` must be "." or ",", not {decimal!r}.')
        try:
            b"1".decode("utf-8" if encoding is None else encoding, "ignore")
        except (LookupError, TypeError):
            raise ValueError(
                f'`encoding` must be one such as "cp1251", not {encoding!r}.'
            ) from None
        self._path = Path(path).expanduser()
        self._decimal = decimal
        self._codes, words = _read_codes(missing)
        self._n_code_notes = 0
        check_size(self._path)
        with self.located():
            content = sources.read_bytes(self._path)
            if content.startswith(b"PK\x03\x04"):
                self._sheet = read_workbook(content, sheet)
            else:
                text, found = sources.decode(content, wanted, encoding)
                self._sheet = sources.read_text(text)
                if not encoding and found != "utf-8":
                    self._sheet.notes.append(_OTHER_ENCODING.format(found))
            for word in words:
                self._sheet.cells[self._sheet.cells == word] = "NA"
            self._grid = layout.arrange(self._sheet, wanted, time, is_labelled)
        self.notes = self._sheet.notes
        if self.has_times_across:
            self.notes.append(TIMES_ACROSS)
        self._drop_warm_up()
        texts = self._grid.texts
        self._proven_marks = cache(lambda: cells.proven_marks(texts[:1000].ravel()))

    def _drop_warm_up(self) -> None:
        grid = self._grid
        comments = self._sheet.rows(np.flatnonzero(self._sheet.is_comment))
        end = next((row.number for row in comments if row.cells[0] == _STAN_WARM_UP_ENDS), 0)
        if count := int(np.searchsorted(grid.row_numbers, end)):
            grid.texts = grid.texts[count:]
            grid.row_numbers = grid.row_numbers[count:]
            self.notes.append(f"Stan's {count} warm-up draws were left out.")

    def place(self, position: int, name: str) -> str:
        return f"row {self._grid.row_numbers[position]}, column {name!r}"

    @contextmanager
    def located(self, name: str = "") -> Iterator[None]:
        try:
            yield
        except CellError as error:
            problem = f"{error} {TIMES_ACROSS}" if self.has_times_across else str(error)
            place = self.place(error.position, name)
            raise ValueError(f"{self._path}, {place}: {problem}") from None
        except UnicodeDecodeError as error:
            row = error.object[: error.start].count(b"\n") + 1
            problem = f"row {row} is not in that encoding. Correct the row, or `encoding`."
            raise ValueError(f"{self._path}: {problem}") from None
        except ValueError as error:
            raise ValueError(f"{self._path}: {error}") from None

    @property
    def names(self) -> list[str]:
        """The columns' names, without a first column of row names."""
        names = self._grid.names
        has_index = len(names) > 1 and cells.name_key(names[0]) in cells.INDEX_NAMES
        return names[1:] if has_index else names

    @property
    def has_times_across(self) -> bool:
        names = self._grid.names[: times.SAMPLE_COLUMNS]
        n_times = sum(bool(_YEAR_NAME.fullmatch(name)) or dates.is_date(name) for name in names)
        return not self._grid.keys and n_times >= max(times.FEWEST_ROWS, len(names) / 2)

    @property
    def likely_times(self) -> list[str]:
        return [name for name in self._grid.keys if len(self._places[0][name]) == 1]

    @cached_property
    def _places(self) -> list[dict[str, list[int]]]:
        """The columns by their names, by their names' keys, and by the other rows of the header."""
        grid = self._grid
        rows = [grid.names, *(map(cells.name_key, row) for row in (grid.names, *grid.aliases))]
        places: list[dict[str, list[int]]] = [defaultdict(list) for _ in rows]
        for columns_by_name, row in zip(places, rows, strict=True):
            for j, name in enumerate(row):
                columns_by_name[name].append(j)
        return places

    def find(self, name: str) -> int:
        exact, *by_key = self._places
        loose_matches = (columns[cells.name_key(name)] for columns in by_key)
        found = exact[name] or next(filter(None, loose_matches), [])
        if len(found) == 1:
            return found[0]
        with self.located():
            names = [self._grid.names[j] for j in found]
            if len(set(names)) > 1:
                options = " or ".join(map(repr, names[:9]))
                raise ValueError(f"{name!r} may be {options}. Choose one.")
            if found:
                raise ValueError(
                    f"{len(found)} columns are named {name!r}. Give each its own name."
                )
            listed = ", ".join(map(repr, self.names[:20]))
            raise ValueError(
                f"it has no column {name!r}, only {listed}.{suggestion(name, self._grid.names)}"
            )

    def text(self, name: str) -> list[str]:
        return self._grid.texts[:, self.find(name)].tolist()

    def is_text(self, name: str) -> bool:
        return cells.is_text(self._grid.texts[:, self.find(name)])

    def as_written(self, name: str) -> Array:
        """The numbers, with no code taken for a missing value."""
        column = self.text(name)
        with self.located(name):
            separator = self._sheet.separator
            mark = self._decimal or cells.decimal_mark(column, self._proven_marks, separator)
            return cells.as_numbers(column, mark, stated=bool(self._decimal))

    def numbers(self, name: str) -> Array:
        values = self.as_written(name)
        if self._codes:
            values[np.isin(values, self._codes)] = np.nan
        if self._n_code_notes >= MOST_CODE_NOTES:
            return values
        if (is_dash := self._grid.texts[:, self.find(name)] == "-").any():
            self._n_code_notes += 1
            self.notes.append(
                f"The dash at {self.place(int(is_dash.argmax()), name)} was read as missing, but "
                'some offices write it for zero. Replace it by 0, or confirm it with missing="-".'
            )
        for code in cells.likely_codes(values):
            self._n_code_notes += 1
            place = self.place(int((values == code).argmax()), name)
            self.notes.append(
                f"The value {code:.12g} at {place} was read as a number. If it marks a gap, pass "
                f"missing={code:.12g}."
            )
        return values

    def series(self, name: str) -> list[str]:
        """Each row's series. The names stay text, so that 01 and 1 are two series."""
        column = self.text(name)
        names = set(column)
        # Among codes in capitals, NA is Namibia or North America.
        is_code = "NA" in names and all(text.isalpha() and text.isupper() for text in names)
        if is_code:
            self.notes.append(f"NA in {name!r} was read as the name of a series, not as a gap.")
        elif blanks := names.intersection(_BLANK_NAMES):
            position = min(map(column.index, blanks))
            with self.located(name):
                raise CellError(position, "the series name is blank. Fill it in.")
        return column

    def is_whole(self, name: str) -> bool:
        return all(_WHOLE.fullmatch(text) for text in self.text(name))

    def others(self, taken: Sequence[str]) -> list[str]:
        used = {self.find(name) for name in taken}
        return [name for name in self.names if self.find(name) not in used]
