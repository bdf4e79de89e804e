"""Writes the Numba source of one step of a filter: a loop over lanes.

For the bootstrap filter a lane is a particle, and all have the same constants. For the guided
filters it is a data set, a draw of the parameters or a particle, each with constants of its own.
The constants are all that is free of the state and its noise. They are read from a table, so one
kernel serves every draw, data set and row whose graph has the same structure.
"""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from numba import types

from ssm_dcc._compiler import linking
from ssm_dcc._compiler.graph import OBSERVATION, PARTICLE, Node
from ssm_dcc._compiler.long_steps import LongStep, Place
from ssm_dcc._compiler.operations import COSTLY, SOURCE
from ssm_dcc._compiler.step import GIVEN, Step, Structure, separate
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._numerics.matrices import LANES

_SIGNATURE = types.int64(*[types.int64] * 5, *[types.CPointer(types.float64)] * 6)
_FIRST_ARGUMENTS = "n, key, is_first_set, fixed, varying, constants"
"""Five arrays (row, lane) follow. A step returns 1 if it put a NaN into `x`, and else 0.

`fixed` and `varying` are places in the `constants`. The first data set adds to the `noise` whatever
follows from the noise alone."""
_GUIDED_ARRAYS = "x, noise, value, first, second"
_BOOTSTRAP_ARRAYS = "xp, x, noise, out, work"
_TITLES = {
    "transition": "Draws each particle's new state x, given xp and the noise.",
    "substep": "Takes each particle's state x one Euler step further.",
    "log_emission": "The log density of the observation under each particle.",
}

MOST_LINES = 1000
"""Of operations. Compiling takes several milliseconds for each."""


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
    structure: Structure
    constants: tuple[Place, ...]
    """For each given operand of the structure."""
    reads_data: tuple[bool, ...]
    outputs: tuple[Place, ...]
    n_normals: int
    n_uniforms: int
    is_guided: bool


def step_kernel(
    name: str,
    step: Step,
    outputs: Mapping[Place, int],
    places: Mapping[int, Place],
    is_guided: bool,
) -> StepKernel:
    """It stores the nodes `outputs`. Those that are free of the lane's state stand at `places`."""
    structure, given = separate(step.graph, list(outputs.values()), ~PARTICLE)
    definition = _Definition(
        name=name,
        structure=structure,
        constants=tuple(places[node] for node in given),
        reads_data=tuple(bool(step.graph.nodes[node].depends & OBSERVATION) for node in given),
        outputs=tuple(outputs),
        n_normals=step.signature.normals,
        n_uniforms=step.signature.uniforms,
        is_guided=is_guided,
    )
    return _kernel(definition)


@lru_cache(maxsize=256)
def _kernel(definition: _Definition) -> StepKernel:
    nodes, outputs = _numbered(definition.structure)
    if any(node.op == "expm" for node in nodes):
        raise UnsupportedError(
            "The model takes a matrix exponential that depends on the state",
            "Take one exponential of the whole rate matrix, and index it by the state.",
        )
    if len(nodes) > MOST_LINES:
        step = LongStep(nodes, definition.constants, definition.n_normals, definition.is_guided)
        lines, table = step.body(dict(zip(definition.outputs, outputs, strict=True)))
        return StepKernel(_generated(definition, lines, f"\n\n{table}\n"), 0, 0)
    writer = _Writer(definition, nodes, outputs)
    return StepKernel(_generated(definition, writer.body()), writer.n_work, writer.n_shared)


def _numbered(structure: Structure) -> tuple[list[Node], tuple[int, ...]]:
    """Its nodes and its outputs, with the given operands numbered -1, -2, ..."""
    slots = itertools.count(-1, -1)

    def numbered(operands: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(next(slots) if operand == GIVEN else operand for operand in operands)

    return [k._replace(args=numbered(k.args)) for k in structure.nodes], numbered(structure.outputs)


def _generated(definition: _Definition, body: list[str], after: str = "") -> linking.Generated:
    name = definition.name
    arrays = _GUIDED_ARRAYS if definition.is_guided else _BOOTSTRAP_ARRAYS
    title = [f'"""{_TITLES[name]}"""'] if name in _TITLES else []
    lines = [
        f"def {name}({_FIRST_ARGUMENTS}, {arrays}):",
        *title,
        *body,
        "return 1 if invalid else 0",
    ]
    return linking.Generated("\n    ".join(lines) + "\n" + after, _SIGNATURE)


def _is_costly(node: Node) -> bool:
    return (
        node.op in COSTLY
        or node.op.startswith("draw_")
        or (node.label is None and node.op not in (*SOURCE, "choose"))
    )


def _shared_nodes(nodes: Sequence[Node], reads_data: Sequence[bool]) -> list[int]:
    """The nodes that all data sets share, if that saves work: functions of the noise."""
    shared: dict[int, Node] = {}
    for position, node in enumerate(nodes):
        are_shared = (not reads_data[~arg] if arg < 0 else arg in shared for arg in node.args)
        if node.op not in ("xp", "x") and all(are_shared):
            shared[position] = node
    return list(shared) if any(map(_is_costly, shared.values())) else []


class _Writer:
    """A loop over particles is cut into stages around each sampler, which works on whole arrays.

    It is also cut between costly functions, since short loops overlap their work better. The guided
    filters' few lanes need one loop, with a fixed stride by which LLVM can tell its many outputs
    apart.
    """

    def __init__(
        self, definition: _Definition, nodes: list[Node], outputs: tuple[int, ...]
    ) -> None:
        self.definition, self.nodes = definition, nodes
        self.stride = LANES if definition.is_guided else "n"
        self.n_work = self.n_shared = self._first_unshared_stage = 0
        self._before: list[str] = []
        self._loops: dict[int, list[str]] = defaultdict(list)
        self._draws: dict[int, list[str]] = defaultdict(list)
        self._stage: dict[int, int] = {}
        self._address: dict[int, str] = {}
        self._loaded: set[tuple[int, int]] = set()
        self._follow_costly: set[int] = set()
        shared = [] if definition.is_guided else _shared_nodes(self.nodes, definition.reads_data)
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
        if node.op.startswith("draw_") or self.definition.is_guided:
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
        else:
            self._loops[stage] += linking.assignment(name, node.op, operands)
            self._stage[position] = stage
            self._loaded.add((position, stage))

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

    def body(self) -> list[str]:
        lines = [] if self.definition.is_guided else ["no_overlap()"]
        lines += [*self._before, "invalid = False"]
        if self._first_unshared_stage:
            lines.append("if is_first_set:")
        for stage, body in sorted(self._loops.items()):
            if not self.definition.is_guided:
                body = [*body, "independent()"]
            loop = ["for i in range(n):", *(f"    {line}" for line in body or ["pass"])]
            indent = "    " if stage < self._first_unshared_stage else ""
            lines += [indent + line for line in (*loop, *self._draws.get(stage, ()))]
        return lines
