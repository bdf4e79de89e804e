"""Lets a model read the series that is being filtered or simulated."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ssm_dcc._types import Value

Reader = Callable[[Any, Any], Value]
_READER: ContextVar[Reader | None] = ContextVar("past", default=None)


@contextmanager
def reading_past(reader: Reader) -> Iterator[None]:
    token = _READER.set(reader)
    try:
        yield
    finally:
        _READER.reset(token)
