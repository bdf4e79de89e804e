"""The Kalman filter in square-root form, which stays accurate under a very vague initial law.

A step is a matrix [offset | coefficients of the state | coefficients of standard normal noise].
`order[t]` picks the transition and the observation of row t.
"""

import math

import numpy as np

from ssm_dcc._numerics.elementary import HALF_LOG_2PI
from ssm_dcc._runtime.jit import inlined, jit
from ssm_dcc._types import Array, Floats3, Floats4, Integers2

ROUNDING = 1e-26
"""A variance that has fallen to this share of its earlier value is zero up to rounding."""


@inlined
def _apply(step: Array, source: Array, dx: int, target: Array, first: int) -> None:
    """The rows of `target` from `first` on become offset + coefficients @ source."""
    for i in range(len(step)):
        for b in range(source.shape[1]):
            target[first + i, b] = step[i, 0]
        for k in range(dx):
            coefficient = step[i, 1 + k]
            if coefficient != 0.0:
                for b in range(source.shape[1]):
                    target[first + i, b] += coefficient * source[k, b]


@inlined
def _dot(factor: Array, i: int, j: int) -> float:
    """Four sums side by side, since each addition must wait for the one before it."""
    a = b = c = d = 0.0
    first = np.uint64(i)
    second = np.uint64(j)
    for k in range(0, factor.shape[1], 4):
        a += factor[first, np.uint64(k)] * factor[second, np.uint64(k)]
        b += factor[first, np.uint64(k + 1)] * factor[second, np.uint64(k + 1)]
        c += factor[first, np.uint64(k + 2)] * factor[second, np.uint64(k + 2)]
        d += factor[first, np.uint64(k + 3)] * factor[second, np.uint64(k + 3)]
    return (a + b) + (c + d)


@inlined
def _remove(factor: Array, i: int, j: int, variance: float) -> float:
    """Take from row i what row j explains, and return the regression coefficient."""
    gain = _dot(factor, i, j) / variance
    for k in range(factor.shape[1]):
        factor[i, k] -= gain * factor[j, k]
    return gain


@jit()
def run(
    transitions: Floats4, observations: Floats4, order: Integers2, spans: Integers2, y: Floats4,
    z: Floats3, errors: Floats4, history: Floats3, gains: Floats3,
) -> None:  # fmt: skip
    """`run_series` for each case, with its own matrices, on its own data sets or the only ones."""
    for c in range(len(transitions)):
        for series in range(len(spans)):
            run_series(
                transitions[c], observations[c], order, spans[series, 0], spans[series, 1],
                y[c % len(y)], z[c], errors[c % len(errors)], history, gains,
            )  # fmt: skip


@jit()
def run_series(
    transitions: Array, observations: Array, order: Array, start: int, stop: int,
    y: Array, z: Array, errors: Array, history: Array, gains: Array,
) -> None:  # fmt: skip
    """Filter the rows from `start` to `stop` of y (row, component, data set).

    The data sets have the same gaps. Fills z (row, data set) and the standardised `errors`.
    Components are taken one by one, so any of them may be missing.

    Unless it is empty, `history` (row, dy + 2 dx + 1, dx) receives what a smoother needs: how each
    error and each new standard normal loads on the previous ones, the Cholesky factor, and the
    first mean.
    Likewise `gains` (row, dy, dx + dy + 1) receives each update's gains, and then its precision.
    """
    _, dy, n_sets = y.shape
    dx = transitions.shape[1]
    q = transitions.shape[2] - 1 - dx
    r = observations.shape[2] - 1 - dx
    mean = np.zeros((dx, n_sets))
    cholesky = np.zeros((dx, dx))
    joint = np.empty((dx + dy, n_sets))
    factor = np.zeros((dx + dy, (dx + q + r + 3) // 4 * 4))
    floor = np.empty(dy)
    state_floor = np.zeros(dx)
    innovation = np.empty(n_sets)
    for t in range(start, stop):
        transition = transitions[order[t, 0]]
        observation = observations[order[t, 1]]
        _apply(transition, mean, dx, joint, 0)
        _apply(observation, joint, dx, joint, dx)
        for i in range(dx):
            for k in range(factor.shape[1]):
                factor[i, k] = transition[i, 1 + k] if dx <= k < dx + q else 0.0
            for m in range(dx):
                if transition[i, 1 + m] != 0.0:
                    for k in range(m + 1):
                        factor[i, k] += transition[i, 1 + m] * cholesky[m, k]
            if len(history):  # A direction that is only rounding error would spoil the paths.
                state_floor[i] = ROUNDING * _dot(factor, i, i)
        for j in range(dy):
            for k in range(factor.shape[1]):
                factor[dx + j, k] = observation[j, 1 + k - q] if dx + q <= k < dx + q + r else 0.0
            for m in range(dx):
                if observation[j, 1 + m] != 0.0:
                    for k in range(dx + q):
                        factor[dx + j, k] += observation[j, 1 + m] * factor[m, k]
            floor[j] = ROUNDING * _dot(factor, dx + j, dx + j)
        for b in range(n_sets):
            z[t, b] = 0.0
        for j in range(dy):
            row = dx + j
            variance = _dot(factor, row, row)
            if np.isnan(y[t, j, 0]):
                continue
            if variance <= floor[j]:  # The component is already known.
                for b in range(n_sets):
                    gap = y[t, j, b] - joint[row, b]
                    equal = abs(gap) <= 1e-9 * (1e-3 + abs(joint[row, b]))
                    z[t, b] += 0.0 if equal else -np.inf
                    errors[t, j, b] = np.nan if equal else gap * np.inf
                continue
            precision = 1.0 / math.sqrt(variance)
            constant = 0.5 * math.log(variance) + HALF_LOG_2PI
            if len(gains):
                gains[t, j, row] = 1.0
                gains[t, j, -1] = precision
            if len(history):
                for k in range(dx):
                    history[t, j, k] = factor[row, k] * precision
            for b in range(n_sets):
                gap = y[t, j, b] - joint[row, b]
                errors[t, j, b] = error = gap * precision
                z[t, b] += -0.5 * error * error - constant if abs(gap) < np.inf else -np.inf
                innovation[b] = gap if abs(gap) < np.inf else 0.0
            for i in range(dx + dy):
                if i < dx or i > row:
                    gain = _remove(factor, i, row, variance)
                    if len(gains):
                        gains[t, j, i] = gain
                    for b in range(n_sets):
                        joint[i, b] += gain * innovation[b]
        for j in range(dx):  # Gram-Schmidt brings the factor back to a triangle.
            variance = _dot(factor, j, j)
            variance = 0.0 if variance <= state_floor[j] else variance
            cholesky[j, j] = math.sqrt(variance)
            for i in range(j + 1, dx):
                cholesky[i, j] = (
                    _remove(factor, i, j, variance) * cholesky[j, j] if variance > 0.0 else 0.0
                )
            for b in range(n_sets):
                mean[j, b] = joint[j, b]
            if len(history):
                for k in range(dx):
                    history[t, dy + j, k] = factor[j, k] / cholesky[j, j] if variance > 0.0 else 0.0
                    history[t, dy + dx + j, k] = cholesky[j, k]
                    history[t, -1, j] = mean[j, 0]
