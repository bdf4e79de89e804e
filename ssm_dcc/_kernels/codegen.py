"""Writes the Numba source of one step of a particle filter.

All numbers that depend only on the parameters and on the row are read from a table, so one kernel
serves every draw and every row whose graph has the same structure.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, lru_cache

from ssm_dcc._errors import UnsupportedError
from ssm_dcc._graph.graph import BEFORE_DATA, PARTICLE, Node
from ssm_dcc._graph.step import GIVEN, Step, Structure, separate
from ssm_dcc._kernels import linking
from ssm_dcc._kernels.bootstrap import STEP_SIGNATURE

MAX_OPERATIONS = 5000
_TITLES = {
    "transition": "Draws each particle's new state x, given xp and the noise.",
    "substep": "Takes each particle's state x one Euler step further.",
    "log_emission": "The log density of the observation under each particle.",
}


@dataclass(frozen=True)
class Kernel:
    source: str
    n_work: int
    """How many scratch rows it needs."""

    @cached_property
    def address(self) -> int:
        """Where its machine code starts."""
        return linking.address(self.source, STEP_SIGNATURE)


def kernel_for(role: str, step: Step, n_components: int) -> tuple[Kernel, list[int]]:
    """The kernel, and the nodes that fill its table of constants."""
    structure, constants = separate(step.graph, step.outputs, BEFORE_DATA)
    if len(structure.nodes) > MAX_OPERATIONS:
        raise UnsupportedError(
            f"One step of the model has {len(structure.nodes):,} operations, too many to compile",
            "Write repeated updates with ssm_dcc.distributions.EulerSteps.",
        )
    return _kernel(role, structure, step.signature.normals, n_components), constants


@lru_cache(maxsize=256)
def _kernel(role: str, structure: Structure, n_normals: int, n_components: int) -> Kernel:
    writer = _Writer(role, structure, n_normals, n_components)
    return Kernel(writer.source(), writer.n_work)


class _Writer:
    """A sampler works on whole arrays, so the particle loop is cut into stages around each."""

    def __init__(self, role: str, structure: Structure, n_normals: int, n_components: int) -> None:
        self.role, self.n_normals, self.n_components = role, n_normals, n_components
        self.n_slots = self.n_work = 0
        self._before: list[str] = []
        self._loops: dict[int, list[str]] = defaultdict(list)
        self._draws: dict[int, list[str]] = defaultdict(list)
        self._stage: dict[int, int] = {}
        self._address: dict[int, str] = {}
        self._loaded: set[tuple[int, int]] = set()
        for position, node in enumerate(structure.nodes):
            self._write(position, node)
        self._finish(structure.outputs)

    def _new_row(self) -> int:
        self.n_work += 1
        return self.n_work - 1

    def _use(self, operand: int, stage: int) -> str:
        if operand == GIVEN:
            self._before.append(f"c{self.n_slots} = constants[{self.n_slots}]")
            self.n_slots += 1
            return f"c{self.n_slots - 1}"
        name = f"v{operand}"
        if operand in self._stage and (operand, stage) not in self._loaded:
            if operand not in self._address:
                self._address[operand] = f"work[{self._new_row()} * n + i]"
                self._loops[self._stage[operand]].append(f"{self._address[operand]} = {name}")
            self._loops[stage].append(f"{name} = {self._address[operand]}")
            self._loaded.add((operand, stage))
        return name

    def _write(self, position: int, node: Node) -> None:
        stage = max((self._stage.get(arg, 0) for arg in node.args), default=0)
        operands = [self._use(arg, stage) for arg in node.args]
        name = f"v{position}"
        if node.op in ("xp", "x", "normal", "uniform"):
            row = node.label + (self.n_normals if node.op == "uniform" else 0)
            array = node.op if node.op in ("xp", "x") else "noise"
            self._stage[position], self._address[position] = 0, f"{array}[{row} * n + i]"
        elif node.op.startswith("draw_"):
            result, *rows = (self._new_row() for _ in range(1 + len(operands)))
            for row, operand in zip(rows, operands, strict=True):
                self._loops[stage].append(f"work[{row} * n + i] = {operand}")
            arguments = ", ".join(f"rows[{row}]" for row in rows)
            call = f"{node.op}(rows[{result}], subkey(key, {node.label}), {arguments})"
            self._draws[stage].append(call)
            self._stage[position], self._address[position] = stage + 1, f"work[{result} * n + i]"
        elif node.depends & PARTICLE:
            self._loops[stage] += self._statements(name, node, operands)
            self._stage[position] = stage
            self._loaded.add((position, stage))
        else:
            self._before += self._statements(name, node, operands)

    def _statements(self, name: str, node: Node, operands: list[str]) -> list[str]:
        if node.op == "y":
            return [f"{name} = y[{node.label}]"]
        if node.op == "past":
            return [f"{name} = y[{node.label} - {self.n_components} * int({operands[0]})]"]
        if node.op == "choose":  # Selections vectorise, and an indexed load would not.
            key, options = operands[0], enumerate(operands[1:])
            return [
                f"{name} = np.nan",
                *(f"{name} = {v} if {key} == {k} else {name}" for k, v in options),
            ]
        if node.op == "expm":
            raise UnsupportedError(
                "The model takes a matrix exponential that depends on the state or the data",
                "Take one exponential of the whole rate matrix, and index it by the state.",
            )
        return [f"{name} = {linking.expression(node.op, operands)}"]

    def _finish(self, outputs: tuple[int, ...]) -> None:
        last = max(self._stage.values(), default=0)
        names = [self._use(operand, last) for operand in outputs]
        if self.role == "log_emission":
            self._loops[last].append(f"out[i] = {names[0]}")
            return
        for j, name in enumerate(names):
            self._loops[last] += [f"x[{j} * n + i] = {name}", f"invalid |= {name} != {name}"]

    def source(self) -> str:
        lines = [f'"""{_TITLES[self.role]}"""', *self._before, "invalid = False"]
        if self.n_work:
            lines.append(f"rows = carray(work, ({self.n_work}, n))")
        for stage, body in sorted(self._loops.items()):
            lines += ["for i in range(n):", *(f"    {line}" for line in body), *self._draws[stage]]
        rows = "out" if self.role == "log_emission" else "noise"
        header = f"def {self.role}(n, key, constants, xp, x, y, {rows}, work):"
        return "\n    ".join([header, *lines, "return 1 if invalid else 0"]) + "\n"
