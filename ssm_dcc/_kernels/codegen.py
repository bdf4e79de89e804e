"""Writes and compiles the Numba source of one step of a model.

All numbers that depend only on the parameters and on `t` are read from a table, so one kernel
serves every draw and every time whose graph has the same shape.
"""

import hashlib
import math
import sys
import threading
import types
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numba
import numpy as np

from ssm_dcc._errors import UnsupportedError
from ssm_dcc._kernels import elementary, noise, samplers
from ssm_dcc._kernels.bootstrap import STEP_SIGNATURE
from ssm_dcc._runtime.jit import compile_callback
from ssm_dcc._runtime.special_functions import native
from ssm_dcc._tracing.graph import Graph, Level, Node
from ssm_dcc._tracing.operations import SOURCE
from ssm_dcc._tracing.recording import Trace

MAX_OPERATIONS = 5000
SLOT = -1
"""An operand that is the next number of the table."""
_TITLES = {
    "move": "Draws each particle's new state x, given xp and the noise.",
    "substep": "Takes each particle's state x one Euler step further.",
    "weigh": "The log density of the observation under each particle.",
}
_COMPILING = threading.Lock()


@dataclass(frozen=True)
class Shape:
    """A step without its numbers. An operand is the position of an earlier node, or `SLOT`."""

    role: str
    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]
    normals: int
    uniforms: int

    @cached_property
    def writer(self) -> "_Writer":
        return _Writer(self)


def separate(graph: Graph, trace: Trace) -> tuple[Shape, list[int]]:
    """A step's shape, and the nodes that fill its table."""
    position: dict[int, int] = {}
    nodes, slots = [], []

    def operand(index: int) -> int:
        if index not in position:
            slots.append(index)
        return position.get(index, SLOT)

    for index in graph.ancestors(trace.outputs, Level.PARAMETER):
        node = graph.nodes[index]
        nodes.append(node._replace(args=tuple(map(operand, node.args))))
        position[index] = len(position)
    if len(nodes) > MAX_OPERATIONS:
        raise UnsupportedError(
            f"One step of the model has {len(nodes):,} operations, too many to compile",
            "Write repeated updates with ssm_dcc.distributions.EulerSteps.",
        )
    outputs = tuple(map(operand, trace.outputs))
    return Shape(trace.role, tuple(nodes), outputs, trace.normals, trace.uniforms), slots


class _Writer:
    """A sampler works on whole arrays, so the particle loop is cut into stages around each."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.n_slots = self.n_work = 0
        self.natives: dict[str, int] = {}
        self._before: list[str] = []
        self._loops: dict[int, list[str]] = defaultdict(list)
        self._draws: dict[int, list[str]] = defaultdict(list)
        self._stage: dict[int, int] = {}
        self._address: dict[int, str] = {}
        self._loaded: set[tuple[int, int]] = set()
        for position, node in enumerate(shape.nodes):
            self._write(position, node)
        self._finish()

    def _new_row(self) -> int:
        self.n_work += 1
        return self.n_work - 1

    def _use(self, operand: int, stage: int) -> str:
        if operand == SLOT:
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
        if node.op == "y":
            self._before.append(f"v{position} = given[{node.label}]")
        elif node.op in ("xp", "x", "normal", "uniform"):
            row = node.label + (self.shape.normals if node.op == "uniform" else 0)
            array = node.op if node.op in ("xp", "x") else "given"
            self._stage[position], self._address[position] = 0, f"{array}[{row} * n + i]"
        elif node.op.startswith("draw_"):
            result, *rows = (self._new_row() for _ in range(1 + len(operands)))
            for row, operand in zip(rows, operands, strict=True):
                self._loops[stage].append(f"work[{row} * n + i] = {operand}")
            arguments = ", ".join(f"rows[{row}]" for row in rows)
            call = f"{node.op}(rows[{result}], subkey(key, {node.label}), {arguments})"
            self._draws[stage].append(call)
            self._stage[position], self._address[position] = stage + 1, f"work[{result} * n + i]"
        elif node.level == Level.PARTICLE:
            self._loops[stage].append(f"v{position} = {self._expression(node.op, operands)}")
            self._stage[position] = stage
            self._loaded.add((position, stage))
        else:
            self._before.append(f"v{position} = {self._expression(node.op, operands)}")

    def _expression(self, op: str, operands: list[str]) -> str:
        if op in SOURCE:
            return SOURCE[op].format(*operands)
        self.natives[op] = len(operands)
        return f"scipy_{op}({', '.join(operands)}, 0)"

    def _finish(self) -> None:
        last = max(self._stage.values(), default=0)
        names = [self._use(operand, last) for operand in self.shape.outputs]
        if self.shape.role == "weigh":
            self._loops[last].append(f"out[i] = {names[0]}")
            return
        for j, name in enumerate(names):
            self._loops[last] += [f"x[{j} * n + i] = {name}", f"invalid |= {name} != {name}"]

    @cached_property
    def source(self) -> str:
        lines = [f'"""{_TITLES[self.shape.role]}"""', *self._before, "invalid = False"]
        if self.n_work:
            lines.append(f"rows = carray(work, ({self.n_work}, n))")
        for stage, body in sorted(self._loops.items()):
            lines += ["for i in range(n):", *(f"    {line}" for line in body), *self._draws[stage]]
        header = f"def {self.shape.role}(n, key, constants, xp, x, given, out, work):"
        return "\n    ".join([header, *lines, "return 1 if invalid else 0"]) + "\n"


def address(shape: Shape) -> int:
    """Where the step's machine code starts."""
    with _COMPILING:
        return _compiled(shape.role, shape.writer.source, *shape.writer.natives.items()).address


@cache
def _compiled(role: str, source: str, *natives: tuple[str, int]) -> Any:
    # The disk cache knows a function by its module's name.
    module = types.ModuleType(f"ssm_dcc_step_{hashlib.sha256(source.encode()).hexdigest()[:32]}")
    names = vars(module)
    names.update({k: v for k, v in vars(elementary).items() if not k.startswith("_")})
    names.update(np=np, math=math, carray=numba.carray, subkey=noise.subkey)
    names.update({f"draw_{k}": getattr(samplers, k) for k in ("gamma", "poisson", "binomial")})
    names.update({f"scipy_{name}": native(name, n_args) for name, n_args in natives})
    sys.modules[module.__name__] = module
    exec(compile(source, f"<{module.__name__}>", "exec"), names)
    return compile_callback(names[role], STEP_SIGNATURE)
