"""Brings a model's step functions into the one form that the guided filters work with.

    x' = f(x, e), with standard normal e        ln p(y | x) = g(eta), with eta = H x + b

Working with e needs no transition density, so `Dirac` components and Euler steps come along. The
linear predictors eta are often far fewer than the state's components.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssm_dcc._compiler.affine import affine_forms
from ssm_dcc._compiler.derivatives import state_gradient
from ssm_dcc._compiler.graph import PARTICLE, Graph, Node
from ssm_dcc._compiler.operations import ROUNDINGS, is_stepwise
from ssm_dcc._compiler.step import Step
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._tracing.step_functions import Dynamics
from ssm_dcc._types import Array, Value

MOST_COMPONENTS = 40
"""The filters' matrices cost the cube of the state's size."""


def not_smooth(reason: str) -> UnsupportedError:
    error = UnsupportedError(
        f"The guided engine needs a state that is a smooth function of its noise, but {reason}",
        'Use engine="auto".',
    )
    error.holds_for_plain_numbers = True
    return error


@dataclass(frozen=True)
class Move:
    step: Step
    """Its graph has the leaves `x` and `normal`, and its outputs are the new state."""
    by_state: list[dict[int, int]]
    """For each output, the node of its derivative in each component on which it depends."""
    by_noise: list[dict[int, int]]


@dataclass(frozen=True)
class Emission:
    step: Step
    """Its one output is the log density, in which the leaves `x` stand for the predictors."""
    predictors: list[int]
    """Their nodes, in which the leaves `x` stand for the state."""
    jacobian: list[dict[int, int]]
    gradient: dict[int, int]
    hessian: dict[int, dict[int, int]]


class SmoothModel:
    """The filters' state is the model's, with two changes.

    A component that is positive by construction is replaced by its logarithm. The components of
    `xp` that PY or an Euler step reads are carried along, after the others.
    """

    def __init__(self, dynamics: Dynamics, emissions: list[Step]) -> None:
        self.width = dynamics.layouts.width
        moves = [*dynamics.transitions, *dynamics.substeps]
        for step in moves:
            if reason := roughness(step):
                raise not_smooth(reason)
        is_positive = [
            all(_is_positive(s.graph, s.outputs[j], j) for s in moves) for j in range(self.width)
        ]
        self.carried = sorted(
            {j for s in (*dynamics.substeps, *emissions) for j in _reads(s, "xp")}
        )
        self.is_logarithmic: Array = np.array(
            [*is_positive, *(is_positive[j] for j in self.carried)]
        )
        """(component,): for the filters' state."""
        if len(self.is_logarithmic) > MOST_COMPONENTS:
            raise not_smooth(f"it may have at most {MOST_COMPONENTS} components")
        self.transitions = [self._move(step, is_substep=False) for step in dynamics.transitions]
        self.substeps = [self._move(step, is_substep=True) for step in dynamics.substeps]
        self.emissions = [self._emission(step) for step in emissions]

    @property
    def is_linear(self) -> bool:
        """Whether every move is affine in the state and the noise."""
        try:
            for move in (*self.transitions, *self.substeps):
                affine_forms(move.step.graph.copy(), move.step.outputs, "x")
        except UnsupportedError:
            return False
        return True

    def log_emissions(self, parameters: Array, data: Array, x: Array) -> Array:
        """(row, point): ln p(y | x) by NumPy, for `x` as (row, state, point). It is 0 at a gap."""
        logs = np.zeros(x[:, 0].shape)
        for emission in self.emissions:
            step = emission.step
            value_of = partial(_leaf_value, step, parameters, data)
            states = x[step.rows].swapaxes(0, 1)
            predictors = step.graph.evaluate(emission.predictors, partial(value_of, states))
            logs[step.rows] = step.graph.evaluate(step.outputs, partial(value_of, predictors))[0]
        return logs

    def _leaves(
        self, graph: Graph, n_normals: int, reads_carried: bool
    ) -> Callable[[int], int | None]:
        """What each leaf of a model's step becomes."""

        def replaced(index: int) -> int | None:
            op, _, label, _ = graph.nodes[index]
            if op == "uniform":
                return graph.apply("ndtr", graph.source("normal", n_normals + label, PARTICLE))
            if op not in ("x", "xp"):
                return None
            if op == "xp" and reads_carried:
                label = self.width + self.carried.index(label)
            leaf = graph.source("x", label, PARTICLE)
            return graph.apply("exp", leaf) if self.is_logarithmic[label] else leaf

        return replaced

    def _move(self, step: Step, is_substep: bool) -> Move:
        graph = step.graph.copy()
        leaves = self._leaves(graph, step.signature.normals, reads_carried=is_substep)
        outputs = substituted(graph, step.outputs, leaves)
        outputs = [
            _logarithm(graph, node) if self.is_logarithmic[j] else node
            for j, node in enumerate(outputs)
        ]
        for place, j in enumerate(self.carried):
            if step.signature.before is None:
                outputs.append(graph.constant(0.0))
            else:
                outputs.append(graph.source("x", self.width + place if is_substep else j, PARTICLE))
        gradients = [state_gradient(graph, node) for node in outputs]
        n_normals = step.signature.normals + step.signature.uniforms
        signature = replace(step.signature, normals=n_normals, uniforms=0)
        return Move(
            replace(step, graph=graph, outputs=outputs, signature=signature),
            [gradient["x"] for gradient in gradients],
            [gradient["normal"] for gradient in gradients],
        )

    def _emission(self, step: Step) -> Emission:
        graph = step.graph.copy()
        (density,) = substituted(graph, step.outputs, self._leaves(graph, 0, reads_carried=True))
        predictors = _linear_predictors(graph, density)
        leaves = {node: graph.source("x", k, PARTICLE) for k, node in enumerate(predictors)}
        (density,) = substituted(graph, [density], leaves.get)
        gradient = state_gradient(graph, density)["x"]
        return Emission(
            replace(step, graph=graph, outputs=[density]),
            predictors,
            [state_gradient(graph, node)["x"] for node in predictors],
            gradient,
            {j: state_gradient(graph, node)["x"] for j, node in gradient.items()},
        )


