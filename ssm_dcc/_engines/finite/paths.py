"""Whole paths of a finite chain: joint draws, and the likeliest one. `forward` has the tables."""

import math

import numpy as np

from ssm_dcc._engines.finite.forward import in_logarithms
from ssm_dcc._numerics.random_bits import subkey, uniform
from ssm_dcc._runtime.jit import jit
from ssm_dcc._types import Array, Floats2, Integers1, Integers2


@jit()
def sample_backwards(
    transitions: Floats2,
    columns: Integers1,
    emissions: Floats2,
    spans: Integers2,
    key: int,
    paths: Integers2,
) -> None:
    """Forward filtering and backward sampling (Chib 1996), into `paths` (row, path)."""
    n_outcomes, n_rows = emissions.shape
    n_states = int(math.sqrt(len(transitions)))
    z = np.empty(n_rows)
    ahead = np.empty((n_rows, n_outcomes))
    cumulative = np.empty((n_states, n_states))
    is_known = np.empty(n_states, np.bool_)
    for series in range(len(spans)):
        start = spans[series, 0]
        stop = spans[series, 1]
        filtered = in_logarithms(transitions, columns, emissions, start, stop, z, ahead)
        for t in range(stop - 1, start - 1, -1):
            is_known[:] = False
            row_key = subkey(key, t)
            for p in range(paths.shape[1]):
                later = paths[t + 1, p] if t + 1 < stop else 0
                weights = cumulative[later]
                if not is_known[later]:
                    is_known[later] = True
                    for k in range(n_states):
                        weights[k] = filtered[t - start + 1, k]
                        if t + 1 < stop and weights[k] > -np.inf:
                            pair = k * n_states + later
                            transition = transitions[pair, columns[t + 1]]
                            weights[k] += math.log(transition) if transition > 0.0 else -np.inf
                            is_weighed = transition > 0.0 and math.isfinite(z[t + 1])
                            if n_outcomes > n_states and is_weighed:
                                weights[k] += emissions[pair, t + 1]
                    _accumulate(weights)
                position = uniform(row_key, p) * weights[-1]
                state = 0
                for k in range(n_states - 1):
                    state += position > weights[k]
                paths[t, p] = state


@jit()
def _accumulate(log_weights: Array) -> None:
    """In place: the cumulative sums of the weights, on any one scale."""
    peak = -np.inf
    for value in log_weights:
        peak = max(peak, value)
    total = 0.0
    for k in range(len(log_weights)):
        total += math.exp(log_weights[k] - peak)
        log_weights[k] = total


@jit()
def viterbi(
    log_transitions: Floats2,
    columns: Integers1,
    emissions: Floats2,
    spans: Integers2,
    path: Integers1,
) -> float:
    """Fills `path` (row,) by Viterbi's (1967) algorithm, and returns its joint log density.

    As in the filter, an observation whose density is zero or infinite is passed over.
    """
    n_states = int(math.sqrt(len(log_transitions)))
    is_paired = len(emissions) > n_states
    origins = np.zeros((len(path), n_states), np.int16)
    best = np.empty(n_states)
    extended = np.empty(n_states)
    total = 0.0
    for series in range(len(spans)):
        best[:] = -np.inf
        best[0] = 0.0
        state = 0
        for t in range(spans[series, 0], spans[series, 1]):
            for is_weighed in (True, False):
                extended[:] = -np.inf
                for k in range(n_states):
                    for j in range(n_states):
                        pair = k * n_states + j
                        value = best[k] + log_transitions[pair, columns[t]]
                        if is_weighed:
                            value += emissions[pair if is_paired else j, t]
                        if value > extended[j]:
                            extended[j] = value
                            origins[t, j] = k
                state = int(extended.argmax())
                if math.isfinite(extended[state]):
                    break
            best, extended = extended, best
        total += best[state]
        for t in range(spans[series, 1] - 1, spans[series, 0] - 1, -1):
            path[t] = state
            state = origins[t, state]
    return total
