"""The gradient of the Kalman filter's log-likelihood with respect to its matrices.

The backward pass is that of Durbin and Koopman (2012, section 7.3.3), one component at a time. For
a vector s, r is the gradient with respect to its mean, and N is minus the Hessian. If
s = c + A v + B e, for v with the mean m and the covariance P, the gradients are

    for c:  r        for B:  (r r' - N) B        for A:  r m' + (r r' - N) A P
"""

import numpy as np

from ssm_dcc._engines.gaussian.kalman import run_series
from ssm_dcc._runtime.jit import jit, jit_no_refcount
from ssm_dcc._types import Array, Floats3, Floats4, Integers2


@jit()
def product(left: Array, right: Array) -> Array:
    """A matrix product that skips the zeros of `left`, of which a structural model has many."""
    out = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            if left[i, k] != 0.0:
                for j in range(right.shape[1]):
                    out[i, j] += left[i, k] * right[k, j]
    return out


@jit_no_refcount
def back_through_update(
    r: Array, n: Array, gains: Array, row: int, error: float, work: Array
) -> None:
    """Back through the update by one component. `gains[-1]` is one over its deviation."""
    size = len(r)
    precision = gains[-1]
    along = 0.0
    curvature = 0.0
    for i in range(size):
        work[i] = 0.0
        for k in range(size):
            work[i] += n[i, k] * gains[k]
        along = along + gains[i] * r[i]
        curvature = curvature + gains[i] * work[i]
    r[row] += error * precision - along
    for i in range(size):
        n[i, row] -= work[i]
        n[row, i] -= work[i]
    n[row, row] += curvature + precision * precision


@jit_no_refcount
def _add_offset_and_noise(step: Array, dx: int, r: Array, n: Array, first: int, out: Array) -> None:
    """Adds the gradients for c and B of the step that makes the entries of s from `first` on."""
    for i in range(len(step)):
        out[i, 0] += r[first + i]
    for m in range(len(step)):
        for k in range(1 + dx, step.shape[1]):
            if 0.0 < abs(step[m, k]) < np.inf:  # The model need not be defined at a gap.
                for i in range(len(step)):
                    entry = r[first + i] * r[first + m] - n[first + i, first + m]
                    out[i, k] += entry * step[m, k]


@jit()
def _add_coefficients(
    r: Array, n: Array, spread: Array, mean: Array, first: int, out: Array
) -> None:
    """`spread` is Cov(s, v), which is A P."""
    for i in range(len(out)):
        for k in range(len(mean)):
            out[i, 1 + k] += r[first + i] * mean[k]
            for m in range(len(r)):
                out[i, 1 + k] += (r[first + i] * r[m] - n[first + i, m]) * spread[m, k]


@jit_no_refcount
def _pass_back(r: Array, n: Array, a: Array, half: Array, r_v: Array, n_v: Array) -> None:
    """Fills A' r and A' N A, which are r and N of v. It skips the zeros of A."""
    size, width = a.shape
    for i in range(width):
        r_v[i] = 0.0
        for k in range(size):
            half[i, k] = 0.0
        for k in range(width):
            n_v[i, k] = 0.0
    for m in range(size):
        for i in range(width):
            if a[m, i] != 0.0:
                r_v[i] += a[m, i] * r[m]
                for k in range(size):
                    half[i, k] += a[m, i] * n[m, k]
    for m in range(size):
        for i in range(width):
            if a[m, i] != 0.0:
                for k in range(width):
                    n_v[i, k] += a[m, i] * half[k, m]


@jit()
def _backward(
    transitions: Array, observations: Array, order: Array, start: int, stop: int, errors: Array,
    history: Array, gains: Array, needs_coefficients: bool, d_transitions: Array,
    d_observations: Array,
) -> None:  # fmt: skip
    dx = transitions.shape[1]
    dy = observations.shape[1]
    r_x = np.zeros(dx)
    n_x = np.zeros((dx, dx))
    work = np.empty(dx + dy)
    half = np.empty((dx, dx + dy))
    r = np.zeros(dx + dy)
    n = np.zeros((dx + dy, dx + dy))
    joint = np.zeros((dx + dy, dx))
    for i in range(dx):
        joint[i, i] = 1.0
    drift = np.empty((dx, dx))
    for t in range(stop - 1, start - 1, -1):
        transition = transitions[order[t, 0]]
        observation = observations[order[t, 1]]
        d_transition = d_transitions[order[t, 0]]
        d_observation = d_observations[order[t, 1]]
        for j in range(dx, dx + dy):
            r[j] = 0.0
            for k in range(dx + dy):
                n[j, k] = n[k, j] = 0.0
        for j in range(dy - 1, -1, -1):
            is_used = np.isfinite(errors[t, j, 0])
            for k in range(dx):
                joint[dx + j, k] = observation[j, 1 + k] if is_used else 0.0
            if is_used:
                back_through_update(r, n, gains[t, j], dx + j, errors[t, j, 0], work)
        _add_offset_and_noise(observation, dx, r, n, dx, d_observation)
        _pass_back(r, n, joint, half, r_x, n_x)
        _add_offset_and_noise(transition, dx, r_x, n_x, 0, d_transition)
        for i in range(dx):
            for k in range(dx):
                drift[i, k] = transition[i, 1 + k]
        if needs_coefficients:
            before = history[t - 1] if t > start else np.zeros(history.shape[1:])
            mean = before[-1]
            cholesky = before[dy + dx : -1].copy()
            noise = transition[:, 1 + dx :].copy()
            spread = product(drift, product(cholesky, cholesky.T.copy()))
            _add_coefficients(r_x, n_x, spread, mean, 0, d_transition)
            covariance = product(drift, spread.T.copy()) + product(noise, noise.T.copy())
            ahead = transition[:, 0] + product(drift, mean.reshape(-1, 1)).ravel()
            _add_coefficients(r, n, product(joint, covariance), ahead, dx, d_observation)
        _pass_back(r_x, n_x, drift, half, r, n)


@jit()
def likelihoods(
    transitions: Floats4, observations: Floats4, order: Integers2, spans: Integers2,
    datasets: Floats3, needs_coefficients: bool, d_transitions: Floats4, d_observations: Floats4,
) -> Array:  # fmt: skip
    """Each case's log-likelihood. The gradients are added to zeros."""
    _, n_rows, dy = datasets.shape
    dx = transitions.shape[2]
    values = np.empty(len(transitions))
    history = np.zeros((n_rows, dy + 2 * dx + 1, dx))
    gains = np.zeros((n_rows, dy, dx + dy + 1))
    for c in range(len(transitions)):
        y = datasets[c % len(datasets)].reshape((n_rows, dy, 1))
        z = np.zeros((n_rows, 1))
        errors = np.zeros(y.shape)
        errors[:] = np.nan
        for series in range(len(spans)):
            start = spans[series, 0]
            stop = spans[series, 1]
            run_series(
                transitions[c], observations[c], order, start, stop, y, z, errors, history, gains
            )
            _backward(
                transitions[c], observations[c], order, start, stop, errors, history, gains,
                needs_coefficients, d_transitions[c], d_observations[c],
            )  # fmt: skip
        values[c] = z.sum()
    return values
