"""A step function: one role of a model, for all parameter values and for some of the rows."""

import copy
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm_dcc._compiler.graph import BEFORE_DATA, OBSERVATION, PARAMETER, Graph, Node
from ssm_dcc._laws.layout import Layout
from ssm_dcc._types import Array, Value

GIVEN = -1
"""An operand that is not computed by the nodes of a `Structure`, but given to them."""


@dataclass(frozen=True)
class Structure:
    """A graph without its numbers. An operand is the position of an earlier node, or `GIVEN`."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]


def separate(
    graph: Graph, outputs: Sequence[int], given: int, skip_inputs: bool = False
) -> tuple[Structure, list[int]]:
    """What depends on more than `given`, and the nodes that it takes, one for each use."""
    position: dict[int, int] = {}
    nodes = []
    taken = []

    def operand(index: int) -> int:
        if index not in position:
            taken.append(index)
        return position.get(index, GIVEN)

    for index in graph.ancestors(outputs, given):
        op, args, label, depends = graph.nodes[index]
        if not (skip_inputs and op == "input"):
            depends = depends if op == "parameter" else depends & ~BEFORE_DATA
            nodes.append(Node(op, tuple(map(operand, args)), label, depends))
            position[index] = len(position)
    return Structure(tuple(nodes), tuple(map(operand, outputs))), taken


@dataclass(frozen=True)
class Signature:
    """All about a step but its arithmetic."""

    before: Layout | None
    """The layout of `xp`."""
    present: Layout | None
    """The layout of `x`."""
    result: Layout
    normals: int
    uniforms: int
    laws: frozenset[type]


@dataclass(frozen=True, eq=False)
class Step:
    graph: Graph
    outputs: list[int]
    rows: Array
    """(row of the step,): the rows that it serves. Each input of the graph has this shape too."""
    repeats: Array
    """(row of the step,): how many Euler steps follow."""
    signature: Signature

    def uses(self, *kinds: type) -> bool:
        return any(issubclass(law, kinds) for law in self.signature.laws)

    @property
    def n_draws(self) -> int:
        """Those other than its normals and uniforms."""
        nodes = (self.graph.nodes[index] for index in self.graph.ancestors(self.outputs))
        return max((node.label + 1 for node in nodes if node.op.startswith("draw_")), default=0)

    def only(self, kept: Array) -> "Step":
        """The step at those of its rows that the mask keeps."""
        graph = copy.copy(self.graph)
        graph.inputs = [values[kept] for values in graph.inputs]
        return Step(graph, self.outputs, self.rows[kept], self.repeats[kept], self.signature)

    @property
    def reads_time(self) -> bool:
        return any(
            self.graph.nodes[k].op == "euler_step" for k in self.graph.ancestors(self.outputs)
        )

    def by_euler_step(self) -> "Step":
        """Each row is listed once for each Euler step, with inputs of its own."""
        if (np.diff(self.rows) == 0).any():  # They are listed so already.
            return self
        old = self.graph
        order = list(old.ancestors(self.outputs))
        graph = Graph()
        new: dict[int, int] = {}

        def translated(index: int) -> int:
            return new[index] if index in new else graph.constant(old.nodes[index].label)

        with np.errstate(all="ignore"):
            for index in order:
                op, args, label, depends = old.nodes[index]
                args = tuple(map(translated, args))
                if op == "euler_step":
                    new[index] = graph.input(np.concatenate(list(map(np.arange, self.repeats))))
                elif op == "input":
                    new[index] = graph.input(old.inputs[label].repeat(self.repeats))
                elif op == "interp":
                    times = np.atleast_1d(graph.known_values(args[0]))
                    new[index] = graph.input(np.interp(times, *label))
                elif label is None:
                    new[index] = graph.apply(op, *args)
                else:  # A draw or a matrix function no longer depends on the open number.
                    own = depends if op == "past" else depends & ~OBSERVATION
                    new[index] = graph.source(op, label, own, args)
        rows, repeats = (values.repeat(self.repeats) for values in (self.rows, self.repeats))
        return Step(graph, list(map(translated, self.outputs)), rows, repeats, self.signature)

    def given(self, data: Array) -> "Step":
        """The step for one data set (row, component), with all that it alone fixes precomputed."""
        old = self.graph
        graph = Graph()
        order = [k for k in old.ancestors(self.outputs) if old.nodes[k].depends & PARAMETER]
        used = dict.fromkeys([*self.outputs, *(arg for k in order for arg in old.nodes[k].args)])
        known = [k for k in used if not old.nodes[k].depends & PARAMETER]

        def leaf(node: Node, lag: Value = 0) -> Array:
            if node.op == "input":
                return old.inputs[node.label]
            return data[self.rows - np.asarray(lag, int), node.label]

        with np.errstate(all="ignore"):
            values = old.evaluate(known, leaf)
            new = {k: graph.input(np.atleast_1d(v)) for k, v in zip(known, values, strict=True)}
            for index in order:
                op, args, label, _ = old.nodes[index]
                args = tuple(new[arg] for arg in args)
                if label is None:
                    new[index] = graph.apply(op, *args)
                else:
                    new[index] = graph.source(op, label, PARAMETER, args)
        return replace(self, graph=graph, outputs=[new[k] for k in self.outputs])


@dataclass(frozen=True)
class Fragment:
    """What one call of a model's method computed, with the numbers kept apart."""

    structure: Structure
    numbers: list[Value]
    """For each given operand: one number, or one for each row."""
    rows: Array
    """(row of the fragment,): the rows that the call served."""
    repeats: Array
    """(row of the fragment,): how many Euler steps follow."""
    signature: Signature


def merge(fragments: Sequence[Fragment]) -> list[Step]:
    """Fragments that differ only in their numbers become one step, with those as inputs."""
    groups: dict[Any, list[Fragment]] = defaultdict(list)
    for fragment in fragments:
        groups[fragment.structure, fragment.signature].append(fragment)
    return [_step(group) for group in groups.values()]


def _step(group: list[Fragment]) -> Step:
    rows = np.concatenate([fragment.rows for fragment in group])
    order = np.argsort(rows, kind="stable")
    sizes = [len(fragment.rows) for fragment in group]
    graph = Graph()
    nodes = list[int]()
    numbers = zip(*(fragment.numbers for fragment in group), strict=True)

    def operand(position: int) -> int:
        if position != GIVEN:
            return nodes[position]
        parts = next(numbers)
        if all(isinstance(part, float) for part in parts):
            if len(set(parts)) == 1:
                return graph.constant(parts[0])
            return graph.input(np.repeat(parts, sizes)[order])
        return graph.input(np.concatenate(list(map(np.broadcast_to, parts, sizes)))[order])

    for op, args, label, depends in group[0].structure.nodes:
        args = tuple(map(operand, args))
        is_leaf = label is not None
        nodes.append(graph.source(op, label, depends, args) if is_leaf else graph.apply(op, *args))
    outputs = [operand(position) for position in group[0].structure.outputs]
    repeats = np.concatenate([fragment.repeats for fragment in group])[order]
    return Step(graph, outputs, rows[order], repeats, group[0].signature)
