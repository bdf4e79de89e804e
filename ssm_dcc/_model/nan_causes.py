"""Finds out why a filter or a simulation met a NaN, by calling the model's methods again.

A particle that ran away has left the range of floating-point numbers, so no observation is likely
under it, and it gets weight zero. Any other NaN is the model's fault, and an error.
"""

from typing import NoReturn

import numpy as np

from ssm_dcc._errors import ModelError, OutOfRangeError
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._laws.noise import Noise
from ssm_dcc._model.methods import Methods
from ssm_dcc._model.roles import Arguments
from ssm_dcc._runtime.streams import stream
from ssm_dcc._types import Array

RETRIES = 20
"""A rare NaN may not come back at the first try."""
MOST_EXAMINED = 4
OVERFLOW_NOTE = (
    "Some particles overflowed, and got weight zero. That is harmless if the data rule such states "
    "out. Otherwise narrow the initial law, or bound the state."
)


def explain_nan(methods: Methods, row: int, given: Arguments) -> NoReturn:
    """The model's own methods, given the same particles, raise an error that says more."""
    for _ in range(RETRIES):
        _call_again(methods.aside(), row, given)
    has_one_y = len(given.y) and not np.ndim(given.y[0])
    seen = f", for y={[float(value) for value in given.y]}" if has_one_y else ""
    raise unexplained_nan(methods.spec.panel.describe(row) + seen)


def unexplained_nan(where: str) -> ModelError:
    return ModelError(f"The model gives NaN at {where}. Look for an overflow.")


def require_overflow(methods: Methods, row: int, given: Arguments, suspects: Array) -> None:
    """Raises, unless the first few `suspects` owe their NaN to an overflow, and others are left."""
    positions = np.flatnonzero(suspects)[:MOST_EXAMINED]
    particles = (given.only(slice(i, i + 1), Noise(1, stream(0))) for i in positions)
    if suspects.all() or not all(_has_overflowed(methods, row, one) for one in particles):
        explain_nan(methods, row, given)
    if OVERFLOW_NOTE not in methods.notes:
        methods.notes.append(OVERFLOW_NOTE)


def _is_in_state(given: Arguments) -> bool:
    return bool(np.isnan(as_matrix(given.x)).any())


def _call_again(methods: Methods, row: int, given: Arguments) -> None:
    """The call that gave the NaN: of the state, of the density, or with no `y`, of a draw."""
    if _is_in_state(given):
        methods.move(row, given.xp, given.noise)
    elif len(given.y):
        methods.log_potential(row, given.xp, given.x, given.y, given.noise)
    else:
        methods.observe(row, given.xp, given.x, given.noise, methods.spec.gaps[row])


def _has_overflowed(methods: Methods, row: int, given: Arguments) -> bool:
    if any(state is not None and np.isinf(as_matrix(state)).any() for state in (given.xp, given.x)):
        return True
    n_tries = RETRIES if _is_in_state(given) else 1
    return any(_overflows(methods, row, given) for _ in range(n_tries))


def _overflows(methods: Methods, row: int, given: Arguments) -> bool:
    """An underflow counts too: it makes a positive scale zero."""
    events: list[str] = []
    try:
        with np.errstate(over="call", under="call", call=lambda event, _: events.append(event)):
            _call_again(methods.aside(), row, given)
    except ModelError as error:  # That is for the NaN that we know of.
        return bool(events) and not isinstance(error.__cause__, OutOfRangeError)
    return bool(events)
