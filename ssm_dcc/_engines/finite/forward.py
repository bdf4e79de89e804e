"""The forward algorithm for finite states (Baum and Petrie 1966).

`transitions[k * n_states + j, columns[t]]` is the probability of going from state k to j into row
t; at the first row of a series, every k gives the initial law. `emissions[s, t]` is the log density
of row t under outcome s: a state, or a pair (previous, present). A state that cannot be reached may
hold NaN in either.
"""

import math
from typing import Any

import numpy as np

from ssm_dcc._numerics.elementary import exp, log
from ssm_dcc._numerics.intrinsics import interleave
from ssm_dcc._numerics.random_bits import subkey, uniform
from ssm_dcc._runtime.jit import IS_DISABLED, jit, jit_no_refcount
from ssm_dcc._types import Array, Floats2, Floats3, Integers1, Integers2

LEAST_TOTAL = 1e-130
"""If the states' weighted emissions sum to less, the scaling has lost the states that matter."""
LOST = 1e-280
"""A smaller probability is set to zero, and counts towards a bound on what has been lost."""
HARMLESS = 1e-13 / LOST
"""The most that this bound may reach, in units of LOST."""

INDEX = np.int64 if IS_DISABLED else np.uint64
as_index: Any = int if IS_DISABLED else np.uint64
"""An unsigned index spares compiled code the test for a negative one."""


@jit()
def run(
    all_transitions: Floats3, columns: Integers1, emissions: Floats3, spans: Integers2,
    z: Floats2, predicted: Floats3, last: Floats2,
) -> None:  # fmt: skip
    """Filter each case, which has its own emissions, and its own transitions or the only ones.

    `predicted` (case, row, outcome) receives the probabilities before each observation, for the
    first cases, and `last` (series, state) those at the end of each series, for the last case.
    """
    _, n_outcomes, n_rows = emissions.shape
    peaks = np.empty(n_rows)
    totals = np.ones(n_rows)
    scaled = np.empty((n_outcomes, n_rows))
    spare = np.empty((n_rows, n_outcomes))
    lost = np.empty((2, n_outcomes))
    is_later = later_columns(columns, spans, all_transitions.shape[2])
    for case in range(len(emissions)):
        transitions = all_transitions[case % len(all_transitions)]
        logs = emissions[case]
        ahead = predicted[case] if case < len(predicted) else spare
        exponentiate(logs, peaks, scaled)
        links = links_of(transitions, is_later)
        for series in range(len(spans)):
            start = spans[series, 0]
            stop = spans[series, 1]
            current = last[series]
            if not with_scaling(
                transitions, links, columns, logs, scaled, start, stop, totals, ahead, current, lost
            ):
                filtered = in_logarithms(transitions, columns, logs, start, stop, peaks, ahead)
                for k in range(len(current)):
                    current[k] = math.exp(filtered[-1, k])
                totals[start:stop] = 1.0
        for t in range(n_rows):
            z[case, t] = log(totals[t]) + peaks[t]
            interleave()


@jit_no_refcount
def exponentiate(logs: Array, peaks: Array, scaled: Array) -> None:
    for t in range(len(peaks)):
        peaks[t] = logs[0, t]
    for s in range(1, len(logs)):
        for t in range(len(peaks)):
            peaks[t] = logs[s, t] if logs[s, t] > peaks[t] else peaks[t]
            interleave()
    for s in range(len(logs)):
        for t in range(len(peaks)):
            scaled[s, t] = exp(logs[s, t] - peaks[t])
            interleave()


@jit()
def later_columns(columns: Array, spans: Array, n_columns: int) -> Array:
    """Marks the columns that lead into some row other than the first of a series."""
    is_later = np.zeros(n_columns, np.bool_)
    for series in range(len(spans)):
        for t in range(spans[series, 0] + 1, spans[series, 1]):
            is_later[columns[t]] = True
    return is_later


@jit()
def links_of(transitions: Array, is_later: Array) -> Array:
    """For each state: how many states can lead to it, and then those. A large chain has few.

    A series starts from state 0, so only that state's initial law counts.
    """
    n_states = int(math.sqrt(len(transitions)))
    links = np.zeros((n_states, 1 + n_states), INDEX)
    for j in range(n_states):
        count = 0
        for k in range(n_states):
            for column in range(transitions.shape[1]):
                if (k == 0 or is_later[column]) and transitions[k * n_states + j, column] != 0.0:
                    count += 1
                    links[j, count] = k
                    break
        links[j, 0] = count
    return links


