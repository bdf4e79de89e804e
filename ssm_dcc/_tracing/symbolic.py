"""The stand-in for a NumPy array, which records what is done to it.

It holds an integer array of codes, so NumPy itself does all indexing, stacking and reshaping.
A code is a node of the graph and a tag for the particle that the value belongs to. An operation
on values with different tags would mix particles, and is refused.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from ssm_dcc._compiler import operations
from ssm_dcc._compiler.graph import PARAMETER, PARTICLE, TIME
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._numerics.scipy_functions import has_native
from ssm_dcc._tracing.decisions import TracingGraph
from ssm_dcc._types import Array, Traced

PARTICLES = 5
TAG_BITS = 3
TAG_MASK = 2**TAG_BITS - 1
_DTYPES: dict[str, np.dtype] = {"b": np.dtype(bool), "i": np.dtype("i8"), "f": np.dtype(float)}
_KINDS = {float: "f", np.float64: "f", int: "i", np.int64: "i", bool: "b", np.bool_: "b"}
_NUMPY_OPERATIONS = {vars(np).get(name) for name in [*operations.SOURCE, *operations.ON_TRUTHS]}
FUNCTIONS: dict[Any, Callable[..., Any]] = {}
"""The versions of NumPy's functions for stand-ins, which the modules beside this one add."""
_METHODS = (
    "all any argmax argmin choose cumprod cumsum diagonal dot max mean min prod ravel repeat "
    "round squeeze std sum swapaxes take trace var"
)


def mixing_error() -> UnsupportedError:
    return UnsupportedError(
        "The model combines values of different particles",
        "Compute each particle's law from its own state: reduce over axis=1, not axis=0, and "
        "write np.where(condition, a, b) in place of `if condition.any()`.",
    )


def unsupported_operation(what: str) -> UnsupportedError:
    return UnsupportedError(
        f"The model applies {what} to the state",
        "Write it with NumPy's elementwise functions, indexing, stacking and matrix products.",
    )


