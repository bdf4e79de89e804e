"""Writes the Numba source of one step of a filter: a loop over lanes.

For the bootstrap filter a lane is a particle, and all have the same constants. For the guided
filters it is a data set, a draw of the parameters or a particle, each with constants of its own.
The constants are read from a table, so one kernel serves every draw and every row whose graph has
the same structure.
"""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from numba import types

from ssm_dcc._compiler import linking
from ssm_dcc._compiler.graph import BEFORE_DATA, PARTICLE, Graph, Node
from ssm_dcc._compiler.operations import COSTLY, SOURCE
from ssm_dcc._compiler.step import GIVEN, Step, Structure, separate
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._numerics.matrices import LANES

_SIGNATURE = types.int64(*[types.int64] * 5, *[types.CPointer(types.float64)] * 6)
_FIRST_ARGUMENTS = "n, key, is_first_set, fixed, varying, constants"
"""Five arrays (row, lane) follow. A step returns 1 if it put a NaN into `x`, and else 0.

`fixed` and `varying` are places in the `constants`. `y` points at the present row of the data set.
The first data set adds to the `noise` whatever follows from the noise alone."""
MOST_OPERATIONS = 5000
_TITLES = {
    "transition": "Draws each particle's new state x, given xp and the noise.",
    "substep": "Takes each particle's state x one Euler step further.",
    "log_emission": "The log density of the observation under each particle.",
}

Place = tuple[str, int]
"""An array's name and one of its rows, or "fixed" or "varying" and a place among those."""


@dataclass(frozen=True)
class StepKernel:
    code: linking.Generated
    n_work: int
    """How many scratch rows it needs."""
    n_shared: int
    """How many rows it adds to the noise, for what the first data set computes for all."""


@dataclass(frozen=True)
class _Definition:
    name: str
    arrays: str
    structure: Structure
    constants: tuple[Place, ...]
    """For each given operand of the structure."""
    outputs: tuple[Place, ...]
    is_guided: bool = False
    n_normals: int = 0
    n_uniforms: int = 0
    n_components: int = 0


def particle_kernel(role: str, step: Step, n_components: int) -> tuple[StepKernel, list[int]]:
    """The kernel, and the nodes that fill its table of constants."""
    structure, constants = separate(step.graph, step.outputs, BEFORE_DATA)
    if len(structure.nodes) > MOST_OPERATIONS:
        raise UnsupportedError(
            f"One step of the model has {len(structure.nodes):,} operations, too many to compile",
            "Write repeated updates with ssm_dcc.distributions.EulerSteps.",
        )
    is_density = role == "log_emission"
    definition = _Definition(
        name=role,
        arrays=f"xp, x, y, {'out' if is_density else 'noise'}, work",
        structure=structure,
        constants=tuple(("varying", k) for k in range(len(constants))),
        outputs=tuple(("out" if is_density else "x", j) for j in range(len(step.outputs))),
        n_normals=step.signature.normals,
        n_uniforms=step.signature.uniforms,
        n_components=n_components,
    )
    return _kernel(definition), constants


def guided_kernel(
    name: str, graph: Graph, outputs: Mapping[Place, int], places: Mapping[int, Place]
) -> StepKernel:
    """The graph's leaves are `x` and `normal`. The nodes that are free of those have `places`."""
    structure, constants = separate(graph, list(outputs.values()), ~PARTICLE)
    arrays = "x, noise, value, first, second"
    given = tuple(places[node] for node in constants)
    return _kernel(_Definition(name, arrays, structure, given, tuple(outputs), is_guided=True))


