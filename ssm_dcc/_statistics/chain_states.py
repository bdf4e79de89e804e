"""Checks of a finite chain, along each data set's likeliest states.

The states are inferred, so none of these scores is exactly normal. The simulated data sets, whose
states are inferred in the same way, give the null distribution.
"""

import numpy as np

from ssm_dcc._statistics.checks import Statistic
from ssm_dcc._statistics.residuals import TINY
from ssm_dcc._statistics.series import chi_square_score
from ssm_dcc._types import Array

STAYS = Statistic("stays", "stays", two_sided=True, needs_fixed_lengths=True, weight=0.5)
WITHIN_STATES = [
    Statistic("state tails", "states", two_sided=False, needs_fixed_lengths=True, weight=0.5),
    Statistic("state spread", "states", two_sided=True, needs_fixed_lengths=True, weight=0.15),
    Statistic("state level", "states", two_sided=True, needs_fixed_lengths=True, weight=0.15),
]
MOST_STATES = 12


def _by_state(values: Array, states: Array, n_states: int) -> Array:
    """(data set, row) -> (data set, state): the sums."""
    bins = states + n_states * np.arange(len(states))[:, None]
    return np.bincount(bins.ravel(), values.ravel(), len(states) * n_states).reshape(-1, n_states)


def stay_scores(states: Array, n_states: int, t: Array, counted: Array) -> Array:
    """(data set, state): the score test of whether the chance to leave grows with the time stayed.

    It is constant for a geometric stay. `states` is (data set, row).
    """
    rows = np.arange(states.shape[1])
    arrives = (np.diff(states, prepend=-1) != 0) | (t == 0)
    stayed = np.log1p(rows - np.maximum.accumulate(np.where(arrives, rows, 0), axis=1))[:, :-1]
    at_risk = np.broadcast_to((t[1:] > 0) & counted[1:], stayed.shape)
    stayed, leaves = stayed * at_risk, arrives[:, 1:] * at_risk
    n, x, xx, y, xy = (
        _by_state(values, states[:, :-1], n_states)
        for values in (at_risk, stayed, stayed**2, leaves, stayed * leaves)
    )
    n = np.maximum(n, 1)
    variance = np.maximum(xx - x * x / n, 0) * (y / n) * (1 - y / n)
    return np.where(variance > 1e-9, (xy - x * y / n) / np.sqrt(variance + TINY), 0.0)


def state_scores(scores: Array, states: Array, n_states: int) -> Array:
    """(statistic, data set, state), from one component's scores under the likeliest state."""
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
