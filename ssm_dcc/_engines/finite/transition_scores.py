"""The noise of a finite chain's PX: which transitions were made, beyond those that it expects.

All the probabilities are (data set, row, outcome), and the matrices (data set or 1, column, k, j).
"""

import numpy as np

from ssm_dcc._engines.interface import LawScores
from ssm_dcc._types import Array


def by_state(outcomes: Array, n_states: int) -> Array:
    """(data set, row, state)."""
    return outcomes.reshape(*outcomes.shape[:2], -1, n_states).sum(axis=2)


def leaving_scores(
    matrices: Array, columns: Array, predicted: Array, filtered: Array, smoothed: Array
) -> LawScores:
    """For each state, the score for the log odds of leaving it."""
    n_states = matrices.shape[2]
    staying = np.nan_to_num(np.diagonal(matrices, axis1=2, axis2=3))[:, columns]
    before = np.roll(by_state(smoothed, n_states), 1, axis=1)
    if smoothed.shape[2] > n_states:
        stayed = smoothed[..., :: n_states + 1]
    else:
        ratios = np.divide(smoothed, predicted, out=np.zeros(smoothed.shape), where=predicted > 0)
        stayed = np.roll(filtered, 1, axis=1) * staying * ratios
    variances = staying * (1 - staying)
    is_random = variances > 1e-12
    scores = np.where(is_random, before * staying - stayed, 0.0)
    return LawScores(scores, is_random * before * variances, np.ones(scores.shape))


def upward_scores(matrices: Array, columns: Array, smoothed: Array) -> LawScores:
    """For a chain of counts: how far the state rose beyond its expected value."""
    values = np.arange(matrices.shape[2])
    probabilities = by_state(smoothed, len(values))
    expected = np.nan_to_num(matrices @ values)[:, columns]
    shifts = probabilities @ values - (np.roll(probabilities, 1, axis=1) * expected).sum(axis=2)
    return LawScores(shifts[..., None], None, np.ones((*shifts.shape, 1)))
