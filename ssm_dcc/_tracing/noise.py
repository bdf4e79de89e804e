"""Random numbers as leaves of the graph."""

from collections import Counter

import numpy as np

from ssm_dcc._compiler.graph import PARTICLE
from ssm_dcc._laws.noise import Noise
from ssm_dcc._tracing.decisions import TracingGraph
from ssm_dcc._tracing.functions import Record
from ssm_dcc._tracing.symbolic import PARTICLES, TAG_BITS, Symbolic, combine, lift
from ssm_dcc._types import Value

TAGS = np.arange(1, PARTICLES + 1)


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

    def counts(self, values: Value) -> Value:
        return Symbolic(self.graph, lift(self.graph, values).codes, "i")

    def record(self, fields: dict[str, Value]) -> Value:
        return Record({k: lift(self.graph, v).copy() for k, v in fields.items()}, self.n)
