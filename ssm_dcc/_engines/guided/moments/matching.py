"""A smooth model in the place of one that draws counts: the linear noise approximation.

Each Poisson, binomial or gamma draw becomes a normal one with the same mean and variance, and
rounding is left out (Fearnhead, Giagos and Sherlock 2014). Every other law of
counts is built from those draws. The result is another model, so it can only propose.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from ssm_dcc._compiler.derivatives import Term, state_gradient
from ssm_dcc._compiler.graph import OBSERVATION, PARTICLE, TIME, Graph
from ssm_dcc._compiler.operations import ROUNDINGS
from ssm_dcc._compiler.step import Step
from ssm_dcc._engines.guided.smooth_model import not_smooth, substituted, without_range_tests
from ssm_dcc._laws.user_defined import UserDefined
from ssm_dcc._laws.vectors import Dirac

SOFTNESS = 0.1
"""A count's normal law reaches below zero. Over about this width, it is bent to stay above."""
ROUNDING_VARIANCE = 1 / 12
_COUNT_DRAWS = "draw_poisson", "draw_binomial"
_SUMS = "add", "subtract", "negative", "multiply", "maximum", "minimum", "where", *ROUNDINGS
MOMENTS: dict[str, Callable[..., tuple[Term, Term]]] = {
    "draw_poisson": lambda rate: (rate, rate),
    "draw_binomial": lambda n, p: (n * p, n * p * (1 - p)),
    "draw_gamma": lambda shape: (shape, shape),
}
"""The mean and the variance."""
NodeTest = Callable[[Graph, int, set[int]], bool]


def _is_random(graph: Graph, node: int, columns: set[int]) -> bool:
    """Whether it depends on a draw, or on one of these columns of the state."""
    nodes = (graph.nodes[index] for index in graph.ancestors([node], ~PARTICLE))
    leaves = [each for each in nodes if each.label is not None]
    return any(leaf.op not in ("x", "xp") or leaf.label in columns for leaf in leaves)


def _has_count(graph: Graph, node: int, columns: set[int], ends: tuple[str, ...] = ()) -> bool:
    """Whether one of its terms is a drawn count, one of these columns or one of the `ends`."""
    waiting, seen = [node], set[int]()
    while waiting:
        op, args, label, _ = graph.nodes[waiting.pop()]
        if op in (*_COUNT_DRAWS, *ends) or (op in ("x", "xp") and label in columns):
            return True
        terms = set(args[op == "where" :] if op in _SUMS else ()) - seen
        seen |= terms
        waiting += terms
    return False


def _columns_that(test: NodeTest, moves: list[Step]) -> set[int]:
    """A column may pass the test through another, so the set grows until it is complete."""
    columns: set[int] = set()
    while True:
        found = {j for s in moves for j, k in enumerate(s.outputs) if test(s.graph, k, columns)}
        if found == columns:
            return columns
        columns = found


def suits_real_numbers(density: Step) -> bool:
    """A binomial law needs whole trials, and a user's formula may give out in its tails."""
    nodes = (density.graph.nodes[k] for k in density.graph.ancestors(density.outputs, ~PARTICLE))
    return not density.uses(UserDefined, Dirac) and all(k.op not in ROUNDINGS for k in nodes)


class MomentMatching:
    def __init__(self, moves: list[Step]) -> None:
        moves = [without_range_tests(step) for step in moves]
        self.counts = _columns_that(_has_count, moves)
        """The columns of the state that hold counts."""
        self._random = _columns_that(_is_random, moves)

    def move(self, step: Step) -> Step:
        """Only an observation can push a mean below zero, so only `xp` is kept above it."""
        return self._kept_positive(
            self._with_normal_draws(without_range_tests(step), is_move=True), ["xp"]
        )

    def density(self, step: Step) -> Step:
        return self._kept_positive(step, ["xp", "x"])

    def normal_density(self, sampler: Step) -> Step:
        """PY's log density, if each component were normal with the moments of its draws."""
        step = self._with_normal_draws(without_range_tests(sampler), is_move=False)
        graph = step.graph
        zero = graph.constant(0.0)

        def with_no_noise(node: int) -> Term:
            centre = substituted(
                graph, [node], lambda k: zero if graph.nodes[k].op == "normal" else None
            )
            return Term(graph, centre[0])

        total = Term(graph, zero)
        for j, node in enumerate(step.outputs):
            is_whole = _has_count(sampler.graph, sampler.outputs[j], self.counts, ROUNDINGS)
            variance = Term(graph, graph.constant(ROUNDING_VARIANCE * is_whole))
            for slope in state_gradient(graph, node)["normal"].values():
                variance += with_no_noise(slope).of("square")
            y = Term(graph, graph.source("y", j, OBSERVATION))
            square = (y - with_no_noise(node)).of("square") / variance
            total += y.of("isnan").of("where", 0.0, (square + (variance * math.tau).of("log")) / -2)
        signature = replace(step.signature, normals=0, laws=frozenset())
        return self.density(replace(step, outputs=[total.node], signature=signature))

    def _kept_positive(self, step: Step, leaves: list[str]) -> Step:
        graph = step.graph.copy()

        def bent(index: int) -> int | None:
            op, _, label, _ = graph.nodes[index]
            if op not in leaves or label not in self.counts:
                return None
            x = Term(graph, index)
            return ((x + (x * x + SOFTNESS**2).of("sqrt")) * 0.5).node

        return replace(step, graph=graph, outputs=substituted(graph, step.outputs, bent))

    def _with_normal_draws(self, step: Step, is_move: bool) -> Step:
        """The draws' normals follow the step's own.

        A clock keeps its rounding, and a first state loses that of its parameters too.
        """
        graph = step.graph.copy()
        is_first = is_move and step.signature.before is None and step.signature.present is None
        normals, n_draws = step.signature.normals, step.n_draws
        new: dict[int, int] = {}
        for index in list(graph.ancestors(step.outputs, TIME)):
            op, args, label, depends = graph.nodes[index]
            terms = [Term(graph, new.get(arg, arg)) for arg in args]
            if op in MOMENTS or op == "uniform":
                number = normals + label + n_draws * (op == "uniform")
                noise = Term(graph, graph.source("normal", number, PARTICLE))
                new[index] = _stand_in(op, terms, noise, is_move).node
            elif op in ROUNDINGS and (is_first or _is_random(graph, args[0], self._random)):
                new[index] = terms[0].node
            elif op.startswith("draw_"):
                raise not_smooth("it makes a von Mises draw, for which no normal law can stand in")
            elif label is None:
                new[index] = terms[0].of(op, *terms[1:]).node
            elif args:
                new[index] = graph.source(op, label, depends, tuple(k.node for k in terms))
        n_normals = normals + n_draws + step.signature.uniforms
        signature = replace(step.signature, normals=n_normals, uniforms=0)
        outputs = [new.get(k, k) for k in step.outputs]
        return replace(step, graph=graph, outputs=outputs, signature=signature)


def _stand_in(op: str, parameters: list[Term], noise: Term, is_move: bool) -> Term:
    if op == "uniform":
        return noise.of("ndtr")
    mean, variance = MOMENTS[op](*parameters)
    sd = variance.of("maximum", 0.0).of("sqrt")
    # A move is linearised with its noise at zero, where the slope of the spread cannot matter.
    return mean + (sd.of("stop_gradient") if is_move else sd) * noise
