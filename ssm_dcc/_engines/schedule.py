"""Which step runs at each row, and where its numbers stand in one table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ssm_dcc._compiler.codegen import StepKernel, step_kernel
from ssm_dcc._compiler.graph import PARAMETER, PARTICLE
from ssm_dcc._compiler.long_steps import Place
from ssm_dcc._compiler.step import Step, separate
from ssm_dcc._compiler.tape import NO_DATA, Formula, Places
from ssm_dcc._engines import plan
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._tracing.step_functions import Dynamics
from ssm_dcc._types import Array

MOST_OPERATIONS = 100_000
Outputs = Mapping[int, tuple[str, Mapping[Place, int]]]
"""Under each field of the plan that holds an address: a kernel's name, and the nodes it stores."""


def with_roles(dynamics: Dynamics, emissions: list[Step]) -> list[tuple[int, Step]]:
    by_role = dynamics.transitions, dynamics.substeps, emissions
    return [(role, step) for role, steps in enumerate(by_role) for step in steps]


@dataclass(frozen=True)
class Scheduled:
    """A step, with the nodes that are computed before it runs."""

    role: int
    step: Step
    varying: Sequence[int]
    """The table holds these for each row, unless they turn out to be the same at all."""
    fixed: Sequence[int] = ()
    kernels: Mapping[int, StepKernel] = field(default_factory=dict)
    """Under their fields of the plan."""


def with_kernels(role: int, step: Step, outputs: Outputs, is_guided: bool) -> Scheduled:
    graph = step.graph
    nodes = [node for _, listed in outputs.values() for node in listed.values()]
    structure, uses = separate(graph, nodes, ~PARTICLE)
    if len(structure.nodes) > MOST_OPERATIONS:
        error = UnsupportedError(
            f"One step of the model has {len(structure.nodes):,} operations, too many to run",
            "Write repeated updates with ssm_dcc.distributions.EulerSteps.",
        )
        error.holds_for_plain_numbers = is_guided  # The bootstrap may still take such a trace.
        raise error
    given = list(dict.fromkeys(uses))
    fixed = [node for node in given if not graph.nodes[node].depends & ~PARAMETER]
    varying = [node for node in given if graph.nodes[node].depends & ~PARAMETER]
    places = {node: ("fixed", k) for k, node in enumerate(fixed)}
    places |= {node: ("varying", k) for k, node in enumerate(varying)}
    kernels = {
        place: step_kernel(name, step, listed, places, is_guided)
        for place, (name, listed) in outputs.items()
    }
    return Scheduled(role, step, varying, fixed, kernels)


class Schedule:
    def __init__(self, spec: ModelSpec, steps: list[Scheduled]) -> None:
        self._spec = spec
        self._steps = steps
        self._fixed = [Formula(each.step.graph, each.fixed) for each in steps]
        self._varying = [Formula(each.step.graph, each.varying) for each in steps]
        self.kernels = list(dict.fromkeys(k for each in steps for k in each.kernels.values()))
        self.outline = np.zeros((spec.n_rows, 3, plan.N_FIELDS), np.int64)
        """The plan, with the number of each step in place of its address."""
        self.size = 0
        self._starts: list[int] = []
        for number, each in enumerate(steps):
            self._place(number, each)

    def _place(self, number: int, scheduled: Scheduled) -> None:
        step = scheduled.step
        self._starts.append(self.size)
        n_varying = len(scheduled.varying)
        stride = n_varying if self._varying[number].varies else 0
        first_varying = self.size + len(scheduled.fixed)
        rows, firsts = np.unique(step.rows, return_index=True)
        fields = {
            plan.VALUE: number,
            plan.FIXED: self.size,
            plan.N_FIXED: len(scheduled.fixed),
            plan.VARYING: first_varying + stride * firsts,
            plan.STRIDE: stride * (len(rows) < len(step.rows)),
            plan.N_VARYING: n_varying,
            plan.REPEATS: step.repeats[firsts] if scheduled.role == plan.SUBSTEP else 1,
            plan.IS_FIRST: self._spec.panel.t[rows] == 0,
            plan.NORMALS: step.signature.normals,
            plan.UNIFORMS: step.signature.uniforms,
            plan.SHARED: sum(kernel.n_shared for kernel in scheduled.kernels.values()),
        }
        for place, values in fields.items():
            self.outline[rows, scheduled.role, place] = values
        self.size = first_varying + (stride * len(step.rows) or n_varying)

    @cached_property
    def plan(self) -> Array:
        addressed = self.outline.copy()
        for each in self._steps:
            for place, kernel in each.kernels.items():
                addressed[each.step.rows, each.role, place] = kernel.code.address
        return addressed

    @cached_property
    def _varying_for_observed(self) -> list[Formula]:
        """A fit asks about the observed data again and again, so their own terms are kept."""
        steps = [replace(each.step, outputs=list(each.varying)) for each in self._steps]
        given = [step.given(self._spec.history) for step in steps]
        return [Formula(step.graph, step.outputs) for step in given]

    def constants(self, parameters: Array, datasets: Array = NO_DATA) -> Array:
        """A new table for `fill`."""
        table = np.empty((max(len(parameters), len(datasets)), self.size))
        self.fill(table, parameters, datasets)
        return table

    def fill(
        self, table: Array, parameters: Array, datasets: Array, inputs: Sequence[Array] = ()
    ) -> None:
        """`table` is (case, position). A case has its own draw and data set, or the only ones.

        For one case, `inputs` may replace those of each step's graph.
        """
        is_fit = len(parameters) > 1 and len(datasets) == 1
        is_observed = is_fit and datasets.tobytes() == self._spec.history.tobytes()
        for number, each in enumerate(self._steps):
            start = self._starts[number] + len(each.fixed)
            if each.fixed:
                table[:, self._starts[number] : start] = self._fixed[number].scalars(parameters)
            formula = self._varying[number]
            rows = each.step.rows if formula.varies else each.step.rows[:1]
            formula = self._varying_for_observed[number] if is_observed else formula
            each_row = np.arange(len(rows))
            out = np.empty((len(table), len(each.varying), len(rows), 1))
            places, own = Places(each_row, rows, each_row), inputs[number] if inputs else None
            formula.fill(out, parameters, places, datasets, inputs=own)
            part = table[:, start : start + out[0].size]
            part.reshape(len(table), len(rows), -1)[:] = out[..., 0].swapaxes(1, 2)
