"""The bootstrap particle filter (Gordon, Salmond and Smith 1993) over many data sets.

The loop is compiled once. It calls a model's generated steps by address, as a plan directs.
All data sets share their noise, so z is one fixed function of the data, and the noise is
paid for once.
"""

import math
from typing import NamedTuple

import numpy as np

from ssm_dcc._engines.genealogy import History
from ssm_dcc._engines.plan import (
    EMISSION,
    IS_FIRST,
    NORMALS,
    REPEATS,
    SHARED,
    TRANSITION,
    UNIFORMS,
    VALUE,
    VARYING,
)
from ssm_dcc._numerics.intrinsics import call
from ssm_dcc._numerics.random_bits import fill_normal, fill_uniform, subkey, uniform
from ssm_dcc._numerics.resampling import RUN, reweight_and_resample, systematic_sample
from ssm_dcc._runtime.jit import jit, jit_no_refcount
from ssm_dcc._types import Array, Floats1, Floats2, Floats3, Floats4, Integers1, Integers3

NO_WEIGHT = -700.0
"""Below this log weight, a weight underflows to zero."""


class Filters(NamedTuple):
    """Some filters of one model. Each has its own constants, key and data set, or the only ones."""

    plan: Integers3
    n_work: int
    """How many scratch rows the steps need."""
    constants: Floats2
    keys: Integers1
    datasets: Floats3
    states: Floats3
    """(filter, column, particle)."""
    log_weights: Floats2
    masses: Floats1
    """(filter,): the sum of the weights."""
    z: Floats2
    ess: Floats2


@jit()
def draw_noise(plan: Array, key: int, start: int, stop: int, n: int) -> Array:
    rows = 0
    for t in range(start, stop):
        for role in range(EMISSION):
            step = plan[t, role]
            rows += step[REPEATS] * (step[NORMALS] + step[UNIFORMS] + step[SHARED])
    noise = np.empty(rows * n)
    at = 0
    for t in range(start, stop):
        for role in range(EMISSION):
            step = plan[t, role]
            for repeat in range(step[REPEATS]):
                stream = subkey(subkey(key, t), role + repeat)
                middle = at + step[NORMALS] * n
                end = at + (step[NORMALS] + step[UNIFORMS]) * n
                fill_normal(noise[at:middle], subkey(stream, -2))
                fill_uniform(noise[middle:end], subkey(stream, -3))
                at = end + step[SHARED] * n
    return noise


@jit_no_refcount
def move(
    steps: Array, constants: Array, key: int, is_first_set: bool, xp: Array, x: Array, y: Array,
    noise: Array, work: Array,
) -> tuple[int, bool]:  # fmt: skip
    """Draw `x` given `xp`. Returns how much noise it used, and whether it made a NaN."""
    n = x.shape[1]
    used = 0
    n_nan = 0
    for role in range(EMISSION):
        for repeat in range(steps[role, REPEATS]):
            stream = subkey(key, role + repeat)
            address, at, rows = steps[role, VALUE], steps[role, VARYING], noise[used:]
            n_nan += call(address, n, stream, is_first_set, 0, at, constants, xp, x, y, rows, work)
            used += (steps[role, NORMALS] + steps[role, UNIFORMS] + steps[role, SHARED]) * n
    return used, n_nan > 0


@jit_no_refcount
def log_potential(
    steps: Array, constants: Array, xp: Array, x: Array, y: Array, out: Array, work: Array
) -> None:
    if steps[EMISSION, REPEATS]:
        address, at = steps[EMISSION, VALUE], steps[EMISSION, VARYING]
        call(address, len(out), 0, 0, 0, at, constants, xp, x, y, out, work)
    else:
        out[:] = 0.0


@jit()
def drop_undefined(
    xp: Array, x: Array, densities: Array, log_weights: Array, may_drop_any: bool
) -> bool:
    """Gives each particle that holds a NaN a density of zero, and a sound particle's state.

    Returns False, and changes nothing, if none is sound or one with any weight may not be dropped.
    """
    is_undefined = np.empty(len(densities), np.bool_)
    sound = -1
    for i in range(len(densities)):
        is_undefined[i] = np.isnan(densities[i])
        for j in range(len(x)):
            is_undefined[i] |= np.isnan(x[j, i])
        if not is_undefined[i]:
            sound = i
        elif not may_drop_any and log_weights[i] > NO_WEIGHT:
            return False
    if sound >= 0:
        for i in range(len(densities)):
            if is_undefined[i]:
                densities[i] = -np.inf
                for j in range(len(x)):
                    xp[j, i] = xp[j, sound]
                    x[j, i] = x[j, sound]
    return sound >= 0


