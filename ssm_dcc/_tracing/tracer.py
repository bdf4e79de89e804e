"""Traces a model's roles into step functions, for all rows at once.

A method is called with stand-ins for `t`, the state and the observation. If it tests `t` or a
covariate, the trace holds only for some rows, and the method is called again for the others.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

from ssm_dcc._compiler.graph import OBSERVATION, TIME
from ssm_dcc._compiler.step import Fragment, Signature, Step, merge, separate
from ssm_dcc._errors import NoCdfError, UnsupportedError, user_line
from ssm_dcc._inputs.draws import Theta, flatten
from ssm_dcc._inspection.bytecode import ignores
from ssm_dcc._inspection.side_effects import SideEffectMonitor, changes_itself
from ssm_dcc._laws.composites import Substeps
from ssm_dcc._laws.layout import Layout
from ssm_dcc._laws.noise import NoNoise, drawing_from
from ssm_dcc._model.methods import call_method, edits_state, method_name
from ssm_dcc._model.past import reading_past
from ssm_dcc._model.roles import Arguments, Role
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._tracing.covariates import panel_column
from ssm_dcc._tracing.decisions import TracingGraph
from ssm_dcc._tracing.leaves import TAGS, TracedNoise, TracedPast
from ssm_dcc._tracing.substitutes import CURRENT_GRAPH, TRACING_SANDBOX, as_table
from ssm_dcc._tracing.symbolic import (
    TAG_BITS,
    TAG_MASK,
    Symbolic,
    lift,
    mixing_error,
    parameter_vector,
    single_node,
    stand_in,
)
from ssm_dcc._types import Array, Value
from ssm_dcc._user_code import definition_line

MOST_VARIANTS = 64
"""If the rows fall into more groups than this, each row may as well have a call of its own."""


class Reach(IntEnum):
    """How many rows one call can serve. We try each in turn."""

    PANEL = 0
    SERIES = 1
    ROW = 2


class TraceError(UnsupportedError):
    row = 0
    """The row at which the model could not be traced."""


@dataclass(frozen=True)
class TraceOptions:
    role: Role
    before: Layout | None
    """The layout of `xp`. None at the first row of a series."""
    present: Layout | None = None


@dataclass(frozen=True)
class _Outcome:
    nodes: list[int]
    repeats: int
    """A node."""
    signature: Signature


class Tracer:
    """Traces a model. With `symbolic`, the steps serve all parameters that pass `graph.guards`."""

    def __init__(self, spec: ModelSpec, theta: Theta, symbolic: bool) -> None:
        self.spec = spec
        self.theta = theta
        self.symbolic = symbolic
        self.graph = TracingGraph(flatten(theta, 1)[0], int(spec.panel.lengths.max()))
        self.notes: list[str] = []
        self._start()

    def _start(self) -> None:
        self._copy = self.spec.build.copied_into(TRACING_SANDBOX)
        self._built: tuple[Any, Any, SideEffectMonitor] | None = None

    def steps(self, options: TraceOptions, rows: Array) -> list[Step]:
        """The steps for rows that are all first in their series, or all later."""
        fragments: list[Fragment] = []
        reach = Reach.PANEL
        retrace_reason = "it tests `t` in too many ways"
        if self.spec.build.usage.catches_errors:
            reach = Reach.ROW
            retrace_reason = "the model may catch an error that only some times cause"
        run_length = 0
        while len(rows):
            stop_if_cancelled()
            try:
                fragment = self._trace(options, self._served(options, rows, reach), reach)
            except TraceError as error:
                if reach == Reach.ROW:
                    raise
                by_series = reach == Reach.PANEL and self.spec.panel.differs_by_series
                reach = Reach.SERIES if by_series else Reach.ROW
                retrace_reason = str(error)
                self._start()
                continue
            fragments.append(fragment)
            rows = _without(rows, fragment.rows)
            run_length = run_length + 1 if len(fragment.rows) == 1 or reach == Reach.PANEL else 0
            if run_length > MOST_VARIANTS and reach == Reach.PANEL:
                reach = Reach.ROW
        if reach == Reach.ROW and len(fragments) > MOST_VARIANTS:
            self.notes.append(
                f"{options.role.method} was traced again for each time, which is slower. The "
                f"reason: {retrace_reason[0].lower()}{retrace_reason[1:].rstrip('.')}."
            )
        return merge(fragments)

    def _served(self, options: TraceOptions, rows: Array, reach: Reach) -> Array:
        """The rows that the next call may serve."""
        panel = self.spec.panel
        if reach > Reach.PANEL and panel.differs_by_series:
            rows = rows[: np.searchsorted(rows, panel.bounds[panel.series[rows[0]] + 1])]
        if reach < Reach.ROW or options.before is None:
            return rows
        if ignores(getattr(self.spec.example, options.role.method), 0):
            return rows
        is_alone = panel.differs_by_series or panel.n_series == 1
        return rows[:1] if is_alone else rows[panel.t[rows] == panel.t[rows[0]]]

    def _model(self, row: int, reach: Reach) -> tuple[Any, SideEffectMonitor]:
        panel = self.spec.panel
        graph = self.graph
        series: int | None = 0
        if panel.differs_by_series:
            series = None if reach == Reach.PANEL else int(panel.series[row])
        if self._built is None or self._built[0] != series:
            graph.begin(np.empty(0, int), None)
            if series is None:
                columns = {k: panel_column(graph, panel, v) for k, v in panel.covariates.items()}
            else:
                columns = {k: as_table(v) for k, v in panel.covariates_of(series).items()}
            model = self.spec.build.assemble(*self._copy, self._parameters(), columns)
            if graph.refusal:
                raise graph.refusal
            TRACING_SANDBOX.adopt(model)
            self._built = series, model, SideEffectMonitor(model, self.spec.build.scope)
        return self._built[1:]

    def _parameters(self) -> dict[str, Value]:
        if not self.symbolic:
            return {name: as_table(np.array(value))[()] for name, value in self.theta.items()}
        parameters = {}
        start = 0
        for name, value in self.theta.items():
            labels = range(start, start + np.size(value))
            kind = "f" if np.asarray(value).dtype.kind == "f" else "i"
            parameters[name] = parameter_vector(self.graph, labels, kind).reshape(np.shape(value))
            start = labels.stop
        return parameters

    @contextmanager
    def _tracing(self, options: TraceOptions, row: int) -> Iterator[None]:
        """A stand-in can make the user's code fail in any way. None of those is our result."""
        token = CURRENT_GRAPH.set(self.graph)
        try:
            with np.errstate(all="ignore"):
                yield
        except (MemoryError, NoCdfError):
            raise
        except Exception as error:
            name = method_name(options.role, options.before)
            line = user_line(error) or definition_line(getattr(type(self.spec.example), name, None))
            failure = _located(self.graph.refusal or error, line)
            failure.row = row
            raise failure from error
        finally:
            CURRENT_GRAPH.reset(token)

    def _trace(self, options: TraceOptions, rows: Array, reach: Reach) -> Fragment:
        graph = self.graph
        with self._tracing(options, rows[0]):
            model, monitor = self._model(rows[0], reach)
            outcome = self._all_branches(model, options, rows, reach)
            if monitor.has_changed():
                self._start()
                model, monitor = self._model(rows[0], reach)
                line = monitor.locate(lambda: self._all_branches(model, options, rows, reach))
                raise changes_itself(line)
            if graph.refusal:
                raise graph.refusal
            repeats = graph.by_row(outcome.repeats)[graph.active].astype(np.int64)
        structure, taken = separate(graph, outcome.nodes, 0, skip_inputs=True)
        numbers = [graph.known_values(k) for k in taken]
        numbers = [value if isinstance(value, float) else value[graph.active] for value in numbers]
        return Fragment(structure, numbers, rows[graph.active], repeats, outcome.signature)

    def _all_branches(
        self, model: Any, options: TraceOptions, rows: Array, reach: Reach
    ) -> _Outcome:
        graph = self.graph
        times = self.spec.panel.t[rows]
        graph.begin(rows, None if self.spec.has_other_gaps else self.spec.gaps)
        t: Value = int(times[0])
        if reach < Reach.ROW and options.before is not None:
            t = stand_in(graph, graph.input(times), "i")
        with reading_past(TracedPast(graph, self.spec)):
            (_, outcome), *others = graph.branches(lambda: self._call(model, options, t))
        for path, other in others:
            outcome = _joined(graph, graph.taken(path), other, outcome)
        return outcome

    def _states(self, options: TraceOptions, noise: TracedNoise) -> list[Value]:
        layouts = {"xp": options.before, "x": options.present}
        if options.role.states is not None:
            pairs = zip(layouts.values(), options.role.states, strict=True)
            return [None if layout is None else as_table(states.copy()) for layout, states in pairs]
        return [
            layout and layout.pack([noise.column(name, j) for j in range(layout.width)], noise)
            for name, layout in layouts.items()
        ]

    def _call(self, model: Any, options: TraceOptions, t: Value) -> _Outcome:
        graph = self.graph
        role = options.role
        traced = TracedNoise(self.graph)
        silent = NoNoise(traced.n if role.states is None else len(role.states[0]))
        noise = traced if role.draws else silent
        xp, x = self._states(options, traced)
        components = [graph.source("y", j, OBSERVATION) for j in range(self.spec.n_components)]
        y = [stand_in(graph, node) for node in components]
        with drawing_from(noise if role.method == "PX" else silent):
            law = call_method(model, method_name(role, xp), t, xp, x)
        if role.method == "PY":
            _, unedited = self._states(options, traced)
            if self._nodes(x, role) != self._nodes(unedited, role):
                raise edits_state()
        with drawing_from(noise):
            values = role.compute(law, Arguments(xp, x, y, noise))
        n_steps = law.dist.n_steps if isinstance(law, Substeps) else 0
        if isinstance(n_steps, Symbolic):
            n_steps = n_steps if n_steps.depends == TIME and n_steps > 0 else int(n_steps)
        laws = frozenset(type(part) for part in law.walk())
        counts = traced.used["normal"], traced.used["uniform"]
        signature = Signature(options.before, options.present, Layout.of(values), *counts, laws)
        repeats = lift(graph, n_steps).nodes[0]
        return _Outcome(self._nodes(values, role), repeats, signature)

    def _nodes(self, values: Value, role: Role) -> list[int]:
        if role.states is not None:
            return lift(self.graph, values).nodes
        return [_node_of(lift(self.graph, column)) for column in Layout.of(values).columns(values)]