class Symbolic(np.lib.mixins.NDArrayOperatorsMixin, Traced):
    """`mask` is set on `x[mask]`, which keeps all its entries until it is assigned back."""

    __pandas_priority__ = 5000

    def __init__(
        self, graph: TracingGraph, codes: Any, kind: str, mask: Array | None = None
    ) -> None:
        self.graph = graph
        self.codes = np.asarray(codes)
        self.kind = kind
        self.mask = mask

    def like(self, codes: Any) -> "Symbolic":
        return Symbolic(self.graph, codes, self.kind, self.mask)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    @property
    def ndim(self) -> int:
        return self.codes.ndim

    @property
    def size(self) -> int:
        return self.codes.size

    @property
    def dtype(self) -> np.dtype:
        return _DTYPES[self.kind]

    @property
    def T(self) -> "Symbolic":
        return self.like(self.codes.T)

    def __len__(self) -> int:
        return len(self.codes)

    def __iter__(self) -> Iterator["Symbolic"]:
        return (self.like(row) for row in self.codes.copy())

    def __deepcopy__(self, memo: Any) -> "Symbolic":
        return self.copy()

    def copy(self, order: str = "C") -> "Symbolic":
        return self.like(self.codes.copy())

    def reshape(self, *shape: Any, **options: Any) -> "Symbolic":
        return self.like(self.codes.reshape(*shape, **options))

    def transpose(self, *axes: Any) -> "Symbolic":
        return self.like(self.codes.transpose(*axes))

    def flatten(self) -> "Symbolic":
        return self.like(self.codes.flatten())

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return FUNCTIONS[np.clip](self, min, max)

    def item(self) -> "Symbolic":
        return self.reshape(())

    def apply(self, name: str, *values: Any) -> "Symbolic":
        return elementwise(name, *values)

    def over_branches(self, function: Callable[["Symbolic"], Any]) -> Any:
        """`function(self)`, with each side of an `if` on the data joined by `where`."""
        (_, result), *others = self.graph.branches(lambda: function(self))
        for path, value in others:
            taken = stand_in(self.graph, self.graph.taken(path), "b")
            result = elementwise("where", taken, value, result)
        return result

    def fill(self, value: Any) -> None:
        self[...] = value

    def astype(self, dtype: Any, **options: Any) -> "Symbolic":
        kind = kind_of(np.dtype(dtype))
        if kind == "b" != self.kind:
            return elementwise("not_equal", self, 0.0)
        values = elementwise("trunc", self) if (self.kind, kind) == ("f", "i") else self
        return Symbolic(self.graph, values.codes.copy(), kind, self.mask)

    @property
    def nodes(self) -> list[int]:
        return (self.codes >> TAG_BITS).ravel().tolist()

    @property
    def depends(self) -> int:
        return self.graph.depends(self.nodes)

    @property
    def is_zero(self) -> bool:
        return all(map(self.graph.is_zero, self.nodes))

    def by_row(self) -> Array:
        """The values of a scalar that depends on the row alone."""
        return self.graph.by_row(self.nodes[0])

    def concrete(self, reason: str = "") -> Array:
        """The plain values, for the rows, parameters or branch that then go on being traced."""
        values = [self.graph.pin(k, self.kind) for k in self.nodes] if self.mask is None else [None]
        if None not in values:
            return np.array(values, float).reshape(self.shape).astype(self.dtype)
        if not self.depends & PARTICLE:
            raise self.graph.refuse(
                "It hands a parameter or an observation to code that needs plain numbers"
            )
        raise self.graph.refuse(
            reason or "The model hands the state to code that needs plain numbers",
            "Keep to NumPy's own functions on whole arrays, with np.where in place of `if`. "
            "For a differential equation, use ssm_dcc.distributions.EulerSteps.",
        )

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.concrete(), dtype)

    def __bool__(self) -> bool:
        return bool(self.astype(bool).concrete("The model branches on the value of a state"))

    def __float__(self) -> float:
        return float(self.concrete())

    def __int__(self) -> int:
        return int(self.astype(int).concrete())

    def __index__(self) -> int:
        if self.kind == "f" or self.ndim:
            raise TypeError("only an integer scalar can be an index")
        return int(self.concrete("The model indexes a list or a temporary array by the state"))

    def __hash__(self) -> int:
        raise self.graph.refuse("The model uses `t`, a parameter or the state as a key")

    def __format__(self, spec: str) -> str:
        if self.depends == TIME:
            return format(self.concrete()[()], spec)
        # It serves a message. If it steered the model, the self-check would fail.
        return "<traced>" if self.depends else str(self.concrete())

    def __str__(self) -> str:
        return format(self)

    def __floor__(self) -> Any:
        return np.floor(self).astype(int)

    def __ceil__(self) -> Any:
        return np.ceil(self).astype(int)

    def __round__(self, digits: int | None = None) -> Any:
        return np.rint(self).astype(int) if digits is None else FUNCTIONS[np.round](self, digits)

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS.split():
            return partial(getattr(np, name), self)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self.concrete(f"The model uses `.{name}` on the state"), name)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options and ufunc.nout == 1:
            result = None
            if ufunc in _NUMPY_OPERATIONS:
                result = _on_single_nodes(self.graph, ufunc.__name__, inputs)
            if result is None:
                result = FUNCTIONS["deferred_call"](self.graph, ufunc, inputs)
            if result is not None:
                return result
        out = options.pop("out", (None,))[0]
        where = options.pop("where", None)
        if method == "reduce" and where is None:
            result = fold(ufunc.__name__, inputs[0], **{"axis": 0, **options})
        elif method == "outer":
            first = lift(self.graph, inputs[0])
            result = ufunc(first.reshape(first.shape + (1,) * np.ndim(inputs[1])), inputs[1])
        elif method != "__call__" or options or ufunc.nout != 1:
            raise unsupported_operation(f"this form of {ufunc.__name__}")
        elif ufunc is np.matmul:
            result = FUNCTIONS[np.matmul](*inputs)
        else:
            result = _call(self.graph, ufunc, inputs)
        if where is not None:
            result = elementwise("where", where, result, np.nan if out is None else out)
        # A scalar is immutable, and a plain array cannot hold codes. `a += b` rebinds `a` anyway.
        if isinstance(out, Symbolic) and out.ndim:
            out[...] = result
            return out
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in FUNCTIONS:
            return FUNCTIONS[function](*args, **options)
        if any(array.depends & ~TIME for array in find((args, options))):
            raise unsupported_operation(f"np.{function.__name__}")
        return function(*replace(args, Symbolic.concrete), **replace(options, Symbolic.concrete))

    def __getitem__(self, index: Any) -> "Symbolic":
        if type(index) is int:
            return self.like(self.codes[index])
        return FUNCTIONS["get_item"](self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        FUNCTIONS["set_item"](self, index, value)


def stand_in(graph: TracingGraph, nodes: Any, kind: str = "f") -> Symbolic:
    """For a node, or an array of nodes, that all the particles share."""
    return Symbolic(graph, np.asarray(nodes, np.int64) << TAG_BITS, kind)


def parameter_vector(graph: TracingGraph, labels: range, kind: str = "f") -> Symbolic:
    return stand_in(graph, [graph.source("parameter", k, PARAMETER) for k in labels], kind)


def kind_of(dtype: np.dtype) -> str:
    if dtype.kind not in "biuf":
        raise unsupported_operation(f"values of type {dtype}")
    return "i" if dtype.kind == "u" else dtype.kind


def find(value: Any) -> Iterator[Symbolic]:
    """The stand-ins in nested lists, tuples and dicts."""
    if isinstance(value, Symbolic):
        yield value
    elif isinstance(value, list | tuple | dict):
        items = value.values() if isinstance(value, dict) else value
        for item in items:
            yield from find(item)


def replace(value: Any, change: Callable[[Symbolic], Any]) -> Any:
    if isinstance(value, Symbolic):
        return change(value)
    if isinstance(value, dict):
        return {key: replace(item, change) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(replace(item, change) for item in value)
    return value


def lift(graph: TracingGraph, value: Any) -> Symbolic:
    if isinstance(value, Symbolic):
        return value
    if isinstance(value, float):
        return stand_in(graph, graph.constant(value))
    if isinstance(value, list | tuple) and next(find(value), None) is not None:
        return FUNCTIONS[np.stack]([lift(graph, item) for item in value])
    array = np.asarray(value)
    kind = kind_of(array.dtype)
    if array.size > 1 and (array == array.flat[0]).all():
        return stand_in(graph, np.full(array.shape, graph.constant(array.flat[0])), kind)
    nodes = [graph.constant(item) for item in array.ravel().tolist()]
    return stand_in(graph, nodes, kind).reshape(array.shape)


def lift_all(values: Any) -> tuple[list[Symbolic], Array | None]:
    """All as stand-ins, and the mask that they share."""
    graph = next(find(values)).graph
    arrays = [lift(graph, value) for value in values]
    masks = [array.mask for array in arrays if array.mask is not None]
    if any(not np.array_equal(mask, masks[0]) for mask in masks[1:]):
        raise mixing_error()
    return arrays, masks[0] if masks else None


def single_node(codes: Array) -> int | None:
    """The node of a scalar, or of a column with each particle in its own place."""
    listed: Any = codes.tolist()
    if not codes.ndim:
        return None if listed & TAG_MASK else listed >> TAG_BITS
    if codes.shape != (PARTICLES,) or listed[0] & TAG_MASK != 1:
        return None
    return listed[0] >> TAG_BITS if listed == [*range(listed[0], listed[0] + PARTICLES)] else None


def _on_single_nodes(graph: TracingGraph, name: str, values: Any) -> Symbolic | None:
    """The fast path of `elementwise`, for scalars and whole columns: by far the commonest case."""
    nodes = []
    kinds = ""
    is_column = False
    for value in values:
        if type(value) is Symbolic:
            if value.mask is not None or (node := single_node(value.codes)) is None:
                return None
            kind = value.kind
            is_column = is_column or value.codes.ndim > 0
        elif type(value) in _KINDS:
            node = graph.constant(value)
            kind = _KINDS[type(value)]
        elif type(value) is np.ndarray and not value.ndim and value.dtype.type in _KINDS:
            node = graph.constant(value.item())
            kind = value.dtype.kind
        else:
            return None
        nodes.append(node)
        kinds += kind
    name = name if kinds.strip("b") else operations.ON_TRUTHS.get(name, name)
    if name not in operations.SOURCE:
        return None
    code = graph.apply(name, *nodes) << TAG_BITS
    codes = np.arange(code + 1, code + 1 + PARTICLES) if is_column else code
    return Symbolic(graph, codes, operations.result_kind(name, kinds))


def combine(make: Callable[..., int], arrays: list[Symbolic]) -> Array:
    """The codes of the node `make(*nodes)` for each entry of the broadcast arrays."""
    shapes = {array.codes.shape for array in arrays}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    together = np.empty((*shape, len(arrays)), np.int64)
    for k, array in enumerate(arrays):
        together[..., k] = array.codes
    codes = []
    for entry in together.reshape(-1, len(arrays)).tolist():
        tag = 0
        nodes = []
        for code in entry:
            code_tag = code & TAG_MASK
            if code_tag and tag and code_tag != tag:
                raise mixing_error()
            tag = tag or code_tag
            nodes.append(code >> TAG_BITS)
        codes.append(make(*nodes) << TAG_BITS | tag)
    return np.array(codes, np.int64).reshape(shape)


def elementwise(name: str, *values: Any) -> Symbolic:
    if (result := _on_single_nodes(next(find(values)).graph, name, values)) is not None:
        return result
    arrays, mask = lift_all(values)
    graph = arrays[0].graph
    kinds = "".join(array.kind for array in arrays)
    codes = combine(partial(graph.apply, name), arrays)
    return Symbolic(graph, codes, operations.result_kind(name, kinds), mask)


def _call(graph: TracingGraph, ufunc: Any, inputs: Any) -> Symbolic:
    name = ufunc.__name__
    arrays = [lift(graph, value) for value in inputs]
    if all(array.kind == "b" for array in arrays):
        name = operations.ON_TRUTHS.get(name, name)
    if name in operations.SOURCE:
        known = name != ufunc.__name__ or ufunc in (vars(np).get(name), vars(special).get(name))
    else:
        known = ufunc is vars(special).get(name) and has_native(name, ufunc.nin)
    if known:
        return elementwise(name, *arrays)
    if not any(array.depends & ~TIME for array in arrays):
        return lift(graph, ufunc(*(array.concrete() for array in arrays)))
    raise unsupported_operation(ufunc.__name__)


def fold(name: str, array: Any, axis: Any = None, dtype: Any = None, keepdims: Any = False) -> Any:
    """A reduction by the operation `name`."""
    array = lift_all([array])[0][0]
    if name not in operations.SOURCE:
        raise unsupported_operation(f"{name}.reduce")
    axes = np.arange(array.ndim) if axis is None else np.arange(array.ndim)[np.atleast_1d(axis)]
    if array.mask is not None and axes.min() < array.mask.ndim:
        raise mixing_error()
    moved = np.moveaxis(array.codes, axes, range(len(axes)))
    rows = array.like(moved.reshape(-1, *moved.shape[len(axes) :]))
    if name == "add" and array.kind == "b":
        rows = rows.astype(int)
    result = reduce(partial(elementwise, name), rows)
    result = result.like(np.expand_dims(result.codes, tuple(axes))) if keepdims else result
    return result if dtype is None else result.astype(dtype)
