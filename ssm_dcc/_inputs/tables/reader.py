"""`read_table`."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssm_dcc._errors import suggestion
from ssm_dcc._inputs.tables import cells, layout, sources, times
from ssm_dcc._types import Array

_STAN_WARM_UP_ENDS = "# Adaptation terminated"
_INDEX_NAMES = ("", "unnamed:_0")
_BLANK_NAMES = ("", "NA", "NaN", "nan", "#N/A", "<NA>")
_WHOLE = re.compile(r"[+-]?\d{1,15}")


class Table:
    """A file's columns of text, converted when they are asked for."""

    def __init__(
        self, path: str | os.PathLike[str], wanted: Sequence[str] = (), *, timed: bool = False,
        decimal: str | None = None, sheet: str | None = None,
    ) -> None:  # fmt: skip
        if decimal not in (None, ".", ","):
            raise ValueError(f'`decimal` must be "." or ",", not {decimal!r}.')
        self._path, self._decimal = Path(path).expanduser(), decimal
        sources.check_size(self._path)
        with self._located():
            content = sources.read_bytes(self._path)
            if content.startswith(b"PK\x03\x04"):
                self._sheet = sources.workbook(content, sheet)
            else:
                self._sheet = layout.best_split(sources.lines_of(sources.decode(content, wanted)))
            self._grid = layout.arrange(self._sheet, wanted, timed)
        self.notes = self._sheet.notes
        self._drop_warm_up()

    def _drop_warm_up(self) -> None:
        grid, comments = self._grid, (row for row in self._sheet.rows if row.is_comment)
        end = next((row.number for row in comments if row.cells[0] == _STAN_WARM_UP_ENDS), 0)
        if count := int(np.searchsorted(grid.row_numbers, end)):
            grid.columns = [column[count:] for column in grid.columns]
            grid.row_numbers = grid.row_numbers[count:]
            self.notes.append(f"Stan's {count} warm-up draws were left out.")

    @contextmanager
    def _located(self, name: str = "") -> Iterator[None]:
        try:
            yield
        except cells.CellError as error:
            row = self._grid.row_numbers[error.position]
            raise ValueError(f"{self._path}, row {row}, column {name!r}: {error}") from None
        except ValueError as error:
            raise ValueError(f"{self._path}: {error}") from None

    @property
    def names(self) -> list[str]:
        """Without a first column of row names."""
        names = self._grid.names
        return names[len(names) > 1 and cells.name_key(names[0]) in _INDEX_NAMES :]

    def find(self, name: str) -> int:
        names, key = self._grid.names, cells.name_key(name)
        found = [j for j, own in enumerate(names) if own == name]
        found = found or [j for j, own in enumerate(names) if cells.name_key(own) == key]
        with self._located():
            if not found:
                listed = ", ".join(map(repr, self.names[:20]))
                raise ValueError(
                    f"it has no column {name!r}, only {listed}.{suggestion(name, names)}"
                )
            if len(found) > 1:
                raise ValueError(
                    f"{len(found)} columns are named {name!r}. Give each its own name."
                )
        return found[0]

    def text(self, name: str) -> Sequence[str]:
        return self._grid.columns[self.find(name)]

    def is_text(self, name: str) -> bool:
        present = [text for text in self.text(name) if not cells.is_missing(text)][:100]
        return 2 * sum(cells.is_number(text.replace(" ", "")) for text in present) < len(present)

    @cached_property
    def _proven_marks(self) -> set[str]:
        return cells.proven_marks(text for column in self._grid.columns for text in column[:1000])

    def numbers(self, name: str, complete: bool = False) -> Array:
        column = self.text(name)
        with self._located(name):
            mark = self._decimal or cells.decimal_mark(
                column, self._proven_marks, self._sheet.separator
            )
            values = cells.as_numbers(column, mark, stated=bool(self._decimal))
            for position in np.flatnonzero(~np.isfinite(values) & complete)[:1]:
                raise cells.CellError(position, "the value is missing or infinite. Fill it in.")
        return values

    def series(self, name: str) -> list[str]:
        """Each row's series. The names stay text, so that 01 and 1 are two series."""
        column = self.text(name)
        with self._located(name):
            for position, text in enumerate(column):
                if text in _BLANK_NAMES:
                    raise cells.CellError(position, "the series name is blank. Fill it in.")
        return list(column)

    def is_whole(self, name: str) -> bool:
        return all(_WHOLE.fullmatch(text) for text in self.text(name))

    def times(
        self, name: str, unit: str, day_first: bool | None, series: Sequence[str] | None = None
    ) -> Array:
        if unit not in times.UNITS:
            raise ValueError(f"`time_unit` must be one of {', '.join(times.UNITS)}, not {unit!r}.")
        column = self.text(name)
        dated = self.is_text(name) or all(map(times.is_compact_date, column))
        values = np.empty(0) if dated else self.numbers(name)
        with self._located(name):
            times.check_present(column)
            if dated:
                values, words = times.from_dates(column, unit, day_first)
                self.notes.append(f"The dates in {name!r} reach the model as {words}.")
            times.check_rising(values, series)
        return values

    def check_order(self, name: str, series: Sequence[str] | None = None) -> None:
        """Dates that the model does not get still show a table that is upside down."""
        column = self.text(name)
        try:
            values = times.from_dates(column, "days", None)[0]
        except ValueError:
            return
        ends = pd.Series(values).groupby(np.array(series or [""] * len(values)))
        if (ends.last() < ends.first()).any():
            with self._located(name):
                times.check_rising(values, series)

    def others(self, taken: Sequence[str]) -> list[str]:
        used = {self.find(name) for name in taken}
        return [name for name in self.names if self.find(name) not in used]


def read_table(
    path: str | os.PathLike[str],
    columns: str | Sequence[str] | None = None,
    *,
    time: str | None = None,
    by: str | None = None,
    time_unit: str = "years",
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a text table or an .xlsx workbook of up to 200 MB, as the command line does.

    Missing values become NaN. What is ambiguous raises `ValueError` with the row and the cause,
    and `table.attrs["notes"]` lists what was assumed.

    Parameters
    ----------
    columns
        The columns to read as numbers, in any case or spacing. By default all are read, and
        those of text stay text.
    time
        A column of rising numbers or dates, which becomes the index.
    by
        A column that names each row's series. It stays text, and the times rise within each.
    time_unit
        For dates. "years" gives decimal years, such as 1973.5. "weeks", "days", "hours",
        "minutes" and "seconds" count from the first row.
    decimal, day_first, sheet
        The decimal mark, the order within a date and the worksheet, if the file leaves a doubt.
    """
    asked = (
        [columns]
        if isinstance(columns, str)
        else [str(c) for c in ([] if columns is None else columns)]
    )
    labels = [name for name in (by, time) if name is not None]
    table = Table(path, asked + labels, timed=bool(labels), decimal=decimal, sheet=sheet)
    series = None if by is None else table.series(by)
    values: dict[Any, Any] = {} if by is None else {by: series}
    for name in asked or table.others(labels):
        is_numeric = bool(asked) or not table.is_text(name)
        if name not in values:
            values[name] = table.numbers(name) if is_numeric else list(table.text(name))
    index = None
    if time is not None:
        index = pd.Index(table.times(time, time_unit, day_first, series), name=time)
    frame = pd.DataFrame(values, index=index)
    frame.attrs["notes"] = table.notes
    return frame
