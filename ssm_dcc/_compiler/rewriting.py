"""Cheaper forms of a step's graph, for its kernel. They differ only in rounding."""

from dataclasses import replace

from ssm_dcc._compiler.graph import BEFORE_DATA, PARTICLE, Graph
from ssm_dcc._compiler.step import Step

_SMOOTH = {"add", "subtract", "multiply", "divide", "negative", "absolute", "exp", "log1p"}


class _Rewriter:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def is_per_particle(self, indices: tuple[int, ...]) -> list[bool]:
        return [bool(self.graph.nodes[index].depends & PARTICLE) for index in indices]

    def _argument_of(self, op: str, index: int | None) -> int | None:
        node = None if index is None else self.graph.nodes[index]
        return node.args[0] if node and node.op == op else None

    def _log_odds(self, index: int | None) -> int | None:
        """v, if the node is expit(v), 1 / (1 + exp(-v)) or exp(v) / (1 + exp(v))."""
        graph = self.graph
        if index is None or graph.nodes[index].op != "divide":
            return self._argument_of("expit", index)
        above, below = graph.nodes[index].args
        if graph.nodes[below].op != "add":
            return None
        for one, power in (graph.nodes[below].args, graph.nodes[below].args[::-1]):
            exponent = self._argument_of("exp", power)
            if graph.value(one) == 1.0 and exponent is not None and above in (one, power):
                return exponent if above == power else graph.apply("negative", exponent)
        return None

    def _log_probability(self, log_odds: int, of_failure: bool) -> int:
        """The log probabilities of success and of failure share their one costly term."""
        apply = self.graph.apply
        zero = self.graph.constant(0.0)
        shared = apply("log1p_exp_negative", apply("negative", apply("absolute", log_odds)))
        signed = apply("negative", log_odds) if of_failure else log_odds
        return apply("subtract", apply("minimum", signed, zero), shared)

    def cheaper(self, op: str, args: tuple[int, ...]) -> int:
        graph = self.graph
        odds = self._log_odds(args[0])
        if odds is not None and op == "log":
            return self._log_probability(odds, of_failure=False)
        bound = (op, graph.value(args[-1]))
        if odds is not None and bound in (("greater_equal", 0.0), ("less_equal", 1.0)):
            return graph.apply("equal", odds, odds)
        odds = self._log_odds(self._argument_of("negative", args[0]))
        if odds is not None and op == "log1p":
            return self._log_probability(odds, of_failure=True)
        return graph.apply(op, *args)


def _only_smoothly_used(graph: Graph, order: list[int]) -> set[int]:
    """The nodes whose last digit cannot matter, as it would in floor(x / 7)."""
    sharp: set[int] = set()
    for index in reversed(order):
        op, args = graph.nodes[index][:2]
        if index in sharp or op not in _SMOOTH:
            sharp.update(args[:1] if op == "where" and index not in sharp else args)
    return set(order) - sharp


def rewritten(step: Step, is_density: bool) -> Step:
    rewriter = _Rewriter(step.graph.copy())
    new = dict[int, int]()
    order = list(step.graph.ancestors(step.outputs, BEFORE_DATA))
    smooth = _only_smoothly_used(step.graph, order) if is_density else set()
    for index in order:
        op, args, label, depends = step.graph.nodes[index]
        args = tuple(new.get(arg, arg) for arg in args)
        if index in smooth and op == "divide" and rewriter.is_per_particle(args) == [True, False]:
            reciprocal = rewriter.graph.apply("reciprocal", args[1])
            new[index] = rewriter.graph.apply("multiply", args[0], reciprocal)
        elif depends & PARTICLE and label is None:
            new[index] = rewriter.cheaper(op, args)
        elif depends & PARTICLE:
            new[index] = rewriter.graph.source(op, label, depends, args)
    return replace(step, graph=rewriter.graph, outputs=[new.get(k, k) for k in step.outputs])
