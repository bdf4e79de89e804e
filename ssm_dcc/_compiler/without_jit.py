"""NumPy in place of a tape's instructions, under NUMBA_DISABLE_JIT=1."""

import math

import numpy as np

from ssm_dcc._compiler import operations
from ssm_dcc._laws.noise import Noise
from ssm_dcc._numerics.without_jit import subkey
from ssm_dcc._types import Array

_INSTRUCTIONS: list[tuple[str, int]] = []


def address(op: str, n_args: int) -> int:
    if (op, n_args) not in _INSTRUCTIONS:
        _INSTRUCTIONS.append((op, n_args))
    return _INSTRUCTIONS.index((op, n_args)) + 1


def call(address: int, n: int, key: int, registers: Array, operands: Array) -> None:
    """One instruction of a tape."""
    op, n_args = _INSTRUCTIONS[address - 1]
    lanes = [registers[start : start + n] for start in operands]
    if op in operations.MATRIX_OPERATIONS:
        count = len(lanes) // 2 if op == "expm" else math.isqrt(len(lanes) + 1) - 1
        for lane, values in zip(lanes, operations.matrix_results(op, *lanes[count:]), strict=False):
            lane[:] = values
    elif op in ("normal", "uniform") or op.startswith("draw_"):
        noise = Noise(n, np.random.default_rng(subkey(key, operands[-1])))
        lanes[0][:] = getattr(noise, op.removeprefix("draw_"))(*lanes[1 : 1 + n_args])
    else:
        lanes[0][:] = operations.function(op)(*lanes[1:])
