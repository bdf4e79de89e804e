"""Checks of a finite chain, along each data set's likeliest states.

The states are inferred, so none of these scores is exactly normal. The simulated data sets, whose
states are inferred in the same way, give the null distribution.
"""

import numpy as np

from ssm_dcc._types import Array
from ssm_dcc._validation.check_results import Statistic
from ssm_dcc._validation.checks.series import chi_square_score
from ssm_dcc._validation.residuals import TINY

STAYS = Statistic("stays", "stays", two_sided=True, needs_fixed_design=True, weight=0.5)
WITHIN_STATES = [
    Statistic("state tails", "states", two_sided=False, needs_fixed_design=True, weight=0.5),
    Statistic("state spread", "states", two_sided=True, needs_fixed_design=True, weight=0.15),
    Statistic("state level", "states", two_sided=True, needs_fixed_design=True, weight=0.15),
]
MOST_STATES = 12
GROSS = 3.5
"""A residual this large, under the likeliest state, fits no state."""


def _by_state(values: Array, states: Array, n_states: int) -> Array:
    """(data set, row) -> (data set, state): the sums."""
    bins = states + n_states * np.arange(len(states))[:, None]
    return np.bincount(bins.ravel(), values.ravel(), len(states) * n_states).reshape(-1, n_states)


def dwell_time_scores(states: Array, n_states: int, t: Array, counted: Array) -> Array:
    """(data set, state): the score test of whether the chance to leave grows with the time stayed.

    It is constant for a geometric stay. `states` is (data set, row).
    """
    rows = np.arange(states.shape[1])
    arrives = (np.diff(states, prepend=-1) != 0) | (t == 0)
    stayed = np.log1p(rows - np.maximum.accumulate(np.where(arrives, rows, 0), axis=1))[:, :-1]
    at_risk = np.broadcast_to((t[1:] > 0) & counted[1:], stayed.shape)
    stayed = stayed * at_risk
    leaves = arrives[:, 1:] * at_risk
    n, x, xx, y, xy = (
        _by_state(values, states[:, :-1], n_states)
        for values in (at_risk, stayed, stayed**2, leaves, stayed * leaves)
    )
    n = np.maximum(n, 1)
    variance = np.maximum(xx - x * x / n, 0) * (y / n) * (1 - y / n)
    return np.where(variance > 1e-9, (xy - x * y / n) / np.sqrt(variance + TINY), 0.0)


def with_outliers_in_their_stays(states: Array, scores: Array, n_states: int, t: Array) -> Array:
    """The states, where a gross outlier that interrupts a stay has the state of that stay.

    The likeliest path sends it to the state that it fits least badly, which would get the blame.
    That visit is believed only of a state whose stays are short anyway.
    """
    rows = _by_state(np.ones(states.shape), states, n_states)
    arrivals = _by_state(np.diff(states, prepend=-1) != 0, states, n_states)
    is_lasting = np.take_along_axis(rows > 3 * arrivals, states, axis=1)
    before = states[:, :-2]
    after = states[:, 2:]
    is_inside = (before == after) & (t[1:-1] > 0) & (t[2:] > 0)
    interrupts = is_inside & (is_lasting & (np.abs(scores) > GROSS))[:, 1:-1]
    mended = states.copy()
    mended[:, 1:-1][interrupts] = before[interrupts]
    return mended


def state_scores(scores: Array, states: Array, n_states: int, t: Array) -> Array:
    """(statistic, data set, state), from one component's scores under the likeliest state."""
    states = with_outliers_in_their_stays(states, scores, n_states, t)
    present = np.isfinite(scores)
    e = np.where(present, scores, 0.0)
    n, first, second, fourth = (
        _by_state(values, states, n_states) for values in (present, e, e * e, (e * e) ** 2)
    )
    kurtosis = n * fourth / (second**2 + TINY)
    tails = np.where(n > 3, (kurtosis - 3) * np.sqrt(n / 24), 0.0)
    return np.stack([tails, chi_square_score(second, n), first / np.sqrt(np.maximum(n, 1))])


def worst_state(scores: Array, two_sided: bool) -> tuple[Array, Array]:
    """For each data set: the most extreme of the states' scores, and that state."""
    state = (np.abs(scores) if two_sided else scores).argmax(axis=1)
    return scores[np.arange(len(scores)), state], state
