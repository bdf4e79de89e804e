"""NumPy's array functions for stand-ins, and the stand-in for a structured array."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ssm_dcc._compiler.graph import BEFORE_DATA
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._tracing.symbolic import (
    FUNCTIONS,
    TAG_MASK,
    Symbolic,
    elementwise,
    find,
    fold,
    lift,
    lift_all,
    replace,
    stand_in,
    unsupported_operation,
)
from ssm_dcc._types import Traced

MOST_ELIMINATED = 4
"""A larger system is solved by one operation, since its elimination would swell the graph."""


class Record(Traced):
    """A structured array, as a `StructDist` draws it."""

    ndim = 1

    def __init__(self, fields: dict[str, Symbolic], n: int) -> None:
        self.fields = fields
        self.shape = (n,)
        self.dtype = np.dtype([(name, v.dtype, v.shape[1:]) for name, v in fields.items()])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, name: str) -> Symbolic:
        return self.fields[name]

    def __setitem__(self, name: str, value: Any) -> None:
        self.fields[name][...] = value

    def copy(self) -> "Record":
        return Record({name: v.copy() for name, v in self.fields.items()}, len(self))


def _moving_one(function: Any, array: Any, *args: Any, **options: Any) -> Any:
    array = lift(next(find((array, args, options))).graph, array)
    moved = function(array.codes, *replace(args, Symbolic.concrete), **options)
    return [array.like(part) for part in moved] if isinstance(moved, list) else array.like(moved)


def _joining(function: Any, values: Any, *args: Any, **options: Any) -> Symbolic:
    arrays, mask = lift_all(list(values))
    kind = max((array.kind for array in arrays), key="bif".index)
    codes = function([array.codes for array in arrays], *args, **options)
    return Symbolic(arrays[0].graph, codes, kind, mask)


def _insert(array: Any, index: Any, values: Any, axis: int | None = None) -> Symbolic:
    return _joining(lambda codes: np.insert(codes[0], index, codes[1], axis), [array, values])


def _pad(array: Symbolic, pad_width: Any, mode: str = "constant", **options: Any) -> Symbolic:
    if mode in ("edge", "wrap", "reflect", "symmetric") and not options:
        return array.like(np.pad(array.codes, pad_width, mode))  # type: ignore[call-overload]
    if mode != "constant":
        raise unsupported_operation(f"np.pad with mode={mode!r}")
    filling = lift(array.graph, options.get("constant_values", 0)).astype(array.dtype)
    return array.like(np.pad(array.codes, pad_width, constant_values=filling.codes))


def _block(blocks: Any) -> Symbolic:
    graph = next(find(blocks)).graph

    def codes_of(part: Any) -> Any:
        return [codes_of(item) for item in part] if type(part) is list else lift(graph, part).codes

    return Symbolic(graph, np.block(codes_of(blocks)), "f")


def _on_scalars(function: Any, *args: Any, **options: Any) -> Symbolic:
    """Lets NumPy do the sums and products, on an object array of scalar stand-ins."""
    arrays, mask = lift_all(list(find(args)))
    graph = arrays[0].graph

    def boxed(value: Any) -> Any:
        if isinstance(value, str | int) or value is None:
            return value
        array = lift(graph, value)
        array = array.astype(int) if array.kind == "b" else array
        boxes = np.empty(array.size, object)
        boxes[:] = [_Box(Symbolic(graph, code, array.kind)) for code in array.codes.flat]
        return boxes.reshape(array.shape)

    boxes = np.asarray(function(*map(boxed, args), **options), object)
    scalars = [lift(graph, getattr(box, "value", box)) for box in boxes.flat]
    result = _joining(np.stack, scalars).reshape(boxes.shape)
    return Symbolic(graph, result.codes, result.kind, mask)


class _Box:
    """Hides a scalar stand-in from NumPy's attempts to read it as an array."""

    def __init__(self, value: Symbolic) -> None:
        self.value = value

    def _with(self, name: str, other: Any) -> "_Box":
        return _Box(elementwise(name, self.value, getattr(other, "value", other)))

    def __add__(self, other: Any) -> "_Box":
        return self._with("add", other)

    def __mul__(self, other: Any) -> "_Box":
        return self._with("multiply", other)

    def __sub__(self, other: Any) -> "_Box":
        return self._with("subtract", other)

    __radd__ = __add__
    __rmul__ = __mul__


