"""The hidden states given all the data, pooled over the draws of the parameters."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssm_dcc._engines.interface import Engine, Smoothed, SmoothingOptions
from ssm_dcc._engines.selection import as_forward_engine
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import (
    Draws,
    Theta,
    circular_points,
    count,
    draw_at,
    evenly_spaced,
    mean_direction,
)
from ssm_dcc._laws.circular import TURN
from ssm_dcc._laws.layout import Layout, as_matrix
from ssm_dcc._laws.noise import Noise
from ssm_dcc._model.dry_run import DryRow, dry_run, leading_to
from ssm_dcc._model.methods import Methods
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._priors.prior import Prior
from ssm_dcc._runtime.parallel import Pool
from ssm_dcc._runtime.streams import key_for, stream
from ssm_dcc._states.missing_covariates import MissingCovariates
from ssm_dcc._states.relabelling import Relabeller
from ssm_dcc._types import Array

EXACT_ROWS = 400_000
"""An exact smoother takes all the draws, unless that makes more rows than this."""
FEWEST_SMOOTHED_DRAWS = 8
MOST_SMOOTHED_DRAWS = 32
"""A particle smoother runs under at most this many draws."""
TEST_FILTERS_PER_FILTER = 8
"""It runs one filter for so many of the test's, within the next bounds."""
FILTERS = (50, 200)
BUDGET = 1e10
"""Nanoseconds. Filters beyond the fewest must fit in it."""
KEPT_PATHS = (40, 200)
KEPT_NUMBERS = 2**21
"""A result keeps paths of about this many numbers in all, within the bounds above."""
DRAWN_PATHS = 1000
DRAWN_NUMBERS = 2**20
"""Short data get more paths than are kept, for the means and the quantiles."""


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
    quantiles: Array | None
    """(row, component, 3). None for a finite chain."""
    notes: list[str]
    angles: tuple[int, ...] = ()
    """The components whose summaries are circular."""


def smooth(engine: Engine, task: Smoothing, pool: Pool) -> States:
    spec = engine.spec
    if not is_state_space(spec.example):
        return States(None, None, [])
    notes = []
    if not spec.moved.all():
        try:
            to_the_end, is_void = MissingCovariates(spec).with_future_states(draw_at(task.draws, 0))
            return _blanked(_summarised(engine.for_spec(to_the_end), task, pool, []), is_void)
        except (ModelError, UnsupportedError) as error:
            notes.append(f"`states` is NaN after a series' last observation. {error}")
    try:
        return _summarised(engine, task, pool, notes)
    except ModelError as error:  # The smoother's own particles may meet a rare NaN.
        return States(None, None, [f"There are no `states`, because the smoother failed. {error}"])


def _blanked(states: States, is_void: Array) -> States:
    smoothed = states.smoothed
    assert smoothed is not None
    if not is_void.any():
        return states
    by_row = smoothed.values, smoothed.paths.swapaxes(0, 1), smoothed.viterbi, states.quantiles
    for array in by_row:
        if array is not None:
            array[is_void] = np.nan if array.dtype.kind == "f" else -1
    return replace(states, notes=["`states` is NaN where it would need a missing covariate."])


