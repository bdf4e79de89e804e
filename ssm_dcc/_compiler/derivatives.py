"""Reverse-mode differentiation: from a graph, the nodes that give its gradient.

A node's adjoint is the derivative of the log-likelihood with respect to that node. Each operation
passes its adjoint, times its own partial derivative, on to its arguments.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from ssm_dcc._compiler import operations
from ssm_dcc._compiler.graph import PARAMETER, PARTICLE, Graph

STEP = 1e-6
"""The relative step for the central difference of a function that has no rule here."""


class Term:
    """A node with arithmetic, so that the rules read as formulas."""

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph = graph
        self.node = node

    def of(self, op: str, *others: Any) -> "Term":
        nodes = (o.node if isinstance(o, Term) else self.graph.constant(o) for o in others)
        return Term(self.graph, self.graph.apply(op, self.node, *nodes))

    def __add__(self, other: Any) -> "Term":
        return self.of("add", other)

    def __sub__(self, other: Any) -> "Term":
        return self.of("subtract", other)

    def __rsub__(self, other: float) -> "Term":
        return -self + other

    def __mul__(self, other: Any) -> "Term":
        return self.of("multiply", other)

    def __truediv__(self, other: Any) -> "Term":
        return self.of("divide", other)

    def __rtruediv__(self, other: float) -> "Term":
        return Term(self.graph, self.graph.constant(other)) / self

    def __neg__(self) -> "Term":
        return self.of("negative")


def _if_equal(z: Term, x: Term) -> Term:
    return z.of("equal", x)


_Rule = Callable[..., Any]
_PARTIALS: dict[str, Sequence[_Rule]] = {
    "add": [lambda z, x, y: 1.0, lambda z, x, y: 1.0],
    "subtract": [lambda z, x, y: 1.0, lambda z, x, y: -1.0],
    "multiply": [lambda z, x, y: y, lambda z, x, y: x],
    "times_unless_zero": [lambda z, x, y: y, lambda z, x, y: x],
    "chain_rule": [lambda z, x, y: y, lambda z, x, y: x],
    "reciprocal": [lambda z, x: -(z * z)],
    "ndtr": [lambda z, x: (x * x * -0.5).of("exp") * (1 / math.sqrt(2 * math.pi))],
    "log_expit": [lambda z, x: (-x).of("expit")],
    "arctan": [lambda z, x: 1 / (x * x + 1)],
    "arctan2": [lambda z, y, x: x / (x * x + y * y), lambda z, y, x: -y / (x * x + y * y)],
    "hypot": [lambda z, x, y: x / z, lambda z, x, y: y / z],
    "tan": [lambda z, x: z * z + 1],
    "sinh": [lambda z, x: x.of("cosh")],
    "cosh": [lambda z, x: x.of("sinh")],
    "log10": [lambda z, x: 1 / (x * math.log(10))],
    "divide": [lambda z, x, y: 1 / y, lambda z, x, y: -(z / y)],
    "negative": [lambda z, x: -1.0],
    "positive": [lambda z, x: 1.0],
    "square": [lambda z, x: x * 2],
    "sqrt": [lambda z, x: 0.5 / z],
    "power": [
        lambda z, x, y: y * x.of("power", y - 1),
        lambda z, x, y: z.of("xlogy", x),
    ],
    "exp": [lambda z, x: z],
    "expm1": [lambda z, x: z + 1],
    "log": [lambda z, x: 1 / x],
    "log1p": [lambda z, x: 1 / (x + 1)],
    "log1p_exp_negative": [lambda z, x: x.of("expit")],
    "logaddexp": [lambda z, x, y: (x - z).of("exp"), lambda z, x, y: (y - z).of("exp")],
    "expit": [lambda z, x: z * (-x).of("expit")],
    "logit": [lambda z, x: 1 / (x * (1 - x))],
    "xlogy": [lambda z, x, y: y.of("log"), lambda z, x, y: x.of("times_unless_zero", 1 / y)],
    "sin": [lambda z, x: x.of("cos")],
    "cos": [lambda z, x: -x.of("sin")],
    "tanh": [lambda z, x: 1 - z * z],
    "absolute": [lambda z, x: x.of("sign")],
    "remainder": [lambda z, x, y: 1.0, lambda z, x, y: -x.of("floor_divide", y)],
    **{
        name: [lambda z, x, y: _if_equal(z, x), lambda z, x, y: 1 - _if_equal(z, x)]
        for name in ("maximum", "minimum", "fmax", "fmin")
    },
    **{name: [lambda z, x: x.of("psi")] for name in ("loggamma", "gammaln")},
    "betaln": [
        lambda z, x, y: x.of("psi") - (x + y).of("psi"),
        lambda z, x, y: y.of("psi") - (x + y).of("psi"),
    ],
    "i0e": [lambda z, x: x.of("i1e") - x.of("sign") * z],
}
"""For each argument: the partial derivative, from the result z and the arguments."""


def _central_difference(op: str, args: list[Term], k: int) -> Term:
    step = (args[k].of("absolute") + STEP) * STEP
    ends = []
    for moved in (args[k] + step, args[k] - step):
        first, *rest = (moved if position == k else arg for position, arg in enumerate(args))
        ends.append(first.of(op, *rest))
    return (ends[0] - ends[1]) / (step * 2)


def _passed_on(adjoint: Term, result: Term, k: int) -> Term | None:
    """What argument `k` gets. A factor of zero gives zero, even beside an infinity or a NaN.

    So (t / scale)**shape has derivative 0 in `scale` at t = 0, although the power's is infinite.
    """
    graph = result.graph
    node = result.graph.nodes[result.node]
    args = [Term(graph, arg) for arg in node.args]
    if operations.is_stepwise(node.op) or node.op == "stop_gradient":
        return None
    if node.op in ("where", "choose"):
        if k == 0:
            return None
        if node.op == "choose":
            return args[0].of("equal", k - 1).of("where", adjoint, 0.0)
        if k == 1:
            return args[0].of("where", adjoint, 0.0)
        return args[0].of("where", 0.0, adjoint)
    if node.op in _PARTIALS:
        partial = _PARTIALS[node.op][k](result, *args)
    else:
        partial = _central_difference(node.op, args, k)
    if isinstance(partial, float):
        return adjoint if partial > 0 else -adjoint
    return adjoint.of("chain_rule", partial)


def _through_exponential(graph: Graph, matrix: tuple[int, ...], adjoints: list[int]) -> list[int]:
    """The upper right block of exp([[A', G], [0, A']]) is the adjoint of A, if G is exp(A)'s."""
    size = math.isqrt(len(matrix))
    zero = graph.constant(0.0)
    terms = [Term(graph, node) for node in adjoints]
    norm = Term(graph, graph.constant(1e-300))
    for term in terms:
        norm = norm + term.of("absolute")
    transposed = [[matrix[j * size + i] for j in range(size)] for i in range(size)]
    scaled = [[(terms[i * size + j] / norm).node for j in range(size)] for i in range(size)]
    rows = [a + g for a, g in zip(transposed, scaled, strict=True)]
    rows += [[zero] * size + a for a in transposed]
    block = tuple(node for row in rows for node in row)
    labels = (2 * size * i + size + j for i in range(size) for j in range(size))
    return [(Term(graph, graph.source("expm", k, 0, block)) * norm).node for k in labels]


