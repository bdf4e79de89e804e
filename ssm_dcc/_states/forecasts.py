"""The law of each observation given the rows before it, pooled over the draws.

After a series' last observation that is a forecast of several steps. It is simulated, so that a
model which reads its own past gets the values that it has drawn.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ssm_dcc._engines.interface import Conditioning, Engine, FilterOptions
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import (
    QUANTILE_LEVELS,
    Draws,
    Theta,
    circular_points,
    count,
    draw_at,
    evenly_spaced,
)
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._model.model_errors import RANGE_ADVICE
from ssm_dcc._runtime.parallel import Pool
from ssm_dcc._runtime.streams import key_for
from ssm_dcc._states.missing_covariates import MissingCovariates
from ssm_dcc._types import Array

FEWEST_VALUES = 40
ONE_STEP_VALUES = 800
ONE_STEP_NUMBERS = 2**19
"""One-step forecasts come from about this many numbers in all, within the bounds above."""
ONE_STEP_RUNS = 16
FUTURE_PATHS = 4000
FUTURE_RUNS = 400
FEWEST_RUNS = 8
"""A particle filter runs at least this often, since one run's error is shared by all its draws."""
RUN_NUMBERS = 2**22
"""The future paths hold about this many numbers in all, and so does one run's simulation."""
PARTICLES_PER_FUTURE = 4
BISECTIONS = 14


@dataclass(frozen=True)
class Forecasting:
    data: Array
    """(row, component)."""
    draws: Draws
    n_particles: int
    seed: int
    lowest_angles: Array
    """(component,): where the user's range of an angle starts, and NaN for a number."""

    def runs(self, engine: Engine, most: int) -> list[tuple[Theta, int]]:
        """The parameters and the key of each run."""
        n_draws = max(count(self.draws), 1)
        n_runs = min(n_draws if engine.is_exact else max(n_draws, FEWEST_RUNS), most)
        indices = evenly_spaced(n_draws, n_runs)
        return [(draw_at(self.draws, i), key_for(self.seed, k)) for k, i in enumerate(indices)]


@dataclass(frozen=True)
class Forecasts:
    quantiles: Array | None = None
    """(row, component, 3), with NaN where PY is not defined."""
    paths: Array | None = None
    """(path, row after the last observation of its series, component)."""
    notes: tuple[str, ...] = ()


def forecast(engine: Engine, task: Forecasting, pool: Pool) -> Forecasts:
    spec = engine.spec
    if not is_state_space(spec.example):
        return Forecasts()
    theta = draw_at(task.draws, 0)
    missing = MissingCovariates(spec)
    lacks_covariate = missing.rows_without_forecast(engine, theta)
    is_future = ~spec.moved
    # (row, component): the gaps that get a forecast, and those of them that lie in the future.
    is_wanted = spec.gaps & ~lacks_covariate[:, None]
    is_ahead = is_wanted & is_future[:, None]
    try:
        is_normal = engine.at(theta).normal_forecasts(task.data) is not None
        # A normal forecast needs no simulation, however many steps ahead it is.
        is_filtered = is_wanted & ~(is_ahead & (spec.build.reads_past or not is_normal))
        try:
            quantiles = _one_step(_defined_at(engine, is_filtered), task, is_normal, pool)
        except (ModelError, UnsupportedError):  # The model need not be defined at a gap.
            is_filtered = np.zeros_like(is_filtered)
            quantiles = _one_step(engine, task, is_normal, pool)
    except ModelError as error:  # New draws may meet a rare NaN.
        note = f"There are no `forecast_quantiles`, because the filter failed. {error}"
        return Forecasts(notes=(note,))
    quantiles[spec.gaps & ~is_filtered] = np.nan
    paths, cause = None, ""
    if len(rows := np.flatnonzero(lacks_covariate & is_future)):
        listed = " or ".join(f"`{name}`" for name in missing.names)
        cause = f"{listed} is missing for {spec.panel.describe(rows[0])}."
    if is_ahead.any():
        try:
            paths = _future(_defined_at(engine, is_ahead), task, is_future, pool)
        except (ModelError, UnsupportedError) as error:
            cause = str(error).partition(RANGE_ADVICE)[0]  # The data's own rows are in range.
        else:
            paths[:, lacks_covariate[is_future]] = np.nan
            if (is_ahead & ~is_filtered).any():
                quantiles[is_future] = circular_points(paths, task.lowest_angles)
    note = (
        "There is no forecast for some rows after a series' last observation. A forecast needs the "
        f"covariates and the times of those rows. {cause}"
    )
    return Forecasts(quantiles, paths, (note,) if cause else ())


