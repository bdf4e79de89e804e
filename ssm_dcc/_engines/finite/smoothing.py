"""The backward passes of the exact filters, which give the states given all the data."""

import math

import numpy as np

from ssm_dcc._engines.finite.forward import log_add
from ssm_dcc._runtime.jit import jit
from ssm_dcc._types import Array


@jit()
def smooth_pairs(
    transitions: Array, columns: Array, emissions: Array, start: int, stop: int
) -> tuple[float, Array]:
    """One series' log-likelihood, and P(previous state k, present state j | all its data).

    It filters in logarithms, from the tables of `forward`. An observation whose density is zero or
    infinite is passed over.
    """
    n_states = int(math.sqrt(len(transitions)))
    log_likelihood = 0.0
    is_paired = len(emissions) > n_states
    pairs = np.empty((stop - start, n_states, n_states))
    filtered = np.full((stop - start + 1, n_states), -np.inf)  # In logarithms, before each row.
    filtered[0, 0] = 0.0
    for i, t in enumerate(range(start, stop)):
        for is_weighed in (True, False):
            total = -np.inf
            for k in range(n_states):
                for j in range(n_states):
                    term = -np.inf
                    if (
                        filtered[i, k] > -np.inf
                        and transitions[k * n_states + j, columns[t]] != 0.0
                    ):
                        term = filtered[i, k] + np.log(transitions[k * n_states + j, columns[t]])
                    if is_weighed and term > -np.inf:
                        term += emissions[k * n_states + j if is_paired else j, t]
                    pairs[i, k, j] = term
                    total = log_add(total, term)
            log_likelihood += total if is_weighed else 0.0
            if math.isfinite(total):
                break
        for k in range(n_states):
            for j in range(n_states):
                pairs[i, k, j] -= total
                filtered[i + 1, j] = log_add(filtered[i + 1, j], pairs[i, k, j])
    for i in range(len(pairs) - 1, -1, -1):
        for j in range(n_states):
            is_last = i == len(pairs) - 1
            probability = math.exp(filtered[i + 1, j]) if is_last else pairs[i + 1, j].sum()
            for k in range(n_states):
                is_possible = probability > 0.0 and pairs[i, k, j] != -np.inf
                pairs[i, k, j] = (
                    probability * math.exp(pairs[i, k, j] - filtered[i + 1, j])
                    if is_possible
                    else 0.0
                )
    return log_likelihood, pairs
