"""Runs a tape on a block of lanes at a time. A lane is one row, draw, data set or particle.

Each instruction is a vectorised loop over the block, so a tape costs little more than generated
code does, and a new model needs no compiling. The code of an instruction is
[address or built-in, number of operands, operands...].
"""

from typing import Any

import numpy as np

from ssm_dcc._compiler import without_jit
from ssm_dcc._numerics.intrinsics import call
from ssm_dcc._numerics.random_bits import subkey
from ssm_dcc._runtime.jit import if_disabled, jit, jit_no_refcount
from ssm_dcc._types import Array, Floats2, Floats3, Floats4, Integers1

TAPE_LANES = 128
# The built-in instructions, which move numbers between the registers and the outside.
SCALAR, PICK, INPUT, STATE, OBSERVED, PAST, STORE = range(-7, 0)
# What each lane stands for.
COLUMN, DATASET, ROW = range(3)


_call: Any = if_disabled(without_jit.call)(call)


@jit_no_refcount
def run_block(
    code: Array, n: int, key: int, registers: Array, scalars: Array, inputs: Array,
    places: Array, data: Array, states: Array, results: Array,
) -> None:  # fmt: skip
    """`states` and `results` are (column, lane). `places` says where each lane's inputs are."""
    at = 0
    while at < len(code):
        op = code[at]
        operands = code[at + 2 : at + 2 + code[at + 1]]
        at += 2 + len(operands)
        if op > 0:
            _call(op, n, key, registers, operands)
            continue
        lanes = registers[operands[0] :]
        k = operands[1]
        if op == SCALAR:
            value = scalars[k]
            for i in range(n):
                lanes[i] = value
        elif op == STORE:
            target = results[k]
            for i in range(n):
                target[i] = lanes[i]
        elif op == STATE:
            source = states[k]
            for i in range(n):
                lanes[i] = source[i]
        elif op == INPUT:
            for i in range(n):
                lanes[i] = inputs[k, places[COLUMN, i]]
        elif op == OBSERVED:
            for i in range(n):
                lanes[i] = data[places[DATASET, i], places[ROW, i], k]
        elif op == PAST:
            lags = registers[operands[2] :]
            for i in range(n):
                lanes[i] = data[places[DATASET, i], places[ROW, i] - np.uint64(lags[i]), k]
        else:  # PICK: one of several scalars, by the index in register k.
            index = registers[k:]
            options = operands[2:]
            for i in range(n):
                inside = (index[i] >= 0.0) & (index[i] < len(options))
                lanes[i] = scalars[options[int(index[i])]] if inside else np.nan


@jit()
def evaluate(
    code: Integers1, n_registers: int, n_outputs: int, scalars: Floats2, inputs: Floats2,
    columns: Integers1, rows: Integers1, targets: Integers1, data: Floats3, states: Floats4,
    key: int, out: Floats4,
) -> None:  # fmt: skip
    """Fill `out` (case, output, target, particle), where a case is a draw or a data set.

    `scalars` and `data` have one entry for each case, or one for all. `states` is shaped as `out`.
    For each lane, `columns` is its place in `inputs`, `rows` in `data`, and `targets` in `out`.
    """
    count = out.shape[3]
    places = np.zeros((3, TAPE_LANES), np.uint64)
    registers = np.empty(n_registers * TAPE_LANES)
    results = np.empty((n_outputs, TAPE_LANES))
    lane_states = np.empty((states.shape[1], TAPE_LANES))
    flat_targets = np.empty(TAPE_LANES, np.uint64)
    flat_out = out.reshape((out.shape[0], out.shape[1], out.shape[2] * count))
    flat_states = states.reshape((states.shape[0], states.shape[1], states.shape[2] * count))
    position = 0
    particle = 0
    for first in range(0, len(rows) * count, TAPE_LANES):
        n = min(TAPE_LANES, len(rows) * count - first)
        for i in range(n):
            places[COLUMN, i] = columns[position]
            places[ROW, i] = rows[position]
            flat_targets[i] = targets[position] * count + particle
            particle += 1
            if particle == count:
                position = position + 1
                particle = 0
        for case in range(len(out)):
            places[DATASET] = case % len(data)
            for j in range(len(lane_states)):
                source = flat_states[case % len(states), j]
                for i in range(n):
                    lane_states[j, i] = source[flat_targets[i]]
            lane_key = subkey(subkey(key, case), first)
            numbers = scalars[case % len(scalars)]
            run_block(
                code, n, lane_key, registers, numbers, inputs, places, data, lane_states, results
            )
            for j in range(n_outputs):
                target = flat_out[case, j]
                for i in range(n):
                    target[flat_targets[i]] = results[j, i]


@jit()
def accumulate(
    code: Integers1, n_registers: int, n_outputs: int, scalars: Floats2, inputs: Floats2,
    columns: Integers1, rows: Integers1, targets: Integers1, data: Floats3, states: Floats3,
) -> Array:  # fmt: skip
    """(case, output): as `evaluate`, summed over the rows. `states` is (case, column, target)."""
    registers = np.empty(n_registers * TAPE_LANES)
    results = np.empty((n_outputs, TAPE_LANES))
    lane_states = np.empty((states.shape[1], TAPE_LANES))
    places = np.zeros((3, TAPE_LANES), np.uint64)
    sums = np.empty((n_outputs, TAPE_LANES))
    totals = np.empty((len(states), n_outputs))
    for case in range(len(states)):
        places[DATASET] = case % len(data)
        sums[:] = 0.0
        for first in range(0, len(rows), TAPE_LANES):
            n = min(TAPE_LANES, len(rows) - first)
            for i in range(n):
                places[COLUMN, i] = columns[first + i]
                places[ROW, i] = rows[first + i]
            for j in range(len(lane_states)):
                for i in range(n):
                    lane_states[j, i] = states[case, j, np.uint64(targets[first + i])]
            run_block(
                code, n, 0, registers, scalars[case], inputs, places, data, lane_states, results
            )
            for j in range(n_outputs):
                for i in range(n):
                    sums[j, i] += results[j, i]
        for j in range(n_outputs):
            totals[case, j] = sums[j, : len(rows)].sum()
    return totals
