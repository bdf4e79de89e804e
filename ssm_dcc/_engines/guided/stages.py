"""A model as the guided kernels see it, and the rule by which they integrate.

A stage moves the state once: by `PX0`, by `PX` or by one Euler step. The last stage of a row also
weighs its observation. So their plan has a row for each stage, whose move is its `TRANSITION`.
"""

from typing import NamedTuple

from ssm_dcc._engines.plan import FIXED, VARYING
from ssm_dcc._numerics.intrinsics import call
from ssm_dcc._runtime.jit import inlined
from ssm_dcc._types import Array, Floats1, Floats2, Integers3


class Model(NamedTuple):
    """A model for a few lanes, each with its own parameters or its own data set."""

    plan: Integers3
    constants: Floats2
    """(position, lane)."""
    n: int
    """How many lanes are in use."""
    n_states: int
    n_predictors: int
    size: int
    """The side of the matrices that the generated functions fill: the largest dimension."""
    most_constants: int
    """Of one step at one row."""


class Rule(NamedTuple):
    """The nodes of a rule around the prior, if there is one, and then those around the mode."""

    nodes: Floats2
    """(node, dimension)."""
    log_weights: Floats1
    """(node,)."""
    n_around_prior: int


@inlined
def evaluate(
    model: Model, step: Array, field: int, x: Array, noise: Array,
    value: Array, first: Array, second: Array,
) -> None:  # fmt: skip
    """Derivatives that are always zero are not written, so the caller must clear them."""
    fixed, varying = step[FIXED], step[VARYING]
    call(
        step[field], model.n, 0, 0, fixed, varying, model.constants, x, noise, value, first, second
    )
