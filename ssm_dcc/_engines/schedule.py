"""Which step runs at each row, and where its numbers stand in one table."""

import numpy as np

from ssm_dcc._compiler.step import Step
from ssm_dcc._compiler.tape import Formula
from ssm_dcc._engines.plan import ADDRESS, CONSTANTS, NORMALS, REPEATS, SUBSTEP, UNIFORMS
from ssm_dcc._tracing.step_functions import Dynamics
from ssm_dcc._types import Array


def with_roles(dynamics: Dynamics, emissions: list[Step]) -> list[tuple[int, Step]]:
    by_role = dynamics.transitions, dynamics.substeps, emissions
    return [(role, step) for role, steps in enumerate(by_role) for step in steps]


class Schedule:
    def __init__(
        self, n_rows: int, steps: list[tuple[int, Step]], constants: list[list[int]]
    ) -> None:
        """`constants` holds, for each step, the nodes that depend only on theta and on the row."""
        self.outline = np.zeros((n_rows, 3, 6), np.int64)
        """The plan, with the number of each step in place of its address."""
        self._parts: list[tuple[Formula, int, int]] = []
        start = 0
        for number, ((role, step), nodes) in enumerate(zip(steps, constants, strict=True)):
            formula = Formula(step.graph, nodes)
            fields = self.outline[:, role].T
            stride = len(nodes) if formula.varies else 0
            fields[ADDRESS, step.rows] = number
            fields[CONSTANTS, step.rows] = start + stride * np.arange(len(step.rows))
            fields[REPEATS, step.rows] = step.repeats if role == SUBSTEP else 1
            fields[NORMALS, step.rows] = step.signature.normals
            fields[UNIFORMS, step.rows] = step.signature.uniforms
            self._parts.append((formula, len(nodes), len(step.rows)))
            start += stride * len(step.rows) or len(nodes)
        self.size = start

    def constants(self, parameters: Array) -> Array:
        """(draw, parameter) -> (draw, position in the table)."""
        tables = [np.empty((len(parameters), 0))]
        for formula, n_nodes, n_rows in self._parts:
            if formula.varies:
                out = np.empty((len(parameters), n_nodes, n_rows, 1))
                each = np.arange(n_rows)
                formula.fill(out, parameters, each, each, each)
                tables.append(out.swapaxes(1, 2).reshape(len(parameters), -1))
            else:
                tables.append(formula.scalars(parameters))
        return np.ascontiguousarray(np.hstack(tables))
