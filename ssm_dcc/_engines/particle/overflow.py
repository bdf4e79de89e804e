"""Tells a particle that ran away from a model whose parameters are out of range.

Either gives NaN. The first has left the range of floating-point numbers, so no observation is
likely under it, and it gets weight zero. The second is the model's fault, and an error.
"""

from collections.abc import Callable

import numpy as np

from ssm_dcc._engines.state_space import RETRIES
from ssm_dcc._errors import ModelError, OutOfRangeError
from ssm_dcc._laws.base import Columns
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._laws.noise import Noise
from ssm_dcc._model.methods import Methods
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._types import Array

MOST_EXAMINED = 4
OVERFLOW_NOTE = (
    "Some particles overflowed, and got weight zero. That is harmless if the data rule such states "
    "out. Otherwise narrow the initial law, or bound the state."
)


def have_overflowed(
    methods: Methods, row: int, xp: Array | None, x: Array, y: Columns | None, suspects: Array
) -> bool:
    """Whether the `suspects` owe their NaN to an overflow, and others are left.

    `y` is None if the NaN is in `x` itself. Only the first few suspects are examined.
    """
    xp = xp if methods.spec.panel.t[row] else None
    for i in np.flatnonzero(suspects)[:MOST_EXAMINED]:
        particle = slice(i, i + 1)
        particle_y = None if y is None else np.array([np.broadcast_to(v, len(x))[i] for v in y])
        particle_xp = None if xp is None else xp[particle]
        if not _has_overflowed(methods, row, particle_xp, x[particle], particle_y):
            return False
    if suspects.all():
        return False
    if OVERFLOW_NOTE not in methods.notes:
        methods.notes.append(OVERFLOW_NOTE)
    return True


def _has_overflowed(
    methods: Methods, row: int, xp: Array | None, x: Array, y: Array | None
) -> bool:
    if any(state is not None and np.isinf(as_matrix(state)).any() for state in (xp, x)):
        return True
    noise = Noise(1, stream(0))
    if y is not None:
        return _overflows(lambda: methods.aside().log_potential(row, xp, x, list(y), noise))
    return any(_overflows(lambda: methods.aside().move(row, xp, noise)) for _ in range(RETRIES))


def _overflows(call: Callable[[], Array]) -> bool:
    """An underflow counts too: it makes a positive scale zero."""
    events: list[str] = []
    watching = np.errstate(over="call", under="call", call=lambda event, _: events.append(event))
    try:
        with watching:
            call()
    except ModelError as error:  # That is for the NaN that we know of.
        return bool(events) and not isinstance(error.__cause__, OutOfRangeError)
    return bool(events)