def _n_kept(n_numbers: int) -> int:
    return int(np.clip(KEPT_NUMBERS // n_numbers, *KEPT_PATHS))


def _summarised(engine: Engine, task: Smoothing, pool: Pool, notes: list[str]) -> States:
    smoothed = _pooled(engine, task, pool)
    paths = smoothed.paths
    kept = evenly_spaced(len(paths), min(_n_kept(paths[0].size), len(paths)))
    smoothed = replace(smoothed, paths=paths[kept])
    if smoothed.is_finite_state:
        return States(smoothed, None, notes)
    lowest = _lowest_angles(engine.spec, draw_at(task.draws, 0), paths)
    angles = np.flatnonzero(~np.isnan(lowest))
    smoothed.values[:, angles] = mean_direction(paths[..., angles], lowest[angles])
    quantiles = circular_points(paths, lowest, has_copies=True)
    return States(smoothed, quantiles, notes, tuple(angles.tolist()))


def _runs(engine: Engine, task: Smoothing) -> list[tuple[Theta, SmoothingOptions]]:
    n_rows = engine.spec.n_rows
    n_numbers = n_rows * engine.state_width
    n_paths = _n_kept(n_numbers)
    if not engine.n_states:
        n_paths = int(np.clip(DRAWN_NUMBERS // n_numbers, n_paths, DRAWN_PATHS))
    n_draws = max(count(task.draws), 1)
    if engine.is_exact:
        n_runs = n_filters = min(n_draws, max(EXACT_ROWS // n_rows, FEWEST_SMOOTHED_DRAWS), n_paths)
    else:
        affordable = BUDGET / (task.n_particles * engine.particle_cost)
        n_filters = int(
            np.clip(min(task.n_filters // TEST_FILTERS_PER_FILTER, affordable), *FILTERS)
        )
        n_filters = min(n_filters, max(task.n_filters, FEWEST_SMOOTHED_DRAWS), n_paths)
        n_runs = min(n_draws, MOST_SMOOTHED_DRAWS, n_filters)
    shares = {"n_paths": math.ceil(n_paths / n_runs), "n_filters": round(n_filters / n_runs)}
    runs = []
    for k, index in enumerate(evenly_spaced(n_draws, n_runs)):
        options = SmoothingOptions(task.n_particles, key_for(task.seed, k), **shares)
        runs.append((draw_at(task.draws, index), options))
    return runs


def _smooth_one(engine: Engine, data: Array, run: tuple[Theta, SmoothingOptions]) -> Smoothed:
    with np.errstate(all="ignore"):
        return engine.at(run[0]).smooth(data, run[1])


def _pooled(engine: Engine, task: Smoothing, pool: Pool) -> Smoothed:
    hmm = as_forward_engine(engine)
    runs = _runs(hmm or engine, task)
    results = list(pool.map(partial(_smooth_one, hmm or engine, task.data), runs))
    if hmm is None or len(runs) == 1:
        means = np.mean([smoothed.values for smoothed in results], axis=0)
        paths = np.concatenate([smoothed.paths for smoothed in results])
        return replace(results[0], values=means, paths=paths)
    relabeller = Relabeller(hmm, task.data, task.prior)
    for (theta, _), smoothed in zip(runs, results, strict=True):
        relabeller.add(theta, smoothed.values)
    paths = np.concatenate([relabeller.relabelled(k, run.paths) for k, run in enumerate(results)])
    best = int(np.argmax([smoothed.viterbi_log_density for smoothed in results]))
    viterbi = results[best].viterbi
    assert viterbi is not None
    return Smoothed(relabeller.mean(), (), paths, relabeller.relabelled(best, viterbi))


def _lowest_angles(spec: ModelSpec, theta: Theta, paths: Array) -> Array:
    """(component,): where an angle's range starts, and NaN for a number.

    An angle's `paths` keep within one turn, and a whole turn changes nothing in the model. Within
    half a turn, plain summaries serve.
    """
    low, high = np.fmin.reduce(paths, axis=(0, 1)), np.fmax.reduce(paths, axis=(0, 1))
    lowest = np.where(low < 0, -np.pi, 0.0)
    may_wrap = (low >= lowest) & (high <= lowest + TURN) & (high - low > np.pi)
    is_angle = [may and _is_periodic(spec, theta, j) for j, may in enumerate(may_wrap)]
    return np.where(is_angle, lowest, np.nan)


@np.errstate(all="ignore")
def _is_periodic(spec: ModelSpec, theta: Theta, j: int, known: tuple[int, ...] = ()) -> bool:
    """Its turn may pass to other components only if they are periodic too, as a level is not."""
    rows = leading_to(spec, np.flatnonzero(spec.weighed)[[0, -1]])
    known, turned_too = (*known, j), set()
    try:
        for dry_row in dry_run(Methods(spec, theta), rows):
            (x, logs), (turned_x, turned_logs) = (_outcomes(dry_row, j, turn) for turn in (0, TURN))
            is_same = np.allclose(np.exp(1j * x), np.exp(1j * turned_x), equal_nan=True)
            if not (is_same and np.allclose(logs, turned_logs, equal_nan=True)):
                return False
            turned_too |= set(np.flatnonzero((np.abs(turned_x - x) > np.pi).any(axis=0)))
    except ModelError:  # It is not defined a turn away.
        return False
    return all(_is_periodic(spec, theta, k, known) for k in turned_too - set(known))


def _outcomes(dry_row: DryRow, j: int, turn: float) -> tuple[Array, Array]:
    """The next states, and the log densities of the observation."""
    methods, row = dry_row.methods, dry_row.row
    noise = Noise(dry_row.given.noise.n, stream(0))

    def turned(state: Array) -> Array:
        columns = as_matrix(state).T.copy()
        columns[j] += turn
        return Layout.of(state).pack(columns, noise)

    xp = None if dry_row.given.xp is None else turned(dry_row.given.xp)
    moved = as_matrix(methods.move(row, xp, noise))
    logs = methods.log_potential(
        row, xp, turned(dry_row.given.x), list(methods.history[row]), noise
    )
    return moved, logs
