"""Collects one draw's statistics of the residuals: the observed data's first, then the tests'."""

import numpy as np

from ssm_dcc._engines.interface import Filtered
from ssm_dcc._inputs.panel import Panel
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._statistics import residuals
from ssm_dcc._statistics.series import residual_scores
from ssm_dcc._types import Array
from ssm_dcc._workflows.series_checks import SeriesChecks
from ssm_dcc._workflows.totals import Totals

BAND = (0.025, 0.975)
BAND_SETS = 200
CACHED_NUMBERS = 2**16


class ResidualChecks:
    def __init__(
        self, panel: Panel, present: Array, kinds: tuple[str, ...], key: int, is_banded: bool,
        series: SeriesChecks | None,
    ) -> None:  # fmt: skip
        self._kinds = kinds
        self._panel, self._present, self._rng = panel, present, stream(key)
        self._is_banded, self.series = is_banded, series
        self._values: list[Array] = []
        self._ecdfs: list[Array] = []
        self._autocorrelations: list[Array] = []

    def add(self, filtered: Filtered) -> None:
        size = max(CACHED_NUMBERS // self._present.size, 1)
        for first in range(0, len(filtered.z), size):
            sets = slice(first, first + size)
            z, scores = filtered.z[sets], None
            if filtered.cdf_bounds is not None:
                scores = self._add_residuals(filtered.cdf_bounds[:, sets], z)
            if self.series:
                nothing = np.empty((len(z), 0, self._panel.n_series))
                self.series.add(z, residual_scores(scores) if scores else nothing)

    def _add_residuals(self, cdf_bounds: Array, z: Array) -> residuals.Scores:
        counted = self._present & (z[:, :, None] != np.inf)
        uniform = residuals.randomise(cdf_bounds, counted, self._rng)
        scores = residuals.Scores(
            residuals.without_angles_tails(uniform, self._kinds), self._panel.t
        )
        self._values.append(residuals.residual_statistics(scores))
        if self._is_banded and sum(map(len, self._ecdfs)) <= BAND_SETS:
            self._ecdfs.append(residuals.ecdf_gaps(uniform))
            self._autocorrelations.append(scores.autocorrelations)
        return scores

    def outcome(self, t_values: Array) -> Totals:
        columns = [t_values, *([np.vstack(self._values)] if self._values else [])]
        outcome = Totals()
        if self.series:
            columns.append(np.concatenate(self.series.worst))
            outcome += self.series.outcome()
        if self._is_banded:
            bands = _band(self._ecdfs), _band(self._autocorrelations)
            outcome += Totals(n_bands=1, ecdf_band=bands[0], acf_band=bands[1])
        return outcome + Totals(values=np.column_stack(columns)[None])


def z_band(simulated: Array) -> Array:
    return np.quantile(simulated, [BAND[0], 0.5, BAND[1]], axis=0, method="nearest")


def _band(curves: list[Array]) -> Array | None:
    return np.quantile(np.vstack(curves)[1:], BAND, axis=0) if curves else None
