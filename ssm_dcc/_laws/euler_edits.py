"""Edits of `EulerSteps`, each of which wraps the step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm_dcc._errors import EditError
from ssm_dcc._laws.base import Law
from ssm_dcc._laws.composites import Substeps
from ssm_dcc._laws.continuous import Normal
from ssm_dcc._laws.edits import Edit, edited
from ssm_dcc._laws.noise import Noise, current_noise
from ssm_dcc._types import Value

Draw = Callable[[Any], Value]


@dataclass(frozen=True)
class _Steps:
    """What `Substeps` reads of `EulerSteps`."""

    first: Callable[[int], Value]
    step: Callable[[Value, Value, Draw], Value]
    n_steps: Value
    dt: Value


def _with_step(law: Substeps, step: Any, first: Any = None) -> Law:
    steps = law.dist
    return Substeps(_Steps(first or steps.first, step, steps.n_steps, steps.dt), law.law_of)


def of_draws(law: Any, edit: Edit, number: int | None) -> Law:
    """The edit is made to the step's draw of this `number`, or to all of its draws."""

    def step(x: Value, dt: Value, draw: Draw) -> Value:
        made: list[Value] = []

        def edited_draw(dist: Any) -> Value:
            is_chosen = number in (None, len(made))
            made.append(draw(edited(law.law_of(dist), edit, None) if is_chosen else dist))
            return made[-1]

        x = law.dist.step(x, dt, edited_draw)
        if len(made) <= (number or 0):
            raise EditError(f"The step of EulerSteps makes {len(made)} draws, too few to edit.")
        return x

    return _with_step(law, step)


def _changed(x: Value, change: Callable[[Value], Value], component: int | None) -> Value:
    width = x.shape[1] if x.ndim > 1 else 1
    if component is not None and not 0 <= component < width:
        raise EditError(
            f"The state has no component {component}: they count from 0 to {width - 1}."
        )
    if x.ndim == 1:
        return change(x)
    columns = [change(v) if component in (None, j) else v for j, v in enumerate(x.T)]
    return np.stack(columns, axis=1)


def with_drift(law: Substeps, by: Value, component: int | None) -> Law:
    def step(x: Value, dt: Value, draw: Draw) -> Value:
        moved = law.dist.step(x, dt, draw)
        return _changed(moved, lambda v: v + by / law.dist.n_steps, component)

    return _with_step(law, step)


def with_noise(law: Substeps, scale: Value, component: int | None, is_relative: bool) -> Law:
    def step(x: Value, dt: Value, draw: Draw) -> Value:
        def change(values: Value) -> Value:
            noise = draw(Normal(loc=0.0, scale=scale / np.sqrt(law.dist.n_steps)))
            return values * np.exp(noise) if is_relative else values + noise

        return _changed(law.dist.step(x, dt, draw), change, component)

    return _with_step(law, step)


def joined(law: Substeps, added: Any) -> Law:
    """The `added` components are drawn before the first step, and then carried along."""
    n_added = added.blocks[-1].stop
    is_scalar = law.dist.first(1).ndim == 1

    def first(n: int) -> Value:
        noise = current_noise() or Noise(n, np.random)
        return np.column_stack([law.dist.first(n), added.sample(noise)])

    def step(x: Value, dt: Value, draw: Draw) -> Value:
        state = x[:, 0] if is_scalar else x[:, :-n_added]
        return np.column_stack([law.dist.step(state, dt, draw), x[:, -n_added:]])

    return _with_step(law, step, first)
