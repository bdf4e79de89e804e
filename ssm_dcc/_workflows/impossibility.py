"""Tells an impossible value from a filter that ran out of particles.

Either makes T infinite, and so ties with each simulated data set on which the filter died. Two
Monte Carlo tests break that tie. They run only if the filter died on the data under every draw.
"""

from dataclasses import dataclass

import numpy as np

from ssm_dcc._engines.interface import Filter, FilterOptions
from ssm_dcc._runtime.randomness import key_for
from ssm_dcc._types import Array
from ssm_dcc._workflows.assessment import Assessor

LEVEL = 0.01
"""A value counts as impossible if at most this share of the model's own data fare as badly."""
N_DATASETS = 999
MOST_NUMBERS = 2 * 10**7
MOST_PARTICLES = 10**6
BUDGET = 20_000
"""For each rise of the particle count, in runs of the original filter: about 50 draws' worth."""


@dataclass(frozen=True)
class Autopsy:
    p_value: float = 1.0
    """The share of simulated data sets that fare as badly as the observed one."""
    enough_particles: int | None = None
    """A count with which the filter survives the observed data."""
    rows: Array | None = None
    """Where it dies under each draw, even with the most particles."""

    @property
    def impossible(self) -> bool:
        return self.p_value <= LEVEL


def examine(assessor: Assessor, models: list[Filter], rows: Array, seed: int) -> Autopsy:
    """`models` stand for the draws, and `rows` are where the filter died under all of them."""
    observed, n_particles = assessor.observed, assessor.sizes.n_particles
    counts = [n_particles]
    while not assessor.engine.is_exact and 10 * counts[-1] <= max(MOST_PARTICLES, 10 * n_particles):
        counts.append(10 * counts[-1])
        key = key_for(seed, len(counts))
        dead = (
            np.vstack([m.run(observed[None], FilterOptions(counts[-1], key)).z for m in models])
            == -np.inf
        )
        if not dead.any(axis=1).all():
            return Autopsy(enough_particles=counts[-1])
        rows = np.flatnonzero(dead.sum(axis=0) == dead.sum(axis=0).max())
    each = -(-max(min(N_DATASETS, MOST_NUMBERS // observed.size), 199) // len(models))
    simulated = [assessor.simulate(m, each, key_for(seed, 0, k)) for k, m in enumerate(models)]
    by_range = _range_test(observed, np.concatenate(simulated), rows)
    if by_range <= LEVEL:
        return Autopsy(by_range, rows=rows)
    return Autopsy(_survival_test(models, simulated, counts, seed), rows=rows)


def _dies(model: Filter, datasets: Array, n_particles: int, key: int) -> Array:
    return (model.run(datasets, FilterOptions(n_particles, key)).z == -np.inf).any(axis=1)


def _range_test(observed: Array, simulated: Array, rows: Array) -> float:
    """Whether a value lies beyond all that was simulated, as a negative count does.

    Each data set has the same chance to hold the highest or the lowest value of a component.
    """
    lowest, highest = np.fmin.reduce(simulated, axis=(0, 1)), np.fmax.reduce(simulated, axis=(0, 1))
    beyond = ((observed[rows] < lowest) | (observed[rows] > highest)).any()
    return 2 * observed.shape[1] / (len(simulated) + 1) if beyond else 1.0


def _survival_test(
    models: list[Filter], simulated: list[Array], counts: list[int], seed: int
) -> float:
    """The share of simulated data sets on which the filter still dies, with ever more particles."""
    n_sets, dead = sum(map(len, simulated)), simulated
    for level, n_particles in enumerate(counts):
        if sum(map(len, dead)) * n_particles > BUDGET * counts[0]:
            break
        key = key_for(seed, 1, level)
        dead = [
            sets[_dies(m, sets, n_particles, key)] for m, sets in zip(models, dead, strict=True)
        ]
    return (1 + sum(map(len, dead))) / (1 + n_sets)
