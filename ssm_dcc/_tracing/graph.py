"""An expression graph in which equal subexpressions are one node."""

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ssm_dcc._errors import UnsupportedError
from ssm_dcc._tracing import operations

MAX_BRANCHES = 16


class Level(IntEnum):
    """What a node depends on, and so how often it must be computed."""

    CONSTANT = 0
    PARAMETER = 1
    OBSERVATION = 2
    PARTICLE = 3


class Node(NamedTuple):
    op: str
    args: tuple[int, ...]
    label: Any
    """A constant's value, or the number of an input or a draw."""
    level: Level


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Any, int] = {}
        self.decide: Callable[[Any], bool] | None = None
        """Set while `branches` runs: it answers an `if` on a value that all particles share."""

    def branches(self, run: Callable[[], Any]) -> list[tuple[list[tuple[Any, bool]], Any]]:
        """The result of `run` along each way through its `if`s, with the answers on that way."""
        found: list[Any] = []
        pending: list[list[bool]] = [[]]

        def decide(condition: Any) -> bool:
            if len(found) + len(pending) > MAX_BRANCHES:
                raise UnsupportedError("A density has too many branches", "Use np.where.")
            if len(path) == len(answers):
                pending.append([*answers, True])
                answers.append(False)
            path.append((condition, answers[len(path)]))
            return path[-1][1]

        outer, self.decide = self.decide, decide
        try:
            while pending:
                answers = pending.pop()
                path: list[tuple[Any, bool]] = []
                found.append((path, run()))
        finally:
            self.decide = outer
        return found

    def _intern(self, key: Any, node: Node) -> int:
        index = self._known.setdefault(key, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
        return index

    def constant(self, value: float) -> int:
        value = float(value)
        return self._intern(value.hex(), Node("constant", (), value, Level.CONSTANT))

    def source(self, op: str, label: int, level: Level, args: tuple[int, ...] = ()) -> int:
        """An input, or a random draw with the parameters `args`."""
        return self._intern((op, args, label), Node(op, args, label, level))

    def value(self, index: int) -> float | None:
        node = self.nodes[index]
        return node.label if node.level == Level.CONSTANT else None

    def apply(self, op: str, *args: int) -> int:
        index = self._known.get((op, args))
        if index is None:
            index = self._known[op, args] = self._simplified(op, args)
        return index

    def _simplified(self, op: str, args: tuple[int, ...]) -> int:
        level = max(self.nodes[arg].level for arg in args)
        values = [self.value(arg) for arg in args]
        if level == Level.CONSTANT:
            return self.constant(operations.function(op)(*map(np.float64, values)))
        first = self.nodes[args[0]]
        if op == "where" and values[0] is not None:
            return args[1] if values[0] else args[2]
        if op == "where" and args[1] == args[2]:
            return args[1]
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
        self.nodes.append(Node(op, args, None, level))
        return len(self.nodes) - 1

    def _is_never_positive(self, index: int) -> bool:
        node = self.nodes[index]
        return node.op == "negative" and self.nodes[node.args[0]].op == "absolute"

    def ancestors(self, outputs: Sequence[int], above: Level) -> Iterator[int]:
        """The nodes above a level that `outputs` need, arguments first.

        The order follows the structure alone, so equal structures give equal kernels.
        """
        seen: set[int] = set()
        stack = [(index, False) for index in reversed(outputs)]
        while stack:
            index, ready = stack.pop()
            if ready:
                yield index
            elif index not in seen and self.nodes[index].level > above:
                seen.add(index)
                stack.append((index, True))
                stack.extend((arg, False) for arg in reversed(self.nodes[index].args))