@lru_cache(maxsize=256)
def _kernel(definition: _Definition) -> StepKernel:
    writer = _Writer(definition)
    return StepKernel(
        linking.Generated(writer.source(), _SIGNATURE), writer.n_work, writer.n_shared
    )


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
    """A loop over particles is cut into stages around each sampler, which works on whole arrays.

    It is also cut between costly functions, since short loops overlap their work better. The guided
    filters' few lanes need one loop, with a fixed stride by which LLVM can tell its many outputs
    apart. The given operands are numbered -1, -2, ...
    """

    def __init__(self, definition: _Definition) -> None:
        self.definition = definition
        self.stride = LANES if definition.is_guided else "n"
        structure = definition.structure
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
        shared = [] if definition.is_guided else _shared_nodes(self.nodes)
        unshared = sorted(set(range(len(self.nodes))) - set(shared))
        for position in shared:
            self._write(position)
        if shared:
            needed = {*outputs, *(arg for k in unshared for arg in self.nodes[k].args)}
            self._keep_for_all([k for k in shared if k in needed])
        for position in unshared:
            self._write(position)
        self._finish(outputs)

    def _new_row(self) -> int:
        self.n_work += 1
        return self.n_work - 1

    def _keep_for_all(self, positions: list[int]) -> None:
        first_row = self.definition.n_normals + self.definition.n_uniforms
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
            part, place = self.definition.constants[~operand]
            if self.definition.is_guided:
                line = f"c{~operand} = constants[({part} + {place}) * {LANES} + i]"
                self._loops[stage].append(line)
            else:
                self._before.append(f"c{~operand} = constants[{part} + {place}]")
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
        if node.op.startswith("draw_") or not node.depends & PARTICLE or self.definition.is_guided:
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
            row = node.label + (self.definition.n_normals if node.op == "uniform" else 0)
            array = node.op if node.op in ("xp", "x") else "noise"
            self._stage[position] = 0
            self._address[position] = f"{array}[{row} * {self.stride} + i]"
        elif node.op.startswith("draw_"):
            result, *rows = (self._new_row() for _ in range(1 + len(operands)))
            for row, operand in zip(rows, operands, strict=True):
                self._loops[stage].append(f"work[{row} * n + i] = {operand}")
            places = [f"{row} * n" for row in (result, *rows)]
            call = linking.draw(node.op, f"subkey(key, {node.label})", "work", places)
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
            n_components = self.definition.n_components
            return [f"{name} = y[{node.label} - {n_components} * int({operands[0]})]"]
        if node.op == "expm":
            raise UnsupportedError(
                "The model takes a matrix exponential that depends on the state or the data",
                "Take one exponential of the whole rate matrix, and index it by the state.",
            )
        return linking.assignment(name, node.op, operands)

    def _finish(self, outputs: tuple[int, ...]) -> None:
        last = max([self._first_unshared_stage, *self._stage.values()])
        stores = []
        for operand, (array, row) in zip(outputs, self.definition.outputs, strict=True):
            target = f"{array}[{row} * {self.stride} + i]"
            if array == "x" and operand >= 0 and self.nodes[operand].op == "xp":
                # In a loop of its own: one with many arrays does not vectorise.
                self._loops[last + 1 + row].append(f"{target} = {self._address[operand]}")
                continue
            name = self._use(operand, last)
            stores.append(f"{target} = {name}")
            if array == "x":
                stores.append(f"invalid |= {name} != {name}")
        self._loops[last] += stores  # After all the loads, as an Euler step overwrites its input.

    def source(self) -> str:
        name = self.definition.name
        lines = [f'"""{_TITLES[name]}"""'] if name in _TITLES else []
        if not self.definition.is_guided:
            lines.append("no_overlap()")
        lines += [*self._before, "invalid = False"]
        if self._first_unshared_stage:
            lines.append("if is_first_set:")
        for stage, body in sorted(self._loops.items()):
            if not self.definition.is_guided:
                body = [*body, "interleave()"]
            loop = ["for i in range(n):", *(f"    {line}" for line in body or ["pass"])]
            indent = "    " if stage < self._first_unshared_stage else ""
            lines += [indent + line for line in (*loop, *self._draws.get(stage, ()))]
        header = f"def {name}({_FIRST_ARGUMENTS}, {self.definition.arrays}):"
        return "\n    ".join([header, *lines, "return 1 if invalid else 0"]) + "\n"
