"""Holds a step function to the model's own method, run on real arrays with the same noise."""

import types
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ssm_dcc._compiler.graph import Node
from ssm_dcc._compiler.step import Step, separate
from ssm_dcc._errors import ModelError, NoCdfError, UnsupportedError
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._inspection.side_effects import SideEffectMonitor
from ssm_dcc._laws.base import Law
from ssm_dcc._laws.composites import Substeps
from ssm_dcc._laws.layout import Layout, as_matrix
from ssm_dcc._laws.noise import Noise, drawing_from
from ssm_dcc._model import roles
from ssm_dcc._model.dry_run import leading_to
from ssm_dcc._model.methods import Methods, method_name
from ssm_dcc._model.roles import Arguments, Role
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._runtime.streams import stream
from ssm_dcc._tracing.leaves import NumberedNoise
from ssm_dcc._types import Array, Value
from ssm_dcc._user_code import definition_line

N_CHECKED = 37
"""The number of particles."""
ROWS_OF_A_STEP = 3
MOST_CALLS = 400
"""Of a step of `EulerSteps`, within one transition."""
RELATIVE_ERROR = 1e-7
REMOTE_LOG = 1e4
"""Further from zero, one form of a log density may overflow where an equal one does not."""
UNDERFLOW = -700.0
"""Below it, the model's own log(exp(x)) is minus infinity, where the traced form is x."""
MOST_REMEMBERED = 4096
_verified: set[Any] = set()
"""Code that gives the same graph again needs no second check. A trace itself is never kept."""


class _FixedNoise(NumberedNoise):
    """Each draw is a fixed function of its number and parameters, so both sides get the same."""

    def draw(self, op: str, number: int, *parameters: Value) -> Value:
        spread = (np.arange(1, self.n + 1) * 0.618034 + number * 0.414214 + len(op) * 0.1) % 1
        if not parameters:
            return 4 * spread - 2 if op == "normal" else spread
        if op == "draw_binomial":
            return np.floor(parameters[0] * parameters[1] ** (0.5 + spread))
        value = parameters[0] * (0.5 + spread)
        return np.floor(value) if op == "draw_poisson" else value


def _agree(ours: Array, theirs: Array, y: Array) -> bool:
    scale = min(np.abs(theirs[np.isfinite(theirs)]).max(initial=0.0), 1.0)
    # The terms of a huge count's density cancel, and leave their rounding behind.
    floor = RELATIVE_ERROR * scale + 1e-13 * np.fmax.reduce(np.abs(y), initial=0.0)
    remote = ~(np.abs(theirs) < REMOTE_LOG) & (ours < -REMOTE_LOG) & ~(theirs > 0)
    remote |= np.isneginf(theirs) & (ours < UNDERFLOW)
    return bool((np.isclose(ours, theirs, RELATIVE_ERROR, floor, equal_nan=True) | remote).all())


