"""Keeps our own frames out of the traceback of a user's mistake."""

import dis
import functools
import traceback
from collections.abc import Callable
from pathlib import Path
from types import FrameType, TracebackType
from typing import ParamSpec, TypeVar

from ssm_dcc._errors import ModelError, UnsupportedError, user_line
from ssm_dcc._user_code import PACKAGE, is_user_file

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
CALLER = 3
"""The `stacklevel` at which a warning from a decorated function points at the user's call."""


def _is_ours(frame: FrameType) -> bool:
    return PACKAGE in Path(frame.f_code.co_filename).parents


def _is_refusal(error: Exception) -> bool:
    """Whether a `raise` of ours made it. Any other error is a bug, and keeps its traceback."""
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if isinstance(error, ModelError) or last is None:
        return True
    operation = dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]]
    return _is_ours(last.tb_frame) and operation == "RAISE_VARARGS"


def _keep_users_frames(error: BaseException | None) -> None:
    while error is not None:
        kept = None
        for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
            if is_user_file(frame.f_code.co_filename):
                kept = TracebackType(kept, frame, frame.f_lasti, number)
        error.__traceback__ = kept
        error = error.__cause__ or error.__context__


def with_short_traceback(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    @functools.wraps(function)
    def call(*args: Arguments.args, **options: Arguments.kwargs) -> Returned:
        __tracebackhide__ = True  # IPython and pytest leave out such a frame.
        try:
            return function(*args, **options)
        except (OSError, TypeError, ValueError) as error:
            if not _is_refusal(error):
                raise
            if isinstance(error, UnsupportedError):
                error.line = error.line or user_line(error)
            _keep_users_frames(error)
            raise error

    return call
