"""The bootstrap particle filter (Gordon, Salmond and Smith 1993) over many data sets.

The loop is compiled once. It calls a model's generated steps by address, as a plan directs.
All data sets share their noise, so z is one fixed function of the data, and the noise is
paid for once.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ssm_dcc._engines.genealogy import History
from ssm_dcc._engines.plan import (
    EMISSION,
    FIXED,
    IS_FIRST,
    NORMALS,
    REPEATS,
    SHARED,
    STRIDE,
    TRANSITION,
    UNIFORMS,
    VALUE,
    VARYING,
)
from ssm_dcc._numerics.intrinsics import call, interleave, no_overlap
from ssm_dcc._numerics.random_bits import fill_normal, fill_uniform, subkey, uniform
from ssm_dcc._numerics.resampling import RUN, reweight_and_resample, systematic_sample
from ssm_dcc._numerics.stratified import fill_stratified
from ssm_dcc._runtime.jit import jit, jit_no_refcount
from ssm_dcc._types import Array, Floats1, Floats2, Floats3, Floats4, Integers1, Integers3

CACHE_LINE = 64
"""In bytes."""
NO_WEIGHT = -700.0
"""Below this log weight, a weight underflows to zero."""


class Filters(NamedTuple):
    """Some filters of one model. Each has its own constants, and its own key or the only one."""

    plan: Integers3
    n_work: int
    """How many scratch rows the steps need."""
    is_stratified: bool
    constants: Floats2
    keys: Integers1
    states: Floats3
    """(filter, column, particle)."""
    log_weights: Floats2
    masses: Floats1
    """(filter,): the sum of the weights."""
    z: Floats2
    ess: Floats2


class _Scratch(NamedTuple):
    pair: Array
    """(2, column, particle): xp and x, in either order."""
    work: Array
    densities: Array
    log_weights: Array
    weights: Array
    shares: Array
    parents: Array
    chosen: Array
    """The particles that stand for the predictive law."""


@jit()
def _aligned(size: int, dtype: Any) -> Array:
    """An array that starts a line of the processor's cache, so that no vector straddles two."""
    numbers = np.empty(size + CACHE_LINE, dtype)
    first = -np.int64(numbers.ctypes.data) % CACHE_LINE // numbers.itemsize
    return numbers[first : first + size]


@jit()
def draw_noise(plan: Array, key: int, start: int, stop: int, n: int, is_stratified: bool) -> Array:
    """An Euler step explains too little of a particle's weight to be worth stratifying."""
    rows = 0
    for t in range(start, stop):
        for role in range(EMISSION):
            step = plan[t, role]
            rows += step[REPEATS] * (step[NORMALS] + step[UNIFORMS] + step[SHARED])
    noise = _aligned(rows * n, np.float64)
    places = _aligned(n, np.uint32)
    at = 0
    for t in range(start, stop):
        for role in range(EMISSION):
            step = plan[t, role]
            for repeat in range(step[REPEATS]):
                stream = subkey(subkey(key, t), role + repeat)
                middle = at + step[NORMALS] * n
                end = middle + step[UNIFORMS] * n
                if is_stratified and role == TRANSITION:
                    for first in range(at, end, n):
                        row_key = subkey(subkey(stream, -2), first - at)
                        fill_stratified(noise[first : first + n], row_key, first < middle, places)
                else:
                    fill_normal(noise[at:middle], subkey(stream, -2))
                    fill_uniform(noise[middle:end], subkey(stream, -3))
                at = end + step[SHARED] * n
    return noise


@jit_no_refcount
def move(
    steps: Array, constants: Array, key: int, is_first_set: bool, xp: Array, x: Array,
    noise: Array, work: Array,
) -> tuple[int, bool]:  # fmt: skip
    """Draw `x` given `xp`. Returns how much noise it used, and whether it made a NaN."""
    n = x.shape[1]
    used = 0
    n_nan = 0
    for role in range(EMISSION):
        for repeat in range(steps[role, REPEATS]):
            stream = subkey(key, role + repeat)
            address, fixed = steps[role, VALUE], steps[role, FIXED]
            varying = steps[role, VARYING] + repeat * steps[role, STRIDE]
            rows = noise[used:]
            n_nan += call(
                address, n, stream, is_first_set, fixed, varying, constants, xp, x, rows, 0, work
            )
            used += (steps[role, NORMALS] + steps[role, UNIFORMS] + steps[role, SHARED]) * n
    return used, n_nan > 0


