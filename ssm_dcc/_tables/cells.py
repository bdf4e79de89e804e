"""What the text of a cell means: a number, a missing value, a date or a name."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import filterfalse, islice

import numpy as np

from ssm_dcc._errors import CellError
from ssm_dcc._tables.dates import is_date
from ssm_dcc._types import Array

MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "missing", ".", "-", "?"]
)
INDEX_NAMES = ("", "unnamed:_0")
"""The keys of the names that R and pandas give to a column of row names."""
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_SIGNS = str.maketrans(dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}", "-"))
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_ALL_PLAIN = re.compile(r"(?:-?\d+(?:\.\d+)?(?:\n|\Z))+", re.ASCII)
_GROUPING = "[ '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}]"
_GROUPED = re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:(?:[.,]|{_GROUPING})\d{{3}})+([.,]\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_QUALIFIED = re.compile(
    r"[<>~\N{LESS-THAN OR EQUAL TO}\N{GREATER-THAN OR EQUAL TO}]=? ?[+-]?[.,]?\d"
    r"|[(\[$\N{EURO SIGN}\N{POUND SIGN}]+(?!00)[+-]?\d[\d.,]*[)\]]?$"
)
_AS_NAN = {form: "nan" for text in MISSING for form in (text, text.upper(), text.title(), "NaN")}
_NOT_PLAIN = re.compile(r"[^0-9eE+\-.\n]")
_MARKED = re.compile(
    r"^(?![+-]?[1-9]\d{0,2}[.,]\d{3}$)[+-]?(?:\d+([.,])\d*|([.,])\d+)(?:[eE][+-]?\d+)?$",
    re.MULTILINE | re.ASCII,
)
_NINES = [float("9" * n + end) for n in range(1, 10) for end in ("", ".9", ".99", ".999")]
_USUAL_CODES = np.sort([*np.negative(_NINES), *_NINES[4:]])
SAMPLE_CELLS = 100


def tidy(text: str) -> str:
    return text.strip() if text.isascii() else text.translate(_SIGNS).strip().strip("\ufeff\u200b")


def name_key(name: str) -> str:
    """A key that is equal for names that differ only in case or spacing."""
    return "_".join(unicodedata.normalize("NFKC", tidy(name)).casefold().split())


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def is_number(text: str) -> bool:
    if _PLAIN.fullmatch(text.replace(",", ".")):
        return text[-1] != ","
    return text.lower() in _WORDS or (" " not in text and bool(_GROUPED.fullmatch(text)))


def is_value(text: str) -> bool:
    return is_number(text) or is_date(text)


def is_qualified(text: str) -> bool:
    """Whether the text is a number with a qualifier, such as <0.5, (12.5) or $3."""
    return bool(_QUALIFIED.match(text))


def is_error(text: str) -> bool:
    """A spreadsheet's, such as #DIV/0!."""
    return bool(re.fullmatch(r"#(N/A|[A-Z/0]+[!?]|##+)", text))


def is_label(text: str) -> bool:
    """Whether the text is a word, and not a faulty time such as 19x4 or an error like #REF!."""
    is_word = bool(re.match(r"(?![\d#]).*[^\W\d_]", text))
    return is_word and not (is_missing(text) or is_value(text))


def quoted(row: Sequence[str] | Array) -> str:
    text = ", ".join(filter(None, row))
    return repr(text if len(text) < 60 else f"{text[:57]}...")


def starts_as_number(text: str) -> bool:
    return is_qualified(text) or bool(_PLAIN.match(text))


def may_hold_thousands(text: str) -> bool:
    return bool(_THOUSANDS.fullmatch(text))


