"""Compiles the kernels that most models need, in about the order in which a run asks for them."""

import numpy as np

from ssm_dcc._graph.graph import PARAMETER, Graph
from ssm_dcc._kernels import instructions, mixture, simulation
from ssm_dcc._kernels.tape import Formula

_DRAWS = {"normal": 0, "uniform": 0, "draw_poisson": 1, "draw_gamma": 1, "draw_binomial": 2}
_OPERATIONS = {
    1: "negative absolute exp log log1p sqrt isnan isfinite floor",
    2: "add subtract multiply divide equal less less_equal greater greater_equal logical_and",
    3: "where",
}


def compile_all() -> None:
    graph = Graph()
    Formula(graph, [graph.source("parameter", 0, PARAMETER)]).scalars(np.zeros((1, 1)))
    for n_args, names in _OPERATIONS.items():
        for name in names.split():
            instructions.address(name, n_args)
    whole, spans = np.zeros(1, np.int64), np.zeros((0, 2), np.int64)
    simulation.simulate(
        np.zeros((0, 3, 6), np.int64), whole, whole, 0, np.zeros(1), spans, np.zeros((0, 1, 1)), 1,
        np.zeros((1, 1), bool), 0, np.zeros((0, 1, 1)),
    )  # fmt: skip
    mixture.cdf_bounds(np.zeros((0, 3, 1, 1)), np.zeros((0, 1, 1)), False)
    for name, n_args in _DRAWS.items():
        instructions.address(name, n_args)


if __name__ == "__main__":
    compile_all()
