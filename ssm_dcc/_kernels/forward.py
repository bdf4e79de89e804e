"""The forward algorithm for finite states (Baum and Petrie 1966).

`transitions[t]` leads into time t; the last matrix serves all later times. Column `rows[t]` of
`emissions` holds an observation's log density for each state, or for each pair (previous, current).
"""

import math

import numpy as np

from ssm_dcc._kernels.elementary import exp, log
from ssm_dcc._kernels.noise import subkey, uniform
from ssm_dcc._runtime.jit import jit
from ssm_dcc._types import Array

SMALL, FAINT = 1e-130, 1e-150
"""A state with less than FAINT may be lost. That is harmless while each sum exceeds SMALL."""


@jit()
def run(transitions: Array, emissions: Array, rows: Array, z: Array, predicted: Array) -> Array:
    """Filter each data set, and return the last one's final probabilities.

    `predicted` receives the probabilities before each observation, for the first data sets.
    """
    peaks, scaled = emissions[0].copy(), np.empty_like(emissions)
    for s in range(1, len(emissions)):
        for u in range(len(peaks)):
            peaks[u] = max(peaks[u], emissions[s, u])
    for s in range(len(emissions)):
        for u in range(len(peaks)):
            scaled[s, u] = exp(emissions[s, u] - peaks[u])
    current, spare = np.empty(transitions.shape[1]), np.empty((rows.shape[1], len(emissions)))
    for b in range(len(rows)):
        ahead = predicted[b] if b < len(predicted) else spare
        if _with_scaling(transitions, emissions, scaled, rows[b], z[b], ahead, current):
            for t in range(rows.shape[1]):
                z[b, t] = log(z[b, t]) + peaks[rows[b, t]]
        else:
            _in_logarithms(transitions, emissions, rows[b], z[b], ahead, current)
    return current


@jit()
def _with_scaling(
    transitions: Array, emissions: Array, scaled: Array, rows: Array,
    totals: Array, ahead: Array, current: Array,
) -> bool:  # fmt: skip
    """Returns False as soon as an underflow could matter."""
    n_states, size = len(current), len(emissions)
    current[:] = 0.0
    current[0], faint = 1.0, False
    for t in range(len(rows)):
        matrix, total = transitions[min(t, len(transitions) - 1)], 0.0
        for s in range(size):
            first, last = (s // n_states, s // n_states + 1) if size > n_states else (0, n_states)
            chance, reachable = 0.0, faint
            for k in range(first, last):
                chance += current[k] * matrix[k, s % n_states]
                reachable |= (current[k] > 0.0) & (matrix[k, s % n_states] > 0.0)
            if chance < SMALL and reachable:
                return False
            ahead[t, s] = chance
            total += chance * scaled[s, rows[t]]
        if not total > SMALL:
            return False
        totals[t], faint = total, False
        current[:] = 0.0
        for s in range(size):
            share = ahead[t, s] * scaled[s, rows[t]] / total
            current[s % n_states] += share
            faint |= share < FAINT and ahead[t, s] > 0.0 and emissions[s, rows[t]] > -np.inf
    return True


@jit()
def _log_add(a: float, b: float) -> float:
    high, low = max(a, b), min(a, b)
    return high if low == -np.inf or high == np.inf else high + math.log1p(math.exp(low - high))


@jit()
def _in_logarithms(
    transitions: Array, emissions: Array, rows: Array, z: Array, ahead: Array, current: Array
) -> None:
    """An observation whose density is zero or infinite is passed over."""
    n_states, size = len(current), len(emissions)
    logs, before = np.full(n_states, -np.inf), np.empty(size)
    logs[0] = 0.0
    for t in range(len(rows)):
        matrix, z[t] = transitions[min(t, len(transitions) - 1)], -np.inf
        for s in range(size):
            first, last = (s // n_states, s // n_states + 1) if size > n_states else (0, n_states)
            before[s] = -np.inf
            for k in range(first, last):
                before[s] = _log_add(before[s], logs[k] + log(matrix[k, s % n_states]))
            ahead[t, s] = math.exp(before[s])
            if before[s] > -np.inf:
                z[t] = _log_add(z[t], before[s] + emissions[s, rows[t]])
        logs[:] = -np.inf
        for s in range(size):
            if before[s] > -np.inf:
                gain = emissions[s, rows[t]] - z[t] if math.isfinite(z[t]) else 0.0
                logs[s % n_states] = _log_add(logs[s % n_states], before[s] + gain)
    for k in range(n_states):
        current[k] = math.exp(logs[k])


@jit()
def likelihoods(transitions: Array, emissions: Array) -> Array:
    """For each of many models, with one column of `emissions` a time. NaN if either holds one."""
    n_models, size, n_times = emissions.shape
    rows, z, totals = (
        np.arange(n_times).reshape((1, n_times)),
        np.empty((1, n_times)),
        np.empty(n_models),
    )
    for c in range(n_models):
        run(transitions[c], emissions[c], rows, z, np.empty((0, n_times, size)))
        totals[c] = np.nan if np.isnan(transitions[c].sum() + emissions[c].sum()) else z.sum()
    return totals


@jit()
def simulate(transitions: Array, start: int, states: Array, key: int) -> None:
    """Fill `states` (data set, time) after its first column, which holds time `start` - 1."""
    for b in range(len(states)):
        own = subkey(key, b)
        for i in range(1, states.shape[1]):
            chances = transitions[min(start + i - 1, len(transitions) - 1), states[b, i - 1]]
            position, state = uniform(own, i), 0
            for k in range(len(chances) - 1):
                position -= chances[k]
                state += position > 0.0
            states[b, i] = state
