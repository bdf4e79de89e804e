"""The source of a step that is too long to compile line by line.

Its operations stand in a table, which one short function runs through, a block of lanes at a time.
So its length hardly adds to the time of compiling, but it runs more slowly.
"""

from collections import Counter
from collections.abc import Sequence

from ssm_dcc._compiler import linking
from ssm_dcc._compiler.graph import Node
from ssm_dcc._numerics.matrices import LANES

PARTICLE_BLOCK = 64
N_OPERANDS = 5
Place = tuple[str, int]
"""An array's name and one of its rows, or "fixed" or "varying" and a place among those."""


class LongStep:
    """A row of the table holds the number of a statement, and its operands `a` to `e`.

    The given operands of the `nodes` are numbered -1, -2, ..., and stand at the `constants`.
    """

    def __init__(
        self, nodes: Sequence[Node], constants: Sequence[Place], n_normals: int, is_guided: bool
    ) -> None:
        self._nodes, self._constants, self._n_normals = nodes, constants, n_normals
        self._is_guided = is_guided
        self._block = LANES if is_guided else PARTICLE_BLOCK
        self._statements: dict[str, int] = {}
        self._table: list[int] = []
        self._registers: dict[int | Place, int] = {}
        self._free: list[int] = []
        self._size = 0

    def _emit(self, statement: str, *operands: int) -> None:
        number = self._statements.setdefault(statement, len(self._statements))
        self._table += [number, *operands, *[0] * (N_OPERANDS - len(operands))]

    def _new_register(self) -> int:
        if not self._free:
            self._free.append(self._size)
            self._size += self._block
        return self._free.pop()

    def _row_of(self, array: str) -> str:
        first = f"b * {LANES}" if self._is_guided else "b * n + start"
        return f"{array}[{first} + i]"

    def _key(self, operand: int) -> int | Place:
        return self._constants[~operand] if operand < 0 else operand

    def _register(self, operand: int) -> int:
        if (key := self._key(operand)) not in self._registers:
            part, place = self._constants[~operand]
            index = f"({part} + b) * {LANES} + i" if self._is_guided else f"{part} + b"
            self._registers[key] = self._new_register()
            self._emit(f"r[a + i] = constants[{index}]", self._registers[key], place)
        return self._registers[key]

    def _write(self, node: Node, out: int, args: list[int]) -> None:
        if node.op in ("xp", "x"):
            self._emit(f"r[a + i] = {self._row_of(node.op)}", out, node.label)
        elif node.op in ("normal", "uniform"):
            row = node.label + self._n_normals * (node.op == "uniform")
            self._emit(f"r[a + i] = {self._row_of('noise')}", out, row)
        elif node.op.startswith("draw_"):
            key, places = "subkey(subkey(key, b), start)", [*"acd"[: 1 + len(args)]]
            call = linking.draw(node.op, key, "r", places).replace("(n,", "(count,")
            self._emit(call, out, node.label, *args)
        elif node.op == "choose":
            self._emit("r[a + i] = np.nan", out)
            for k, option in enumerate(args[1:]):
                self._emit(
                    "r[a + i] = r[c + i] if r[b + i] == d else r[a + i]", out, args[0], option, k
                )
        else:
            operands = [f"r[{name} + i]" for name in "bcde"[: len(args)]]
            self._emit(f"r[a + i] = {linking.expression(node.op, operands)}", out, *args)

    def body(self, outputs: dict[Place, int]) -> tuple[list[str], str]:
        """The function's lines, and the definition of its table."""
        operands = [*outputs.values(), *(arg for node in self._nodes for arg in node.args)]
        uses = Counter(map(self._key, operands))
        for position, node in enumerate(self._nodes):
            args = [self._register(arg) for arg in node.args]
            self._registers[position] = self._new_register()
            self._write(node, self._registers[position], args)
            for key in map(self._key, node.args):
                uses[key] -= 1
                if not uses[key]:  # Reusing registers keeps them in the processor's cache.
                    self._free.append(self._registers.pop(key))
        for (array, row), operand in outputs.items():
            check = "; invalid |= r[a + i] != r[a + i]" * (array == "x")
            self._emit(f"{self._row_of(array)} = r[a + i]{check}", self._register(operand), row)

        lines = [
            f"registers = np.empty({self._size})",
            "r = pointer_to(registers)",
            "invalid = False",
            f"for start in range(0, n, {self._block}):",
            f"    count = min({self._block}, n - start)",
            "    for k in range(len(TABLE)):",
            *(f"        {name} = np.int64(TABLE[k, {j + 1}])" for j, name in enumerate("abcde")),
        ]
        for statement, number in self._statements.items():
            lines.append(f"        {'elif' if number else 'if'} TABLE[k, 0] == {number}:")
            loop = ["for i in range(count):", f"    {statement}", "    independent()"]
            lines += [
                f"            {line}" for line in ([statement] if "draw_" in statement else loop)
            ]
        lines.append("invalid &= len(registers) > 0  # It keeps the array alive until here.")
        return lines, f"TABLE = np.array({self._table}, np.uint32).reshape(-1, {1 + N_OPERANDS})"
