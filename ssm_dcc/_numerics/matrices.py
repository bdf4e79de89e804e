"""Linear algebra on many small matrices at once, as (row, column, lane).

Only the first `n` lanes are used, and only the leading block of each matrix. The loop over the
lanes is innermost, so it vectorises whatever the size of the matrices.
"""

from ssm_dcc._numerics.elementary import sqrt
from ssm_dcc._numerics.intrinsics import interleave
from ssm_dcc._runtime.jit import inlined, jit, jit_no_refcount
from ssm_dcc._types import Array

LANES = 16
PLAIN, LEFT_TRANSPOSED, RIGHT_TRANSPOSED = range(3)
"""Which factor of a product is transposed."""
SINGULAR = 1e-13
"""A pivot that has lost all but this share of its diagonal entry is zero up to rounding."""


@jit_no_refcount
def fill(n: int, out: Array, value: float, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            for lane in range(n):
                out[i, j, lane] = value


@jit_no_refcount
def identity(n: int, out: Array, size: int) -> None:
    for i in range(size):
        for j in range(size):
            for lane in range(n):
                out[i, j, lane] = 1.0 if i == j else 0.0


@jit_no_refcount
def copy(n: int, out: Array, source: Array, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            for lane in range(n):
                out[i, j, lane] = source[i, j, lane]


@jit_no_refcount
def add(n: int, out: Array, scale: float, source: Array, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            for lane in range(n):
                out[i, j, lane] += scale * source[i, j, lane]


@jit(_nrt=False, fastmath={"contract"})
def add_product(
    n: int, out: Array, scale: float, left: Array, right: Array,
    rows: int, inner: int, columns: int, transposed: int,
) -> None:  # fmt: skip
    """out += scale * left * right. It skips the zeros of `left`, so put a sparse factor there."""
    for i in range(rows):
        for k in range(inner):
            factor = left[k, i] if transposed == LEFT_TRANSPOSED else left[i, k]
            if factor[0] == 0.0 and _is_zero(n, factor):
                continue
            for j in range(columns):
                other = right[j, k] if transposed == RIGHT_TRANSPOSED else right[k, j]
                for lane in range(n):
                    out[i, j, lane] += scale * factor[lane] * other[lane]
                    interleave()


@inlined
def _is_zero(n: int, values: Array) -> bool:
    is_zero = True
    for lane in range(n):
        is_zero &= values[lane] == 0.0
    return is_zero


@jit_no_refcount
def multiply(
    n: int, out: Array, left: Array, right: Array, rows: int, inner: int, columns: int,
    transposed: int,
) -> None:  # fmt: skip
    fill(n, out, 0.0, rows, columns)
    add_product(n, out, 1.0, left, right, rows, inner, columns, transposed)


@jit_no_refcount
def cholesky(n: int, out: Array, matrix: Array, size: int, least_pivot: float) -> None:
    """The lower triangular factor. A singular direction gets a column of zeros.

    With a positive `least_pivot`, each pivot is instead replaced by its absolute value, or by that
    bound. That makes an indefinite matrix definite (Gill and Murray 1974).
    """
    for j in range(size):
        for i in range(size):
            for lane in range(n):
                out[i, j, lane] = matrix[i, j, lane] if i >= j else 0.0
        for k in range(j):
            for i in range(j, size):
                for lane in range(n):
                    out[i, j, lane] -= out[i, k, lane] * out[j, k, lane]
        for lane in range(n):
            pivot = out[j, j, lane]
            definite = abs(pivot) if abs(pivot) > least_pivot else least_pivot
            plain = pivot if pivot > SINGULAR * abs(matrix[j, j, lane]) else 0.0
            out[j, j, lane] = sqrt(definite if least_pivot > 0.0 else plain)
        for i in range(j + 1, size):
            _divide(n, out[i, j], out[j, j])


@inlined
def _divide(n: int, values: Array, pivots: Array) -> None:
    for lane in range(n):
        values[lane] = values[lane] / pivots[lane] if pivots[lane] != 0.0 else 0.0


@jit_no_refcount
def solve(n: int, factor: Array, right: Array, size: int, columns: int, transposed: int) -> None:
    """In place: right = factor⁻¹ right, for a Cholesky factor, or for its transpose."""
    is_transposed = transposed == LEFT_TRANSPOSED
    for step in range(size):
        i = size - 1 - step if is_transposed else step
        for j in range(columns):
            for earlier in range(step):
                k = size - 1 - earlier if is_transposed else earlier
                entry = factor[k, i] if is_transposed else factor[i, k]
                for lane in range(n):
                    right[i, j, lane] -= entry[lane] * right[k, j, lane]
            _divide(n, right[i, j], factor[i, i])