def _without(rows: Array, done: Array) -> Array:
    if rows[len(done) - 1] == done[-1]:
        return rows[len(done) :]
    return np.delete(rows, np.searchsorted(rows, done))


def _node_of(column: Symbolic) -> int:
    """The one node that gives each particle its entry."""
    if column.mask is None and (node := single_node(column.codes)) is not None:
        return node
    nodes = column.codes >> TAG_BITS
    tags = column.codes & TAG_MASK
    if column.mask is not None or ((nodes != nodes[0]) | (tags != 0) & (tags != TAGS)).any():
        raise mixing_error()
    return int(nodes[0])


def _joined(graph: TracingGraph, condition: int, first: _Outcome, second: _Outcome) -> _Outcome:
    a = first.signature
    b = second.signature
    if a.result != b.result or first.repeats != second.repeats:
        raise UnsupportedError("The branches of the model give results of different types")
    pairs = zip(first.nodes, second.nodes, strict=True)
    counts = {"normals": max(a.normals, b.normals), "uniforms": max(a.uniforms, b.uniforms)}
    signature = replace(a, laws=a.laws | b.laws, **counts)  # type: ignore[arg-type]
    nodes = [graph.apply("where", condition, *pair) for pair in pairs]
    return _Outcome(nodes, first.repeats, signature)


def _located(error: Exception, line: str) -> TraceError:
    if isinstance(error, UnsupportedError):
        located = TraceError(error.reason, error.remedy, error.line or line)
        located.holds_for_plain_numbers = error.holds_for_plain_numbers
        return located
    return TraceError(
        f"The model does something with its state that cannot be traced: {error!r:.200}",
        "Keep to NumPy's own functions on whole arrays.",
        line,
    )