def _leaf_value(
    step: Step, parameters: Array, data: Array, x: Any, node: Node, lag: Value = 0
) -> Value:
    """One number, or (row of the step, point or 1)."""
    if node.op == "x":
        return x[node.label]
    if node.op == "parameter":
        return parameters[node.label]
    if node.op == "input":
        return step.graph.inputs[node.label][:, None]
    return data[step.rows[:, None] - np.asarray(lag, int), node.label]


def _varying(graph: Graph, outputs: list[int]) -> list[tuple[int, Node]]:
    """The nodes that depend on the state or on its noise, arguments first."""
    return [(index, graph.nodes[index]) for index in graph.ancestors(outputs, ~PARTICLE)]


def _reads(step: Step, leaf: str) -> set[int]:
    return {node.label for _, node in _varying(step.graph, step.outputs) if node.op == leaf}


def without_range_tests(step: Step) -> Step:
    """A law gives NaN for an invalid parameter. Such tests of the state are taken as passed.

    With no NaN to pass on, a product with zero is zero.
    """
    graph = step.graph.copy()

    def passed(test: int) -> int:
        op, args, _, depends = graph.nodes[test]
        if not depends & PARTICLE:
            return test
        return graph.apply(op, *map(passed, args)) if op == "logical_and" else graph.constant(1.0)

    new: dict[int, int] = {}
    for index, (op, args, label, depends) in _varying(graph, step.outputs):
        if op == "where" and np.isnan(graph.value(args[2]) or 0.0):
            args = passed(args[0]), *args[1:]
        args = tuple(new.get(arg, arg) for arg in args)
        if op == "multiply" and 0.0 in map(graph.value, args):
            new[index] = graph.constant(0.0)
        elif label is None:
            new[index] = graph.apply(op, *args)
        else:
            new[index] = graph.source(op, label, depends, args)
    return replace(step, graph=graph, outputs=[new.get(k, k) for k in step.outputs])


