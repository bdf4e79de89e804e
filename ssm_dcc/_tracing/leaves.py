"""The leaves of a graph that a model asks for as it runs: random numbers, and reads of `Past`."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm_dcc._compiler.graph import OBSERVATION, PARTICLE, TIME
from ssm_dcc._errors import PastError
from ssm_dcc._laws.noise import Noise
from ssm_dcc._model.past import Past, slice_ends, values_before
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._tracing.decisions import TracingGraph
from ssm_dcc._tracing.functions import Record
from ssm_dcc._tracing.symbolic import PARTICLES, TAG_BITS, Symbolic, combine, lift, stand_in
from ssm_dcc._types import Value

TAGS = np.arange(1, PARTICLES + 1)
LONGEST_WINDOW = 64


class NumberedNoise(Noise):
    """Numbers its normals, its uniforms and its other draws, each from zero."""

    def __init__(self, n: int) -> None:
        super().__init__(n, None)
        self.used: Counter[str] = Counter()

    def draw(self, op: str, number: int, *parameters: Value) -> Value:
        raise NotImplementedError

    def _next(self, op: str, *parameters: Value) -> Value:
        counter = "draw" if parameters else op
        self.used[counter] += 1
        return self.draw(op, self.used[counter] - 1, *parameters)

    def normal(self) -> Value:
        return self._next("normal")

    def uniform(self) -> Value:
        return self._next("uniform")

    def gamma(self, shape: Value) -> Value:
        return self._next("draw_gamma", shape)

    def poisson(self, rate: Value) -> Value:
        return self._next("draw_poisson", rate)

    def binomial(self, trials: Value, probability: Value) -> Value:
        return self._next("draw_binomial", trials, probability)

    def von_mises(self, concentration: Value) -> Value:
        return self._next("draw_von_mises", concentration)


class TracedNoise(NumberedNoise):
    def __init__(self, graph: TracingGraph) -> None:
        super().__init__(PARTICLES)
        self.graph = graph

    def column(self, op: str, label: int) -> Symbolic:
        return Symbolic(self.graph, self.graph.source(op, label, PARTICLE) << TAG_BITS | TAGS, "f")

    def draw(self, op: str, number: int, *parameters: Value) -> Value:
        if not parameters:
            return self.column(op, number)
        arrays = [self.column("draw", 0), *(lift(self.graph, value) for value in parameters)]
        codes = combine(lambda _, *args: self.graph.source(op, number, PARTICLE, args), arrays)
        return Symbolic(self.graph, codes, "f")

    def euler_step(self) -> Value:
        """Like an observation, it is one number for all the particles that no row fixes."""
        return stand_in(self.graph, self.graph.source("euler_step", 0, OBSERVATION))

    def counts(self, values: Value) -> Value:
        return Symbolic(self.graph, lift(self.graph, values).codes, "i")

    def record(self, fields: dict[str, Value]) -> Value:
        return Record({k: lift(self.graph, v).copy() for k, v in fields.items()}, self.n)


@dataclass(frozen=True)
class TracedPast:
    """A read is the observation some rows earlier."""

    graph: TracingGraph
    spec: ModelSpec

    def __call__(self, past: Past, index: Any) -> Symbolic:
        times = lift(self.graph, self._window(index) if isinstance(index, slice) else index)
        if times.kind != "i" or times.depends & ~TIME:
            raise self.graph.refuse("The lag of Past depends on the state or on a parameter")
        nodes = [self._read(past, time) for time in times.nodes]
        kind = "i" if self.spec.build.past_as_integers else "f"
        return stand_in(self.graph, nodes, kind).reshape(*times.shape, self.spec.n_components)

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
