"""The backward passes of the Kalman smoother: means, joint draws and auxiliary residuals."""

import math

import numpy as np

from ssm_dcc._engines.gaussian.kalman_gradient import back_through_update, product
from ssm_dcc._numerics.random_bits import fill_normal, subkey
from ssm_dcc._runtime.jit import jit
from ssm_dcc._types import Array, Floats3, Integers2

LEAST_PIVOT = 1e-14


@jit()
def sample_backwards(
    history: Floats3, errors: Floats3, spans: Integers2, key: int, out: Floats3
) -> None:
    """Fills `out` (row, component, 1 + path) with the smoothed mean, and then with joint draws.

    A filtered state is its mean plus its Cholesky factor times standard normals u. The `history` of
    `kalman` holds A, the loadings of the next row's errors and u on this row's u. Given those, u is
    normal with the mean A' (errors, next u) and the covariance I - A' A. Nothing is inverted.
    """
    _, dx, n = out.shape
    dy = errors.shape[1]
    loadings = np.empty((dx, dy + dx))
    known = np.zeros((dy + dx, n))
    noise = np.empty(dx * n)
    for series in range(len(spans)):
        loadings[:] = 0.0
        known[:] = 0.0
        for t in range(spans[series, 1] - 1, spans[series, 0] - 1, -1):
            fill_normal(noise, subkey(key, t))
            for i in range(dx):
                noise[i * n] = 0.0
            u = product(_remaining_factor(loadings), noise.reshape((dx, n)))
            expected = product(loadings, known)
            for i in range(dx):
                for p in range(n):
                    known[dy + i, p] = u[i, p] + expected[i, p]
            deviations = product(history[t, dy + dx : -1], known[dy:])
            for i in range(dx):
                for p in range(n):
                    out[t, i, p] = history[t, -1, i] + deviations[i, p]
            for j in range(dy + dx):
                is_used = j >= dy or math.isfinite(errors[t, j, 0])
                for k in range(dx):
                    loadings[k, j] = history[t, j, k] if is_used else 0.0
                if j < dy:
                    known[j, :] = errors[t, j, 0] if is_used else 0.0


@jit()
def _remaining_factor(loadings: Array) -> Array:
    """The Cholesky factor of I - loadings loadings', which may be singular."""
    size = len(loadings)
    factor = np.zeros((size, size))
    for j in range(size):
        for i in range(j, size):
            entry = 1.0 if i == j else 0.0
            for k in range(loadings.shape[1]):
                entry -= loadings[i, k] * loadings[j, k]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if i > j:
                factor[i, j] = entry / factor[j, j]
            elif entry > LEAST_PIVOT:
                factor[j, j] = math.sqrt(entry)
            else:
                break
    return factor


@jit()
def smooth_disturbances(
    transitions: Array, observations: Array, order: Array, start: int, stop: int, errors: Array,
    gains: Array, scores: Array, information: Array, states: Array,
) -> None:  # fmt: skip
    """The r and N of `kalman_gradient`, for the state's components and then the observation's.

    Fills `scores` (row, dx + dy, data set), the diagonal `information` (row, dx + dy), and the
    smoothed `states` (row, dx, data set), as in Durbin and Koopman (2012, section 4.6.2).
    """
    _, dy, n_sets = errors.shape
    dx = transitions.shape[1]
    r_x = np.zeros((dx, n_sets))
    n_x = np.zeros((dx, dx))
    r = np.empty((dx + dy, n_sets))
    n = np.empty((dx + dy, dx + dy))
    unused = np.zeros((2, dx + dy))
    joint = np.eye(dx, dx + dy)
    for t in range(stop - 1, start - 1, -1):
        r[:] = 0.0
        n[:] = 0.0
        _place(r_x, r)
        _place(n_x, n)
        for j in range(dy - 1, -1, -1):
            is_used = math.isfinite(errors[t, j, 0])
            for k in range(dx):
                joint[k, dx + j] = observations[order[t, 1], j, 1 + k] if is_used else 0.0
            if is_used:
                back_through_update(unused[0], n, gains[t, j], dx + j, 0.0, unused[1])
                along = product(gains[t, j, :-1].copy().reshape((1, dx + dy)), r)
                for b in range(n_sets):
                    r[dx + j, b] += errors[t, j, b] * gains[t, j, -1] - along[0, b]
        r_x = product(joint, r)
        n_x = product(joint, product(joint, n).T.copy())
        _place(r, scores[t])
        _place(r_x, scores[t])
        for i in range(dx + dy):
            information[t, i] = n_x[i, i] if i < dx else n[i, i]
        back = transitions[order[t, 0], :, 1 : 1 + dx].T.copy()
        r_x = product(back, r_x)
        n_x = product(back, product(back, n_x).T.copy())

    state = np.zeros((dx, n_sets))
    for t in range(start, stop):
        transition = transitions[order[t, 0]]
        noise = transition[:, 1 + dx :].copy()
        shocks = product(noise, product(noise.T.copy(), scores[t, :dx]))
        state = product(transition[:, 1 : 1 + dx].copy(), state)
        for i in range(dx):
            for b in range(n_sets):
                state[i, b] += transition[i, 0] + shocks[i, b]
        _place(state, states[t])


@jit()
def _place(block: Array, out: Array) -> None:
    """Copies `block` into the top left corner of `out`."""
    for i in range(block.shape[0]):
        for k in range(block.shape[1]):
            out[i, k] = block[i, k]
