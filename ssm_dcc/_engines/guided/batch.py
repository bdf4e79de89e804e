"""Runs the guided kernels on a few cases at once. A case is a draw, a data set, or one of each."""

import copy
from functools import cached_property

import numpy as np

from ssm_dcc._engines.genealogy import (
    NO_HISTORY,
    History,
    affordable_particles,
    draw_paths,
    new_history,
)
from ssm_dcc._engines.guided import gaussian_filter, twist, twisted_filter
from ssm_dcc._engines.guided.auxiliary import Disturbances, new_disturbances
from ssm_dcc._engines.guided.gaussian_filter import GaussianForecasts, new_forecasts
from ssm_dcc._engines.guided.program import GuidedProgram
from ssm_dcc._engines.guided.sites import new_sites
from ssm_dcc._engines.guided.update import new_update
from ssm_dcc._numerics.matrices import LANES
from ssm_dcc._runtime.streams import FilterStream, key_for
from ssm_dcc._types import Array

SWEEPS = 1
"""Of expectation propagation, after the Gaussian filter's own sites."""
UNTWISTED_SHARE = 0.1
PATH_PARTICLES = 4 * LANES


class GuidedBatch:
    def __init__(self, program: GuidedProgram, parameters: Array, datasets: Array) -> None:
        """For at most `LANES` cases."""
        self.program, self.parameters, self.datasets = program, parameters, datasets
        self.n_cases = max(len(parameters), len(datasets))
        self._model = program.model(parameters, np.ascontiguousarray(datasets))
        self._update = new_update(program.size, program.rule)

    @property
    def _n_stages(self) -> int:
        return len(self._model.plan)

    def only(self, is_kept: Array) -> "GuidedBatch":
        """For the twisted filter on the first rows of some series. `is_kept` is (row,)."""
        part = copy.copy(self)
        stages = is_kept.repeat(np.diff(self.program.bounds))
        part._model = self._model._replace(plan=self._model.plan[stages])
        for cached in ("_twist", "_held"):
            vars(part).pop(cached, None)
        return part

    @cached_property
    def _held(self) -> "GuidedBatch":
        return self.only(~self.program.spec.is_free)

    def twisted_by_series(self, case: int, n_particles: int, key: int) -> Array:
        """(2, series): the log-likelihood of the held rows, and that of the others given them.

        The particles look ahead, so the held rows need a filter that sees nothing after them.
        """
        spec = self.program.spec
        n_stages = np.diff(self.program.bounds)
        totals = np.zeros((2, spec.panel.n_series))
        series = spec.panel.series.repeat(n_stages)
        np.add.at(totals[1], series, self.twisted(case, n_particles, key)[0])
        if (is_held := ~spec.is_free.repeat(n_stages)).any():
            np.add.at(totals[0], series[is_held], self._held.twisted(case, n_particles, key)[0])
            with np.errstate(invalid="ignore"):
                totals[1] -= totals[0]
        return totals

    def _by_row(self, by_stage: Array) -> Array:
        """(row, ...): the entry of each row's last stage. A row with no stage gets any."""
        return by_stage[np.maximum(self.program.bounds[1:] - 1, 0)]

    def _filter(
        self, n_forecasts: int, path: Array, sites: twist.Sites
    ) -> tuple[Array, GaussianForecasts]:
        z = np.zeros((self._n_stages, LANES))
        forecasts = new_forecasts(n_forecasts, self.program.n_states, self.program.n_predictors)
        gaussian_filter.run(self._model, self.program.rule, self._update, z, forecasts, path, sites)
        return z[:, : self.n_cases], forecasts

    def gaussian(self, with_forecasts: bool = False) -> tuple[Array, GaussianForecasts | None]:
        """The Gaussian filter's z as (case, row), and its forecasts by row."""
        no_path = np.empty((0, 1, 1, LANES))
        z, forecasts = self._filter(
            self._n_stages if with_forecasts else 0, no_path, new_sites(0, 1)
        )
        has_stage = np.diff(self.program.bounds) > 0
        by_row = np.zeros((self.n_cases, len(has_stage)))
        by_row[:, has_stage] = z[self.program.bounds[1:][has_stage] - 1].T
        return by_row, GaussianForecasts(*map(self._by_row, forecasts)) if with_forecasts else None

    def _sweep(self, record: Disturbances, n_sweeps: int) -> twist.Twist:
        program = self.program
        found = twist.new_twist(self._n_stages, program.n_states, program.n_normals)
        sites = new_sites(self._n_stages, program.n_predictors)
        self._filter(0, found.path, sites)
        twist.look_ahead(self._model, sites, found)
        for _ in range(n_sweeps):
            twist.refit(self._model, program.rule, self._update, sites, found, record)
            twist.look_ahead(self._model, sites, found)
        return found

    @cached_property
    def _twist(self) -> twist.Twist:
        return self._sweep(new_disturbances(0, 1, 1), SWEEPS)

    def smoothed(self) -> tuple[Array, Disturbances]:
        """The smoothed states (row, state, lane), and the disturbances of the last sweep by row."""
        record = new_disturbances(self._n_stages, self.program.n_states, self.program.n_predictors)
        path = self._sweep(record, SWEEPS + 1).path
        n_moves = np.diff(self.program.bounds)[:, None, None]  # Each Euler step adds its variance.
        by_row = Disturbances(
            scores=self._by_row(record.scores),
            information=self._by_row(record.information),
            noise_variance=self._by_row(record.noise_variance) * n_moves,
            cavities=GaussianForecasts(*map(self._by_row, record.cavities)),
            log_mass=self._by_row(record.log_mass),
            predictor_scores=self._by_row(record.predictor_scores),
        )
        return self._by_row(path)[:, :, 0], by_row

    def twisted(
        self, case: int, n_particles: int, key: int, history: History = NO_HISTORY
    ) -> tuple[Array, Array, Array]:
        """Each stage's factor of the likelihood; the last particles, and their weights. In logs."""
        n_blocks = -(-n_particles // LANES)
        x = np.zeros((n_blocks, self.program.n_states, LANES))
        log_weights = np.zeros(n_blocks * LANES)
        share = UNTWISTED_SHARE if self.program.is_heavy_tailed else 0.0
        z = twisted_filter.run(self._model, self._twist, case, share, key, x, log_weights, history)
        if np.abs(z).max(initial=0.0) > twist.LARGEST_LOG_FACTOR:
            z[:] = -np.inf
        return z, np.hstack(list(x)), log_weights

    def paths(self, n_paths: int, n_particles: int, key: int) -> Array:
        """(row, state, path), from one twisted filter of the first case."""
        n_states = self.program.n_states
        n = affordable_particles(n_particles, self._n_stages, n_states)
        n = max(n // LANES * LANES, PATH_PARTICLES)
        history = new_history(self._n_stages, n_states, n)
        self.twisted(0, n, key, history)
        stages = self.program.bounds[self.program.spec.spans]
        path_key = key_for(key, FilterStream.PATHS)
        return self._by_row(draw_paths(history, 0, n, stages, n_paths, path_key))
