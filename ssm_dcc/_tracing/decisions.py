"""What happens when traced code needs a plain value, as an `if` does.

The value depends on      We
the row                   take the first row's, and keep the rows that agree. The others get a
                          trace of their own.
the parameters            take the present one, and guard the trace with that condition.
the data, or on both      follow each side, and join them with `where`.
the particle              refuse.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ssm_dcc._compiler.graph import PARAMETER, PARTICLE, TIME, Graph, Node, same_numbers
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._types import Array, Value

MAX_BRANCHES = 16
Path = dict[int, bool]
"""The answers to the conditions on one way through the code."""
_TESTS_OF_GAPS = ("isnan", "isfinite")


class TracingGraph(Graph):
    def __init__(self, parameters: Array, n_times: int) -> None:
        super().__init__()
        self.parameters = parameters
        self.n_times = n_times
        self.guards: dict[int, float] = {}
        """The trace holds for the parameters that give these nodes these values."""
        self.refusal: UnsupportedError | None = None
        """Kept, because code that we cannot see may catch the error and go on."""
        self._decide: Callable[[int], bool] | None = None
        self.begin(np.empty(0, int), None)

    def begin(self, rows: Array, gaps: Array | None) -> None:
        """Start a trace for these rows. `gaps` are known if all data sets have the same."""
        self.rows = rows
        self._gaps = gaps
        self.refusal = None
        self.active = np.arange(len(rows))
        """The positions in `rows` for which the trace so far holds."""
        self.inputs = []
        self._input_nodes: dict[bytes, int] = {}

    def input(self, values: Array) -> int:
        values = np.asarray(values, float)
        live = self._live(values)
        if same_numbers(live, live[0]).all():
            return self.constant(live[0])
        index = self._input_nodes.setdefault(values.tobytes(), len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(Node("input", (), len(self.inputs), TIME))
            self.inputs.append(values)
        return index

    def _live(self, values: Array) -> Array:
        return values if len(self.active) == len(self.rows) else values[self.active]

    def refuse(self, reason: str, remedy: str = "") -> UnsupportedError:
        self.refusal = UnsupportedError(reason, remedy)
        return self.refusal

    def narrow(self, values: Array) -> Any:
        """The first row's value. Only the rows that share it stay active."""
        live = self._live(values)
        same = same_numbers(live, live[0]) if live.dtype.kind == "f" else live == live[0]
        same[0] = True
        self.active = self.active[same]
        return live[0]

    def known(self, index: int) -> Value:
        """The value of a node that depends only on the rows, or on the present parameters."""

        def leaf(node: Node) -> Value:
            return (self.parameters if node.op == "parameter" else self.inputs)[node.label]

        return self.evaluate([index], leaf)[0]

    def by_row(self, index: int) -> Array:
        return np.broadcast_to(self.known(index), self.rows.shape)

    def pin(self, index: int, kind: str) -> float | None:
        """A plain value for the node, or None if there can be none."""
        depends = self.nodes[index].depends
        if not depends:
            return self.value(index)
        if depends == TIME:
            return self.narrow(self.by_row(index))
        if depends == PARAMETER and kind != "f":
            return self.guards.setdefault(index, float(self.known(index)))
        if depends & PARTICLE or kind != "b":
            return None
        if (pattern := self._from_gaps(index)) is not None:
            return self.narrow(pattern)
        return self._decide(index) if self._decide else None

    def _from_gaps(self, index: int) -> Array | None:
        """The value of a node that only asks which components are missing."""
        nodes = [self.nodes[k] for k in self.ancestors([index])]
        for node in nodes:
            reads_y = any(self.nodes[arg].op == "y" for arg in node.args)
            if node.op in ("parameter", "past") or (reads_y and node.op not in _TESTS_OF_GAPS):
                return None
        if self._gaps is None or self.nodes[index].op == "y":
            return None
        gaps = self._gaps[self.rows]

        def leaf(node: Node) -> Value:
            is_y = node.op == "y"
            return np.where(gaps[:, node.label], np.nan, 0.0) if is_y else self.inputs[node.label]

        return self.evaluate([index], leaf)[0]

    def branches(self, run: Callable[[], Any]) -> list[tuple[Path, Any]]:
        """The result of `run` along each way through its `if`s."""
        found: list[tuple[Path, Any]] = []
        pending: list[Path] = [{}]

        def decide(condition: int) -> bool:
            if len(found) + len(pending) > MAX_BRANCHES:
                raise self.refuse("The model has too many branches", "Use np.where.")
            if condition not in path:
                pending.append(path | {condition: True})
                path[condition] = False
            return path[condition]

        outer = self._decide
        self._decide = decide
        try:
            while pending:
                path = pending.pop()
                found.append((path, run()))
        finally:
            self._decide = outer
        return found

    def taken(self, path: Path) -> int:
        """The node that says whether the code goes this way."""
        together = self.constant(1.0)
        for condition, answer in path.items():
            holds = condition if answer else self.apply("logical_not", condition)
            together = self.apply("logical_and", together, holds)
        return together
