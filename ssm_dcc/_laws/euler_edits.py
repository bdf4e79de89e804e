"""Edits of `EulerSteps`, each of which wraps the step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssm_dcc._errors import EditError
from ssm_dcc._laws import discrete, vectors
from ssm_dcc._laws.base import Law
from ssm_dcc._laws.composites import Substeps
from ssm_dcc._laws.continuous import Normal
from ssm_dcc._laws.edits import Edit, edited, overdisperse, with_rate_times
from ssm_dcc._laws.noise import Noise, current_noise
from ssm_dcc._types import Array, Value

Draw = Callable[[Any], Value]


@dataclass(frozen=True)
class _Steps:
    """What `Substeps` reads of `EulerSteps`."""

    first: Callable[[int], Value]
    _advance: Callable[[Value, Draw, Value], Value]
    step: Any
    """The user's own."""
    n_steps: Value


def _with_step(law: Substeps, step: Any, first: Any = None) -> Law:
    steps = law.dist
    return Substeps(_Steps(first or steps.first, step, steps.step, steps.n_steps), law.law_of)


def of_draws(law: Any, edit: Edit, chosen: int | None) -> Law:
    """The edit is made to the step's `chosen` draw, or to all of its draws."""

    def step(x: Value, draw: Draw, number: Value) -> Value:
        made: list[Value] = []

        def edited_draw(dist: Any) -> Value:
            is_chosen = chosen in (None, len(made))
            made.append(draw(edited(law.law_of(dist), edit, None) if is_chosen else dist))
            return made[-1]

        x = law.dist._advance(x, edited_draw, number)
        if len(made) <= (chosen or 0):
            raise EditError(f"The step of EulerSteps makes {len(made)} draws, too few to edit.")
        return x

    return _with_step(law, step)


class _WithNoisyRate(Law):
    """A count whose rate is multiplied by gamma noise with mean one (Bretó et al. 2009)."""

    discrete = True

    def __init__(self, law: Any, variance: Value) -> None:
        self.parts = [law]
        self._shape = 1 / np.maximum(variance, 1e-12)

    def sample(self, noise: Noise) -> Value:
        law: Any = self.parts[0]
        factor = noise.gamma(self._shape) / self._shape
        if isinstance(law, discrete.Binomial):
            p = np.where(law.p < 1, -np.expm1(factor * np.log1p(-law.p)), law.p)
            return discrete.Binomial(n=law.n, p=p).sample(noise)
        return with_rate_times(law, factor).sample(noise)


def overdisperse_draw(law: Law, dispersion: Value, n_steps: Value) -> Law:
    """Over a whole row, the mean of the rate's noise has the variance `dispersion`."""
    if isinstance(law, discrete.Poisson | discrete.Binomial | vectors.EulerMultinomial):
        return _WithNoisyRate(law, dispersion * n_steps)
    return overdisperse(law, dispersion)


class Flow(NamedTuple):
    """A draw of the step, and the component of the state that shows it most plainly."""

    draw: int
    component: int
    sign: int


def flows(law: Substeps, noise: Noise) -> list[Flow]:
    """Empty unless the step draws a count. Each draw in turn is raised, to see its effect."""
    laws: list[Law] = []
    drawn: list[Array] = []

    def record(dist: Any) -> Array:
        laws.append(law.law_of(dist))
        drawn.append(laws[-1].sample(noise))
        return drawn[-1].copy()

    def after(draw: Draw) -> Array:
        return np.reshape(law.dist._advance(law.dist.first(noise.n), draw, 0), (noise.n, -1))

    def effect(k: int) -> Array:
        values = [each.copy() for each in drawn]
        values[k].reshape(noise.n, -1)[:, 0] += 1
        return np.nan_to_num(np.median(after(lambda _: values.pop(0)) - unchanged, axis=0))

    unchanged = after(record)
    if not any(each.is_count(0) for each in laws):
        return []
    signs = np.sign([effect(k) for k in range(len(drawn))]).astype(int)
    # The component that the fewest draws change, and of those the one that this draw feeds.
    costs = np.where(signs != 0, 2 * np.abs(signs).sum(axis=0) - (signs > 0), np.inf)
    return [Flow(k, int(j), signs[k, j]) for k, j in enumerate(costs.argmin(axis=1)) if signs[k, j]]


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
    def step(x: Value, draw: Draw, number: Value) -> Value:
        moved = law.dist._advance(x, draw, number)
        return _changed(moved, lambda v: v + by / law.dist.n_steps, component)

    return _with_step(law, step)


def with_noise(law: Substeps, scale: Value, component: int | None, is_relative: bool) -> Law:
    def step(x: Value, draw: Draw, number: Value) -> Value:
        def change(values: Value) -> Value:
            noise = draw(Normal(loc=0.0, scale=scale / np.sqrt(law.dist.n_steps)))
            return values * np.exp(noise) if is_relative else values + noise

        return _changed(law.dist._advance(x, draw, number), change, component)

    return _with_step(law, step)


def joined(law: Substeps, added: Any) -> Law:
    """The `added` components are drawn before the first step, and then carried along."""
    n_added = added.blocks[-1].stop
    is_scalar = law.dist.first(1).ndim == 1

    def first(n: int) -> Value:
        noise = current_noise() or Noise(n, np.random)
        return np.column_stack([law.dist.first(n), added.sample(noise)])

    def step(x: Value, draw: Draw, number: Value) -> Value:
        state = x[:, 0] if is_scalar else x[:, :-n_added]
        return np.column_stack([law.dist._advance(state, draw, number), x[:, -n_added:]])

    return _with_step(law, step, first)
