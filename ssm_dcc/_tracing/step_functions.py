"""A model's step functions, checked, with the form of the state at each row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssm_dcc._compiler.graph import BEFORE_DATA, PARAMETER, PARTICLE, Graph, Node
from ssm_dcc._compiler.operations import ROUNDINGS, WAVES
from ssm_dcc._compiler.step import Step
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._laws.base import NEARLY_NORMAL
from ssm_dcc._laws.layout import Layout
from ssm_dcc._laws.noise import Noise
from ssm_dcc._model import roles
from ssm_dcc._model.roles import Role
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._tracing.self_check import SelfCheck
from ssm_dcc._tracing.tracer import TraceOptions, Tracer
from ssm_dcc._types import Array

MOST_LAYOUT_CHANGES = 8
LARGE_COUNT = 30
_JUMPING = {"less", "less_equal", "greater", "greater_equal", "sign", "heaviside", "copysign"}
_JUMPING |= {*ROUNDINGS, "floor_divide", "remainder", "fmod"}


class Layouts:
    """The form of the state after each row. Integers at the start may turn into floats."""

    def __init__(self, n_rows: int, everywhere: Layout | None = None) -> None:
        self.distinct: list[Layout] = [everywhere] if everywhere else []
        self.numbers = np.full(n_rows, 0 if everywhere else -1)

    def __getitem__(self, row: int) -> Layout:
        return self.distinct[self.numbers[row]]

    def pack(self, row: int, columns: Array) -> Array:
        """The state after this row as the model shapes it, from (column, particle)."""
        return self[row].pack(columns, Noise(columns.shape[1], None))

    def set(self, rows: Array, layout: Layout) -> None:
        if layout not in self.distinct:
            self.distinct.append(layout)
        self.numbers[rows] = self.distinct.index(layout)

    @property
    def width(self) -> int:
        widths = {layout.width for layout in self.distinct}
        if len(widths) > 1:
            raise UnsupportedError(
                "The size of the state changes over time", "Pad it to one size with Dirac."
            )
        return max(widths, default=1)


@dataclass(frozen=True)
class Dynamics:
    transitions: list[Step]
    substeps: list[Step]
    layouts: Layouts


class StepFunctions:
    def __init__(self, spec: ModelSpec, theta: Theta, symbolic: bool) -> None:
        self.spec = spec
        self.tracer = Tracer(spec, theta, symbolic)
        self._self_check = SelfCheck(spec, theta)
        self.steps: list[Step] = []
        """All that an engine has accepted so far."""

    def checked(self, role: Role, steps: list[Step]) -> list[Step]:
        for step in steps:
            self._self_check.check(role, step)
        self.steps += steps
        return steps

    def unchecked(self, role: Role, layouts: Layouts, wanted: Array) -> list[Step]:
        """The steps for the rows marked as `wanted`, where the states have the given forms."""
        rows = np.flatnonzero(wanted)
        size = len(layouts.distinct) + 1
        before = np.where(self.spec.panel.t[rows] > 0, layouts.numbers[rows - 1] + 1, 0)
        forms = before * size + layouts.numbers[rows]
        steps = []
        for form in np.flatnonzero(np.bincount(forms)):
            form_rows = rows[forms == form]
            first = form_rows[0]
            layout_before = layouts[first - 1] if form >= size else None
            options = TraceOptions(role, layout_before, layouts[first])
            steps += self.tracer.steps(options, form_rows)
        return steps

    def of(self, role: Role, layouts: Layouts, wanted: Array) -> list[Step]:
        return self.checked(role, self.unchecked(role, layouts, wanted))

    @cached_property
    def dynamics(self) -> Dynamics:
        """A row's step depends on the form of the state before it, so we guess that it stays."""
        spec = self.spec
        dynamics = Dynamics([], [], Layouts(spec.n_rows))
        is_first = spec.panel.t == 0
        self._add_moves(dynamics, None, np.flatnonzero(is_first & spec.moved))
        pending = np.flatnonzero(~is_first & spec.moved)
        numbers = dynamics.layouts.numbers
        for _ in range(MOST_LAYOUT_CHANGES):
            if not len(pending):
                self.checked(roles.TRANSITION, dynamics.transitions)
                self.checked(roles.SUBSTEP, dynamics.substeps)
                dynamics.substeps[:] = [
                    step.by_euler_step() if step.reads_time else step for step in dynamics.substeps
                ]
                return dynamics
            guess = numbers[pending[0] - 1]
            self._add_moves(dynamics, dynamics.layouts.distinct[guess], pending)
            # From a wrong guess on, the rest of its series is traced again. Later steps prevail.
            first_wrong = np.full(spec.panel.n_series, spec.n_rows)
            wrong = pending[numbers[pending - 1] != guess][::-1]
            first_wrong[spec.panel.series[wrong]] = wrong
            pending = pending[pending >= first_wrong[spec.panel.series[pending]]]
            dynamics.transitions[:] = _dropping(dynamics.transitions, pending)
            dynamics.substeps[:] = _dropping(dynamics.substeps, pending)
        raise UnsupportedError("The type of the state keeps changing", "Keep it a float.")

    def _add_moves(self, dynamics: Dynamics, before: Layout | None, rows: Array) -> None:
        for step in self.tracer.steps(TraceOptions(roles.TRANSITION, before), rows):
            dynamics.transitions.append(step)
            dynamics.layouts.set(step.rows, step.signature.result)
            if step.repeats.any():
                repeated = step.rows[step.repeats > 0]
                for substep in self._substeps(before, step.signature.result, repeated):
                    dynamics.substeps.append(substep)
                    dynamics.layouts.set(substep.rows, substep.signature.result)

    def _substeps(self, before: Layout | None, layout: Layout, rows: Array) -> list[Step]:
        for _ in range(2):  # Integers at the start may turn into floats.
            steps = self.tracer.steps(TraceOptions(roles.SUBSTEP, before, layout), rows)
            if all(step.signature.result == layout for step in steps):
                return steps
            layout = steps[0].signature.result
        raise UnsupportedError("The step of EulerSteps changes the shape of the state")

    def has_free_waves(self) -> bool:
        """Whether a parameter or the state enters a sine. A season of known period has neither."""
        nodes = (node for step in self.steps for node in step.graph.nodes)
        is_found = any(k.op in WAVES and k.depends & (PARAMETER | PARTICLE) for k in nodes)
        return is_found or bool(self.tracer.graph.guards)  # Another branch may hold one.

    def stepwise_parameters(self) -> set[str]:
        """Those that the model compares or rounds, as it does the time of a break.

        A comparison with a noisy state does not count, since the likelihood averages over that.
        """
        branches = self.tracer.graph
        scalars = branches.parameters_of(list(branches.guards))
        for step in self.steps:
            jumping = _jumping_nodes(step.graph, step.outputs)
            if step.signature.before is step.signature.present is None:
                jumping = [k for k in jumping if not self._rounds_large_count(step.graph, k)]
            scalars |= step.graph.parameters_of(jumping)
        theta = self.spec.theta
        names = np.repeat(list(theta), [np.size(value) for value in theta.values()])
        return {str(names[k]) for k in scalars}

    def _rounds_large_count(self, graph: Graph, node: int) -> bool:
        """As a first state does with a share of a population. Such steps are too fine to matter."""
        if graph.nodes[node].op not in ROUNDINGS or graph.nodes[node].depends & ~BEFORE_DATA:
            return False
        thetas = self.spec.typical or (self.spec.theta,)
        parameters = np.vstack([self.spec.parameters(theta) for theta in thetas]).T

        def leaf(node: Node) -> Array:
            return parameters[node.label] if node.op == "parameter" else graph.inputs[node.label][0]

        with np.errstate(all="ignore"):
            return bool(np.median(graph.evaluate([node], leaf)[0]) >= LARGE_COUNT)