def roughness(step: Step) -> str | None:
    """Why the move is no smooth function of normal noise, if it is not."""
    step = without_range_tests(step)
    is_noisy: dict[int, bool] = {}
    for index, node in _varying(step.graph, step.outputs):
        if node.op.startswith("draw_"):
            return f"PX makes a {node.op.removeprefix('draw_').replace('_', ' ')} draw"
        is_noisy[index] = node.op in ("normal", "uniform") or any(map(is_noisy.get, node.args))
        if is_noisy[index] and node.op in ROUNDINGS:
            return "PX rounds its noise"
        if is_noisy[index] and is_stepwise(node.op) and not _tests_sign(step.graph, node):
            return "PX compares its noise with a threshold, as a choice among categories does"
    return None


def _tests_sign(graph: Graph, node: Node) -> bool:
    """A law's formula may have a special case at zero, as for a rate."""
    return node.op.startswith(("greater", "equal")) and graph.value(node.args[1]) == 0


def _is_positive(graph: Graph, index: int, column: int) -> bool:
    """Whether the node is positive by construction, if this column of the state was."""
    op, args, label, _ = graph.nodes[index]
    if op == "constant":
        return not label <= 0  # A NaN marks an invalid parameter.
    if op in ("multiply", "divide", "where"):
        return all(_is_positive(graph, arg, column) for arg in args[-2:])
    return op == "exp" or (op in ("x", "xp") and label == column)


def _logarithm(graph: Graph, index: int) -> int:
    """The logarithm of a node that `_is_positive` accepts, with its exponentials cancelled."""
    op, args, _, _ = graph.nodes[index]
    if op not in ("multiply", "divide", "where"):
        return graph.apply("log", index)
    logarithms = [_logarithm(graph, arg) for arg in args[-2:]]
    combined = {"multiply": "add", "divide": "subtract", "where": "where"}[op]
    return graph.apply(combined, *args[:-2], *logarithms)


def substituted(
    graph: Graph, outputs: list[int], replaced: Callable[[int], int | None]
) -> list[int]:
    new: dict[int, int] = {}
    for index, (op, args, label, _) in _varying(graph, outputs):
        if (replacement := replaced(index)) is not None:
            new[index] = replacement
        elif label is None:
            new[index] = graph.apply(op, *(new.get(arg, arg) for arg in args))
        elif args:
            raise not_smooth("the model solves a system or draws a number that depends on it")
    return [new.get(index, index) for index in outputs]


def _linear_predictors(graph: Graph, density: int) -> list[int]:
    """The fewest affine functions of the state, among those in the graph, that the density needs.

    Each affine node gets a base: the earliest node through which alone it depends on the state.
    """
    bases: dict[int, int] = {}
    components = []
    needed: dict[int, None] = {}
    for index, (op, args, _, _) in _varying(graph, [density]):
        varying = [arg for arg in args if graph.nodes[arg].depends & PARTICLE]
        if op == "x":
            bases[index] = index
            components.append(index)
        elif all(arg in bases for arg in varying) and _is_affine(op, args, varying):
            shared = {bases[arg] for arg in varying}
            bases[index] = shared.pop() if len(shared) == 1 else index
        else:
            needed |= dict.fromkeys(bases[arg] for arg in varying if arg in bases)
    if density in bases:
        needed[bases[density]] = None
    return list(needed) if len(needed) < len(components) else components


def _is_affine(op: str, args: tuple[int, ...], varying: list[int]) -> bool:
    if op == "multiply":
        return len(varying) == 1
    if op == "divide":
        return args[1] not in varying
    if op in ("where", "choose"):
        return args[0] not in varying
    return op in ("add", "subtract", "negative", "positive")
