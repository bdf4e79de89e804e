"""Special functions with loops of their own, which no polynomial replaces."""

import math

import numpy as np

from ssm_dcc._numerics.elementary import exp, log, log_beta
from ssm_dcc._runtime.jit import inlined, jit, jit_no_refcount
from ssm_dcc._types import Array

TAYLOR_TERMS = 14
"""At a norm of at most a half, the next term is below 1e-16."""
MOST_SQUARINGS = 200


@jit_no_refcount
def poisson_cdf(count: float, rate: float) -> float:
    """The sum of its terms, which for a small count is much quicker than SciPy's general method."""
    term = total = exp(-rate)
    for k in range(1, int(count) + 1):
        term *= rate / k
        total += term
    return min(total, 1.0)


@jit()
def beta_binomial_cdf(y: float, n: float, a: float, b: float) -> float:
    if not y < n:
        return 1.0 if y >= n else np.nan
    term = log_beta(a, n + b) - log_beta(a, b)
    total = 0.0
    k = 0.0
    while k <= y:
        total += exp(term)
        term += log((n - k) * (k + a) / ((k + 1) * (n - k - 1 + b)))
        k += 1.0
    return min(total, 1.0)


@inlined
def _is_zero(matrices: Array, i: int, j: int) -> bool:
    for lane in range(matrices.shape[2]):  # noqa: SIM110 (Numba has no generators in calls.)
        if matrices[i, j, lane] != 0.0:
            return False
    return True


@jit(fastmath={"contract"})
def _multiply(left: Array, right: Array, out: Array) -> None:
    """Matrix products that skip entries which are zero in all lanes: a rate matrix has many."""
    size, _, n = out.shape
    out[:] = 0.0
    is_skipped = np.empty(size, np.bool_)
    for k in range(size):
        for j in range(size):
            is_skipped[j] = _is_zero(right, k, j)
        for i in range(size):
            if not _is_zero(left, i, k):
                for j in range(size):
                    if not is_skipped[j]:
                        for lane in range(n):
                            out[i, j, lane] += left[i, k, lane] * right[k, j, lane]


@jit()
def expm(matrices: Array) -> Array:
    """The exponentials of many matrices, (row, column, matrix), by scaling and squaring.

    It first adds a multiple of the identity that leaves no negative entry in a rate matrix.
    Then no terms cancel, so tiny probabilities keep their precision, and zeros stay zeros.
    """
    size, _, n = matrices.shape
    shift = np.zeros(n)
    scale = np.empty(n)
    squarings = np.zeros(n, np.int64)
    for lane in range(n):
        norm = 0.0
        for i in range(size):
            shift[lane] = max(shift[lane], -matrices[i, i, lane])
        for i in range(size):
            matrices[i, i, lane] += shift[lane]
            row = 0.0
            for j in range(size):
                row += abs(matrices[i, j, lane])
            norm = max(norm, row, shift[lane])
        scale[lane] = 1.0
        while norm * scale[lane] > 0.5 and squarings[lane] < MOST_SQUARINGS:
            scale[lane] *= 0.5
            squarings[lane] += 1
        shift[lane] = math.exp(-shift[lane] * scale[lane]) if norm * scale[lane] <= 0.5 else np.nan
    result = np.zeros_like(matrices)
    product = np.zeros_like(matrices)
    for term in range(TAYLOR_TERMS + 1, 0, -1):  # Horner's rule.
        _multiply(matrices, result, product)
        for i in range(size):
            for j in range(size):
                identity = 1.0 * (i == j)
                inverse = 1.0 / term
                for lane in range(n):
                    result[i, j, lane] = identity + product[i, j, lane] * scale[lane] * inverse
    for i in range(size):
        for j in range(size):
            for lane in range(n):
                result[i, j, lane] *= shift[lane]
    for done in range(squarings.max()):
        _multiply(result, result, product)
        for i in range(size):
            for j in range(size):
                for lane in range(n):
                    squared = product[i, j, lane]
                    kept = result[i, j, lane]
                    result[i, j, lane] = squared if done < squarings[lane] else kept
    return result


@jit()
def solve(system: Array) -> None:
    """Gaussian elimination with partial pivoting of [A, b], in place. The last column becomes x."""
    size = len(system)
    for j in range(size):
        pivot = j
        for i in range(j + 1, size):
            pivot = i if abs(system[i, j]) > abs(system[pivot, j]) else pivot
        for k in range(j, size + 1):
            system[j, k], system[pivot, k] = system[pivot, k], system[j, k]
        if system[j, j] == 0.0:
            system[j, j] = np.nan
        for i in range(j + 1, size):
            factor = system[i, j] / system[j, j]
            for k in range(j + 1, size + 1):
                system[i, k] -= factor * system[j, k]
    for j in range(size - 1, -1, -1):
        for k in range(j + 1, size):
            system[j, size] -= system[j, k] * system[k, size]
        system[j, size] /= system[j, j]
