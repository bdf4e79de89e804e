"""The gradient of a finite chain's log-likelihood with respect to the tables of `forward`.

By Fisher's identity, that of a log emission is the outcome's smoothed probability, and that of a
transition probability is the transition's expected count over that probability.
"""

import math

import numpy as np

from ssm_dcc._engines.finite.forward import (
    LOST,
    as_index,
    exponentiate,
    in_logarithms,
    later_columns,
    links_of,
    with_scaling,
)
from ssm_dcc._numerics.elementary import log
from ssm_dcc._numerics.intrinsics import interleave
from ssm_dcc._runtime.jit import jit, jit_no_refcount
from ssm_dcc._types import Array, Floats3, Integers1, Integers2

LEAST_PROBABILITY = 1e-6
"""A guess may ask for a transition that the model forbids."""


@jit()
def likelihoods(
    transitions: Floats3,
    columns: Integers1,
    emissions: Floats3,
    spans: Integers2,
    d_transitions: Floats3,
    d_emissions: Floats3,
) -> Array:
    """Each case's log-likelihood within the `spans`. The gradients are added to zeros."""
    n_cases, n_outcomes, n_rows = emissions.shape
    n_states = int(np.sqrt(transitions.shape[1]))
    peaks = np.empty(n_rows)
    totals = np.empty(n_rows)
    values = np.zeros(n_cases)
    scaled = np.empty((n_outcomes, n_rows))
    ahead = np.empty((n_rows, n_outcomes))
    work = np.empty((3, n_outcomes))
    lost = np.empty((2, n_outcomes))
    is_later = later_columns(columns, spans, transitions.shape[2])
    for c in range(n_cases):
        table = transitions[c]
        logs = emissions[c]
        exponentiate(logs, peaks, scaled)
        totals[:] = 1.0
        links = links_of(table, is_later)
        for series in range(len(spans)):
            start = spans[series, 0]
            stop = spans[series, 1]
            current = work[0, :n_states]
            if with_scaling(
                table, links, columns, logs, scaled, start, stop, totals, ahead, current, lost
            ):
                _backward(
                    table, links, columns, scaled, totals, ahead, start, stop, n_states, work,
                    d_transitions[c], d_emissions[c],
                )  # fmt: skip
            else:
                filtered = in_logarithms(table, columns, logs, start, stop, peaks, ahead)
                _backward_in_logarithms(
                    table, columns, logs, peaks, filtered, start, d_transitions[c], d_emissions[c]
                )
                totals[start:stop] = 1.0
        for t in range(n_rows):
            peaks[t] += log(totals[t])
            interleave()
        for series in range(len(spans)):
            values[c] += peaks[spans[series, 0] : spans[series, 1]].sum()
    return values


@jit_no_refcount
def _backward(
    transitions: Array, links: Array, columns: Array, scaled: Array, totals: Array, ahead: Array,
    start: int, stop: int, n_states: int, work: Array, d_transitions: Array, d_emissions: Array,
) -> None:  # fmt: skip
    """The scaled backward variables beta, after `with_scaling`."""
    n = as_index(n_states)
    n_outcomes = as_index(len(scaled))
    is_paired = n_outcomes > n
    one = as_index(1)
    # The rows of `work`: beta, each outcome's weight, the previous filtered probabilities.
    work[0, :] = 1.0
    for row in range(stop - 1, start - 1, -1):
        t = as_index(row)
        column = as_index(columns[t])
        inverse = 1.0 / totals[t]
        for s in range(n_outcomes):
            work[1, s] = scaled[s, t] * work[0, s % n if is_paired else s] * inverse
            d_emissions[s, t] = ahead[t, s] * work[1, s]
        for k in range(n):
            work[0, k] = 0.0
            work[2, k] = 1.0 if row == start and k == 0 else 0.0
        if row > start:
            inverse = 1.0 / totals[t - one]
            for s in range(n_outcomes):
                joint = ahead[t - one, s] * scaled[s, t - one]
                work[2, s % n if is_paired else s] += joint * inverse if joint >= LOST else 0.0
        for j in range(n):
            for link in range(links[j, 0]):
                k = links[j, link + one]
                weight = work[1, k * n + j if is_paired else j] if work[2, k] > 0.0 else 0.0
                d_transitions[k * n + j, column] += work[2, k] * weight
                work[0, k] += transitions[k * n + j, column] * weight


@jit()
def _backward_in_logarithms(
    transitions: Array, columns: Array, emissions: Array, z: Array, filtered: Array, start: int,
    d_transitions: Array, d_emissions: Array,
) -> None:  # fmt: skip
    """After `in_logarithms`: shares out each state's smoothed probability among its origins."""
    n_states = filtered.shape[1]
    smoothed = np.exp(filtered[-1])
    for i in range(len(filtered) - 2, -1, -1):
        t = start + i
        earlier = np.zeros(n_states)
        for k in range(n_states):
            for j in range(n_states):
                transition = transitions[k * n_states + j, columns[t]]
                if smoothed[j] > 0.0 and filtered[i, k] > -np.inf and transition > 0.0:
                    s = k * n_states + j if len(emissions) > n_states else j
                    gain = emissions[s, t] - z[t] if math.isfinite(z[t]) else 0.0
                    log_share = filtered[i, k] + log(transition) + gain - filtered[i + 1, j]
                    joint = smoothed[j] * math.exp(log_share)
                    d_transitions[k * n_states + j, columns[t]] += joint / transition
                    d_emissions[s, t] += joint
                    earlier[k] += joint
        smoothed = earlier


@jit()
def expected_likelihoods(
    transitions: Floats3, columns: Integers1, emissions: Floats3, spans: Integers2,
    guesses: Floats3, d_transitions: Floats3, d_emissions: Floats3,
) -> Array:  # fmt: skip
    """EM's expected log-likelihood, under the state probabilities `guesses` (case, row, state)."""
    n_cases, _, n_states = guesses.shape
    values = np.zeros(n_cases)
    is_paired = emissions.shape[1] > n_states
    counts = np.zeros((n_states, n_states))  # Transitions since the column last changed.
    for c in range(n_cases):
        for series in range(len(spans)):
            start = spans[series, 0]
            stop = spans[series, 1]
            for t in range(start, stop):
                n_origins = n_states if t > start else 1
                for k in range(n_origins):
                    previous = guesses[c, t - 1, k] if t > start else 1.0
                    for j in range(n_states):
                        counts[k, j] += previous * guesses[c, t, j]
                    if is_paired:
                        for j in range(n_states):
                            d_emissions[c, k * n_states + j, t] = previous * guesses[c, t, j]
                if not is_paired:
                    for j in range(n_states):
                        d_emissions[c, j, t] = guesses[c, t, j]
                if t == stop - 1 or columns[t + 1] != columns[t]:
                    for s in range(n_states * n_states):
                        d_transitions[c, s, columns[t]] += counts[s // n_states, s % n_states]
                    counts[:] = 0.0
        for s in range(transitions.shape[1]):
            for column in range(transitions.shape[2]):
                count = d_transitions[c, s, column]
                probability = transitions[c, s, column] + LEAST_PROBABILITY
                if count > 0.0:
                    values[c] += count * log(probability)
                    d_transitions[c, s, column] = count / probability
        for s in range(emissions.shape[1]):
            for t in range(emissions.shape[2]):
                if d_emissions[c, s, t] > 0.0:
                    values[c] += d_emissions[c, s, t] * emissions[c, s, t]
    return values