class SelfCheck:
    def __init__(self, spec: ModelSpec, theta: Theta) -> None:
        self.spec = spec
        reached = (value for _, value in spec.build.reached)
        self._code = tuple(f.__code__ for f in reached if isinstance(f, types.FunctionType))
        self._methods = Methods(spec, theta, is_pure=True)
        self._noise = Noise(N_CHECKED, stream(0))

    def check(self, role: Role, step: Step) -> None:
        structure = separate(step.graph, step.outputs, 0, skip_inputs=True)[0]
        key = self._code, role.name, structure, step.signature
        if key in _verified:
            return
        positions = np.unique(np.linspace(0, len(step.rows) - 1, ROWS_OF_A_STEP).astype(int))
        with np.errstate(all="ignore"):
            for position in positions:
                self._check_row(role, step, position)
        if len(_verified) > MOST_REMEMBERED:
            _verified.clear()
        _verified.add(key)

    def _states(self, role: Role, step: Step, row: int) -> tuple[Value, Value, Any]:
        """Typical values of xp and x, and for finite states, which outcomes they are."""
        signature = step.signature
        if role.states is not None:
            chosen = self._noise.rng.integers(len(role.states[0]), size=N_CHECKED)
            xp, x = (states[chosen] for states in role.states)
            return xp if signature.before else None, x, chosen
        xp = x = None
        for earlier in leading_to(self.spec, [row]):
            xp = x
            x = self._methods.move(earlier, x, self._noise)
        return self._as(signature.before, xp), self._as(signature.present, x), None

    def _as(self, layout: Layout | None, state: Value) -> Value:
        return None if layout is None else layout.pack(as_matrix(state).T, self._noise)

    def _observations(self, role: Role, row: int, xp: Value, x: Value) -> Iterator[Array]:
        """A typical observation, with the row's gaps; and with another, if there may be others."""
        y = np.ones(self.spec.n_components)
        if role.method == "PY":
            with suppress(ModelError, ValueError):  # A likelihood needs no sampler.
                y[:] = self._methods.observe(row, xp, x, self._noise)[0]
        yield np.where(self.spec.gaps[row], np.nan, y)
        if self.spec.has_other_gaps and len(y) > 1:
            yield np.where(np.arange(len(y)) == row % len(y), np.nan, y)

    def _check_row(self, role: Role, step: Step, position: int) -> None:
        row = int(step.rows[position])
        try:
            xp, x, chosen = self._states(role, step, row)
        except ModelError:
            return  # The model's own fault, which the run will report.
        for y in self._observations(role, row, xp, x):
            given = Arguments(xp, x, list(y), _FixedNoise(N_CHECKED))
            ours = self._evaluate(step, position, given)
            ours = ours if chosen is None else ours[0].reshape(len(role.states[0]), -1)[chosen]  # type: ignore[index]
            try:
                with self._methods.law(role, row, given) as law:
                    if role is roles.SUBSTEP:
                        self._check_transition(law, step, position, given)
                        continue
                    theirs = as_matrix(np.asarray(role.compute(law, given)))
            except (ModelError, NoCdfError) as error:
                raise self._disagreement(role, row, xp) from error
            repeats = law.dist.n_steps if isinstance(law, Substeps) else 0
            if chosen is not None and theirs.shape[1] < ours.shape[1]:  # Fewer states were reached.
                ours = ours[:, : theirs.shape[1]]
            is_alike = ours.shape == theirs.shape and _agree(ours, theirs, y)
            if not is_alike or repeats != step.repeats[position]:
                raise self._disagreement(role, row, xp)

    def _check_transition(self, law: Law, step: Step, position: int, given: Arguments) -> None:
        """One traced step serves a whole transition, so each of its calls must be alike."""
        assert isinstance(law, Substeps)
        monitor = SideEffectMonitor(law.dist.step, self.spec.build.scope)
        for call in range(min(law.dist.n_steps, MOST_CALLS)):
            given = replace(given, noise=_FixedNoise(N_CHECKED))
            ours = self._evaluate(step, position, given, call)
            with drawing_from(given.noise):
                x = law.advance(given.x.copy(), given.noise, call)
            theirs = as_matrix(np.asarray(x))
            is_alike = ours.shape == theirs.shape and _agree(ours, theirs, np.zeros(1))
            if monitor.has_changed() or (call and not is_alike):
                raise UnsupportedError(
                    "The step of EulerSteps keeps something from one call to the next",
                    "For the time, give it a `start_time`. Keep anything else in the state.",
                    definition_line(law.dist.step),
                )
            if not is_alike:
                raise self._disagreement(roles.SUBSTEP, int(step.rows[position]), given.xp)
            given = replace(given, x=x if np.isfinite(ours).all() else given.x)

    def _evaluate(self, step: Step, position: int, given: Arguments, euler_step: int = 0) -> Array:
        parameters = self._methods.parameters[0]
        row = step.rows[position]

        def leaf(node: Node, *args: Value) -> Value:
            if node.op in ("xp", "x"):
                return as_matrix(getattr(given, node.op))[:, node.label]
            if node.op == "parameter":
                return parameters[node.label]
            if node.op == "input":
                return step.graph.inputs[node.label][position]
            if node.op == "euler_step":
                return np.float64(euler_step)
            if node.op == "interp":
                return np.interp(args[0], *node.label)
            if node.op == "y":
                return given.y[node.label]
            if node.op == "past":
                return self._methods.history[row - int(args[0]), node.label]
            return _FixedNoise(N_CHECKED).draw(node.op, node.label, *args)

        columns = step.graph.evaluate(step.outputs, leaf)
        return np.stack([np.broadcast_to(column, N_CHECKED) for column in columns], axis=1)

    def _disagreement(self, role: Role, row: int, xp: Value) -> UnsupportedError:
        name = method_name(role, xp)
        return UnsupportedError(
            f"At {self.spec.panel.describe(row)}, the traced {name} disagrees with the model's own",
            "Avoid code that depends on the type of the state or on the number of particles.",
            definition_line(getattr(type(self.spec.example), name, None)),
        )
