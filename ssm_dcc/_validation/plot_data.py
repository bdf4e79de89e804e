"""Collects what the plots show of one draw: simulated data sets, and bands from them."""

import math

import numpy as np

from ssm_dcc._engines.interface import Filter, FilterOptions
from ssm_dcc._runtime.streams import DrawStream, key_for
from ssm_dcc._types import Array
from ssm_dcc._validation import residuals
from ssm_dcc._validation.checks.interface import Batch
from ssm_dcc._validation.definition import MonteCarloTest, n_kept
from ssm_dcc._validation.totals import PlotTotals

BAND_LEVELS = (0.025, 0.975)
BAND_SETS = 200
BAND_ROWS = 1000
"""Bands need sorting, so longer series take them from fewer draws, down to four."""


class PlotData:
    def __init__(self, test: MonteCarloTest, number: int) -> None:
        sizes = test.sizes
        self._test = test
        self._number = number
        self._n_kept = n_kept(test.observed.size)
        self._is_shown = test.keeps_trajectories and number < sizes.n_draws
        self._is_checked = test.displayed and sizes.runs_checks(number)
        share = min(len(test.observed) / BAND_ROWS, 0.25)
        banded = sizes.check_draws[:: math.ceil(len(sizes.check_draws) * share)]
        self._is_banded = test.displayed and number in banded
        self._n_wanted = 0
        if self._is_shown:  # The draws share out the trajectories.
            first = self._n_kept * number // sizes.n_draws
            self._n_wanted = self._n_kept * (number + 1) // sizes.n_draws - first
        self._range = np.full((2, test.observed.shape[1]), np.nan)
        self._trajectories: list[Array] = []
        self._z: list[Array] = []
        self._ecdfs: list[Array] = []
        self._autocorrelations: list[Array] = []

    def add_simulated(self, datasets: Array) -> None:
        self._trajectories.append(datasets[: self._n_wanted].copy())
        self._n_wanted -= len(self._trajectories[-1])
        if self._is_checked:
            for j, (low, high) in enumerate(self._range.T):
                self._range[0, j] = np.fmin.reduce(datasets[..., j], axis=None, initial=low)
                self._range[1, j] = np.fmax.reduce(datasets[..., j], axis=None, initial=high)

    def add_checked(self, batch: Batch) -> None:
        if not self._is_banded:
            return
        if self._test.keeps_trajectories and not batch.is_observed:
            self._z.append(batch.z[: self._n_kept - sum(map(len, self._z))].copy())
        if batch.cdf_bounds is not None and sum(map(len, self._ecdfs)) <= BAND_SETS:
            self._ecdfs.append(residuals.ecdf_gaps(batch.uniform))
            self._autocorrelations.append(batch.scores.autocorrelations)

    def totals(self, model: Filter) -> PlotTotals:
        totals = PlotTotals(trajectories=np.concatenate(self._trajectories))
        if self._is_checked:
            totals += PlotTotals(ranges=self._range[None])
        if self._is_checked and self._test.engine.has_residuals:
            totals += self._observed_residuals(model)
        if self._is_banded:
            totals += PlotTotals(
                n_bands=1, ecdf_band=_band(self._ecdfs), acf_band=_band(self._autocorrelations)
            )
        if self._z:
            levels = [BAND_LEVELS[0], 0.5, BAND_LEVELS[1]]
            totals += PlotTotals(
                z_band=np.quantile(np.vstack(self._z), levels, axis=0, method="nearest")
            )
        return totals

    def _observed_residuals(self, model: Filter) -> PlotTotals:
        """The residuals that the user sees.

        A model that randomises its own residuals gets one key for all draws, so that they are not
        averaged away. A particle engine spends about two filters' particles over all the draws.
        """
        test = self._test
        n_particles = test.sizes.n_particles
        n_draws = len(test.sizes.check_draws)
        number = 0 if test.engine.randomises_residuals else self._number
        options = FilterOptions(
            n_particles,
            key_for(test.seed, number, DrawStream.OBSERVED_RESIDUALS),
            n_with_cdf=1,
            n_predictive=max(min(n_particles, 2 * n_particles // n_draws), 50),
        )
        filtered = model.run(test.observed[None], options)
        assert filtered.cdf_bounds is not None
        return PlotTotals(cdf_bounds=filtered.cdf_bounds[:, 0])


def _band(curves: list[Array]) -> Array | None:
    """The first curve is the observed data's, and is left out."""
    return np.quantile(np.vstack(curves)[1:], BAND_LEVELS, axis=0) if curves else None
