"""Draws data sets from a model's tapes: the state, its Euler steps, and then the observation."""

import numpy as np

from ssm_dcc._compiler.interpreter import DATASET, ROW, TAPE_LANES, run_block
from ssm_dcc._engines.plan import EMISSION, REPEATS, STRIDE, VALUE, VARYING
from ssm_dcc._numerics.random_bits import subkey
from ssm_dcc._runtime.jit import jit
from ssm_dcc._types import Array, Flags2, Floats1, Floats3, Integers1, Integers2, Integers3


@jit()
def simulate(
    plan: Integers3, code: Integers1, ends: Integers1, n_registers: int, constants: Floats1,
    spans: Integers2, first_states: Floats3, width: int, needed: Flags2, key: int, data: Floats3,
) -> tuple[int, Array]:  # fmt: skip
    """Fill the rows `spans` of `data`, and leave NaN where a value is not `needed`.

    The plan holds the numbers of the tapes, and tape k is `code[ends[k] : ends[k + 1]]`.
    `first_states` is (series, column, data set), or empty if each series starts afresh.
    Returns the row of the first NaN, or -1, and the states (xp, x) of some data sets there.
    """
    registers = np.empty(n_registers * TAPE_LANES)
    places = np.zeros((3, TAPE_LANES), np.uint64)
    states = np.zeros((2 * width, TAPE_LANES))
    no_inputs = np.empty((0, 0))
    results = np.empty((max(width, data.shape[2]), TAPE_LANES))
    for first in range(0, len(data), TAPE_LANES):
        n = min(TAPE_LANES, len(data) - first)
        for i in range(n):
            places[DATASET, i] = first + i
        for series in range(len(spans)):
            if len(first_states):
                for j in range(width):
                    for i in range(n):
                        states[width + j, i] = first_states[series, j, first + i]
            for row in range(spans[series, 0], spans[series, 1]):
                places[ROW] = row
                invalid = False
                for j in range(width):
                    for i in range(n):
                        states[j, i] = states[width + j, i]
                for role in range(EMISSION + 1):
                    step = plan[row, role]
                    tape = code[ends[step[VALUE]] : ends[step[VALUE] + 1]]
                    for repeat in range(step[REPEATS]):
                        step_key = subkey(subkey(subkey(key, first), row), 3 * repeat + role)
                        scalars = constants[step[VARYING] + repeat * step[STRIDE] :]
                        run_block(
                            tape, n, step_key, registers, scalars, no_inputs,
                            places, data, states, results,
                        )  # fmt: skip
                        if role < EMISSION:
                            for j in range(width):
                                for i in range(n):
                                    states[width + j, i] = results[j, i]
                                    invalid |= np.isnan(results[j, i])
                for j in range(data.shape[2]):
                    if needed[row, j]:
                        for i in range(n):
                            data[first + i, row, j] = results[j, i]
                            invalid |= np.isnan(results[j, i])
                if invalid:
                    return row, states[:, :n].copy()
    return -1, states
