"""From the gradient with respect to an exact filter's tables to that of the parameters."""

from dataclasses import dataclass

import numpy as np

from ssm_dcc._engines.exact.step_table import Part, StepTable
from ssm_dcc._graph.derivatives import backward, pullback
from ssm_dcc._graph.graph import PARAMETER, PARTICLE, Graph
from ssm_dcc._kernels.tape import Formula
from ssm_dcc._types import Array


@dataclass(frozen=True)
class _Backward:
    table: int
    part: Part
    by_row: Formula | None
    """Each row's share of the adjoints of the numbers that depend on the parameters alone."""
    entries: list[int]
    """If the part is the same at all rows: which of its outputs depend on the parameters."""


class TableGradient:
    """The reverse of `Formula`'s two stages: once for each row, and then once for each draw."""

    def __init__(self, tables: list[StepTable], n_parameters: int) -> None:
        by_draw, scalars, used = Graph(), list[int](), set[int]()
        self._backwards: list[_Backward] = []
        for number, table in enumerate(tables):
            for part in table.parts:
                graph, nodes = part.graph.copy(), part.outputs
                entries = [k for k, n in enumerate(nodes) if graph.nodes[n].depends & PARAMETER]
                used |= graph.parameters_of(nodes)
                own, by_row = [nodes[k] for k in entries], None
                if entries and part.formula.varies:
                    seeds = [graph.source("x", k, PARTICLE) for k in entries]
                    adjoints = backward(graph, own, seeds, given=PARAMETER)
                    own, by_row = list(adjoints), Formula(graph, list(adjoints.values()))
                if own:
                    self._backwards.append(_Backward(number, part, by_row, entries))
                    scalars += by_draw.adopt(graph, own)
        nodes_or_none = pullback(by_draw, scalars, n_parameters)
        self.is_complete = all(nodes_or_none[k] is not None for k in used)
        """False if a parameter acts only through jumps, as a threshold does."""
        zero = by_draw.constant(0.0)
        self._by_draw = Formula(by_draw, [zero if node is None else node for node in nodes_or_none])

    def __call__(self, parameters: Array, datasets: Array, adjoints: list[Array]) -> Array:
        """(draw, parameter), from an array shaped as each table."""
        columns = [parameters]
        for step in self._backwards:
            part, adjoint = step.part, adjoints[step.table]
            if step.by_row:
                places = part.positions, part.rows, part.targets
                columns.append(step.by_row.sums(parameters, *places, datasets, adjoint))
            else:
                columns.append(adjoint[:, :, part.targets].sum(axis=2)[:, step.entries])
        return self._by_draw.scalars(np.concatenate(columns, axis=1))
