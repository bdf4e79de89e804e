"""An expression graph in which equal subexpressions are one node.

Its leaves are the explicit inputs of a step function:

    constant          a number
    parameter k       entry k of theta
    input k           `inputs[k]`, with one number for each row: t, a covariate, sin(t)
    y j               component j of this row's observation
    past j (lag)      component j of the observation `lag` rows earlier
    euler_step        the number of the Euler step, until `Step.by_euler_step` makes it an input
    interp table (x)  `np.interp` of such a time, until then
    xp j, x j         column j of the previous and the present state
    normal k, uniform k, draw_gamma k (shape), ...    the step's k-th random number
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm_dcc._compiler import operations
from ssm_dcc._types import Array, Value

# What a node can depend on, and so how often it must be computed. They combine as bits.
PARAMETER = 1
TIME = 2
OBSERVATION = 4
PARTICLE = 8
BEFORE_DATA = PARAMETER | TIME
MOST_HOISTED = 16


class Node(NamedTuple):
    op: str
    args: tuple[int, ...]
    label: Any
    """A constant's value, the number of a leaf, or which of several results it is."""
    depends: int


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.inputs: list[Array] = []
        self._known: dict[Any, int] = {}

    def copy(self) -> "Graph":
        other = Graph()
        other.nodes = [*self.nodes]
        other.inputs = [*self.inputs]
        other._known = dict(self._known)
        return other

    def adopt(self, source: "Graph", outputs: Sequence[int]) -> list[int]:
        """Nodes of another graph, which depend on the parameters alone, as nodes of this one."""
        adopted: dict[int, int] = {}

        def translated(index: int) -> int:
            return adopted[index] if index in adopted else self.constant(source.nodes[index].label)

        for index in source.ancestors(outputs):
            op, args, label, depends = source.nodes[index]
            args = tuple(map(translated, args))
            if label is None:
                adopted[index] = self.apply(op, *args)
            else:
                adopted[index] = self.source(op, label, depends, args)
        return [translated(index) for index in outputs]

    def parameters_of(self, outputs: Sequence[int]) -> set[int]:
        nodes = (self.nodes[index] for index in self.ancestors(outputs))
        return {node.label for node in nodes if node.op == "parameter"}

    def _intern(self, key: Any, node: Node) -> int:
        index = self._known.setdefault(key, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
        return index

    def constant(self, value: float) -> int:
        value = float(value)
        return self._intern(value.hex(), Node("constant", (), value, 0))

    def input(self, values: Array) -> int:
        """A number for each row. If they are all the same, that is a constant."""
        values = np.asarray(values, float)
        if same_numbers(values, values[0]).all():
            return self.constant(values[0])
        known = len(self.nodes)
        index = self._intern(values.tobytes(), Node("input", (), len(self.inputs), TIME))
        if index == known:
            self.inputs.append(values)
        return index

    def source(self, op: str, label: int, depends: int, args: tuple[int, ...] = ()) -> int:
        """A leaf, a random draw with the parameters `args`, or one result among several."""
        for arg in args:
            depends |= self.nodes[arg].depends
        if op in operations.MATRIX_OPERATIONS and not depends:
            results = operations.matrix_results(op, *map(self.known_values, args))
            return self.constant(results[label])
        return self._intern((op, args, label), Node(op, args, label, depends))

    def value(self, index: int) -> float | None:
        node = self.nodes[index]
        return None if node.depends else node.label

    def is_zero(self, index: int) -> bool:
        """Whether it is a sum of products with zero, as the empty blocks of a matrix are."""
        zeros: set[int] = set()
        for k in self.ancestors([index]):
            op, args, _, _ = self.nodes[k]
            are_zero = [arg in zeros or self.value(arg) == 0 for arg in args]
            if any(are_zero) if op == "multiply" else op in ("add", "subtract") and all(are_zero):
                zeros.add(k)
        return index in zeros or self.value(index) == 0

    def known_values(self, index: int) -> Value:
        """The value of a constant, or the values of an input."""
        node = self.nodes[index]
        return self.inputs[node.label] if node.depends else np.float64(node.label)

    def apply(self, op: str, *args: int) -> int:
        index = self._known.get((op, args))
        if index is None:
            index = self._known[op, args] = self._simplified(op, args)
        return index

    def _simplified(self, op: str, args: tuple[int, ...]) -> int:
        depends = 0
        for arg in args:
            depends |= self.nodes[arg].depends
        if not depends:
            return self.constant(operations.function(op)(*map(self.known_values, args)))
        if depends == TIME and all(self.nodes[arg].op in ("constant", "input") for arg in args):
            return self.input(operations.function(op)(*map(self.known_values, args)))
        shorter = self._by_identity(op, args)
        if shorter is None and depends & PARTICLE:
            shorter = self._by_option(op, args)
        if shorter is not None:
            return shorter
        self.nodes.append(Node(op, args, None, depends))
        return len(self.nodes) - 1

    def _by_identity(self, op: str, args: tuple[int, ...]) -> int | None:
        first = self.nodes[args[0]]
        values = [self.value(arg) for arg in args]
        if op == "where" and values[0] is not None:
            return args[1] if values[0] else args[2]
        if op == "where" and values[1] == 0.0 and self._guards_product(args[0], args[2]):
            return self.apply("times_unless_zero", *self.nodes[args[2]].args)
        if op == "choose" and values[0] in range(len(args) - 1):
            return args[1 + int(values[0])]  # type: ignore[arg-type]
        if op in ("where", "choose") and len(set(args[1:])) == 1:
            return args[1]
        if op in ("multiply", "divide", "times_unless_zero", "chain_rule") and values[1] == 1.0:
            return args[0]
        if op == "multiply" and values[0] == 1.0:
            return args[1]
        if op == "multiply" and 0.0 in values and "expit" in (self.nodes[k].op for k in args):
            return self.constant(0.0)  # As for a detection probability in the state "absent".
        if op == "power" and values[1] in (2.0, 3.0, 4.0):
            half = args[0] if values[1] == 2.0 else self.apply("square", args[0])
            return self.apply("multiply", half, args[0] if values[1] == 3.0 else half)
        if op == "power" and values[1] == 0.5:
            return self.apply("sqrt", args[0])
        if first.op == "exp" and op == "log":
            return first.args[0]
        if first.op == "exp" and op == "greater_equal" and values[1] == 0.0:
            return self.constant(1.0)
        if first.op == "exp" and op == "log1p" and self._is_never_positive(first.args[0]):
            return self.apply("log1p_exp_negative", first.args[0])
        return None

    def _guards_product(self, condition: int, product: int) -> bool:
        """where(a == 0, 0, a * b) must keep its derivative in `a` at zero."""
        test = self.nodes[condition]
        node = self.nodes[product]
        is_product = node.op == "multiply" and not node.depends & PARTICLE
        return is_product and test[:2] == ("equal", (node.args[0], self.constant(0.0)))

    def _is_never_positive(self, index: int) -> bool:
        node = self.nodes[index]
        return node.op == "negative" and self.nodes[node.args[0]].op == "absolute"

    def _by_option(self, op: str, args: tuple[int, ...]) -> int | None:
        """f(table[x]) as f(table)[x], which computes f for each state and not for each particle."""
        tables = {arg: self.nodes[arg] for arg in args if self.nodes[arg].depends & ~BEFORE_DATA}
        if op == "choose" or any(node.op != "choose" for node in tables.values()):
            return None
        forms = {(node.args[0], len(node.args) - 1) for node in tables.values()}
        options = [option for node in tables.values() for option in node.args[1:]]
        key, size = forms.pop()
        if forms or size > MOST_HOISTED or self.depends(options) & ~BEFORE_DATA:
            return None
        results = [
            self.apply(op, *(tables[arg].args[1 + k] if arg in tables else arg for arg in args))
            for k in range(size)
        ]
        return self.apply("choose", key, *results)

    def depends(self, indices: Sequence[int]) -> int:
        together = 0
        for index in indices:
            together |= self.nodes[index].depends
        return together

    def ancestors(self, outputs: Sequence[int], given: int = 0) -> Iterator[int]:
        """The nodes that `outputs` need and that depend on more than `given`, arguments first.

        The order follows the structure alone, so equal structures give equal kernels.
        """
        seen: set[int] = set()
        stack = [(index, False) for index in reversed(outputs)]
        while stack:
            index, ready = stack.pop()
            if ready:
                yield index
            elif index not in seen and self.nodes[index].depends & ~given:
                seen.add(index)
                stack.append((index, True))
                stack.extend([(arg, False) for arg in reversed(self.nodes[index].args)])

    def evaluate(self, outputs: Sequence[int], leaf: Callable[..., Value]) -> list[Value]:
        """The values by NumPy, which define the graph. `leaf(node, *args)` supplies the inputs."""
        values: dict[int, Value] = {}
        results: dict[Any, Array] = {}

        def value_of(index: int) -> Value:
            return values[index] if index in values else np.float64(self.nodes[index].label)

        for index in self.ancestors(outputs):
            node = self.nodes[index]
            if node.op in operations.MATRIX_OPERATIONS:
                if node[:2] not in results:
                    entries = map(value_of, node.args)
                    results[node[:2]] = operations.matrix_results(node.op, *entries)
                values[index] = results[node[:2]][node.label]
                continue
            args = [value_of(arg) for arg in node.args]
            if node.label is None:
                values[index] = np.asarray(operations.function(node.op)(*args), float)
            else:
                values[index] = leaf(node, *args)
        return [value_of(index) for index in outputs]


def same_numbers(values: Array, value: float) -> Array:
    return np.isnan(values) if np.isnan(value) else values == value
