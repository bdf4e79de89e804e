"""The hidden states given all the data, averaged over the draws."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize

from ssm_dcc._engines.finite.engine import ForwardEngine
from ssm_dcc._engines.interface import Engine, Smoothed, SmoothingOptions
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import Draws, Theta, count, draw_at, evenly_spaced
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._priors.prior import Prior
from ssm_dcc._runtime.parallel import Pool
from ssm_dcc._runtime.randomness import key_for
from ssm_dcc._states.label_symmetry import LabelSymmetry
from ssm_dcc._tracing.programs import Traces
from ssm_dcc._types import Array
from ssm_dcc._validation.monte_carlo_test import MonteCarloTest

EXACT_ROWS = 400_000
"""An exact smoother takes all the draws, unless that makes more rows than this."""
FEWEST_DRAWS = 8
PARTICLE_FACTOR = 4
FILTERS_PER_RUN, FEWEST_RUNS, MOST_RUNS = 200, 2, 32
"""A particle smoother runs once for so many filters of the criterion, within these bounds."""
MOST_LABELS = 12
"""A chain with more states is a count, whose values mean the same under every draw."""


@dataclass(frozen=True)
class States:
    smoothed: Smoothed | None
    notes: list[str]


def smooth(
    test: MonteCarloTest, draws: Draws, prior: Prior | None, seed: int, pool: Pool
) -> States:
    engine = test.engine
    spec = test.engine.spec
    if not is_state_space(spec.example):
        return States(None, [])
    notes = []
    if not spec.moved.all():
        try:
            to_the_end = engine.for_spec(replace(spec, moves_to_the_end=True))
            return States(_averaged(to_the_end, test, draws, prior, seed, pool), [])
        except (ModelError, UnsupportedError) as error:
            notes.append(f"`states` is NaN after a series' last observation. {error}")
    try:
        return States(_averaged(engine, test, draws, prior, seed, pool), notes)
    except ModelError as error:  # The smoother's own particles may meet a rare NaN.
        return States(None, [f"There are no `states`, because the smoother failed. {error}"])


def _n_runs(engine: Engine, test: MonteCarloTest, n_draws: int) -> int:
    if engine.is_exact:
        return min(n_draws, max(EXACT_ROWS // engine.spec.n_rows, FEWEST_DRAWS))
    sizes = test.sizes
    n_filters = sizes.n_draws * (sizes.n_reference + sizes.n_test)
    least = max(FEWEST_RUNS, min(n_draws, FEWEST_DRAWS))
    runs = int(np.clip(n_filters // FILTERS_PER_RUN, least, MOST_RUNS))
    return runs - runs % n_draws if runs > n_draws else runs  # Each draw counts alike.


def _as_finite_chain(engine: Engine) -> ForwardEngine | None:
    if engine.is_exact:
        return engine if isinstance(engine, ForwardEngine) else None
    try:
        return ForwardEngine(Traces(engine.spec))
    except (ModelError, UnsupportedError):
        return None


def _smooth_one(engine: Engine, data: Array, task: tuple[Theta, SmoothingOptions]) -> Smoothed:
    with np.errstate(all="ignore"):
        return engine.at(task[0]).smooth(data, task[1])


def _averaged(
    engine: Engine, test: MonteCarloTest, draws: Draws, prior: Prior | None, seed: int, pool: Pool
) -> Smoothed:
    n_draws = max(count(draws), 1)
    chain = _as_finite_chain(engine)
    n_states = chain.n_states if chain else 0
    symmetry = LabelSymmetry(chain, test.observed, prior) if chain and n_draws > 1 else None
    n_particles = PARTICLE_FACTOR * test.sizes.n_particles
    tasks = [
        (draw_at(draws, index), SmoothingOptions(n_particles, key_for(seed, run), n_states))
        for run, index in enumerate(evenly_spaced(n_draws, _n_runs(engine, test, n_draws)))
    ]
    total = np.zeros((engine.spec.n_rows, 0))
    labellings = Counter[tuple[int, ...]]()
    for run, smoothed in enumerate(pool.map(partial(_smooth_one, engine, test.observed), tasks)):
        size = max(total.shape[1], smoothed.values.shape[1])  # A draw may reach more states.
        total, values = (
            np.pad(v, [(0, 0), (0, size - v.shape[1])]) for v in (total, smoothed.values)
        )
        order = np.arange(size)
        if run and symmetry and size <= MOST_LABELS:
            closest = _matching_labels(total / run, values)
            order = closest if symmetry.holds(closest, tasks[run][0], near=tasks[0][0]) else order
        labellings[tuple(order)] += 1
        total += values[:, order]
    # The labels are those that most of the draws use.
    commonest = max(labellings, key=lambda order: (len(order), labellings[order]))
    return replace(smoothed, values=total[:, np.argsort(commonest)] / len(tasks))


def _matching_labels(reference: Array, probabilities: Array) -> Array:
    """The order of the columns that brings them closest to the reference (Stephens 2000)."""
    differences = np.nan_to_num(reference[:, :, None] - probabilities[:, None, :])
    return optimize.linear_sum_assignment((differences**2).sum(axis=0))[1]