@jit_no_refcount
def log_potential(
    steps: Array, constants: Array, xp: Array, x: Array, out: Array, work: Array
) -> None:
    step = steps[EMISSION]
    if step[REPEATS]:
        fixed, varying = step[FIXED], step[VARYING]
        call(step[VALUE], len(out), 0, 0, fixed, varying, constants, xp, x, 0, out, work)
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
    n_filters, width, n = filters.states.shape
    scratch = _Scratch(
        _aligned(2 * width * n, np.float64).reshape((2, width, n)),
        _aligned(filters.n_work * n, np.float64),
        _aligned(n, np.float64),
        _aligned(n, np.float64),
        _aligned(n, np.float32),
        _aligned(n, np.int64),
        _aligned(n + RUN, np.uint32),
        _aligned(predicted.shape[3], np.uint32),
    )
    noise = _aligned(0, np.float64)
    for b in range(n_filters):
        if b < len(filters.keys):
            noise = draw_noise(filters.plan, filters.keys[b], start, stop, n, filters.is_stratified)
        row, old = _run(filters, b, start, stop, may_drop_any, noise, scratch, predicted, history)
        if row >= 0 and len(filters.keys) == 1:
            return b, row, scratch.pair[old], scratch.pair[1 - old]
    return -1, -1, scratch.pair[0], scratch.pair[1]


@jit_no_refcount
def _run(
    filters: Filters, b: int, start: int, stop: int, may_drop_any: bool, noise: Array,
    scratch: _Scratch, predicted: Array, history: History,
) -> tuple[int, int]:  # fmt: skip
    """Filter `b`. Returns the row of a NaN or -1, and which of the scratch's pair is xp there."""
    pair, work, densities, log_weights, weights, shares, parents, chosen = scratch
    half = len(chosen) // 2
    key = filters.keys[b % len(filters.keys)]
    constants = filters.constants[b]
    is_first_set = b < len(filters.keys)
    z, ess, mass = filters.z[b], filters.ess[b], filters.masses[b]
    old = 0
    _copy(filters.log_weights[b], log_weights)
    for j in range(pair.shape[1]):
        _copy(filters.states[b, j], pair[old, j])
    for t in range(start, stop):
        now = subkey(key, t)
        steps = filters.plan[t]
        xp, x = pair[old], pair[1 - old]
        if steps[TRANSITION, IS_FIRST]:
            log_weights[:] = 0.0
            mass = float(len(weights))
        used, has_nan = move(steps, constants, now, is_first_set, xp, x, noise, work)
        noise = noise[used:]
        if b < len(predicted):
            _choose(log_weights, uniform(now, -2), chosen[:half])
        log_potential(steps, constants, xp, x, densities, work)
        is_resampled = False
        while not has_nan or drop_undefined(xp, x, densities, log_weights, may_drop_any):
            z[t], ess[t], mass, is_resampled = reweight_and_resample(
                densities, log_weights, mass, uniform(now, -3), weights, shares, parents
            )
            has_nan = np.isnan(z[t])  # Then the weights are still as they were.
            if not has_nan:
                break
        if has_nan:
            z[t] = np.nan
            return t, old
        if b < len(predicted):
            _choose(log_weights, uniform(now, -4), chosen[half:])
            if is_resampled:
                for i in range(half, len(chosen)):
                    chosen[i] = parents[chosen[i]]
            _predict(xp, x, z[t], scratch, predicted[b], t - start)
        if len(history.parents):
            for j in range(len(x)):
                _copy(x[j], history.particles[t, j])
            _copy(log_weights, history.log_weights[t])
            for i in range(len(weights)):
                history.parents[t, i] = parents[i] if is_resampled else i
        if is_resampled:
            for j in range(len(x)):
                _gather(x[j], parents, xp[j])
        else:
            old = 1 - old
    filters.masses[b] = mass
    _copy(log_weights, filters.log_weights[b])
    for j in range(pair.shape[1]):
        _copy(pair[old, j], filters.states[b, j])
    return -1, old


@jit()
def _choose(log_weights: Array, offset: float, chosen: Array) -> None:
    sample = systematic_sample(log_weights, offset, len(chosen))
    for i in range(len(chosen)):
        chosen[i] = sample[i]


@jit_no_refcount
def _predict(xp: Array, x: Array, z: float, scratch: _Scratch, out: Array, row: int) -> None:
    """Records the chosen particles and their weights at this row of `out`."""
    chosen = scratch.chosen
    for j in range(len(x)):
        _gather(xp[j], chosen, out[j, row])
        _gather(x[j], chosen, out[len(x) + j, row])
    for i in range(len(chosen)):
        odds = math.exp(scratch.densities[chosen[i]] - z) if math.isfinite(z) else 1.0
        out[2 * len(x), row, i] = 1.0 / (1.0 + odds)


@jit()
def move_each_row(plan: Array, constants: Array, key: int, n_work: int, before: Array) -> Array:
    """A draw of each row's state from each of the states `before` (row, column, particle)."""
    after = before.copy()
    work = np.empty((n_work, before.shape[2]))
    for t in range(len(before)):
        noise = draw_noise(plan, key, t, t + 1, before.shape[2], False)
        move(plan[t], constants, subkey(key, t), True, before[t], after[t], noise, work)
    return after


@jit_no_refcount
def _gather(source: Array, index: Array, out: Array) -> None:
    no_overlap()
    for i in range(len(out)):
        out[i] = source[index[i]]
        interleave()


@jit_no_refcount
def _copy(source: Array, out: Array) -> None:
    no_overlap()
    for i in range(len(out)):
        out[i] = source[i]
        interleave()
