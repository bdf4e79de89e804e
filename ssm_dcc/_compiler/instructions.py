"""The instructions of a tape: one small loop for each operation, compiled when first needed.

An instruction gets its operands as positions in the registers, with its result's first.
"""

from functools import cache

from numba import types

from ssm_dcc._compiler import linking, without_jit
from ssm_dcc._runtime.jit import if_disabled

_SIGNATURE = types.int64(
    types.int64, types.int64, types.CPointer(types.float64), types.CPointer(types.int64)
)
_HEADER = "def instruction(n, key, registers, operands):"
_CHOOSE = [
    "out, index, size = operands[0], operands[1], operands[-1] - 2",
    "for i in range(n):",
    "    k = registers[index + i]",
    "    registers[out + i] = registers[operands[2 + int(k)] + i] if 0 <= k < size else np.nan",
]
_EXPM = [
    "size = int(math.sqrt(operands[-1] // 2))",
    "matrices = np.empty((size * size, n))",
    "for k in range(size * size):",
    "    for i in range(n):",
    "        matrices[k, i] = registers[operands[size * size + k] + i]",
    "matrices = expm(matrices.reshape((size, size, n))).reshape((size * size, n))",
    "for k in range(size * size):",
    "    for i in range(n):",
    "        registers[operands[k] + i] = matrices[k, i]",
]
_SOLVE = [
    "size = int(math.sqrt(operands[-1] + 1)) - 1",
    "system = np.empty((size, size + 1))",
    "for i in range(n):",
    "    for j in range(size):",
    "        for k in range(size):",
    "            system[j, k] = registers[operands[size + j * size + k] + i]",
    "        system[j, size] = registers[operands[size + size * size + j] + i]",
    "    solve(system)",
    "    for j in range(size):",
    "        registers[operands[j] + i] = system[j, size]",
]
_OF_ANY_LENGTH = {"choose": _CHOOSE, "expm": _EXPM, "solve": _SOLVE}


def _body(op: str, n_args: int) -> list[str]:
    """`operands[-1]` counts the operands. A draw's last operand is the number of its stream."""
    if op in _OF_ANY_LENGTH:
        return _OF_ANY_LENGTH[op]
    stream = f"subkey(key, operands[{n_args + 1}])"
    if op.startswith("draw_"):
        places = [f"operands[{k}]" for k in range(n_args + 1)]
        return [linking.draw(op, stream, "registers", places)]
    if op in ("normal", "uniform"):
        return [f"fill_{op}(carray(registers, 2**40)[operands[0] : operands[0] + n], {stream})"]
    names = [f"v{k}" for k in range(n_args)]
    return [
        "out = operands[0]",
        *(f"at{k} = operands[{k + 1}]" for k in range(n_args)),
        "for i in range(n):",
        *(f"    v{k} = registers[at{k} + i]" for k in range(n_args)),
        f"    registers[out + i] = {linking.expression(op, names)}",
        "    interleave()",
    ]


@cache
def code(op: str, n_args: int) -> linking.Generated:
    lines = [_HEADER, *_body(op, n_args), "return 0"]
    return linking.Generated("\n    ".join(lines) + "\n", _SIGNATURE)


@if_disabled(without_jit.address)
@cache
def address(op: str, n_args: int) -> int:
    return code(op, n_args).address
