"""The package's exceptions, and how they point at a line of the user's code."""

import difflib
import traceback
from collections.abc import Iterable
from pathlib import Path

from ssm_dcc._user_code import PACKAGE, describe_line, is_user_file


class ModelError(ValueError):
    """The user's model failed, or gave a value that no distribution can have.

    Examples
    --------
    >>> import ssm_dcc
    >>> from particles.kalman import LinearGauss
    >>> try:
    ...     ssm_dcc.simulate(LinearGauss(sigmaY=-1.0), 10)
    ... except ssm_dcc.ModelError as error:
    ...     print("LinearGauss.PY" in str(error))
    True
    """

    @property
    def is_mistake(self) -> bool:
        """Whether the code is at fault, not the values of the parameters."""
        mistakes = (AttributeError, NameError, NotImplementedError, TypeError)
        return isinstance(self.__cause__, (*mistakes, MissingMethodError, PastError, EditError))


class MissingMethodError(ModelError):
    """A distribution lacks what we need of it, whatever the parameters are."""


class OutOfRangeError(ModelError):
    """A law's parameter is finite, not zero, and outside its range."""


class PastError(ModelError):
    """The model asks `Past` for what it cannot have, whatever the parameters are."""


class EditError(ModelError):
    """A law is of a family that an edit does not apply to."""


class WidthError(ValueError):
    """The data have another number of columns than the model observes."""


class NoCdfError(Exception):
    """A law has no formula for its CDF."""


class WorkerLostError(RuntimeError):
    """The processes that do the work keep dying, or there are none."""


class UnsupportedError(ValueError):
    """An engine cannot run this model. Another may."""

    holds_for_plain_numbers = False
    """Whether it is no use to trace the model again with its parameters as plain numbers."""

    def __init__(self, reason: str, remedy: str = "", line: str = "") -> None:
        super().__init__(reason, remedy, line)
        self.reason = reason
        self.remedy = remedy
        self.line = line

    def __str__(self) -> str:
        line = self.line or user_line(self)
        return " ".join(filter(None, [self.reason + (f" ({line})." if line else "."), self.remedy]))


def user_line(error: BaseException) -> str:
    """The innermost line of the user's code that our code called on the way to `error`."""
    frames = list(traceback.walk_tb(error.__traceback__))
    found = ""
    inside = False
    for frame, number in frames:
        filename = frame.f_code.co_filename
        in_model = is_user_file(filename) or frame.f_code.co_name in ("PX0", "PX", "PY")
        if inside and in_model:
            found = describe_line(filename, number)
        inside = inside or PACKAGE in Path(filename).parents
    return found or (user_line(error.__cause__) if error.__cause__ else "")


def number_text(value: float) -> str:
    """The number to six digits, or in full if six would make it look like another whole number."""
    short = f"{value:.6g}"
    hides_fraction = float(short) != value and float(short).is_integer() and abs(value) < 2**53
    return repr(float(value)).removesuffix(".0") if hides_fraction else short


def column_order_advice(n_components: int) -> str:
    """A sentence to append where the model cannot produce an observation."""
    if n_components == 1:
        return ""
    return (
        " Columns are matched to the components of PY by position, not by name, so check their "
        "order."
    )


def raised_by(error: BaseException, library: str) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__", "").startswith(library) for frame, _ in frames)


def suggestion(name: str, known: Iterable[str]) -> str:
    by_lower = {word.lower(): word for word in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.65)
    return f" Did you mean `{by_lower[close[0]]}`?" if close else ""


class CellError(ValueError):
    """A fault in one cell of a table, which its reader then locates by the `position`."""

    def __init__(self, position: int, problem: str) -> None:
        super().__init__(problem)
        self.position = position
