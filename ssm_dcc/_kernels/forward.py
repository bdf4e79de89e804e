"""The forward algorithm for finite states (Baum and Petrie 1966), with scaling."""

import math

import numpy as np

from ssm_dcc._kernels.elementary import exp, log
from ssm_dcc._kernels.noise import subkey, uniform
from ssm_dcc._runtime.jit import jit
from ssm_dcc._types import Array


@jit()
def run(transitions: Array, emissions: Array, rows: Array, z: Array, predicted: Array) -> Array:
    """Filter each data set, and return the last one's final probabilities.

    `transitions[t]` leads into time t; the last matrix serves all later times. Column
    `rows[b, t]` of `emissions` holds an observation's log density for each state, or for each
    pair (previous, current). `predicted` receives their probabilities, for the first data sets.
    """
    n_states, size = transitions.shape[1], len(emissions)
    peaks, scaled = emissions[0].copy(), np.empty_like(emissions)
    for s in range(1, size):
        for u in range(len(peaks)):
            peaks[u] = max(peaks[u], emissions[s, u])
    for s in range(size):
        for u in range(len(peaks)):
            scaled[s, u] = exp(emissions[s, u] - peaks[u])
    current, ahead, joint = np.empty(n_states), np.empty(size), np.empty(size)
    shifts = np.empty(rows.shape[1])
    for b in range(len(rows)):
        for k in range(n_states):
            current[k] = 1.0 if k == 0 else 0.0
        for t in range(rows.shape[1]):
            step, row, total = min(t, len(transitions) - 1), rows[b, t], 0.0
            for s in range(size):
                if size > n_states:
                    chance = current[s // n_states] * transitions[step, s // n_states, s % n_states]
                else:
                    chance = 0.0
                    for k in range(n_states):
                        chance += current[k] * transitions[step, k, s]
                ahead[s], joint[s] = chance, chance * scaled[s, row]
                total += joint[s]
            if b < len(predicted):
                for s in range(size):
                    predicted[b, t, s] = ahead[s]
            shifts[t] = peaks[row]
            if not total > 1e-200:
                shifts[t], total = _in_logs(ahead, emissions[:, row], joint)
            z[b, t], scale = total, 1.0 / total
            for k in range(n_states):
                current[k] = joint[k] * scale
            for s in range(n_states, size):
                current[s % n_states] += joint[s] * scale
        for t in range(rows.shape[1]):
            z[b, t] = log(z[b, t]) + shifts[t]
    return current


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
def _in_logs(ahead: Array, densities: Array, joint: Array) -> tuple[float, float]:
    """For when the likeliest states are ruled out. An impossible observation is passed over."""
    peak, total = -np.inf, 0.0
    for s in range(len(ahead)):
        joint[s] = math.log(ahead[s]) + densities[s] if ahead[s] > 0.0 else -np.inf
        peak = max(peak, joint[s])
    for s in range(len(ahead)):
        joint[s] = math.exp(joint[s] - peak) if math.isfinite(peak) else ahead[s]
        total += joint[s]
    return peak, total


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
