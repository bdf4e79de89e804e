"""Averages what each particle says of an observation into its predictive CDF."""

import math

import numpy as np

from ssm_dcc._runtime.jit import jit
from ssm_dcc._types import Array, Floats3, Floats4


@jit()
def cdf_bounds(terms: Floats4, weights: Floats3, by_rank: bool) -> Array:
    """(2, data set, row, component), from the `terms` of the roles for the CDF.

    `terms` is (data set, term, row, particle), and `weights` (data set, row, particle).
    """
    n_sets, n_terms, n_rows, count = terms.shape
    bounds = np.empty((2, n_sets, n_rows, n_terms // 3))
    updated_weights = np.empty(count)
    for b in range(n_sets):
        for j in range(n_terms // 3):
            lower = terms[b, 3 * j]
            upper = terms[b, 3 * j + 1]
            logs = terms[b, 3 * j + 2]
            for t in range(n_rows):
                peak = -np.inf
                if j > 0:
                    for i in range(count):
                        if weights[b, t, i] > 0.0 and not logs[t, i] <= peak:
                            peak = logs[t, i]
                for i in range(count):
                    updated_weights[i] = weights[b, t, i]
                    if math.isfinite(peak) and updated_weights[i] > 0.0:
                        updated_weights[i] *= math.exp(logs[t, i] - peak)
                total = squares = below = not_above = 0.0
                for i in range(count):
                    if updated_weights[i] > 0.0:
                        total = total + updated_weights[i]
                        squares = squares + updated_weights[i] * updated_weights[i]
                        below = below + updated_weights[i] * lower[t, i]
                        not_above = not_above + updated_weights[i] * upper[t, i]
                itself = squares / total if by_rank else 0.0  # It counts as one more draw.
                bounds[0, b, t, j] = below / (total + itself)
                bounds[1, b, t, j] = (not_above + itself) / (total + itself)
    return bounds


@jit()
def draw_outcomes(weights: Floats3, positions: Floats3) -> Array:
    """(data set, row, draw), from probabilities (data set, row, outcome) and a uniform each."""
    chosen = np.zeros(positions.shape, np.int64)
    for b in range(len(weights)):
        for t in range(weights.shape[1]):
            below = 0.0
            for s in range(weights.shape[2] - 1):
                below += weights[b, t, s]
                for i in range(positions.shape[2]):
                    chosen[b, t, i] += positions[b, t, i] > below
    return chosen
