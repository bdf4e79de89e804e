"""How the guided kernels find a model's generated functions.

A stage moves the state once: by `PX0`, by `PX` or by one Euler step. The last stage of a row also
weighs its observation. A plan is an integer array (stage, role, field).
"""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ssm_dcc._runtime.jit import internal
from ssm_dcc._types import Array

MOVE, WEIGH = range(2)
"""The roles."""

VALUE = 0
"""The address of the function itself: the new state, or the log density of the predictors."""
DERIVATIVES = 1
"""The address of the function with its Jacobians, or with its gradient and its Hessian."""
PREDICTORS = 2
"""The address of the linear predictors with their Jacobian. It is zero if nothing is observed."""
FIXED = 3
N_FIXED = 4
"""Where the constants that all rows share start in the table, and how many there are."""
VARYING = 5
N_VARYING = 6
"""The same for this row's own constants."""
N_NORMALS = 7
IS_FIRST = 8
"""Whether a series starts here."""
N_FIELDS = 9


class Model(NamedTuple):
    """A model for a few lanes, each with its own parameters or its own data set."""

    plan: Array
    constants: Array
    """(position, lane)."""
    n: int
    """How many lanes are in use."""
    n_states: int
    n_predictors: int
    size: int
    """The side of the matrices that the generated functions fill: the largest dimension."""


def _call_typer(
    context: Any, address: Any, n: Any, fixed: Any, varying: Any,
    constants: Any, x: Any, normal: Any, value: Any, first: Any, second: Any,
) -> Any:  # fmt: skip
    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        kind = ir.FunctionType(ir.VoidType(), [word] * 3 + [ir.DoubleType().as_pointer()] * 6)
        data = [
            target.make_array(array_type)(target, builder, array).data
            for array_type, array in zip(signature.args[4:], args[4:], strict=True)
        ]
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [*args[1:4], *data])
        return target.get_dummy_value()

    return types.void(*[types.int64] * 4, constants, x, normal, value, first, second), emit


call: Any = intrinsic(_call_typer)
"""Calls a function of `_compiler.lane_codegen` by its address."""


@internal(_nrt=False, forceinline=True)
def evaluate(
    model: Model, step: Array, field: int, x: Array, normal: Array,
    value: Array, first: Array, second: Array,
) -> None:  # fmt: skip
    """Derivatives that are always zero are not written, so the caller must clear them."""
    call(
        step[field], model.n, step[FIXED], step[VARYING], model.constants,
        x, normal, value, first, second,
    )  # fmt: skip
