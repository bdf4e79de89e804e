"""The bootstrap particle filter (Gordon, Salmond and Smith 1993) over many data sets.

The loop is compiled once. It calls a model's generated steps by address, as a plan directs.
All data sets share their noise, so z is one fixed function of the data, and the noise is
paid for once.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ssm_dcc._kernels.noise import fill_normal, fill_uniform, subkey, uniform
from ssm_dcc._kernels.weights import RUN, assimilate, choose
from ssm_dcc._runtime.jit import jit, uncounted
from ssm_dcc._types import Array

_POINTER = types.CPointer(types.float64)
STEP_SIGNATURE = types.int64(types.int64, types.int64, *[_POINTER] * 6)
"""(n, key, constants, xp, x, given, out, work) -> 1 if it made a NaN, else 0.

`given` is the noise for a step that moves the particles, and y for one that weighs them."""

# A plan is an integer array (time, role, field).
MOVE, SUBSTEP, WEIGH = range(3)
ADDRESS, CONSTANTS, REPEATS, NORMALS, UNIFORMS = range(5)


def _call_typer(
    context: Any, address: Any, n: Any, key: Any,
    constants: Any, xp: Any, x: Any, given: Any, out: Any, work: Any,
) -> Any:  # fmt: skip
    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, pointer = ir.IntType(64), ir.DoubleType().as_pointer()
        kind = ir.FunctionType(word, [word, word, *[pointer] * 6])
        data = [
            target.make_array(array_type)(target, builder, array).data
            for array_type, array in zip(signature.args[3:], args[3:], strict=True)
        ]
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), [*args[1:3], *data])

    return types.int64(*[types.int64] * 3, constants, xp, x, given, out, work), emit


_call: Any = intrinsic(_call_typer)


@jit()
def draw_noise(plan: Array, key: int, start: int, stop: int, n: int) -> Array:
    rows = 0
    for t in range(start, stop):
        for role in range(WEIGH):
            step = plan[t, role]
            rows += step[REPEATS] * (step[NORMALS] + step[UNIFORMS])
    noise, at = np.empty(rows * n), 0
    for t in range(start, stop):
        for role in range(WEIGH):
            step = plan[t, role]
            for repeat in range(step[REPEATS]):
                own = subkey(subkey(key, t), role + repeat)
                middle, end = at + step[NORMALS] * n, at + (step[NORMALS] + step[UNIFORMS]) * n
                fill_normal(noise[at:middle], subkey(own, -2))
                fill_uniform(noise[middle:end], subkey(own, -3))
                at = end
    return noise


@uncounted
def move(
    steps: Array, constants: Array, key: int, xp: Array, x: Array, noise: Array, work: Array
) -> int:
    """Draw `x` given `xp`. Returns how much noise it used, or -1 if it made a NaN."""
    n, used = x.shape[1], 0
    for role in range(WEIGH):
        for repeat in range(steps[role, REPEATS]):
            own, values = subkey(key, role + repeat), constants[steps[role, CONSTANTS] :]
            if _call(steps[role, ADDRESS], n, own, values, xp, x, noise[used:], x, work):
                return -1
            used += (steps[role, NORMALS] + steps[role, UNIFORMS]) * n
    return used


@uncounted
def weigh(
    steps: Array, constants: Array, xp: Array, x: Array, y: Array, out: Array, work: Array
) -> None:
    values = constants[steps[WEIGH, CONSTANTS] :]
    _call(steps[WEIGH, ADDRESS], len(out), 0, values, xp, x, y, out, work)


@jit()
def advance(
    plan: Array, constants: Array, datasets: Array, key: int, start: int, stop: int, n_work: int,
    states: Array, log_weights: Array, masses: Array, z: Array, ess: Array, predicted: Array,
) -> tuple[int, int, Array, Array]:  # fmt: skip
    """Run every data set's filter from `start` to `stop`, updating its state in place.

    `predicted` (time - start, 2, component, data set, count) receives pairs (xp, x) drawn from
    the predictive law, for the first data sets. Returns the data set and the time of the first
    NaN, or -1, and xp and x at that point.
    """
    n_sets, width, n = states.shape
    noise = draw_noise(plan, key, start, stop, n)
    pair, work = np.empty((2, width, n)), np.empty((n_work, n))
    densities, weights = np.empty(n), np.empty(n, np.float32)
    shares, parents = np.empty(n, np.int64), np.empty(n + RUN, np.uint32)
    for b in range(n_sets):
        xp, x, own_weights, used = pair[0], pair[1], log_weights[b], 0
        _copy(states[b], xp)
        for t in range(start, stop):
            now, steps, y = subkey(key, t), plan[t], datasets[b, t]
            consumed = move(steps, constants, now, xp, x, noise[used:], work)
            if consumed < 0:
                return b, t, xp, x
            used += consumed
            if b < predicted.shape[3]:
                chosen = choose(own_weights, uniform(now, -2), predicted.shape[4])
                for j in range(width):
                    _gather(xp[j], chosen, predicted[t - start, 0, j, b])
                    _gather(x[j], chosen, predicted[t - start, 1, j, b])
            weigh(steps, constants, xp, x, y, densities, work)
            z[b, t], ess[b, t], masses[b], resampled = assimilate(
                densities, own_weights, masses[b], uniform(now, -3), weights, shares, parents
            )
            if np.isnan(z[b, t]):
                return b, t, xp, x
            if resampled:
                for j in range(width):
                    _gather(x[j], parents, xp[j])
            else:
                xp, x = x, xp
        _copy(xp, states[b])
    return -1, -1, pair[0], pair[1]


@jit()
def likelihoods(
    plan: Array, constants: Array, datasets: Array, keys: Array, blocks: Array,
    n_work: int, width: int, n: int,
) -> Array:  # fmt: skip
    """The log-likelihood for each row of `constants`, or NaN where the model made one."""
    totals = np.empty(len(keys))
    z, ess = np.empty((1, datasets.shape[1])), np.empty((1, datasets.shape[1]))
    nothing = np.empty((0, 2, width, 0, 0))
    for c in range(len(keys)):
        data = datasets[c % len(datasets) :][:1]
        states, log_weights, masses = (
            np.zeros((1, width, n)),
            np.zeros((1, n)),
            np.full(1, float(n)),
        )
        failed = -1
        for k in range(len(blocks) - 1):
            failed = advance(
                plan, constants[c], data, keys[c], blocks[k], blocks[k + 1], n_work,
                states, log_weights, masses, z, ess, nothing,
            )[0]  # fmt: skip
            if failed >= 0:
                break
        totals[c] = np.nan if failed >= 0 else z.sum()
    return totals


@uncounted
def _gather(source: Array, index: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = source[index[i]]


@uncounted
def _copy(source: Array, out: Array) -> None:
    for j in range(out.shape[0]):
        for i in range(out.shape[1]):
            out[j, i] = source[j, i]