@jit()
def advance(
    filters: Filters,
    start: int,
    stop: int,
    may_drop_any: bool,
    predicted: Floats4,
    history: History,
) -> tuple[int, int, Array, Array]:
    """Run every filter from `start` to `stop`, updating it in place.

    `predicted` (filter, column, row - start, count) receives, for the first filters, the columns of
    xp, those of x, and the weight, of the sample that `_engines.predictive` describes. `history`,
    unless it is empty, receives the generations of the only filter.

    A NaN that `drop_undefined` cannot drop becomes that filter's z. If all have one key, the work
    ends there, and the filter, the row, xp and x are returned. Otherwise the first two are -1.
    """
    plan, n_work, all_constants, keys, datasets, states, log_weights, masses, z, ess = filters
    n_filters, width, n = states.shape
    noise = np.empty(0)
    pair = np.empty((2, width, n))
    work = np.empty((n_work, n))
    densities = np.empty(n)
    weights = np.empty(n, np.float32)
    shares = np.empty(n, np.int64)
    parents = np.empty(n + RUN, np.uint32)
    half = predicted.shape[3] // 2
    chosen = np.empty(predicted.shape[3], np.uint32)
    for b in range(n_filters):
        key = keys[b % len(keys)]
        constants = all_constants[b % len(all_constants)]
        data = datasets[b % len(datasets)]
        is_first_set = b < len(keys)
        if is_first_set:
            noise = draw_noise(plan, key, start, stop, n)
        xp = pair[0]
        x = pair[1]
        log_w = log_weights[b]
        used = 0
        _copy(states[b], xp)
        for t in range(start, stop):
            now = subkey(key, t)
            steps = plan[t]
            y = data[t]
            if steps[TRANSITION, IS_FIRST]:
                log_w[:] = 0.0
                masses[b] = n
            rows = noise[used:]
            consumed, has_nan = move(steps, constants, now, is_first_set, xp, x, y, rows, work)
            used += consumed
            if b < len(predicted):
                before = systematic_sample(log_w, uniform(now, -2), half)
                for i in range(half):
                    chosen[i] = before[i]
            log_potential(steps, constants, xp, x, y, densities, work)
            resampled = False
            while not has_nan or drop_undefined(xp, x, densities, log_w, may_drop_any):
                z[b, t], ess[b, t], masses[b], resampled = reweight_and_resample(
                    densities, log_w, masses[b], uniform(now, -3), weights, shares, parents
                )
                has_nan = np.isnan(z[b, t])  # Then the weights are still as they were.
                if not has_nan:
                    break
            if has_nan:
                z[b, t] = np.nan
                if len(keys) == 1:
                    return b, t, xp, x
                break
            if b < len(predicted):
                after = systematic_sample(log_w, uniform(now, -4), half)
                for i in range(half):
                    chosen[half + i] = parents[after[i]] if resampled else after[i]
                for j in range(width):
                    _gather(xp[j], chosen, predicted[b, j, t - start])
                    _gather(x[j], chosen, predicted[b, width + j, t - start])
                for i in range(2 * half):
                    odds = 1.0
                    if math.isfinite(z[b, t]):
                        odds = math.exp(densities[chosen[i]] - z[b, t])
                    predicted[b, 2 * width, t - start, i] = 1.0 / (1.0 + odds)
            if len(history.parents):
                _copy(x, history.particles[t])
                for i in range(n):
                    history.parents[t, i] = parents[i] if resampled else i
                    history.log_weights[t, i] = log_w[i]
            if resampled:
                for j in range(width):
                    _gather(x[j], parents, xp[j])
            else:
                xp, x = x, xp
        _copy(xp, states[b])
    return -1, -1, pair[0], pair[1]


@jit()
def move_each_row(
    plan: Array, constants: Array, data: Array, key: int, n_work: int, before: Array
) -> Array:
    """A draw of each row's state from each of the states `before` (row, column, particle)."""
    after = before.copy()
    work = np.empty((n_work, before.shape[2]))
    for t in range(len(before)):
        noise = draw_noise(plan, key, t, t + 1, before.shape[2])
        move(plan[t], constants, subkey(key, t), True, before[t], after[t], data[t], noise, work)
    return after


@jit_no_refcount
def _gather(source: Array, index: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = source[index[i]]


@jit_no_refcount
def _copy(source: Array, out: Array) -> None:
    for j in range(out.shape[0]):
        for i in range(out.shape[1]):
            out[j, i] = source[j, i]
