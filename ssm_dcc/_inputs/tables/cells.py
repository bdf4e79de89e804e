"""What the text of a cell means: a number, a missing value, a date or a name."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from ssm_dcc._types import Array

MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "missing", ".", "-", "?"]
)
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_SIGNS = str.maketrans(dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}", "-"))
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPING = "[ '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}]"
_GROUPED = re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:(?:[.,]|{_GROUPING})\d{{3}})+([.,]\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_DATE = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}[-/]\d{1,2}|\d{1,2}[- ][a-z]{3,9}[- ]\d{2,4}"
    r"|[a-z]{3,9} \d{1,2}, \d{4})([ t]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)


class CellError(ValueError):
    """`position` counts the cells of the column."""

    def __init__(self, position: int, problem: str) -> None:
        super().__init__(problem)
        self.position = position


def tidy(text: str) -> str:
    return text.strip() if text.isascii() else text.translate(_SIGNS).strip().strip("\ufeff\u200b")


def name_key(name: str) -> str:
    """Equal for names that differ only in case or spacing."""
    return "_".join(unicodedata.normalize("NFKC", tidy(name)).casefold().split())


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def is_number(text: str) -> bool:
    if _PLAIN.fullmatch(text.replace(",", ".")):
        return text[-1] != ","
    return text.lower() in _WORDS or (" " not in text and bool(_GROUPED.fullmatch(text)))


def is_value(text: str) -> bool:
    return is_number(text) or bool(_DATE.fullmatch(text))


def proven_marks(texts: Iterable[str]) -> set[str]:
    """The marks that stand somewhere where no thousands separator could."""
    marked = (text for text in texts if not _THOUSANDS.fullmatch(text))
    numbers = "".join(text for text in marked if _PLAIN.fullmatch(text.replace(",", ".")))
    return {mark for mark in ".," if mark in numbers}


def decimal_mark(column: Sequence[str], proven: set[str], separator: str | None) -> str:
    """`proven` is for the whole table: one clear number settles the others."""
    if own := proven_marks(column):
        return "." if "." in own else ","
    for position, text in enumerate(column):
        if not (match := _THOUSANDS.fullmatch(text)):
            continue
        if proven == {match[1]}:
            return match[1]
        # 1.138 beside 267 is what a continental spreadsheet makes of two counts.
        among_counts = any(len(other) == 3 and other.isdigit() for other in column)
        doubtful = separator != "," and (separator == ";" or among_counts or proven == {","})
        if match[1] == "," or doubtful:
            raise CellError(position, _separator_problem(text))
        break
    return "," if proven == {","} and not any("." in text for text in column) else "."


def _separator_problem(text: str) -> str:
    return (
        f"{text!r} may hold a thousands separator or a decimal mark. Say which mark is the "
        'decimal one, with decimal="." or decimal=",".'
    )


def _number(text: str, mark: str, stated: bool) -> float:
    if stated and _GROUPED.fullmatch(text):
        text = re.sub(f"{_GROUPING}|[{'.,'.replace(mark, '')}]", "", text)
    if _PLAIN.fullmatch(plain := text.replace(mark, ".")) and (mark == "." or "." not in text):
        return float(plain)
    if is_missing(text) or text.lower() in _WORDS:
        return _WORDS.get(text.lower(), np.nan)
    if not stated and _GROUPED.fullmatch(text):
        raise ValueError(_separator_problem(text))
    if is_number(text):
        raise ValueError(f"{text!r} does not use the decimal mark {mark!r}. Use one throughout.")
    raise ValueError(f"{text[:40]!r} is not a number. Correct it, or write NA if it is missing.")


def as_numbers(column: Sequence[str], mark: str, stated: bool) -> Array:
    """Thousands separators are read only if the user `stated` the decimal mark."""
    numbers = np.empty(len(column))
    for position, text in enumerate(column):
        try:
            numbers[position] = _number(text, mark, stated)
        except ValueError as error:
            raise CellError(position, str(error)) from None
    return numbers
