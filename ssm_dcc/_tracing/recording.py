"""Runs `PX0`, `PX` and `PY` on stand-ins, and collects the graph of each step."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssm_dcc._errors import UnsupportedError, definition_line, user_line
from ssm_dcc._laws.base import Law, Noise
from ssm_dcc._laws.composites import Substeps
from ssm_dcc._laws.layout import Layout
from ssm_dcc._laws.recognise import law_of
from ssm_dcc._runtime.bytecode import catches_errors, ignores
from ssm_dcc._runtime.introspection import Variable, survey
from ssm_dcc._runtime.randomness import seeded_globals
from ssm_dcc._tracing.functions import Record
from ssm_dcc._tracing.graph import Graph, Level
from ssm_dcc._tracing.purity import Watch, edits_state, generators
from ssm_dcc._tracing.substitutes import substitute_attributes, substituted
from ssm_dcc._tracing.symbolic import (
    PARTICLES,
    TAG_BITS,
    TAG_MASK,
    Symbolic,
    combine,
    lift,
    mixing_error,
    single_node,
)
from ssm_dcc._types import Array, Value

_TAGS = np.arange(1, PARTICLES + 1)


class TracedNoise(Noise):
    def __init__(self, graph: Graph) -> None:
        super().__init__(PARTICLES, None)
        self.graph = graph
        self.used = {"normal": 0, "uniform": 0, "draw": 0}

    def column(self, op: str, label: int) -> Symbolic:
        node = self.graph.source(op, label, Level.PARTICLE)
        return Symbolic(self.graph, node << TAG_BITS | _TAGS, "f")

    def _next(self, counter: str) -> int:
        self.used[counter] += 1
        return self.used[counter] - 1

    def _draw(self, op: str, *parameters: Value) -> Symbolic:
        label = self._next("draw")
        arrays = [self.column("draw", 0), *(lift(self.graph, value) for value in parameters)]
        codes = combine(lambda _, *args: self.graph.source(op, label, Level.PARTICLE, args), arrays)
        return Symbolic(self.graph, codes, "f")

    def normal(self) -> Value:
        return self.column("normal", self._next("normal"))

    def uniform(self) -> Value:
        return self.column("uniform", self._next("uniform"))

    def gamma(self, shape: Value) -> Value:
        return self._draw("draw_gamma", shape)

    def poisson(self, rate: Value) -> Value:
        return self._draw("draw_poisson", rate)

    def binomial(self, trials: Value, chance: Value) -> Value:
        return self._draw("draw_binomial", trials, chance)

    def counts(self, values: Value) -> Value:
        return Symbolic(self.graph, lift(self.graph, values).codes, "i")

    def record(self, fields: dict[str, Value]) -> Value:
        return Record({k: lift(self.graph, v).copy() for k, v in fields.items()}, self.n)

    def own(self, dist: Any) -> Value:
        raise UnsupportedError(
            f"The state is drawn by {type(dist).__name__}'s own `rvs`",
            "Build it from the distributions of `particles`, or with "
            "ssm_dcc.distributions.EulerSteps, whose step may combine several draws.",
            definition_line(getattr(type(dist), "rvs", None)),
        )


@dataclass(frozen=True)
class Trace:
    """One step. Its outputs are the new state's columns, or what was asked of the observation."""

    role: str
    outputs: list[int]
    normals: int
    uniforms: int
    law: Law


@dataclass
class Recording:
    graph: Graph
    steps: list[Any] = field(default_factory=list)
    """What `digest` made of each distinct trace."""
    table: list[tuple[int, int, int, int]] = field(default_factory=list)
    """For each time: the move, the sub-step or -1, its repeats, and the observation."""
    layouts: list[Layout] = field(default_factory=list)


@dataclass(frozen=True)
class Request:
    n_times: int
    n_components: int
    digest: Callable[[Graph, Trace], Any]
    sample_observations: bool = False
    """Record how y is drawn, in place of its density."""