def _filled(value: Any, array: Any, dtype: Any = None, shape: Any = None, **_: Any) -> Any:
    array = lift_all([array, value])[0][0]
    filled = lift(array.graph, value).astype(array.dtype if dtype is None else dtype)
    return np.broadcast_to(filled, array.shape if shape is None else shape).copy()


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **options: Any) -> Any:
    out = options.get("out")
    low = options.get("min", a_min)
    high = options.get("max", a_max)
    a = a if low is None else np.maximum(a, low)
    return np.positive(a if high is None else np.minimum(a, high), out=out)


def _where(condition: Any, *branches: Any) -> Any:
    if branches:
        return elementwise("where", condition, *branches)
    return np.nonzero(condition.concrete("The model asks for the positions of some particles"))


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _choose(index: Any, choices: Any) -> Any:
    return elementwise("choose", index, *choices)


def _take(array: Any, index: Any, axis: int | None = None) -> Any:
    array = lift_all([array, index])[0][0]
    return array.flatten()[index] if axis is None else array[(slice(None),) * axis + (index,)]


def _mean(array: Any, axis: Any = None, **options: Any) -> Any:
    total = fold("add", array, axis, **options)
    return total / (array.size // total.size)


def _var(array: Any, axis: Any = None, ddof: int = 0, keepdims: bool = False) -> Any:
    total = fold("add", (array - _mean(array, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return total / (array.size // total.size - ddof)


def _norm(array: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord is not None and (ord != 2 or (axis is None and array.ndim > 1)):
        return np.linalg.norm(array.concrete(), ord, axis, keepdims)
    return np.sqrt(fold("add", array * array, axis, keepdims=keepdims))


def _round(array: Any, decimals: int = 0) -> Any:
    return array if array.kind != "f" else np.rint(array * 10.0**decimals) / 10.0**decimals


def _diag(array: Symbolic, k: int = 0) -> Symbolic:
    if array.ndim == 2:
        return array.like(np.diag(array.codes, k))
    on_diagonal = np.diag(np.ones(len(array), bool), k)
    return array.like(np.where(on_diagonal, np.diag(array.codes, k), lift(array.graph, 0).codes))


def _cholesky(matrix: Symbolic) -> Any:
    if not matrix.depends:
        return np.linalg.cholesky(matrix.concrete())
    root = _filled(0.0, matrix, float)
    for i in range(matrix.shape[-1]):
        for j in range(i + 1):
            rest = matrix[..., i, j] - sum(root[..., i, k] * root[..., j, k] for k in range(j))
            positive = np.where(rest > 0, rest, np.nan)
            root[..., i, j] = np.sqrt(positive) if i == j else rest / root[..., j, j]
    return root


def _solve(matrix: Any, right: Any) -> Any:
    """Gauss-Jordan elimination of one matrix, with the largest entry swapped up as each pivot."""
    matrix, right = lift_all([matrix, right])[0]
    if matrix.ndim != 2:
        return np.linalg.solve(matrix.concrete(), right.concrete())
    n = len(matrix)
    if n > MOST_ELIMINATED and not (matrix.depends | right.depends) & ~BEFORE_DATA:
        columns = [
            _all_results("solve", np.concatenate([matrix.flatten(), column]), n)
            for column in right.reshape(n, -1).T
        ]
        return np.column_stack(columns).reshape(right.shape)
    rows = list(np.hstack([matrix, right.reshape(n, -1)]).astype(float))
    for j in range(n):
        for i in range(j + 1, n):
            larger = abs(rows[i][j]) > abs(rows[j][j])
            rows[i], rows[j] = (
                np.where(larger, rows[j], rows[i]),
                np.where(larger, rows[i], rows[j]),
            )
        pivot = rows[j] / rows[j][j]
        rows = [pivot if i == j else row - row[j] * pivot for i, row in enumerate(rows)]
    return np.stack(rows)[:, n:].reshape(right.shape)


def _all_results(op: str, arguments: Symbolic, count: int) -> Symbolic:
    """All the results of an operation on a matrix."""
    graph, nodes = arguments.graph, tuple(arguments.nodes)
    return stand_in(graph, [graph.source(op, k, 0, nodes) for k in range(count)])


def expm(matrices: Any) -> Symbolic:
    array = lift_all([matrices])[0][0]
    if (array.codes & TAG_MASK).any():
        raise unsupported_operation("expm")
    size = array.shape[-1] ** 2
    each = [_all_results("expm", matrix, size) for matrix in array.reshape(-1, size)]
    return _joining(np.stack, each).reshape(array.shape)


def _dot(left: Any, right: Any) -> Any:
    """A matrix times a vector may be deferred, and `matmul` sees to that."""
    is_product = getattr(left, "ndim", 0) == 2 and getattr(right, "ndim", 0) == 1
    return np.matmul(left, right) if is_product else _on_scalars(np.dot, left, right)


def _fill_diagonal(array: Symbolic, values: Any) -> None:
    array[np.diag_indices(len(array))] = values


def _matrix_power(matrix: Any, power: Any) -> Any:
    result = matrix if power > 0 else np.eye(len(matrix))
    if power < 0:
        raise unsupported_operation("a negative matrix power")
    for _ in range(int(power) - 1):
        result = result @ matrix
    return result


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """A table of any length can be read at the time of an Euler step, before the filter runs."""
    knots, values, options = xp, fp, (left, right, period)
    if isinstance(x, Symbolic) and not x.shape and not list(find([knots, values, options])):
        graph = x.graph
        nodes = (graph.nodes[index] for index in graph.ancestors(x.nodes))
        leaves = {node.op for node in nodes if node.label is not None}
        if "euler_step" in leaves and leaves <= {"euler_step", "input", "interp"}:
            table: Any = tuple(tuple(np.asarray(part, float).tolist()) for part in (knots, values))
            return stand_in(graph, graph.source("interp", table + options, 0, tuple(x.nodes)))
    if any(option is not None for option in options):
        raise unsupported_operation("np.interp with `left`, `right` or `period`")
    result = values[0] + 0.0 * x
    for k in range(1, len(knots)):
        share = np.clip((x - knots[k - 1]) / (knots[k] - knots[k - 1]), 0.0, 1.0)
        result = result + share * (values[k] - values[k - 1])
    return result


def _polyval(coefficients: Any, x: Any) -> Any:
    result = 0.0 * x
    for coefficient in coefficients:
        result = result * x + coefficient
    return result


def _broadcast_arrays(*values: Any) -> list[Symbolic]:
    arrays = lift_all(values)[0]
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    return [array.like(np.broadcast_to(array.codes, shape)) for array in arrays]


def _nan_to_num(x: Any, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    largest = np.finfo(float).max
    x = np.where(x == np.inf, largest if posinf is None else posinf, x)
    x = np.where(x == -np.inf, -largest if neginf is None else neginf, x)
    return np.where(np.isnan(x), nan, x)


def _refuse_masked(function: Callable[..., Any], array: Symbolic, *args: Any) -> Any:
    if function is np.ndim:
        return array.ndim
    if array.mask is not None:
        raise UnsupportedError("The model counts the particles in a mask", "Use np.where.")
    return function(array.codes, *args)


def _register(adapter: Callable[..., Any], names: str) -> None:
    for name in names.split():
        FUNCTIONS[getattr(np, name)] = partial(adapter, getattr(np, name))


_register(
    _moving_one,
    "array_split atleast_1d atleast_2d broadcast_to copy delete diagonal expand_dims flip fliplr "
    "hsplit moveaxis ravel repeat reshape roll split squeeze swapaxes tile transpose",
)
_register(_joining, "column_stack concatenate dstack hstack stack vstack")
_register(_on_scalars, "cumprod cumsum diff einsum inner kron matmul outer tensordot trace")
_register(_refuse_masked, "ndim shape size")
_FOLDS: dict[str, list[Any]] = {
    "add": [np.sum],
    "multiply": [np.prod],
    "maximum": [np.max, np.amax],
    "minimum": [np.min, np.amin],
    "logical_and": [np.all],
    "logical_or": [np.any],
}
FUNCTIONS.update({f: partial(fold, name) for name, group in _FOLDS.items() for f in group})
FUNCTIONS.update(
    {
        np.append: lambda a, b, axis=None: _joining(np.concatenate, [a, b], axis),
        np.around: _round,
        np.block: _block,
        np.broadcast_arrays: _broadcast_arrays,
        np.choose: _choose,
        np.clip: _clip,
        np.diag: _diag,
        np.dot: _dot,
        np.fill_diagonal: _fill_diagonal,
        np.linalg.matrix_power: _matrix_power,
        np.empty_like: partial(_filled, 0),
        np.full_like: lambda array, fill_value, *a, **k: _filled(fill_value, array, *a, **k),
        np.insert: _insert,
        np.interp: _interp,
        np.linalg.cholesky: _cholesky,
        np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
        np.linalg.norm: _norm,
        np.linalg.solve: _solve,
        np.mean: _mean,
        np.nan_to_num: _nan_to_num,
        np.ones_like: partial(_filled, 1),
        np.pad: _pad,
        np.polyval: _polyval,
        np.round: _round,
        np.select: _select,
        np.std: lambda *args, **options: np.sqrt(_var(*args, **options)),
        np.take: _take,
        np.var: _var,
        np.where: _where,
        np.zeros_like: partial(_filled, 0),
    }
)
