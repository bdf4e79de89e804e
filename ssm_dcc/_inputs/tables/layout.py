"""Finds the separator, the header and the rows that hold the data."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

from ssm_dcc._inputs.tables import cells
from ssm_dcc._inputs.tables.sources import SEPARATORS, Row, Sheet, split

SAMPLE_ROWS = 300
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


@dataclass
class Grid:
    names: list[str]
    columns: list[Sequence[str]]
    row_numbers: list[int]


def _content(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if any(row.cells) and not row.is_comment]


def _first_data_row(rows: list[Row]) -> tuple[int, int]:
    """Its position among rows with content, and the usual number of cells."""
    valued = [row.cells for row in rows[:SAMPLE_ROWS] if any(map(cells.is_value, row.cells))]
    if not valued:
        raise ValueError("it holds no numbers. Check that it is the table of your data.")
    width = Counter(map(len, reversed(valued))).most_common(1)[0][0]
    valued = [row for row in valued if len(row) == width]
    present = [
        [c for c in column if not cells.is_missing(c)] for column in zip(*valued, strict=True)
    ]
    numeric = [j for j, own in enumerate(present) if 2 * sum(map(cells.is_value, own)) > len(own)]
    for position, (_, row, _) in enumerate(rows):
        own = [row[j] for j in numeric if j < len(row)]
        if any(own) and all(cells.is_value(c) or cells.is_missing(c) for c in own):
            return position, width
    raise ValueError("no row holds only numbers. Give each column one kind of value.")


def best_split(lines: list[str]) -> Sheet:
    """The separator that gives a header of the right width, and then the most values."""
    sample = [line for line in lines[: 10 * SAMPLE_ROWS] if line.strip()][:SAMPLE_ROWS]
    scores = {}
    for separator in SEPARATORS:
        if separator and not any(separator in line for line in sample):
            continue
        with suppress(ValueError):
            rows = _content(_until_error(sample, separator))
            first, width = _first_data_row(rows)
            body = [row.cells for row in rows[first:]]
            values = sum(cells.is_value(cell) for row in body for cell in row) / len(rows)
            if width > 1 or separator is None:
                header = rows[first - 1].cells if first else body[0]
                fits = len(header) == width or (len(header) == width - 1 > 1)
                scores[separator] = fits and 2 * _share_read(body) > 1, round(values, 1)
    separator = max(scores, key=scores.__getitem__, default=None)
    return Sheet(list(split(lines, separator)), separator)


def _share_read(body: list[list[str]]) -> float:
    return sum(any(map(cells.is_value, r)) or all(map(cells.is_missing, r)) for r in body) / len(
        body
    )


def _until_error(lines: list[str], separator: str | None) -> list[Row]:
    rows: list[Row] = []
    with suppress(ValueError):
        rows.extend(split(lines, separator))
    return rows


def _counts_up(texts: Sequence[str]) -> bool:
    return all(map(str.isdecimal, texts)) and all(int(b) == int(a) + 1 for a, b in pairwise(texts))


def _find_header(sheet: Sheet, wanted: Sequence[str]) -> tuple[Row | None, int]:
    rows = _content(sheet.rows)
    first, width = _first_data_row(rows)
    above, start = rows[:first], rows[first]
    keys = {cells.name_key(name) for name in wanted}
    for row in reversed(rows[: first + 1]):
        if keys and keys <= set(map(cells.name_key, row.cells)):
            return row, width
    for row in reversed(above):
        numbers = [cell for cell in row.cells if cells.is_value(cell)]
        fits = sum(map(bool, row.cells)) > min(width - 1, 1) or len(row.cells) == width - 1
        if fits and (not numbers or (len(numbers) > 1 and _counts_up(numbers))):
            return row, width
    if above and len(above[-1].cells) == width:
        if not any(map(cells.is_value, above[-1].cells)):
            return above[-1], width
        raise ValueError(
            f"row {above[-1].number} mixes names and numbers. Correct it, or add a header."
        )
    return _header_in_disguise(sheet, start, rows[first + 1 :]), width


def _header_in_disguise(sheet: Sheet, start: Row, rest: list[Row]) -> Row | None:
    """NumPy writes the names as a comment, and pandas numbers the columns that have none."""
    labels = [cell for cell in start.cells if cell]
    if labels[0] == "0" and _counts_up(labels) and rest:
        if not start.cells[0] and _counts_up([row.cells[0] for row in rest]):
            return start
        if len(labels) > 2 or not any(row.cells[0].isdecimal() for row in rest):
            raise ValueError(
                f"row {start.number} may be data or column numbers. Add a header of names."
            )
    for number, row, _ in [
        row for row in sheet.rows if row.number == start.number - 1 and row.is_comment
    ]:
        names = [name for name in [row[0].lstrip("# "), *row[1:]] if name]
        if len(names) == len(start.cells) and not any(map(cells.is_value, names)):
            return Row(number, names)
    return None


def _fit_width(row: Row, width: int) -> list[str]:
    if len(row.cells) >= width and not any(row.cells[width:]):
        return row.cells[:width]
    cause = "A thousands separator or a decimal comma may have split a number. Correct the row."
    if len(row.cells) < width:
        cause = "Write NA for a missing value, or start the row with # if it is a remark."
    raise ValueError(f"row {row.number} has {len(row.cells)} cells, not {width}. {cause}")


def _keeps_blank_rows(rows: list[list[str]]) -> bool:
    """A table with no column of times or labels shows a missing time only by an empty row."""

    def rises(column: Sequence[str]) -> bool:
        if not all(column) or any(map(cells.is_missing, column)):
            return False
        try:
            return all(a < b for a, b in pairwise(float(c.replace(",", ".")) for c in column))
        except ValueError:
            return True

    columns = [column for column in zip(*rows, strict=True) if any(column)]
    return len(columns) == 1 or not any(map(rises, columns))


def _body(sheet: Sheet, rows: list[Row], width: int, timed: bool) -> list[Row]:
    filled = _content(rows)
    if not filled:
        raise ValueError("it has no rows below its header. Add the data.")
    for row in rows:
        like_data = len(row.cells) == width > 1 and any(map(cells.is_number, row.cells))
        if row.is_comment and like_data and row.cells[0][1:2].isalnum():
            raise ValueError(
                f"row {row.number} starts with #, but looks like data. Quote that cell, or put a "
                "space after the # if it is a remark."
            )
    fitted = {row.number: _fit_width(row, width) for row in filled}
    if any(cell.lower().rstrip(":") in _SUMMARIES for cell in filled[-1].cells):
        raise ValueError(f"row {filled[-1].number} is a summary, not an observation. Remove it.")
    blank = [
        row.number for row in rows if not any(row.cells) and (width == 1 or len(row.cells) >= width)
    ]
    if blank and not timed and _keeps_blank_rows(list(fitted.values())):
        marked = max(row.number for row in rows if row.cells or row.number in fitted)
        gaps = [number for number in blank if number <= marked]
        if len(gaps) > 2 and set(gaps) >= {number + 1 for number in list(fitted)[:-1]}:
            raise ValueError(
                f"from row {gaps[0]} on, every other row is blank, which may be spacing or missing "
                "values. Remove those rows, or write NA in them."
            )
        fitted |= {number: [""] * width for number in gaps}
        if gaps:
            sheet.notes.append(
                f"Blank rows were read as missing values: {len(gaps)}, from row {gaps[0]} on."
            )
        if len(gaps) < len(blank):
            sheet.notes.append(f"The blank rows after row {marked} were left out.")
    return [Row(*item) for item in sorted(fitted.items())]


def _has_row_names(rows: list[Row]) -> bool:
    """R leaves them out of the header. Years, say, beside a split number must not pass for them."""
    labels = [row.cells[0] for row in rows]
    if len(set(labels)) < len(labels) or not any(row.cells[-1] for row in rows):
        return False
    numbered = labels[0] in ("0", "1") and _counts_up(labels)
    return (
        numbered or all(row.starts_quoted for row in rows) or not any(map(cells.is_value, labels))
    )


def arrange(sheet: Sheet, wanted: Sequence[str], timed: bool) -> Grid:
    header, width = _find_header(sheet, wanted)
    content = _content(sheet.rows)
    first = header.number + 1 if header else content[_first_data_row(content)[0]].number
    if titles := [row for row in content if row.number < first and row != header]:
        sheet.notes.append(f"The text from row {titles[0].number}, above the table, was left out.")
    below = [row for row in sheet.rows if row.number >= first]
    names = list(header.cells) if header else [str(j + 1) for j in range(width)]
    if header is None:
        sheet.notes.append(f"The table has no header, so row {first} was read as data.")
        if width == 1 and first > 1 and not any(sheet.rows[first - 2].cells):
            sheet.notes.append(
                "The blank rows above it were left out. Write NA if they are missing."
            )
    if len(names) == width - 1 and _has_row_names(_content(below)):
        names.insert(0, "")
        sheet.notes.append("The header is one name short, so each row's first cell is its name.")
    while len(names) > width and not names[-1]:
        names.pop()
    rows = _body(sheet, below, len(names), timed)
    columns = list(zip(*(row.cells for row in rows), strict=True))
    all_commas = sheet.separator is None and len(rows) > 2 and all("," in c for c in columns[0])
    if all_commas and _counts_up([cell.partition(",")[0] for cell in columns[0]]):
        raise ValueError(f"row {first} may hold a row name or a decimal comma. Name each column.")
    kept = [j for j, column in enumerate(columns) if any(column) or (header and names[j])]
    return Grid([names[j] for j in kept], [columns[j] for j in kept], [row.number for row in rows])
