"""Turns a graph into a list of instructions for the interpreter."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssm_dcc._compiler import instructions, interpreter
from ssm_dcc._compiler.graph import PARAMETER, Graph, Node
from ssm_dcc._compiler.interpreter import TAPE_LANES
from ssm_dcc._compiler.operations import MATRIX_OPERATIONS, n_results
from ssm_dcc._types import Array

_STREAMS = {"normal": 0, "uniform": 1}
NO_DATA = np.empty((1, 0, 0))
_NO_STATES = np.empty((1, 0, 0, 1))


class Places(NamedTuple):
    """For each of a step's rows, its place in the graph's inputs, in the data and in the output."""

    columns: Array
    rows: Array
    targets: Array


class Tape:
    """Computes `outputs`. Nodes that depend on `given` alone are read from a list of scalars.

    The state's columns are those of `xp`, and then from `state_width` on those of `x`.
    """

    def __init__(
        self, graph: Graph, outputs: Sequence[int], given: int, state_width: int = 0
    ) -> None:
        self._graph = graph
        self._given = given
        self._state_width = state_width
        self._code: list[int] = []
        self.instructions: dict[int, tuple[str, int]] = {}
        """The compiled operations and their numbers of arguments, by their places in the code."""
        self._scalars: dict[int, int] = {}
        self._registers: dict[int, int] = {}
        self._free: list[int] = []
        self.n_registers = 0
        self.n_outputs = len(outputs)
        order = list(graph.ancestors(outputs, given))
        self._uses = Counter([*outputs, *(arg for k in order for arg in graph.nodes[k].args)])
        for index in order:
            if index not in self._registers:
                self._write(index, order)
            self._release(graph.nodes[index].args)
        for k, index in enumerate(outputs):
            self._emit(interpreter.STORE, self._register_of(index), k)
            self._release([index])
        self.scalars = list(self._scalars)

    def _emit(self, op: int, *operands: int) -> None:
        self._code += [op, len(operands), *operands]

    def _emit_compiled(self, op: str, n_args: int, *operands: int) -> None:
        self.instructions[len(self._code)] = op, n_args
        self._emit(0, *operands)

    @cached_property
    def code(self) -> Array:
        """An instruction is compiled only when a tape that holds it is about to run."""
        code = np.array(self._code, np.int64)
        for place, instruction in self.instructions.items():
            code[place] = instructions.address(*instruction)
        return code

    @property
    def program(self) -> tuple[Array, int, int]:
        """The interpreter's first arguments."""
        return self.code, self.n_registers, self.n_outputs

    def __len__(self) -> int:
        return len(self._code)

    def _new_register(self, index: int | None) -> int:
        if not self._free:
            self._free.append(self.n_registers * TAPE_LANES)
            self.n_registers += 1
        register = self._free.pop()
        if index is not None:
            self._registers[index] = register
        return register

    def _release(self, indices: Sequence[int]) -> None:
        """Reusing registers keeps them in the processor's fastest cache."""
        for index in indices:
            self._uses[index] -= 1
            if not self._uses[index] and index in self._registers:
                self._free.append(self._registers.pop(index))

    def _scalar(self, index: int) -> int:
        return self._scalars.setdefault(index, len(self._scalars))

    def _register_of(self, index: int) -> int:
        if index not in self._registers:
            self._emit(interpreter.SCALAR, self._new_register(index), self._scalar(index))
        return self._registers[index]

    def _write(self, index: int, order: list[int]) -> None:
        node = self._graph.nodes[index]
        if node.op == "choose" and not self._graph.depends(node.args[1:]) & ~self._given:
            key = self._register_of(node.args[0])
            options = map(self._scalar, node.args[1:])
            self._emit(interpreter.PICK, self._new_register(index), key, *options)
            return
        args = [self._register_of(arg) for arg in node.args]
        if node.op in MATRIX_OPERATIONS:
            self._write_matrix_operation(node, args, order)
            return
        out = self._new_register(index)
        if node.op in ("parameter", "input"):
            self._emit(interpreter.INPUT, out, node.label)
        elif node.op in ("xp", "x"):
            first_column = self._state_width if node.op == "x" else 0
            self._emit(interpreter.STATE, out, node.label + first_column)
        elif node.op in ("y", "past"):
            self._emit(interpreter.PAST if args else interpreter.OBSERVED, out, node.label, *args)
        elif node.label is not None:
            stream = 3 * node.label + _STREAMS.get(node.op, 2)
            self._emit_compiled(node.op, len(args), out, *args, stream)
        else:
            n_args = 0 if node.op == "choose" else len(args)
            self._emit_compiled(node.op, n_args, out, *args)

    def _write_matrix_operation(self, node: Node, args: list[int], order: list[int]) -> None:
        """One instruction gives all the results."""
        nodes = self._graph.nodes
        wanted = {nodes[k].label: k for k in order if nodes[k][:2] == node[:2]}
        outs = [self._new_register(wanted.get(k)) for k in range(n_results(node.op, len(args)))]
        self._emit_compiled(node.op, 0, *outs, *args)
        self._free += [out for entry, out in enumerate(outs) if entry not in wanted]