def _through_solution(graph: Graph, arguments: tuple[int, ...], adjoints: list[int]) -> list[int]:
    """If A x = b and G is the adjoint of x, then b's is the u with A' u = G, and A's is -u x'."""
    size = len(adjoints)
    transposed = [arguments[j * size + i] for i in range(size) for j in range(size)]
    x = [Term(graph, graph.source("solve", k, 0, arguments)) for k in range(size)]
    u = [Term(graph, graph.source("solve", k, 0, (*transposed, *adjoints))) for k in range(size)]
    return [(-left * right).node for left in u for right in x] + [term.node for term in u]


_THROUGH_MATRIX = {"expm": _through_exponential, "solve": _through_solution}


def backward(
    graph: Graph, outputs: Sequence[int], seeds: Sequence[int], given: int = 0,
    keeps: Callable[[Graph, int], bool] = lambda graph, index: False, variables: int = PARAMETER,
) -> dict[int, int]:  # fmt: skip
    """The leaves' adjoints, as new nodes of the graph, from the outputs' adjoints `seeds`.

    The leaves are the parameters, or else the nodes that depend on `given` alone. A node that
    `keeps` selects is a leaf too. Only the nodes that depend on `variables` get an adjoint.
    """
    adjoints: dict[int, int] = {}

    def add(node: int, term: int) -> None:
        if graph.nodes[node].depends & variables and graph.value(term) != 0.0:
            adjoints[node] = graph.apply("add", adjoints[node], term) if node in adjoints else term

    order = list(graph.ancestors(outputs, given))
    results: dict[Any, list[int]] = {}
    for index in order:
        if graph.nodes[index].op in _THROUGH_MATRIX:
            results.setdefault(graph.nodes[index][:2], []).append(index)
    for output, seed in zip(outputs, seeds, strict=True):
        add(output, seed)
    for index in reversed(order):
        op, args, _, _ = graph.nodes[index]
        if op in _THROUGH_MATRIX:
            if index == results[op, args][0]:  # By now, all the results have their adjoints.
                listed = [graph.constant(0.0)] * operations.n_results(op, len(args))
                for k in results[op, args]:
                    listed[graph.nodes[k].label] = adjoints.pop(k, graph.constant(0.0))
                for arg, term in zip(args, _THROUGH_MATRIX[op](graph, args, listed), strict=True):
                    add(arg, term)
        elif index in adjoints and op != "parameter" and not keeps(graph, index):
            adjoint = Term(graph, adjoints.pop(index))
            for k, arg in enumerate(args):
                is_needed = graph.nodes[arg].depends & variables
                if is_needed and (passed := _passed_on(adjoint, Term(graph, index), k)):
                    add(arg, passed.node)
    return adjoints


def pullback(graph: Graph, outputs: Sequence[int], n_parameters: int) -> list[int | None]:
    """Each parameter's adjoint, if it has one. The outputs' are read as further parameters."""
    leaves = [graph.source("parameter", k, PARAMETER) for k in range(n_parameters + len(outputs))]
    adjoints = backward(graph, outputs, leaves[n_parameters:])
    return [adjoints.get(leaf) for leaf in leaves[:n_parameters]]


def state_gradient(graph: Graph, output: int) -> dict[str, dict[int, int]]:
    """The nodes of the derivatives in the leaves `x` and `normal`, by each leaf's number.

    A derivative that is always zero is left out. To get second derivatives, apply it again.
    """

    def is_leaf(graph: Graph, index: int) -> bool:
        return graph.nodes[index].op in ("x", "normal")

    adjoints = backward(graph, [output], [graph.constant(1.0)], ~PARTICLE, is_leaf, PARTICLE)
    gradient: dict[str, dict[int, int]] = {"x": {}, "normal": {}}
    for index, adjoint in adjoints.items():
        gradient[graph.nodes[index].op][graph.nodes[index].label] = adjoint
    return gradient
