"""The outputs of one role at all rows, as a table for an exact filter to read."""

from dataclasses import dataclass

import numpy as np

from ssm_dcc._compiler.graph import OBSERVATION, Graph
from ssm_dcc._compiler.step import Step
from ssm_dcc._compiler.tape import Formula
from ssm_dcc._types import Array


@dataclass(frozen=True)
class Part:
    """One step's share of a table."""

    graph: Graph
    outputs: list[int]
    formula: Formula
    positions: Array
    """(row of the step,): each row's place in the graph's inputs."""
    rows: Array
    """(row of the step,): each row's place in a data set."""
    targets: Array
    """(row of the step or 1,): the table's columns that it fills."""


class StepTable:
    """A step that is the same at all its rows takes one column. Rows with no step get zeros."""

    def __init__(
        self,
        steps: list[Step],
        outputs: list[list[int]],
        n_rows: int,
        width: int,
        by_row: bool = False,
    ) -> None:
        """With `by_row`, each row has its own column anyway."""
        self.width = width
        self.reads_data = False
        self.columns = np.arange(n_rows) if by_row else np.zeros(n_rows, np.int64)
        self.n_columns = n_rows if by_row else 1
        self.parts: list[Part] = []
        for step, nodes in zip(steps, outputs, strict=True):
            formula = Formula(step.graph, nodes)
            positions = np.arange(len(step.rows))
            self.reads_data |= bool(step.graph.depends(nodes) & OBSERVATION)
            targets = step.rows
            if not by_row:
                targets = self.n_columns + (positions if formula.varies else positions[:1])
                self.columns[step.rows] = targets
                self.n_columns += len(targets)
            self.parts.append(Part(step.graph, nodes, formula, positions, step.rows, targets))

    @property
    def cost(self) -> int:
        """About how many nanoseconds it takes to fill."""
        return sum(part.formula.cost * len(part.rows) for part in self.parts)

    def __call__(self, parameters: Array, datasets: Array) -> Array:
        """(case, output, column), where a case is a draw or a data set."""
        n_cases = max(len(parameters), len(datasets) if self.reads_data else 1)
        out = np.zeros((n_cases, self.width, self.n_columns, 1))
        for part in self.parts:
            part.formula.fill(out, parameters, part.positions, part.rows, part.targets, datasets)
        return out[..., 0]