@jit_no_refcount
def with_scaling(
    transitions: Array, links: Array, columns: Array, logs: Array, scaled: Array, start: int,
    stop: int, totals: Array, ahead: Array, current: Array, lost: Array,
) -> bool:  # fmt: skip
    """Returns False as soon as an underflow or a NaN could matter.

    Once a probability has underflowed, `lost` carries a bound on the missing mass through the same
    recursion: its rows are for the filtered states, and for the outcomes ahead.
    """
    n = as_index(len(current))
    n_outcomes = as_index(len(scaled))
    one = as_index(1)
    is_paired = n_outcomes > n
    has_lost = False
    current[:] = 0.0
    current[0] = 1.0
    lost[:] = 0.0
    for t in range(as_index(start), as_index(stop)):
        column = as_index(columns[t])
        total = 0.0
        may_lose = has_lost
        for s in range(n_outcomes):
            probability = 0.0
            if is_paired:
                probability = current[s // n] * transitions[s, column]
            else:
                for link in range(links[s, 0]):
                    k = links[s, link + one]
                    probability += current[k] * transitions[k * n + s, column]
            ahead[t, s] = probability
            joint = probability * scaled[s, t]
            total += joint
            may_lose |= (joint < LOST) & (logs[s, t] > -np.inf)
        if not total > LEAST_TOTAL:
            return False
        totals[t] = total
        inverse = 1.0 / total
        if may_lose:
            bound = _carry_losses(
                transitions, links, column, logs, scaled, t, inverse, ahead, current, lost
            )
            if not bound < HARMLESS:
                return False
            has_lost = bound > 0.0
        for s in range(n_outcomes):
            joint = ahead[t, s] * scaled[s, t]
            share = joint * inverse if joint >= LOST else 0.0
            if s < n:
                current[s] = share
            else:
                current[s % n] += share
    return True


@jit_no_refcount
def _carry_losses(
    transitions: Array, links: Array, column: int, logs: Array, scaled: Array, t: int,
    inverse: float, ahead: Array, current: Array, lost: Array,
) -> float:  # fmt: skip
    """Moves the bound on through one row, adds what that row loses, and returns its sum."""
    n = as_index(len(current))
    n_outcomes = as_index(len(scaled))
    one = as_index(1)
    is_paired = n_outcomes > n
    bound = 0.0
    for s in range(n_outcomes):
        mass = 0.0
        is_reachable = False
        n_links = one if is_paired else links[s, 0]
        for link in range(n_links):
            k = s // n if is_paired else links[s, link + one]
            transition = transitions[s if is_paired else k * n + s, column]
            mass += lost[0, k] * transition
            is_reachable |= (transition > 0.0) & (current[k] + lost[0, k] > 0.0)
        is_dropped = is_reachable & (ahead[t, s] * scaled[s, t] < LOST) & (logs[s, t] > -np.inf)
        lost[1, s] = (mass * scaled[s, t] + is_dropped) * inverse
    lost[0, :] = 0.0
    for s in range(n_outcomes):
        lost[0, s % n if is_paired else s] += lost[1, s]
        bound += lost[1, s]
    return bound


@jit()
def log_add(a: float, b: float) -> float:
    if np.isnan(a) or np.isnan(b):
        return np.nan
    high = max(a, b)
    low = min(a, b)
    return high if low == -np.inf or high == np.inf else high + math.log1p(math.exp(low - high))


@jit()
def in_logarithms(
    transitions: Array, columns: Array, emissions: Array, start: int, stop: int, z: Array,
    ahead: Array,
) -> Array:  # fmt: skip
    """The slower pass that cannot underflow. It fills `z` and `ahead` as `with_scaling` does.

    Returns the filtered log probabilities, as (1 + row - start, state). An observation whose
    density is zero or infinite is passed over.
    """
    n_states = int(math.sqrt(len(transitions)))
    n_outcomes = len(emissions)
    filtered = np.full((1 + stop - start, n_states), -np.inf)
    filtered[0, 0] = 0.0
    predicted = np.empty(n_outcomes)
    for t in range(start, stop):
        before = filtered[t - start]
        after = filtered[t - start + 1]
        predicted[:] = -np.inf
        for k in range(n_states):
            for j in range(n_states):
                transition = transitions[k * n_states + j, columns[t]]
                if before[k] != -np.inf and transition != 0.0:
                    s = k * n_states + j if n_outcomes > n_states else j
                    predicted[s] = log_add(predicted[s], before[k] + log(transition))
        z[t] = -np.inf
        for s in range(n_outcomes):
            ahead[t, s] = math.exp(predicted[s])
            if predicted[s] != -np.inf:
                z[t] = log_add(z[t], predicted[s] + emissions[s, t])
        for s in range(n_outcomes):
            if predicted[s] != -np.inf:
                gain = emissions[s, t] - z[t] if math.isfinite(z[t]) else 0.0
                after[s % n_states] = log_add(after[s % n_states], predicted[s] + gain)
    return filtered


@jit()
def draw_states(
    transitions: Floats2, columns: Integers1, spans: Integers2, key: int, paths: Integers2
) -> bool:
    """Fill the rows `spans` of `paths` (data set, row). Returns False if a probability is NaN."""
    n_states = int(math.sqrt(len(transitions)))
    for b in range(len(paths)):
        path_key = subkey(key, b)
        for series in range(len(spans)):
            for t in range(spans[series, 0], spans[series, 1]):
                position = uniform(path_key, t)
                state = 0
                first = paths[b, t - 1] * n_states
                for j in range(n_states - 1):
                    position -= transitions[first + j, columns[t]]
                    state += position > 0.0
                paths[b, t] = state
                if np.isnan(position):
                    return False
    return True