def is_text(column: Sequence[str] | Array) -> bool:
    """Whether most of the first cells are text. A value below a limit is a faulty number."""
    if _ALL_PLAIN.fullmatch("\n".join(column[: SAMPLE_CELLS // 2])):
        return False
    present = list(islice(filterfalse(is_missing, column), SAMPLE_CELLS))
    n_numbers = sum(is_number(text.replace(" ", "")) for text in present)
    if n_numbers:
        n_numbers += sum(map(is_qualified, present))
    return 2 * n_numbers < len(present)


def proven_marks(texts: Iterable[str]) -> set[str]:
    """The marks that stand somewhere where no thousands separator could."""
    joined = "\n".join(texts)
    proven = set[str]()
    present = {mark for mark in ".," if mark in joined}
    if not present:
        return proven
    for match in _MARKED.finditer(joined):
        proven.add(match[1] or match[2])
        if proven == present:
            break
    return proven


def decimal_mark(
    column: Sequence[str], proven_elsewhere: Callable[[], set[str]], separator: str | None
) -> str:
    """One clear number, anywhere in the table, settles the others."""
    if proven_here := proven_marks(column):
        return "." if "." in proven_here else ","
    if not re.search("[.,]", "".join(column)):
        return "."
    proven = proven_elsewhere()
    for position, text in enumerate(column):
        if not (match := _THOUSANDS.fullmatch(text)):
            continue
        if proven == {match[1]}:
            return match[1]
        # 1.138 beside 267 is what a continental spreadsheet makes of two counts.
        among_counts = any(len(other) == 3 and other.isdigit() for other in column)
        doubtful = separator == ";" or proven == {","} or (among_counts and separator != ",")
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
    if re.fullmatch(r"[+-]?\d[\d.,]*( [a-zA-Z]{1,3}|\*+)", text):
        raise ValueError(f"{text!r} is not a number. Remove the flag or the unit that follows it.")
    raise ValueError(
        f"{text[:40]!r} is not a number. Correct it, or if it is missing, "
        f"write NA or pass missing={text[:40]!r}."
    )


def _plain_numbers(column: Sequence[str] | Array, mark: str) -> Array | None:
    """All at once, if the column holds nothing but plain numbers and gaps."""
    joined = "\n".join(map(_AS_NAN.get, column, column))
    if mark == ",":
        joined = joined.replace(".", "?").replace(",", ".")
    if not _NOT_PLAIN.search(joined.replace("nan", "")) and joined.count("\n") == len(column) - 1:
        with suppress(ValueError):
            return np.fromiter(map(float, joined.split("\n")), float, len(column))
    return None


def as_numbers(column: Sequence[str], mark: str, stated: bool) -> Array:
    """Thousands separators are read only if the user `stated` the decimal mark."""
    if (plain := _plain_numbers(column, mark)) is not None:
        return plain
    numbers = np.empty(len(column))
    for position, text in enumerate(column):
        try:
            numbers[position] = _number(text, mark, stated)
        except ValueError as error:
            raise CellError(position, str(error)) from None
    return numbers


def loosely(column: Sequence[str] | Array) -> list[Array]:
    """The column's values under each decimal mark it could have, with NaN for any other text."""
    marks = proven_marks(column[:SAMPLE_CELLS])
    is_open = not marks and any(map(may_hold_thousands, column[-3:]))
    if not is_open and (plain := _plain_numbers(column, max(marks, default="."))) is not None:
        return [plain]

    def number(text: str, mark: str) -> float:
        with suppress(ValueError):
            return _number(text, mark, stated=True)
        return np.nan

    readings = [np.array([number(text, mark) for text in column]) for mark in ".,"]
    return sorted(readings, key=lambda values: np.isnan(values).sum())


def _lies_far(codes: Array, others: Array) -> Array:
    """Whether each lies further from the others than their whole range."""
    others = others[np.isfinite(others)]
    low, high = (others.min(), others.max()) if len(others) else (0.0, 0.0)
    return np.isfinite(codes) & ((codes < 2 * low - high) | (codes > 2 * high - low))


def likely_codes(values: Array) -> list[float]:
    """Values such as -999 that lie far outside all the others, as codes for a gap do."""
    if not ((values <= -9) | (values >= 99)).any():
        return []
    nearest = _USUAL_CODES[np.searchsorted(_USUAL_CODES, values).clip(max=len(_USUAL_CODES) - 1)]
    is_code = nearest == values
    # Any other code shows itself as an extreme that repeats, or as a round number below zero.
    for end in (np.nanmin(values), np.nanmax(values)):
        is_marked = np.sum(values == end) > 1 or (end < 0 and end % 100 == 0)
        if abs(end) >= 99 and is_marked and len(np.unique(values[np.isfinite(values)])) > 3:
            is_code |= (values == end) & _lies_far(end, values[~is_code & (values != end)])
    others = values[~is_code & np.isfinite(values)]
    low = others.min() if len(others) else 0.0
    codes = np.unique(values[is_code])
    is_below_all = (codes < low) & ((low >= 0) | (codes <= -99))
    return codes[_lies_far(codes, others) | is_below_all].tolist()