class Formula:
    """Evaluates nodes in two stages: once for each draw, and then once for each row."""

    def __init__(self, graph: Graph, outputs: Sequence[int], state_width: int = 0) -> None:
        self.n_outputs = len(outputs)
        self.varies = bool(graph.depends(outputs) & ~PARAMETER)
        self._by_row = Tape(graph, outputs, PARAMETER, state_width) if self.varies else None
        scalars = self._by_row.scalars if self._by_row else list(outputs)
        self._fixed = np.array([[graph.value(index) for index in scalars]], float)
        self._drawn = np.flatnonzero([graph.nodes[index].depends for index in scalars])
        self._by_draw = Tape(graph, [scalars[k] for k in self._drawn], 0)
        self._constants = np.array([[graph.value(k) for k in self._by_draw.scalars]], float)
        self._inputs = np.array(graph.inputs) if self.varies and graph.inputs else np.empty((1, 0))

    def scalars(self, parameters: Array) -> Array:
        """(draw, parameter) -> (draw, scalar). Unless it `varies`, these are its outputs."""
        values = self._fixed.repeat(len(parameters), axis=0)
        if len(self._drawn):
            lanes = np.arange(len(parameters))
            out = np.empty((1, len(self._drawn), len(values), 1))
            inputs = np.ascontiguousarray(parameters.T, float)
            tape, places = self._by_draw.program, Places(lanes, lanes, lanes)
            interpreter.evaluate(
                *tape, self._constants, inputs, *places, NO_DATA, _NO_STATES, 0, out
            )
            values[:, self._drawn] = out[0, :, :, 0].T
        return values

    def fill(
        self,
        out: Array,
        parameters: Array,
        places: Places,
        data: Array = NO_DATA,
        states: Array = _NO_STATES,
        key: int = 0,
        inputs: Array | None = None,
    ) -> None:
        """The arguments are those of `interpreter.evaluate`. The `inputs` replace the graph's."""
        inputs = self._inputs if inputs is None else inputs
        scalars = self.scalars(parameters)
        if self._by_row is None:
            out[:, : scalars.shape[1], places.targets] = scalars[:, :, None, None]
        else:
            tape = self._by_row.program
            interpreter.evaluate(*tape, scalars, inputs, *places, data, states, key, out)

    def sums(self, parameters: Array, places: Places, data: Array, states: Array) -> Array:
        """The arguments are those of `interpreter.accumulate`."""
        assert self._by_row is not None
        tape, scalars = self._by_row.program, self.scalars(parameters)
        return interpreter.accumulate(*tape, scalars, self._inputs, *places, data, states)

    @property
    def cost(self) -> int:
        """About how many nanoseconds a row takes."""
        return len(self._by_row) // 5 if self._by_row else 0
