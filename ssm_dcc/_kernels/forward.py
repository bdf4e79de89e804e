"""The forward algorithm for finite states (Baum and Petrie 1966).

`transitions[k * n_states + j, columns[t]]` is the chance of going from state k to j into row t; at
the first row of a series, every k gives the initial law. `emissions[s, t]` is the log density of
row t under outcome s: a state, or a pair (previous, present). A state that cannot be reached may
hold NaN in either.
"""

import math

import numpy as np

from ssm_dcc._kernels.elementary import exp, log
from ssm_dcc._kernels.noise import subkey, uniform
from ssm_dcc._runtime.jit import jit, jit_no_refcount
from ssm_dcc._types import Array

SMALL, FAINT = 1e-130, 1e-150
"""A state with less than FAINT may be lost. That is harmless while each sum exceeds SMALL."""


@jit()
def run(
    transitions: Array, columns: Array, emissions: Array, spans: Array,
    z: Array, predicted: Array, last: Array,
) -> None:  # fmt: skip
    """Filter each case, which has its own emissions, and its own transitions or the only ones.

    `predicted` (case, row, outcome) receives the chances before each observation, for the first
    cases, and `last` (series, state) those at the end of each series, for the last case.
    """
    _, n_outcomes, n_rows = emissions.shape
    peaks, totals = np.empty(n_rows), np.ones(n_rows)
    scaled, spare = np.empty((n_outcomes, n_rows)), np.empty((n_rows, n_outcomes))
    for case in range(len(emissions)):
        moves, logs = transitions[case % len(transitions)], emissions[case]
        ahead = predicted[case] if case < len(predicted) else spare
        exponentiate(logs, peaks, scaled)
        for series in range(len(spans)):
            start, stop, current = spans[series, 0], spans[series, 1], last[series]
            if not with_scaling(moves, columns, logs, scaled, start, stop, totals, ahead, current):
                _in_logarithms(moves, columns, logs, start, stop, peaks, ahead, current)
                totals[start:stop] = 1.0
        for t in range(n_rows):
            z[case, t] = log(totals[t]) + peaks[t]


@jit_no_refcount
def exponentiate(logs: Array, peaks: Array, scaled: Array) -> None:
    for t in range(len(peaks)):
        peaks[t] = logs[0, t]
    for s in range(1, len(logs)):
        for t in range(len(peaks)):
            peaks[t] = logs[s, t] if logs[s, t] > peaks[t] else peaks[t]
    for s in range(len(logs)):
        for t in range(len(peaks)):
            scaled[s, t] = exp(logs[s, t] - peaks[t])


@jit_no_refcount
def with_scaling(
    moves: Array, columns: Array, logs: Array, scaled: Array, start: int, stop: int,
    totals: Array, ahead: Array, current: Array,
) -> bool:  # fmt: skip
    """Returns False as soon as an underflow or a NaN could matter."""
    n_states, n_outcomes = len(current), len(scaled)
    is_paired = n_outcomes > n_states
    current[:] = 0.0
    current[0], faint = 1.0, False
    for t in range(np.uint64(start), np.uint64(stop)):
        column, total = np.uint64(columns[t]), 0.0
        for s in range(n_outcomes):
            j, first, end = s, 0, n_states
            if is_paired:
                j, first, end = s % n_states, s // n_states, s // n_states + 1
            chance = 0.0
            for k in range(first, end):
                chance += current[np.uint64(k)] * moves[np.uint64(k * n_states + j), column]
            if chance < SMALL:
                reachable = faint
                for k in range(first, end):
                    reachable |= (current[k] > 0.0) & (moves[k * n_states + j, column] > 0.0)
                if reachable:
                    return False
            ahead[t, s] = chance
            total += chance * scaled[s, t]
        if not total > SMALL:
            return False
        totals[t], faint, inverse = total, False, 1.0 / total
        for s in range(n_outcomes):
            share = ahead[t, s] * scaled[s, t] * inverse
            if s < n_states:
                current[s] = share
            else:
                current[s % n_states] += share
            if share < FAINT:
                faint |= (ahead[t, s] > 0.0) & (logs[s, t] > -np.inf)
    return True


@jit()
def log_add(a: float, b: float) -> float:
    if np.isnan(a) or np.isnan(b):
        return np.nan
    high, low = max(a, b), min(a, b)
    return high if low == -np.inf or high == np.inf else high + math.log1p(math.exp(low - high))


@jit()
def _in_logarithms(
    moves: Array, columns: Array, emissions: Array, start: int, stop: int,
    z: Array, ahead: Array, current: Array,
) -> None:  # fmt: skip
    """An observation whose density is zero or infinite is passed over."""
    n_states, n_outcomes = len(current), len(emissions)
    logs, before = np.full(n_states, -np.inf), np.empty(n_outcomes)
    logs[0] = 0.0
    for t in range(start, stop):
        z[t], before[:] = -np.inf, -np.inf
        for k in range(n_states):
            for j in range(n_states if logs[k] != -np.inf else 0):
                s = k * n_states + j if n_outcomes > n_states else j
                before[s] = log_add(before[s], logs[k] + log(moves[k * n_states + j, columns[t]]))
        for s in range(n_outcomes):
            ahead[t, s] = math.exp(before[s])
            if before[s] != -np.inf:
                z[t] = log_add(z[t], before[s] + emissions[s, t])
        logs[:] = -np.inf
        for s in range(n_outcomes):
            if before[s] != -np.inf:
                gain = emissions[s, t] - z[t] if math.isfinite(z[t]) else 0.0
                logs[s % n_states] = log_add(logs[s % n_states], before[s] + gain)
    for k in range(n_states):
        current[k] = math.exp(logs[k])


@jit()
def draw_states(transitions: Array, columns: Array, spans: Array, key: int, paths: Array) -> bool:
    """Fill the rows `spans` of `paths` (data set, row). Returns False if a chance is NaN."""
    n_states = int(math.sqrt(len(transitions)))
    for b in range(len(paths)):
        own = subkey(key, b)
        for series in range(len(spans)):
            for t in range(spans[series, 0], spans[series, 1]):
                position, state, first = uniform(own, t), 0, paths[b, t - 1] * n_states
                for j in range(n_states - 1):
                    position -= transitions[first + j, columns[t]]
                    state += position > 0.0
                paths[b, t] = state
                if np.isnan(position):
                    return False
    return True
