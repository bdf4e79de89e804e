"""A linear Gaussian model's matrices, recognised from its step functions."""

from functools import cached_property

import numpy as np

from ssm_dcc._compiler.affine import OFFSET, AffineForm, affine_forms, not_linear
from ssm_dcc._compiler.graph import PARAMETER, Graph
from ssm_dcc._compiler.step import Step
from ssm_dcc._engines.gaussian import kalman_gradient
from ssm_dcc._engines.step_table import StepTable, TableGradient
from ssm_dcc._laws.composites import Absent, SometimesMissing, Struct
from ssm_dcc._laws.user_defined import UserDefined
from ssm_dcc._model import roles
from ssm_dcc._tracing.step_functions import StepFunctions
from ssm_dcc._types import Array

_HAVE_OWN_DENSITY = (Absent, SometimesMissing, Struct, UserDefined)
"""The filter takes the density from the sampler, so PY must be none of these."""


def _has_derivative(graph: Graph, index: int) -> bool:
    """The test that a scale is valid, as in where(scale >= 0, 1, nan), gives it none."""
    node = graph.nodes[index]
    if node.op == "where":
        return any(_has_derivative(graph, arg) for arg in node.args[1:])
    return bool(node.depends & PARAMETER)


class _Matrices:
    """Each step as [offset | coefficients of the state | coefficients of the noise]."""

    def __init__(self, steps: list[Step], state: str, height: int, width: int, n_rows: int) -> None:
        forms = [affine_forms(step.graph, step.outputs, state) for step in steps]
        if any(len(step_forms) != height for step_forms in forms):
            raise not_linear()
        n_normals = max((step.signature.normals for step in steps), default=0)
        keys = [
            OFFSET,
            *(("state", k) for k in range(width)),
            *(("normal", k) for k in range(n_normals)),
        ]

        def entries(step: Step, step_forms: list[AffineForm]) -> list[int]:
            zero = step.graph.constant(0.0)
            return [form.get(key, zero) for form in step_forms for key in keys]

        self.shape = height, len(keys)
        self.table = StepTable(steps, list(map(entries, steps, forms)), n_rows, height * len(keys))

    def __call__(self, parameters: Array, datasets: Array, n_cases: int) -> Array:
        """(case, column, row of the matrix, key)."""
        entries = self.table(parameters, datasets).swapaxes(1, 2)
        entries = entries.repeat(n_cases // len(entries), axis=0)
        return np.ascontiguousarray(entries).reshape(n_cases, -1, *self.shape)


class LinearSystem:
    def __init__(self, functions: StepFunctions) -> None:
        spec = functions.spec
        dynamics = functions.dynamics
        if dynamics.substeps:
            raise not_linear()
        self.layouts = dynamics.layouts
        width = dynamics.layouts.width
        self.n_parameters = spec.n_parameters
        self.transitions = _Matrices(dynamics.transitions, "xp", width, width, spec.n_rows)
        emissions = functions.unchecked(roles.EMIT, self.layouts, spec.weighed)
        if any(step.uses(*_HAVE_OWN_DENSITY) for step in emissions):
            raise not_linear()
        self.observations = _Matrices(emissions, "x", spec.n_components, width, spec.n_rows)
        functions.checked(roles.EMIT, emissions)
        tables = self.transitions.table, self.observations.table
        self.order = np.column_stack([table.columns for table in tables])
        self.reads_data = any(table.reads_data for table in tables)
        self.observed = np.zeros((tables[1].n_columns, spec.n_components), bool)
        for j, gaps in enumerate(spec.gaps.T):
            self.observed[tables[1].columns[~gaps], j] = True

    def matrices(self, parameters: Array, datasets: Array) -> tuple[Array, Array, Array]:
        """The transition and observation matrices, and whether they are finite, for each case."""
        n_cases = max(len(parameters), len(datasets) if self.reads_data else 1)
        transitions = self.transitions(parameters, datasets, n_cases)
        observations = self.observations(parameters, datasets, n_cases)
        is_finite = np.isfinite(transitions).all(axis=(1, 2, 3))
        is_finite = is_finite & np.isfinite(observations[:, self.observed]).all(axis=(1, 2))
        return transitions, observations, is_finite

    @cached_property
    def gradient(self) -> TableGradient:
        return TableGradient([self.transitions.table, self.observations.table], self.n_parameters)

    @cached_property
    def _has_drawn_coefficients(self) -> bool:
        return any(
            _has_derivative(part.graph, node)
            for matrices in (self.transitions, self.observations)
            for part in matrices.table.parts
            for k in range(1, 1 + self.layouts.width)
            for node in part.outputs[k :: matrices.shape[1]]
        )

    def gradients(self, parameters: Array, datasets: Array, spans: Array) -> tuple[Array, Array]:
        *matrices, is_finite = self.matrices(parameters, datasets)
        adjoints = [np.zeros(matrix.shape) for matrix in matrices]
        totals = kalman_gradient.likelihoods(
            *matrices, self.order, spans, datasets, self._has_drawn_coefficients, *adjoints
        )
        tables = [
            adjoint.reshape(*adjoint.shape[:2], -1).swapaxes(1, 2).copy() for adjoint in adjoints
        ]
        return np.where(is_finite, totals, np.nan), self.gradient(parameters, datasets, tables)

    @property
    def size(self) -> int:
        return self.transitions.table.size + self.observations.table.size