def _defined_at(engine: Engine, is_wanted: Array) -> Engine:
    """The engine, but with PY at these gaps too."""
    spec = engine.spec
    if not is_wanted.any():
        return engine
    return engine.for_spec(replace(spec, gaps=spec.gaps & ~is_wanted, has_other_gaps=True))


def _one_step(engine: Engine, task: Forecasting, is_normal: bool, pool: Pool) -> Array:
    if is_normal:
        most = int(np.clip(ONE_STEP_NUMBERS // task.data.size, 4, ONE_STEP_RUNS * 2))
        if np.isnan(task.data[engine.spec.panel.bounds[1:] - 1]).all(axis=1).any():
            # Far ahead, the uncertainty of the parameters can outweigh all the noise.
            most = int(np.clip(RUN_NUMBERS // task.data.size // 4, most, FUTURE_RUNS))
        runs = task.runs(engine, most)
        with np.errstate(all="ignore"):
            moments = np.array([engine.at(theta).normal_forecasts(task.data) for theta, _ in runs])
        return _mixture_quantiles(moments[:, 0, ..., None], moments[:, 1, ..., None])
    n_values = int(np.clip(ONE_STEP_NUMBERS // task.data.size, FEWEST_VALUES, ONE_STEP_VALUES))
    runs = task.runs(engine, min(ONE_STEP_RUNS, n_values // FEWEST_RUNS))
    each = math.ceil(n_values / len(runs))
    drawn = np.concatenate(list(pool.map(partial(_predictive_draws, engine, task, each), runs)))
    return np.where(engine.spec.gaps[..., None], np.nan, circular_points(drawn, task.lowest_angles))


def _predictive_draws(engine: Engine, task: Forecasting, n: int, run: tuple[Theta, int]) -> Array:
    options = FilterOptions(
        task.n_particles, run[1], n_with_cdf=1, n_predictive=2 * n, n_forecasts=n
    )
    drawn = engine.at(run[0]).run(task.data[None], options).forecasts
    assert drawn is not None
    return drawn


def _mixture_quantiles(means: Array, sds: Array) -> Array:
    """For an even mixture of normal laws along the first axis. Those of its parts bracket them."""
    of_parts = means + sds * special.ndtri(QUANTILE_LEVELS)
    low = of_parts.min(axis=0)
    high = of_parts.max(axis=0)
    for _ in range(BISECTIONS if len(of_parts) > 1 else 0):
        middle = (low + high) / 2
        with np.errstate(all="ignore"):
            is_below = special.ndtr((middle - means) / sds).mean(axis=0) < QUANTILE_LEVELS
        low = np.where(is_below, middle, low)
        high = np.where(is_below, high, middle)
    return (low + high) / 2


def _future(engine: Engine, task: Forecasting, is_future: Array, pool: Pool) -> Array:
    """(path, future row, component). Each run filters the data, and then simulates onwards."""
    n_paths = int(np.clip(RUN_NUMBERS // task.data[is_future].size, FEWEST_VALUES, FUTURE_PATHS))
    runs = task.runs(engine, min(FUTURE_RUNS, n_paths))
    each = min(math.ceil(n_paths / len(runs)), max(RUN_NUMBERS // task.data.size, 1))
    n_particles = max(task.n_particles // PARTICLES_PER_FUTURE, each)
    n_past_rows = engine.spec.panel.sums((~is_future).astype(int))
    given = Conditioning(task.data, n_past_rows, n_particles)
    simulate = partial(_simulated_future, engine, given, is_future, each)
    paths = np.concatenate(list(pool.map(simulate, runs)))
    # Angles are drawn from -pi on, but the user's range may start at zero.
    return np.where((task.lowest_angles == 0) & (paths < 0), paths + 2 * np.pi, paths)


def _simulated_future(
    engine: Engine, given: Conditioning, is_future: Array, n: int, run: tuple[Theta, int]
) -> Array:
    return engine.at(run[0]).simulate(n, run[1], given)[:, is_future]