class _Recorder:
    def __init__(self, model: Any, graph: Graph, request: Request, watch: Watch) -> None:
        self.watch = watch
        self.model, self.request, self.result = model, request, Recording(graph)
        self.inputs = TracedNoise(graph)
        self.timeless: dict[Any, Any] = {}
        self.method = "PX0"

    def run(self) -> Recording:
        before = None
        for t in range(self.request.n_times):
            *moves, layout = self._at(t, "PX", self._move, before)
            self.result.table.append((*moves, self._at(t, "PY", self._observe, before, layout)))
            self.result.layouts.append(before := layout)
        return self.result

    def _at(self, t: int, method: str, step: Callable[..., Any], *layouts: Any) -> Any:
        """A step that ignores `t` is recorded once."""
        key = method, layouts
        if (result := self.timeless.get(key)) is None:
            result = step(t, *layouts)
            self.watch.glance()
            if t and ignores(getattr(self.model, method), 0):
                self.timeless[key] = result
        return result

    def _state(self, name: str, layout: Layout | None) -> Value:
        if layout is None:
            return None
        return layout.pack([self.inputs.column(name, j) for j in range(layout.width)], self.inputs)

    def _add(self, role: str, values: Value, noise: TracedNoise, law: Law) -> int:
        columns = Layout.of(values).columns(values)
        outputs = [self._node(column) for column in columns]
        trace = Trace(role, outputs, noise.used["normal"], noise.used["uniform"], law)
        self.result.steps.append(self.request.digest(self.result.graph, trace))
        return len(self.result.steps) - 1

    def _node(self, column: Value) -> int:
        column = lift(self.result.graph, column)
        if column.mask is None and (node := single_node(column.codes)) is not None:
            return node
        nodes, tags = column.codes >> TAG_BITS, column.codes & TAG_MASK
        if column.mask is not None or ((nodes != nodes[0]) | (tags != 0) & (tags != _TAGS)).any():
            raise mixing_error()
        return int(nodes[0])

    def _move(self, t: Any, before: Layout | None) -> tuple[int, int, int, Layout]:
        self.method = "PX" if before else "PX0"
        law = law_of(self.model.PX(t, self._state("xp", before)) if before else self.model.PX0())
        noise = TracedNoise(self.result.graph)
        x = law.dist.first(noise.n) if isinstance(law, Substeps) else law.sample(noise)
        move, layout = self._add("move", x, noise, law), Layout.of(x)
        if not isinstance(law, Substeps) or not law.dist.n_steps:
            return move, -1, 0, layout
        for _ in range(2):  # Integers at the start may turn into floats.
            noise = TracedNoise(self.result.graph)
            x = law.advance(self._state("x", layout), noise)
            if layout == (layout := Layout.of(x)):
                return move, self._add("substep", x, noise, law), law.dist.n_steps, layout
        raise UnsupportedError("The step of EulerSteps changes the shape of the state")

    def _observe(self, t: Any, before: Layout | None, layout: Layout) -> int:
        self.method, graph = "PY", self.result.graph
        x = self._state("x", layout)
        law = law_of(self.model.PY(t, self._state("xp", before), x))
        now, was = (layout.columns(state) for state in (x, self._state("x", layout)))
        if any((a.codes != b.codes).any() for a, b in zip(now, was, strict=True)):
            raise edits_state()
        noise = TracedNoise(graph)
        if self.request.sample_observations:
            return self._add("observe", law.sample(noise), noise, law)
        nodes = [graph.source("y", j, Level.OBSERVATION) for j in range(self.request.n_components)]
        density = law.log_density([Symbolic(graph, node << TAG_BITS, "f") for node in nodes])
        return self._add("weigh", np.broadcast_to(density, (PARTICLES,)), noise, law)


def _parameters(graph: Graph, theta: dict[str, Array]) -> dict[str, Symbolic]:
    parameters, start = {}, 0
    for name, value in theta.items():
        labels = range(start, start := start + math.prod(np.shape(value)))
        nodes = np.array([graph.source("parameter", label, Level.PARAMETER) for label in labels])
        kind = "f" if np.asarray(value).dtype.kind == "f" else "i"
        parameters[name] = Symbolic(graph, nodes.reshape(np.shape(value)) << TAG_BITS, kind)
    return parameters


def _survey(build: Callable[..., Any], model: Any) -> tuple[list[Any], list[Variable]]:
    return survey(build._readable[0], model)  # type: ignore[attr-defined]


def private_copy(model: Any) -> Any:
    try:
        return copy.deepcopy(model)
    except (
        TypeError,
        ValueError,
        RuntimeError,
        copy.Error,
    ):  # It holds something like an open file.
        return copy.copy(model)


@contextmanager
def with_symbolic_parameters(build: Callable[..., Any], theta: dict[str, Any]) -> Iterator[Any]:
    """A model known to be pure, with stand-ins for its parameters; and their graph."""
    graph, variables = Graph(), _survey(build, build(**theta))[1]
    with seeded_globals(0), substituted(variables, graph), np.errstate(all="ignore"):
        model = private_copy(build(**_parameters(graph, theta)))
        substitute_attributes(model)
        yield model, graph


def record(
    build: Callable[..., Any], theta: dict[str, Any], request: Request, *, symbolic: bool
) -> Recording:
    """Record `build(**theta)`. With `symbolic`, the recording serves every value of theta."""
    real = build(**theta)
    functions, variables = _survey(build, real)
    if symbolic and any(catches_errors(function.__code__) for function in functions):
        raise UnsupportedError("The model may catch an error that only some parameters cause")
    graph = Graph()
    parameters = _parameters(graph, theta) if symbolic else {}

    def start() -> tuple[_Recorder, Watch]:
        model = private_copy(build(**parameters) if parameters else real)
        substitute_attributes(model)
        watch = Watch(model, variables)
        return _Recorder(model, graph, request, watch), watch

    lent = seeded_globals(0, generators(real, variables))
    with lent, substituted(variables, graph), np.errstate(all="ignore"):
        failure: Exception | None = None
        try:
            recorder, watch = start()
        except Exception as error:
            raise UnsupportedError("The model needs plain numbers as parameters") from error
        try:
            recording = recorder.run()
        except Exception as error:
            failure = error
        if fault := watch.fault():
            again, watch = start()
            fault.line = watch.locate(again.run)
            raise fault
    if failure:
        raise _located(failure, getattr(type(real), recorder.method, None)) from failure
    return recording


def _located(error: Exception, method: Any) -> UnsupportedError:
    line = user_line(error) or definition_line(method)
    if isinstance(error, UnsupportedError):
        return UnsupportedError(error.reason, error.remedy, error.line or line)
    return UnsupportedError(
        f"The model does something with its state that cannot be recorded: {error!r:.200}",
        "Keep to NumPy's own functions on whole arrays.",
        line,
    )
