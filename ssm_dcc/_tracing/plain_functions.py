"""Traces a NumPy function of a vector, such as a prior's density, for many vectors at once."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ssm_dcc._compiler.derivatives import pullback
from ssm_dcc._compiler.graph import Graph
from ssm_dcc._compiler.tape import Formula
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._laws.user_defined import SHAPE_ERRORS
from ssm_dcc._tracing import covariates, functions  # noqa: F401 (They teach stand-ins NumPy.)
from ssm_dcc._tracing.decisions import TracingGraph
from ssm_dcc._tracing.symbolic import lift, parameter_vector
from ssm_dcc._types import Array


class Compiled:
    def __init__(self, graph: Graph, outputs: list[int], size: int) -> None:
        self._graph = graph
        self._outputs = outputs
        self._size = size
        self._forward = Formula(graph, outputs)

    def __call__(self, vectors: Array) -> Array:
        """(vector, entry) -> (vector, output)."""
        return self._forward.scalars(vectors)

    @cached_property
    def _backward(self) -> Formula:
        nodes = pullback(self._graph, self._outputs, self._size)
        zero = self._graph.constant(0.0)
        return Formula(self._graph, [zero if node is None else node for node in nodes])

    def pull_back(self, vectors: Array, adjoints: Array) -> Array:
        return self._backward.scalars(np.concatenate([vectors, adjoints], axis=1))


def compiled(function: Callable[[Any], list[Any]], size: int) -> Compiled | None:
    """Compiles `function` to give the entries of the arrays it returns. None if it has no graph."""
    graph = TracingGraph(np.zeros(size), n_times=2**62)
    try:
        arrays = [lift(graph, array) for array in function(parameter_vector(graph, range(size)))]
    except (ModelError, UnsupportedError, *SHAPE_ERRORS):
        return None
    if graph.guards or graph.refusal:
        return None
    return Compiled(graph, [node for array in arrays for node in array.nodes], size)
