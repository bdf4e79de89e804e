"""Hidden paths from the genealogy of a particle filter (Kitagawa 1996).

A particle's line of ancestors is a draw of the path, which needs no transition density. The lines
of one filter merge as they go back, so a run shares its paths among many independent filters.
"""

from typing import NamedTuple

import numpy as np

from ssm_dcc._numerics.random_bits import uniform
from ssm_dcc._numerics.resampling import systematic_sample
from ssm_dcc._runtime.jit import jit
from ssm_dcc._types import Array, Floats2, Floats3, Integers2

MOST_NUMBERS = 2**23
FEWEST_PARTICLES = 64
"""Long data get fewer particles, down to this, so that a history fits in `MOST_NUMBERS`."""
LAG = 4
"""A fixed-lag smoother sees from this many rows ahead to twice as many."""


class History(NamedTuple):
    """All the generations of a filter. Several filters may stand side by side."""

    particles: Floats3
    """(step, column, particle), before resampling."""
    parents: Integers2
    """(step, particle): which of those each particle is after resampling."""
    log_weights: Floats2
    """(step, particle), after resampling."""


def new_history(n_steps: int, width: int, n_particles: int) -> History:
    return History(
        np.empty((n_steps, width, n_particles)),
        np.empty((n_steps, n_particles), np.int64),
        np.empty((n_steps, n_particles)),
    )


NO_HISTORY = new_history(0, 0, 0)


def affordable_particles(n_particles: int, n_steps: int, width: int) -> int:
    return min(n_particles, max(MOST_NUMBERS // (n_steps * (width + 2)), FEWEST_PARTICLES))


@jit()
def trace_back(
    history: History, first: int, n_particles: int, start: int, stop: int, offset: float, out: Array
) -> None:
    """Fills the steps `start` to `stop` of `out` (step, column, path), given the data up to there.

    The filter's particles are the `n_particles` from `first` on.
    """
    _, width, count = out.shape
    log_weights = history.log_weights[stop - 1, first : first + n_particles]
    chosen = systematic_sample(log_weights, offset, count)
    for i in range(count):
        chosen[i] += first
    for t in range(stop - 1, start - 1, -1):
        for i in range(count):
            chosen[i] = history.parents[t, chosen[i]]
        for j in range(width):
            for i in range(count):
                out[t, j, i] = history.particles[t, j, chosen[i]]


@jit()
def draw_paths(
    history: History, first: int, n_particles: int, spans: Integers2, count: int, key: int
) -> Array:
    """(step, column, path), with NaN outside the `spans`."""
    n_steps, width, _ = history.particles.shape
    paths = np.empty((n_steps, width, count))
    paths[:] = np.nan
    for series in range(len(spans)):
        start = spans[series, 0]
        stop = spans[series, 1]
        if start < stop:
            trace_back(history, first, n_particles, start, stop, uniform(key, series), paths)
    return paths


@jit()
def fixed_lag_pairs(history: History, spans: Integers2, count: int, key: int) -> Array:
    """(2, step, column, draw): the previous and the present state, given a few more rows.

    Unlike whole paths, these come from many ancestors at every step.
    """
    n_steps, width, n_particles = history.particles.shape
    pairs = np.zeros((2, n_steps, width, count))
    lines = np.zeros((n_steps, width, count))
    for series in range(len(spans)):
        start = spans[series, 0]
        stop = spans[series, 1]
        for block in range(start, stop, LAG):
            ahead = min(block + 2 * LAG, stop)
            offset = uniform(key, block)
            trace_back(history, 0, n_particles, max(block - 1, start), ahead, offset, lines)
            for t in range(block, min(block + LAG, stop)):
                for j in range(width):
                    for i in range(count):
                        pairs[0, t, j, i] = lines[max(t - 1, start), j, i]
                        pairs[1, t, j, i] = lines[t, j, i]
    return pairs
