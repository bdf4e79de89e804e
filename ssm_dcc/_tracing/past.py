"""A read of `Past` as a leaf of the graph: the observation some rows earlier."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm_dcc._compiler.graph import OBSERVATION, TIME
from ssm_dcc._errors import PastError
from ssm_dcc._model.past import Past, slice_ends, values_before
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._tracing.decisions import TracingGraph
from ssm_dcc._tracing.symbolic import TAG_BITS, Symbolic, lift

LONGEST_WINDOW = 64


@dataclass(frozen=True)
class TracedHistory:
    graph: TracingGraph
    spec: ModelSpec

    def __call__(self, past: Past, index: Any) -> Symbolic:
        times = lift(self.graph, self._window(index) if isinstance(index, slice) else index)
        if times.kind != "i" or times.depends & ~TIME:
            raise self.graph.refuse("The lag of Past depends on the state or on a parameter")
        nodes = [self._read(past, code >> TAG_BITS) for code in times.codes.ravel().tolist()]
        codes = np.array(nodes, np.int64).reshape(*times.shape, self.spec.n_components) << TAG_BITS
        return Symbolic(self.graph, codes, "i" if self.spec.build.past_as_integers else "f")

    def _window(self, index: slice) -> Any:
        start, stop, step = slice_ends(index)
        offsets = np.arange(0, int(stop - start), step)
        if len(offsets) > LONGEST_WINDOW:
            raise self.graph.refuse(
                f"The model reads over {LONGEST_WINDOW} values of Past at once",
                "Keep a running summary of them in the state.",
            )
        return start + offsets

    def _read(self, past: Past, time: int) -> list[int]:
        """A node for each component."""
        graph = self.graph
        before = values_before(past)
        s = graph.by_row(time).astype(np.int64)
        t = self.spec.panel.t[graph.rows]
        is_valid = (s < t) & (s >= -len(before))
        if not graph.narrow(is_valid):
            raise PastError("Past has no value at this time.")  # A real call says more.
        is_before = is_valid & (s < 0)
        # A lag of zero is read where no other applies, so that no read leaves the series.
        lag = graph.input(np.where(is_valid & (s >= 0), t - s, 0))
        chooser = graph.input(is_before)
        nodes = []
        for j in range(self.spec.n_components):
            node = graph.source("past", j, OBSERVATION, (lag,))
            if is_before.any():
                given = graph.input(np.where(is_before, before[np.where(is_before, s, -1), j], 0))
                node = graph.apply("where", chooser, given, node)
            nodes.append(node)
        return nodes
