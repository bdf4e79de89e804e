"""The forward algorithm for many parameter draws, from one recording of the model.

On a short series, calling the model's methods costs far more than the algorithm does.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from ssm_dcc._engines.base import Job, Problem
from ssm_dcc._engines.finite_states import Chain, not_finite, reach
from ssm_dcc._engines.methods import Methods
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import Draws, flatten
from ssm_dcc._kernels import forward
from ssm_dcc._laws.own import SHAPE_ERRORS
from ssm_dcc._tracing.graph import Graph, Level
from ssm_dcc._tracing.recording import with_symbolic_parameters
from ssm_dcc._tracing.symbolic import TAG_BITS, Symbolic, lift
from ssm_dcc._tracing.tape import Tape
from ssm_dcc._types import Array

MOST_DENSITIES = 4000
"""Times by outcomes. Beyond it, the methods' overhead no longer matters."""
DRAWS_AT_ONCE = 16


class Batch:
    """The observation enters the recording as further parameters."""

    def __init__(self, problem: Problem, chain: Chain) -> None:
        self.names, self.size, self.n_outcomes = list(problem.theta), chain.size, chain.n_outcomes
        with with_symbolic_parameters(problem.build, problem.theta) as (model, graph):
            self._record(problem, Methods(model), graph)

    def _record(self, problem: Problem, methods: Methods, graph: Graph) -> None:
        def nodes(values: Any, *shape: int) -> list[int]:
            return (np.broadcast_to(lift(graph, values).codes, shape) >> TAG_BITS).ravel().tolist()

        size, states, moves = self.size, np.arange(self.size), []
        for law in (methods.transition(0, None, 1), methods.transition(1, states, size)):
            if reach(law) > size:
                raise not_finite()
            moves += nodes(np.exp(law.log_density([states[:, None].astype(float)])).T, size, size)
        first = flatten(problem.theta, 1).size
        labels = range(first, first + problem.n_components)
        y = [
            Symbolic(graph, graph.source("parameter", k, Level.PARAMETER) << TAG_BITS, "f")
            for k in labels
        ]
        xp, x = np.divmod(np.arange(self.n_outcomes), size)
        laws = (
            methods.emission(0, None, x),
            methods.emission(1, xp if self.n_outcomes > size else x, x),
        )
        self.moves = Tape(graph, moves)
        self.emissions = Tape(graph, [k for law in laws for k in nodes(law.log_density(y), len(x))])

    def __call__(self, draws: Draws, datasets: Array) -> Array:
        n, n_times = len(draws[self.names[0]]), datasets.shape[1]
        theta = flatten({name: draws[name] for name in self.names}, n)
        y = np.broadcast_to(datasets, (n, *datasets.shape[1:]))
        moves = self.moves(theta).reshape(n, 2, self.size, self.size)
        totals = np.empty(n)
        for part in (slice(k, k + DRAWS_AT_ONCE) for k in range(0, n, DRAWS_AT_ONCE)):
            inputs = np.hstack(
                [theta[part].repeat(n_times, axis=0), y[part].reshape(-1, y.shape[2])]
            )
            both = self.emissions(inputs).reshape(-1, n_times, 2, self.n_outcomes)
            both[:, 0, 1] = both[:, 0, 0]
            totals[part] = forward.likelihoods(moves[part], both[:, :, 1].swapaxes(1, 2).copy())
        return totals


def batched(problem: Problem, chain: Any) -> Batch | None:
    """None unless the model can be recorded, and the recording agrees with its filter `chain`."""
    timeless = len(chain.transitions) == len(chain.spans) == 2 and chain.reached.all()
    if timeless and problem.n_times * chain.n_outcomes <= MOST_DENSITIES:
        with suppress(UnsupportedError, ModelError, *SHAPE_ERRORS):
            batch = Batch(problem, chain)
            draws = {name: np.asarray(value)[None] for name, value in problem.theta.items()}
            data = chain.simulate(1, np.empty((0, problem.n_components)), 0, 0)
            expected = chain.run(data, Job(0, 0)).z.sum()
            if np.isclose(batch(draws, data)[0], expected, rtol=1e-8, atol=0):
                return batch
    return None
