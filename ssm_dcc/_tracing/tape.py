"""Evaluates the part of a graph that depends only on the parameters, for many draws at once."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ssm_dcc._tracing import operations
from ssm_dcc._tracing.graph import Graph, Level
from ssm_dcc._types import Array


class Tape:
    """One NumPy call serves all the nodes with the same operation and depth, such as all times."""

    def __init__(self, graph: Graph, outputs: Sequence[int]) -> None:
        computed = list(graph.ancestors(outputs, Level.CONSTANT))
        needed = {*outputs, *computed, *(arg for i in computed for arg in graph.nodes[i].args)}
        register = {index: place for place, index in enumerate(sorted(needed))}
        self._initial = np.array([graph.value(index) for index in register], float)
        self._outputs = np.array([register[index] for index in outputs], np.intp)
        depth: dict[int, int] = {}
        groups, inputs = defaultdict(list), []
        for index in computed:
            node = graph.nodes[index]
            depth[index] = 1 + max((depth.get(arg, 0) for arg in node.args), default=0)
            if node.op == "parameter":
                inputs.append((register[index], node.label))
            else:
                groups[depth[index], node.op].append([register[i] for i in (index, *node.args)])
        self._inputs = np.array(inputs, np.intp).reshape(-1, 2).T
        self._groups = [(op, np.array(rows).T.copy()) for (_, op), rows in sorted(groups.items())]

    def __call__(self, parameters: Array) -> Array:
        """(draws, parameters) -> (draws, outputs)."""
        registers = np.repeat(self._initial[:, None], len(parameters), axis=1)
        registers[self._inputs[0]] = parameters.T[self._inputs[1]]
        with np.errstate(all="ignore"):
            for op, places in self._groups:
                registers[places[0]] = operations.function(op)(*registers[places[1:]])
        return registers[self._outputs].T.copy()
