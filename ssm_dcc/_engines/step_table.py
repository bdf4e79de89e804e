"""The outputs of one role at all rows, as a table for an exact filter, and their gradient."""

from dataclasses import dataclass

import numpy as np

from ssm_dcc._compiler.derivatives import backward, pullback
from ssm_dcc._compiler.graph import OBSERVATION, PARAMETER, PARTICLE, Graph
from ssm_dcc._compiler.step import Step
from ssm_dcc._compiler.tape import Formula, Places
from ssm_dcc._types import Array

LONG_TABLE = 16


@dataclass(frozen=True)
class Part:
    """One step's share of a table."""

    graph: Graph
    outputs: list[int]
    formula: Formula
    places: Places
    """Its targets are the table's columns that it fills: one for each row, or the only one."""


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
            self.parts.append(
                Part(step.graph, nodes, formula, Places(positions, step.rows, targets))
            )

    @property
    def size(self) -> int:
        return self.width * self.n_columns

    @property
    def cost(self) -> int:
        """About how many nanoseconds it takes to fill."""
        return sum(part.formula.cost * len(part.places.rows) for part in self.parts)

    def __call__(self, parameters: Array, datasets: Array) -> Array:
        """(case, output, column), where a case is a draw or a data set."""
        n_cases = max(len(parameters), len(datasets) if self.reads_data else 1)
        out = np.zeros((n_cases, self.width, self.n_columns, 1))
        for part in self.parts:
            part.formula.fill(out, parameters, part.places, datasets)
        return out[..., 0]


@dataclass(frozen=True)
class _Backward:
    table: int
    part: Part
    by_row: Formula | None
    """Each row's share of the adjoints of the numbers that depend on the parameters alone."""
    picks: list[int]
    """For each long table that the rows pick from, its length. `by_row` ends with their terms."""
    entries: list[int]
    """If the part is the same at all rows: which of its outputs depend on the parameters."""


def _is_long_pick(graph: Graph, index: int) -> bool:
    """Whether it is like effect[site[t]], where the plain rule makes each row pay for all sites."""
    op, args = graph.nodes[index][:2]
    return op == "choose" and len(args) > LONG_TABLE and not graph.depends(args[1:]) & ~PARAMETER


def _by_row(graph: Graph, adjoints: dict[int, int]) -> tuple[list[int], Formula, list[int]]:
    """The nodes that get an adjoint from the rows, the rows' formula, and the picks' lengths."""
    picks = {k: graph.nodes[k].args for k in adjoints if graph.nodes[k].depends & ~PARAMETER}
    plain = [k for k in adjoints if k not in picks]
    outputs = [adjoints[k] for k in plain]
    for k, (position, *_) in picks.items():
        outputs += [position, adjoints[k]]
    entries = [entry for args in picks.values() for entry in args[1:]]
    return plain + entries, Formula(graph, outputs), [len(args) - 1 for args in picks.values()]


def _scattered(step: _Backward, parameters: Array, datasets: Array, adjoint: Array) -> list[Array]:
    """Sums as `Formula.sums` does, but a row's term of a pick goes to the entry that it picked."""
    assert step.by_row is not None
    part = step.part
    n_draws = len(parameters)
    terms = np.zeros((n_draws, step.by_row.n_outputs, adjoint.shape[2], 1))
    step.by_row.fill(terms, parameters, part.places, datasets, adjoint[..., None])
    n_plain = terms.shape[1] - 2 * len(step.picks)
    columns = [terms[:, :n_plain, :, 0].sum(axis=2)]
    for k, length in enumerate(step.picks):
        positions = terms[:, n_plain + 2 * k, :, 0]
        weights = terms[:, n_plain + 2 * k + 1, :, 0]
        bins = np.clip(positions.astype(int), 0, length - 1) + length * np.arange(n_draws)[:, None]
        sums = np.bincount(bins.ravel(), weights.ravel(), n_draws * length)
        columns.append(sums.reshape(n_draws, length))
    return columns


class TableGradient:
    """Turns a gradient with respect to the tables into one for the parameters.

    It reverses `Formula`'s two stages: once for each row, and then once for each draw.
    """

    def __init__(self, tables: list[StepTable], n_parameters: int) -> None:
        by_draw = Graph()
        scalars = list[int]()
        self._backwards: list[_Backward] = []
        for number, table in enumerate(tables):
            for part in table.parts:
                graph = part.graph.copy()
                nodes = part.outputs
                entries = [k for k, n in enumerate(nodes) if graph.nodes[n].depends & PARAMETER]
                drawn_nodes = [nodes[k] for k in entries]
                by_row = None
                picks = list[int]()
                if entries and part.formula.varies:
                    seeds = [graph.source("x", k, PARTICLE) for k in entries]
                    adjoints = backward(
                        graph, drawn_nodes, seeds, given=PARAMETER, keeps=_is_long_pick
                    )
                    drawn_nodes, by_row, picks = _by_row(graph, adjoints)
                if drawn_nodes:
                    self._backwards.append(_Backward(number, part, by_row, picks, entries))
                    scalars += by_draw.adopt(graph, drawn_nodes)
        nodes_or_none = pullback(by_draw, scalars, n_parameters)
        zero = by_draw.constant(0.0)
        self._by_draw = Formula(by_draw, [zero if node is None else node for node in nodes_or_none])

    def __call__(self, parameters: Array, datasets: Array, adjoints: list[Array]) -> Array:
        """(draw, parameter), from an array shaped as each table."""
        columns = [parameters]
        for step in self._backwards:
            part = step.part
            adjoint = adjoints[step.table]
            if step.picks:
                columns += _scattered(step, parameters, datasets, adjoint)
            elif step.by_row:
                columns.append(step.by_row.sums(parameters, part.places, datasets, adjoint))
            else:
                columns.append(adjoint[:, :, part.places.targets].sum(axis=2)[:, step.entries])
        return self._by_draw.scalars(np.concatenate(columns, axis=1))
