"""Writes the Numba source of one step of a particle filter.

All numbers that depend only on the parameters and on the row are read from a table, so one kernel
serves every draw and every row whose graph has the same structure.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

from numba import types

from ssm_dcc._compiler import linking
from ssm_dcc._compiler.graph import BEFORE_DATA, PARTICLE, Node
from ssm_dcc._compiler.operations import COSTLY, SOURCE
from ssm_dcc._compiler.step import GIVEN, Step, Structure, separate
from ssm_dcc._errors import UnsupportedError

_POINTER = types.CPointer(types.float64)
STEP_SIGNATURE = types.int64(*[types.int64] * 3, *[_POINTER] * 6)
"""(n, key, is_first_set, constants, xp, x, y, rows, work) -> 1 if it made a NaN, else 0.

`y` points at the present row of the data set. `rows` holds the noise for a step that moves the
particles, and receives the log densities from one that weighs them. The first data set adds to the
noise whatever follows from the noise alone."""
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
    n_shared: int
    """How many rows it adds to the noise, for what the first data set computes for all."""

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
    kernel = _kernel(role, structure, step.signature.normals, step.signature.uniforms, n_components)
    return kernel, constants


@lru_cache(maxsize=256)
def _kernel(
    role: str, structure: Structure, n_normals: int, n_uniforms: int, n_components: int
) -> Kernel:
    writer = _Writer(role, structure, n_normals, n_uniforms, n_components)
    return Kernel(writer.source(), writer.n_work, writer.n_shared)


def _is_costly(node: Node) -> bool:
    return (
        node.op in COSTLY
        or node.op.startswith("draw_")
        or (node.label is None and node.op not in (*SOURCE, "choose"))
    )


def _shared_nodes(nodes: Sequence[Node]) -> list[int]:
    """The nodes that all data sets share, if that saves work: functions of the noise."""
    shared: dict[int, Node] = {}
    for position, node in enumerate(nodes):
        differs_by_dataset = node.op in ("xp", "x", "y", "past")
        if not differs_by_dataset and all(arg < 0 or arg in shared for arg in node.args):
            shared[position] = node
    return list(shared) if any(map(_is_costly, shared.values())) else []


class _Writer:
    """The particle loop is cut into stages around each sampler, which works on whole arrays.

    It is also cut between costly functions, since short loops overlap their work better.
    The given operands are numbered -1, -2, ...
    """

    def __init__(
        self, role: str, structure: Structure, n_normals: int, n_uniforms: int, n_components: int
    ) -> None:
        self.role = role
        self.n_normals = n_normals
        self.n_components = n_components
        self.n_work = self.n_shared = self._first_unshared_stage = 0
        self._before: list[str] = []
        self._loops: dict[int, list[str]] = defaultdict(list)
        self._draws: dict[int, list[str]] = defaultdict(list)
        self._stage: dict[int, int] = {}
        self._address: dict[int, str] = {}
        self._loaded: set[tuple[int, int]] = set()
        self._follow_costly: set[int] = set()
        slots = itertools.count(-1, -1)

        def numbered(operands: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(next(slots) if operand == GIVEN else operand for operand in operands)

        self.nodes = [node._replace(args=numbered(node.args)) for node in structure.nodes]
        outputs = numbered(structure.outputs)
        shared = _shared_nodes(self.nodes)
        unshared = sorted(set(range(len(self.nodes))) - set(shared))
        for position in shared:
            self._write(position)
        if shared:
            needed = {*outputs, *(arg for k in unshared for arg in self.nodes[k].args)}
            self._keep_for_all([k for k in shared if k in needed], n_normals + n_uniforms)
        for position in unshared:
            self._write(position)
        self._finish(outputs)

    def _new_row(self) -> int:
        self.n_work += 1
        return self.n_work - 1

    def _keep_for_all(self, positions: list[int], first_row: int) -> None:
        last = max(self._stage.values())
        for position in positions:
            if self.nodes[position].op not in ("normal", "uniform"):
                address = f"noise[{first_row + self.n_shared} * n + i]"
                line = f"{address} = {self._use(position, last)}"
                self._loops[last].append(line)
                self._address[position] = address
                self.n_shared += 1
        self._first_unshared_stage = last + 1

    def _use(self, operand: int, stage: int) -> str:
        if operand < 0:
            self._before.append(f"c{~operand} = constants[{~operand}]")
            return f"c{~operand}"
        name = f"v{operand}"
        if operand in self._stage and (operand, stage) not in self._loaded:
            if operand not in self._address:
                self._address[operand] = f"work[{self._new_row()} * n + i]"
                self._loops[self._stage[operand]].append(f"{self._address[operand]} = {name}")
            self._loops[stage].append(f"{name} = {self._address[operand]}")
            self._loaded.add((operand, stage))
        return name

    def _stage_of(self, position: int) -> int:
        node = self.nodes[position]
        stage = max([self._first_unshared_stage, *(self._stage.get(arg, 0) for arg in node.args)])
        follows = any(k in self._follow_costly and self._stage[k] == stage for k in node.args)
        if node.op.startswith("draw_") or not node.depends & PARTICLE:
            return stage
        if follows or _is_costly(node):
            self._follow_costly.add(position)
        return stage + 1 if follows and _is_costly(node) else stage

    def _write(self, position: int) -> None:
        node = self.nodes[position]
        name = f"v{position}"
        stage = self._stage_of(position)
        operands = [self._use(arg, stage) for arg in node.args]
        if node.op in ("xp", "x", "normal", "uniform"):
            row = node.label + (self.n_normals if node.op == "uniform" else 0)
            array = node.op if node.op in ("xp", "x") else "noise"
            self._stage[position] = 0
            self._address[position] = f"{array}[{row} * n + i]"
        elif node.op.startswith("draw_"):
            result, *rows = (self._new_row() for _ in range(1 + len(operands)))
            for row, operand in zip(rows, operands, strict=True):
                self._loops[stage].append(f"work[{row} * n + i] = {operand}")
            arguments = ", ".join(f"rows[{row}]" for row in rows)
            call = f"{node.op}(rows[{result}], subkey(key, {node.label}), {arguments})"
            self._draws[stage].append(call)
            self._stage[position] = stage + 1
            self._address[position] = f"work[{result} * n + i]"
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
        if node.op == "expm":
            raise UnsupportedError(
                "The model takes a matrix exponential that depends on the state or the data",
                "Take one exponential of the whole rate matrix, and index it by the state.",
            )
        return linking.assignment(name, node.op, operands)

    def _finish(self, outputs: tuple[int, ...]) -> None:
        last = max([self._first_unshared_stage, *self._stage.values()])
        if self.role == "log_emission":
            name = self._use(outputs[0], last)
            self._loops[last].append(f"out[i] = {name}")
            return
        is_copied = [k >= 0 and self.nodes[k].op == "xp" for k in outputs]
        names = {j: self._use(k, last) for j, k in enumerate(outputs) if not is_copied[j]}
        for j, name in names.items():
            self._loops[last] += [f"x[{j} * n + i] = {name}", f"invalid |= {name} != {name}"]
        for j, k in enumerate(outputs):
            if is_copied[j]:  # In a loop of its own: one with many arrays does not vectorise.
                self._loops[last + 1 + j].append(f"x[{j} * n + i] = {self._address[k]}")

    def source(self) -> str:
        lines = [f'"""{_TITLES[self.role]}"""', *self._before, "invalid = False"]
        if self._draws:
            lines.append(f"rows = carray(work, ({self.n_work}, n))")
        if self._first_unshared_stage:
            lines.append("if is_first_set:")
        for stage, body in sorted(self._loops.items()):
            if any(self._stage[k] == stage for k in self._follow_costly):
                body = [*body, "interleave()"]
            loop = ["for i in range(n):", *(f"    {line}" for line in body)]
            indent = "    " if stage < self._first_unshared_stage else ""
            lines += [indent + line for line in (*loop, *self._draws.get(stage, ()))]
        rows = "out" if self.role == "log_emission" else "noise"
        header = f"def {self.role}(n, key, is_first_set, constants, xp, x, y, {rows}, work):"
        return "\n    ".join([header, *lines, "return 1 if invalid else 0"]) + "\n"
