"""The hidden states given all the data, averaged over the draws."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssm_dcc._engines.interface import Engine, Smoothed, SmoothingOptions
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import Draws, Theta, count, draw_at, evenly_spaced
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._priors.prior import Prior
from ssm_dcc._runtime.parallel import Pool
from ssm_dcc._runtime.randomness import key_for
from ssm_dcc._states.relabelling import Relabeller, as_forward_engine
from ssm_dcc._types import Array

EXACT_ROWS = 400_000
"""An exact smoother takes all the draws, unless that makes more rows than this."""
FEWEST_DRAWS = 8
PARTICLE_FACTOR = 4
FILTERS_PER_RUN = 200
"""A particle smoother runs once for so many filters of the criterion, within the next bounds."""
FEWEST_RUNS = 2
MOST_RUNS = 32


@dataclass(frozen=True)
class Smoothing:
    """What to smooth, and how much work to spend on it."""

    data: Array
    """(row, component)."""
    draws: Draws
    prior: Prior | None
    n_particles: int
    n_filters: int
    """How many filters the test ran. The smoother's work is a small share of theirs."""
    seed: int


@dataclass(frozen=True)
class States:
    smoothed: Smoothed | None
    notes: list[str]


def smooth(engine: Engine, task: Smoothing, pool: Pool) -> States:
    spec = engine.spec
    if not is_state_space(spec.example):
        return States(None, [])
    notes = []
    if not spec.moved.all():
        try:
            to_the_end = engine.for_spec(replace(spec, moves_to_the_end=True))
            return States(_averaged(to_the_end, task, pool), [])
        except (ModelError, UnsupportedError) as error:
            notes.append(f"`states` is NaN after a series' last observation. {error}")
    try:
        return States(_averaged(engine, task, pool), notes)
    except ModelError as error:  # The smoother's own particles may meet a rare NaN.
        return States(None, [f"There are no `states`, because the smoother failed. {error}"])


def _n_runs(engine: Engine, n_filters: int, n_draws: int) -> int:
    if engine.approximation:  # Its smoother has no noise, but takes some filters' time.
        return min(n_draws, MOST_RUNS)
    if engine.is_exact:
        return min(n_draws, max(EXACT_ROWS // engine.spec.n_rows, FEWEST_DRAWS))
    least = max(FEWEST_RUNS, min(n_draws, FEWEST_DRAWS))
    runs = int(np.clip(n_filters // FILTERS_PER_RUN, least, MOST_RUNS))
    return runs - runs % n_draws if runs > n_draws else runs  # Each draw counts alike.


def _smooth_one(engine: Engine, data: Array, run: tuple[Theta, SmoothingOptions]) -> Smoothed:
    with np.errstate(all="ignore"):
        return engine.at(run[0]).smooth(data, run[1])


def _averaged(engine: Engine, task: Smoothing, pool: Pool) -> Smoothed:
    n_draws = max(count(task.draws), 1)
    hmm = as_forward_engine(engine)
    n_states = hmm.n_states if hmm else 0
    n_particles = PARTICLE_FACTOR * task.n_particles
    runs = [
        (draw_at(task.draws, index), SmoothingOptions(n_particles, key_for(task.seed, k), n_states))
        for k, index in enumerate(evenly_spaced(n_draws, _n_runs(engine, task.n_filters, n_draws)))
    ]
    results = pool.map(partial(_smooth_one, engine, task.data), runs)
    if hmm and n_draws > 1:
        relabeller = Relabeller(hmm, task.data, task.prior)
        for (theta, _), smoothed in zip(runs, results, strict=True):
            relabeller.add(theta, smoothed.values)
        return Smoothed(relabeller.mean(), ())
    first = next(results)
    total = sum((smoothed.values for smoothed in results), first.values)
    return replace(first, values=total / len(runs))
