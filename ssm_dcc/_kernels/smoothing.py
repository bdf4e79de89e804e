"""The backward passes of the exact filters, which give the states given all the data."""

import math

import numpy as np

from ssm_dcc._kernels.forward import log_add
from ssm_dcc._runtime.jit import jit
from ssm_dcc._types import Array


@jit()
def smooth_chain(moves: Array, columns: Array, emissions: Array, spans: Array, out: Array) -> None:
    """Forward filtering and backward smoothing in logarithms, for the tables of `forward`.

    Fills `out` (row, state). An observation whose density is zero or infinite is passed over.
    """
    n_rows, n_states = out.shape
    is_paired = len(emissions) > n_states
    # ln P(previous state k, present state j | the data up to this row).
    pairs, filtered = np.empty((n_rows, n_states, n_states)), np.empty((n_rows + 1, n_states))
    for series in range(len(spans)):
        start, stop = spans[series, 0], spans[series, 1]
        previous = np.full(n_states, -np.inf)
        previous[0] = 0.0
        for t in range(start, stop):
            for is_weighed in (True, False):
                total = -np.inf
                for k in range(n_states):
                    for j in range(n_states):
                        term = -np.inf
                        if previous[k] > -np.inf:
                            term = previous[k] + np.log(moves[k * n_states + j, columns[t]])
                        if is_weighed and term > -np.inf:
                            term += emissions[k * n_states + j if is_paired else j, t]
                        pairs[t, k, j], total = term, log_add(total, term)
                if math.isfinite(total):
                    break
            for j in range(n_states):
                filtered[t, j] = -np.inf
                for k in range(n_states):
                    pairs[t, k, j] -= total
                    filtered[t, j] = log_add(filtered[t, j], pairs[t, k, j])
                out[t, j] = math.exp(filtered[t, j])
            previous = filtered[t]
        for t in range(stop - 1, start, -1):
            for k in range(n_states):
                out[t - 1, k] = 0.0
                for j in range(n_states):
                    if out[t, j] > 0.0:
                        out[t - 1, k] += out[t, j] * math.exp(pairs[t, k, j] - filtered[t, j])


@jit()
def smooth_linear(trail: Array, errors: Array, start: int, stop: int, out: Array) -> None:
    """Fills `out` (row, component) with the smoothed means, from the `trail` of `kalman`.

    A filtered state is its mean plus its root times standard normals. Their mean given the later
    data is passed back through the filter's own rotations, so nothing is inverted.
    """
    dx, dy = out.shape[1], errors.shape[1]
    shift = np.zeros(dx)
    for t in range(stop - 1, start - 1, -1):
        earlier = np.zeros(dx)
        for i in range(dx):
            out[t, i] = trail[t, -1, i]
            for k in range(dx):
                out[t, i] += trail[t, dy + dx + i, k] * shift[k]
                earlier[k] += trail[t, dy + i, k] * shift[i]
        for j in range(dy):
            for k in range(dx if math.isfinite(errors[t, j, 0]) else 0):
                earlier[k] += trail[t, j, k] * errors[t, j, 0]
        shift = earlier
