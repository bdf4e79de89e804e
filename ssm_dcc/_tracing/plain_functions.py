"""Traces a NumPy function of a vector, such as a prior's density, for many vectors at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._graph.graph import PARAMETER
from ssm_dcc._kernels.tape import Formula
from ssm_dcc._laws.user_defined import SHAPE_ERRORS
from ssm_dcc._tracing import covariates, functions  # noqa: F401 (They teach stand-ins NumPy.)
from ssm_dcc._tracing.decisions import TracingGraph
from ssm_dcc._tracing.symbolic import TAG_BITS, Symbolic, lift


def compiled(function: Callable[[Any], list[Any]], size: int) -> Formula | None:
    """It gives the entries of the arrays that `function` returns. None if it has no graph."""
    graph = TracingGraph(np.zeros(size), n_times=2**62)
    nodes = np.array([graph.source("parameter", k, PARAMETER) for k in range(size)])
    try:
        arrays = [lift(graph, array) for array in function(Symbolic(graph, nodes << TAG_BITS, "f"))]
    except (ModelError, UnsupportedError, *SHAPE_ERRORS):
        return None
    if graph.guards or graph.refusal:
        return None
    return Formula(
        graph, [code >> TAG_BITS for array in arrays for code in array.codes.ravel().tolist()]
    )
