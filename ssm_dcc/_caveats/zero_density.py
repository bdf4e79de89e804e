"""Tells an impossible value from a filter that ran out of particles.

Either makes T infinite, and so ties with each simulated data set on which the filter died. Two
Monte Carlo tests break that tie. They run only if the filter died on the data under every draw.
"""

from dataclasses import dataclass

import numpy as np

from ssm_dcc._engines.interface import Filter, FilterOptions
from ssm_dcc._inputs.draws import Draws, count, draw_at, evenly_spaced
from ssm_dcc._runtime.streams import key_for
from ssm_dcc._types import Array
from ssm_dcc._validation.monte_carlo_test import Outcome
from ssm_dcc._validation.p_value import IMPOSSIBLE_SHARE

EXAMINED_DRAWS = 3
N_DATASETS = 999
FEWEST_DATASETS = 399
SIMULATED_VALUES = 2 * 10**7
MOST_PARTICLES = 10**6
SURVIVAL_FILTERS = 20_000
"""The work for each rise of the particle count, in original filter runs: about 50 draws' worth."""


@dataclass(frozen=True)
class ZeroDensityDiagnosis:
    p_value: float = 1.0
    """A bound on the share of simulated data sets that fare as badly as the observed one."""
    enough_particles: int | None = None
    """A count with which the filter survives the observed data."""
    rows: Array | None = None
    """(index,): the rows where the filter dies under each draw, even with the most particles."""

    @property
    def impossible(self) -> bool:
        return self.p_value <= IMPOSSIBLE_SHARE


def examine(outcome: Outcome, draws: Draws, seed: int) -> ZeroDensityDiagnosis:
    test, totals = outcome.test, outcome.totals
    if totals.filter.n_fatal_draws < totals.n_draws:
        return ZeroDensityDiagnosis()
    chosen = np.unique(evenly_spaced(max(count(draws), 1), EXAMINED_DRAWS))
    models = [test.engine.at(draw_at(draws, index)) for index in chosen]
    rows = np.flatnonzero(totals.filter.zero_density == totals.filter.zero_density.max())
    observed = test.observed
    n_particles = test.sizes.n_particles
    counts = [n_particles]
    while not test.engine.is_exact and 10 * counts[-1] <= max(MOST_PARTICLES, 10 * n_particles):
        counts.append(10 * counts[-1])
        key = key_for(seed, len(counts))
        options = FilterOptions(counts[-1], key)
        is_zero = np.vstack([model.run(observed[None], options).z for model in models]) == -np.inf
        if not is_zero.any(axis=1).all():
            return ZeroDensityDiagnosis(enough_particles=counts[-1])
        rows = np.flatnonzero(is_zero.sum(axis=0) == is_zero.sum(axis=0).max())
    n_sets = max(min(N_DATASETS, SIMULATED_VALUES // observed.size), FEWEST_DATASETS)
    each = -(-n_sets // len(models))
    simulated = [test.simulate(model, each, key_for(seed, 0, k)) for k, model in enumerate(models)]
    # Either test may find the value impossible, so each p-value is doubled.
    by_range = 2 * _range_test(models, simulated, observed[rows], n_particles, key_for(seed, 2))
    if by_range <= IMPOSSIBLE_SHARE:
        return ZeroDensityDiagnosis(by_range, rows=rows)
    by_survival = 2 * _survival_test(models, simulated, counts, seed)
    return ZeroDensityDiagnosis(min(by_survival, 1.0), rows=rows)


def _dies(model: Filter, datasets: Array, n_particles: int, key: int) -> Array:
    return (model.run(datasets, FilterOptions(n_particles, key)).z == -np.inf).any(axis=1)


def _range_test(
    models: list[Filter], simulated: list[Array], suspects: Array, n_particles: int, key: int
) -> float:
    """The share of data sets on which the filter dies, and that hold a value beyond all others.

    A negative count does both. `suspects` are the observed rows at which the filter died.
    """
    lows = np.vstack([np.fmin.reduce(sets, axis=1) for sets in simulated])
    highs = np.vstack([np.fmax.reduce(sets, axis=1) for sets in simulated])
    lowest = np.fmin.reduce(lows)
    highest = np.fmax.reduce(highs)
    if not ((suspects < lowest) | (suspects > highest)).any():
        return 1.0
    is_record = np.hstack([lows == lowest, highs == highest])
    is_alone = (is_record & (is_record.sum(axis=0) == 1)).any(axis=1)
    parts = zip(models, simulated, np.split(is_alone, len(models)), strict=True)
    n_as_bad = sum(
        _dies(model, sets[alone], n_particles, key).sum() for model, sets, alone in parts
    )
    return float((1 + n_as_bad) / (1 + len(lows)))


def _survival_test(
    models: list[Filter], simulated: list[Array], counts: list[int], seed: int
) -> float:
    """The share of simulated data sets on which the filter still dies, with ever more particles."""
    n_sets = sum(map(len, simulated))
    failing = simulated
    for level, n_particles in enumerate(counts):
        if sum(map(len, failing)) * n_particles > SURVIVAL_FILTERS * counts[0]:
            break
        key = key_for(seed, 1, level)
        failing = [
            sets[_dies(model, sets, n_particles, key)]
            for model, sets in zip(models, failing, strict=True)
        ]
    return (1 + sum(map(len, failing))) / (1 + n_sets)
