"""Arguments that reveal whether a function looks at them."""

from collections.abc import Callable
from typing import Any, NoReturn


class _Used(BaseException):
    """Not an `Exception`, so that the user's own handlers let it through."""


def _used(*args: Any, **options: Any) -> NoReturn:
    raise _Used


class Unused:
    __getattr__ = __bool__ = __hash__ = __index__ = __array__ = __repr__ = _used
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __array_ufunc__ = _used


class AnyTime(Unused):
    """Some t of 1 or above. It can be compared with zero, and nothing else."""

    __hash__ = _used

    def _below_one(self, other: Any) -> bool:
        return (isinstance(other, int) and other < 1) or _used()

    def __bool__(self) -> bool:  # type: ignore[override]
        return True

    def __eq__(self, other: Any) -> bool:  # type: ignore[override]
        return not self._below_one(other)

    def __ne__(self, other: Any) -> bool:  # type: ignore[override]
        return self._below_one(other)

    __gt__ = __ne__  # type: ignore[assignment]


def unless_used(function: Callable[[], Any]) -> Any:
    """The function's result, or None if it used such an argument, or failed in any other way."""
    try:
        return function()
    except (_Used, Exception):
        return None
