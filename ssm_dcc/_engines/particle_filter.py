"""What the two particle engines share: simulation through the model's own methods."""

import numpy as np

from ssm_dcc._engines.base import Filter, Problem
from ssm_dcc._engines.methods import Methods
from ssm_dcc._laws.base import Noise
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._types import Array

CONDITIONING_FACTOR = 10
"""The filter that simulations start from runs once, so it can afford more particles."""


class ParticleFilter(Filter):
    def __init__(self, problem: Problem, methods: Methods) -> None:
        self.problem, self.methods = problem, methods

    def final_states(self, given: Array, n_particles: int, n_sets: int, key: int) -> Array:
        """Draws from the filtering distribution after the observations `given`."""
        raise NotImplementedError

    def fill(self, datasets: Array, start: int, x: Array | None, rng: np.random.Generator) -> None:
        self.methods.simulate(datasets, start, x, Noise(len(datasets), rng), self.problem.gaps)

    def simulate(self, n_sets: int, given: Array, n_particles: int, key: int) -> Array:
        datasets = np.empty((n_sets, self.problem.n_times, self.problem.n_components))
        datasets[:, : len(given)] = given
        x = None
        with np.errstate(all="ignore"):
            if len(given):
                x = self.final_states(given, n_particles * CONDITIONING_FACTOR, n_sets, key)
            self.fill(datasets, len(given), x, stream(key, 0))
        return datasets


def draw_by_weight(log_weights: Array, count: int, key: int) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return stream(key, 1).choice(len(weights), count, p=weights / weights.sum())
