"""The roles of a model: each is one thing that an engine needs from PX0, PX or PY.

A role is written once, here. It is traced to make a step function, run on real arrays to check
that step function, and run on real arrays again where there is none.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ssm_dcc._errors import NoCdfError
from ssm_dcc._laws.base import Columns, Law
from ssm_dcc._laws.composites import Product, Substeps, earlier
from ssm_dcc._laws.layout import Layout
from ssm_dcc._laws.noise import Noise
from ssm_dcc._laws.user_defined import UserDefined
from ssm_dcc._types import Array, Value


@dataclass(frozen=True)
class Arguments:
    xp: Value
    """The previous state. None at the first row of a series."""
    x: Value
    y: Columns
    noise: Noise

    def only(self, particles: Any, noise: Noise) -> "Arguments":
        xp, x = (None if state is None else state[particles] for state in (self.xp, self.x))
        y = [value[particles] if np.ndim(value) else value for value in self.y]
        y = [value[0] if np.shape(value) == (1,) else value for value in y]
        return Arguments(xp, x, y, noise)


@dataclass(frozen=True, eq=False)
class Role:
    name: str
    method: str
    """PY, or PX, which stands for PX0 at the first row of a series."""
    compute: Callable[[Law, Arguments], Value]
    """Maps the law that the method returns to an array with one row for each particle."""
    draws: bool = True
    states: tuple[Array, Array] | None = None
    """For finite states: the values of `xp` and `x`, which then stand in for the particles."""


def _sample(law: Law, given: Arguments) -> Value:
    return law.sample(given.noise)


def _before_substeps(law: Law, given: Arguments) -> Value:
    return law.dist.first(given.noise.n) if isinstance(law, Substeps) else law.sample(given.noise)


def _substep(law: Law, given: Arguments) -> Value:
    assert isinstance(law, Substeps)
    return law.advance(given.x, given.noise, given.noise.euler_step())


def log_density(law: Law, given: Arguments) -> Value:
    density = law.log_density(given.y)
    return np.broadcast_to(density, np.broadcast_shapes(np.shape(given.y[0]), (given.noise.n,)))


def _log_weight(law: Law, y: Columns, j: int) -> Value:
    """The log density of the components before `j`, if it can be had."""
    if j and isinstance(law, Product):
        return law.log_density_before(y, j)
    if j and not any(isinstance(part, UserDefined) for part in law.walk()):
        return law.log_density(earlier(y, j))
    return 0.0


def _cdf_terms(law: Law, given: Arguments, by_formula: bool) -> Value:
    """For each component: P(Y < y), P(Y <= y), and the particle's log weight given those before.

    For a component with no formula, the probabilities are 0 or 1: whether one draw falls below y.
    """
    y = given.y
    noise = given.noise
    draws = None
    terms = []
    for j in range(len(y)):
        bounds = law.cdf(y, j)
        if bounds is None and by_formula:
            raise NoCdfError
        if bounds is None:
            if draws is None:
                sample = law.sample(noise)
                draws = Layout.of(sample).columns(sample)
            bounds = draws[j % len(draws)] < y[j], draws[j % len(draws)] <= y[j]
        terms += [*bounds, _log_weight(law, y, j)]
    return np.stack([np.broadcast_to(1.0 * term, (noise.n,)) for term in terms], axis=1)


DRAW_STATE = Role("draw_state", "PX", _sample)
"""`TRANSITION` and all its sub-steps together, for when the method is called."""
TRANSITION = Role("transition", "PX", _before_substeps)
SUBSTEP = Role("substep", "PX", _substep)
LOG_EMISSION = Role("log_emission", "PY", log_density, draws=False)
EMIT = Role("emit", "PY", _sample)
EMISSION_CDF = Role("emission_cdf", "PY", partial(_cdf_terms, by_formula=True), draws=False)
EMISSION_RANK = Role("emission_rank", "PY", partial(_cdf_terms, by_formula=False))