def _dropping(steps: list[Step], rows: Array) -> list[Step]:
    if not len(rows):
        return steps
    kept = (step.only(~np.isin(step.rows, rows)) for step in steps)
    return [step for step in kept if len(step.rows)]


def _jumping_nodes(graph: Graph, outputs: list[int]) -> list[int]:
    """Leaves out a law's own tests of its range, and its switch to the normal limit."""
    seen = set[int]()
    stack = list(outputs)
    while stack:
        index = stack.pop()
        op, args, _, depends = graph.nodes[index]
        if index in seen or not depends & PARAMETER:
            continue
        seen.add(index)
        if op == "where" and _may_be_void(graph, args[2]):
            args = args[1:2]
        elif op == "where" and NEARLY_NORMAL in map(graph.value, graph.nodes[args[0]].args):
            args = args[2:]
        stack += args
    nodes = {index: graph.nodes[index] for index in seen}
    return [k for k, node in nodes.items() if node.op in _JUMPING and not node.depends & PARTICLE]


def _may_be_void(graph: Graph, index: int) -> bool:
    """Whether the node is the NaN or the -inf that a law gives out of its range."""
    op, args, label, _ = graph.nodes[index]
    if op == "where":
        return any(_may_be_void(graph, arg) for arg in args[1:])
    return op == "constant" and not np.isfinite(label)
