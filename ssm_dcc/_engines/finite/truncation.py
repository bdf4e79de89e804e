"""Cuts a count off where its tail is negligible, which makes it a finite chain."""

from typing import Any

import numpy as np

from ssm_dcc._engines.finite import forward
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._laws.base import Law
from ssm_dcc._laws.composites import Substeps
from ssm_dcc._types import Array, Value, is_traced

CUTS = 24, 40, 64, 100
"""The numbers of states that are tried in turn."""
TOLERANCE = 1e-4
"""Of the log-likelihood."""
JUMP_TOLERANCE = 0.01
"""The same, for a bound that is seldom close."""
ROUNDING = 1e-12
MOST_OUTCOMES = 2**20
"""Of all the draws of one Euler step together, from all the states."""


class CountError(UnsupportedError):
    """The state is one count, but it cannot be cut off."""


class CutTooLowError(UnsupportedError):
    def __init__(self, cut: int) -> None:
        super().__init__(f"The count that is the state may well reach {cut}")
        self.cut = cut


class TooManyStatesError(UnsupportedError):
    holds_for_plain_numbers = True


def not_finite() -> UnsupportedError:
    error = UnsupportedError("The state does not take finitely many values 0, 1, 2, ...")
    error.holds_for_plain_numbers = True
    return error


def probabilities_below(law: Law, cut: int, n_states: int) -> Value:
    """(from, to). What lies beyond the cut is lost, so a row may sum to less than one."""
    if isinstance(law, Substeps):
        return _of_euler_steps(law, cut, n_states)
    if not (law.discrete or law.is_count(0)):
        raise not_finite()
    return np.exp(law.log_density([np.arange(cut, dtype=float)[:, None]])).T


def _of_euler_steps(law: Substeps, cut: int, n_states: int) -> Array:
    first = law.dist.first(n_states)
    if first.ndim != 1:
        raise not_finite()
    matrix = _scattered(np.arange(n_states), first, np.ones(n_states), (n_states, cut))
    for number in range(law.dist.n_steps):
        matrix = matrix @ _of_one_step(law, number, cut, n_states)
    return matrix


class _NextDraw(Exception):
    """Stops a step at the first draw whose outcomes have not been listed."""


def _of_one_step(law: Substeps, number: int, cut: int, n_states: int) -> Array:
    """Each outcome of the step's draws stands in for a particle. Each pass lists one more draw."""
    states, weights = np.arange(cut), np.ones(cut)
    outcomes: list[Array] = []
    while True:
        if len(states) == n_states:  # A step that reads `xp` beside its own state must then fail.
            states, weights = np.r_[states, states[0]], np.r_[weights, 0.0]
            outcomes = [np.r_[each, each[0]] for each in outcomes]
        listed = iter(outcomes)

        def draw(dist: Any, listed: Any = listed) -> Array:
            if (values := next(listed, None)) is None:
                raise _NextDraw(law.law_of(dist))
            return values.copy()

        try:
            return _scattered(
                states, law.dist._advance(states.copy(), draw, number), weights, (cut, cut)
            )
        except _NextDraw as stop:
            if len(states) * cut > MOST_OUTCOMES:
                raise not_finite() from None
            joint = weights[:, None] * probabilities_below(stop.args[0], cut, len(states))
        earlier, values = np.nonzero(_plain(joint))
        states, weights = states[earlier], joint[earlier, values]
        outcomes = [*(each[earlier] for each in outcomes), values]


def _plain(values: Value) -> Array:
    if is_traced(values):
        raise TooManyStatesError("The outcomes of an Euler step are counted by calls")
    return values


def _scattered(rows: Array, values: Array, weights: Array, shape: tuple[int, int]) -> Array:
    if np.shape(_plain(values)) != rows.shape or (values < 0).any() or (values % 1).any():
        raise not_finite()
    is_inside = values < shape[1]
    places = rows[is_inside] * shape[1] + values[is_inside].astype(np.int64)
    return np.bincount(places, weights[is_inside], shape[0] * shape[1]).reshape(shape)


@np.errstate(all="ignore")
def is_negligible(
    transitions: Array, columns: Array, emissions: Array, spans: Array, cut: int
) -> bool:
    """Whether the top quarter of the states matters neither to these data nor to simulated ones.

    The tables are those of `forward`. With no observation, the likelihood is what the cut keeps.
    """

    def totals(logs: Array) -> Array:
        z = np.empty((len(logs), logs.shape[2]))
        unused = np.zeros((0, *logs.shape[:0:-1])), np.empty((len(spans), cut))
        forward.run(transitions, columns, np.ascontiguousarray(logs), spans, z, *unused)
        return z

    forbidden = np.where(np.arange(emissions.shape[1]) % cut < 3 * cut // 4, 0.0, -np.inf)[:, None]
    whole, low = totals(emissions), totals(emissions + forbidden)
    # A larger count may be all that an impossible value needs.
    losses = np.where(whole == -np.inf, np.inf, whole - low).sum(axis=1)
    kept = totals(np.zeros(emissions.shape) + forbidden).sum(axis=1)
    # A rare jump over that quarter would matter if it could explain a very unlikely observation.
    lost = -totals(np.zeros(emissions.shape))
    highest = np.nanmax(emissions, axis=(1, 2))[:, None]
    gains = np.where(lost > ROUNDING, lost * np.exp(highest - whole), 0.0)
    is_kept = (kept > -TOLERANCE * len(spans)).all() and (gains.sum(axis=1) < JUMP_TOLERANCE).all()
    return bool((losses < TOLERANCE).all() and is_kept)
