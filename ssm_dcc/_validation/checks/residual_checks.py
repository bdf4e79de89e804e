"""Collects one draw's statistics of the residuals: the observed data's first, then the tests'."""

import numpy as np

from ssm_dcc._engines.interface import Filtered, LocalDecoding
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._types import Array
from ssm_dcc._validation import residuals
from ssm_dcc._validation.checks.battery import Battery
from ssm_dcc._validation.checks.series import residual_scores
from ssm_dcc._validation.checks.series_checks import SeriesChecks
from ssm_dcc._validation.totals import Totals

BAND = (0.025, 0.975)
BAND_SETS = 200
CACHED_NUMBERS = 2**16


class ResidualChecks:
    def __init__(
        self, battery: Battery, key: int, is_banded: bool, series: SeriesChecks | None
    ) -> None:
        self._battery = battery
        self._panel = battery.engine.spec.panel
        self._rng = stream(key)
        self._is_banded = is_banded
        self.series = series
        self._values: list[Array] = []
        self._ecdfs: list[Array] = []
        self._autocorrelations: list[Array] = []
        self._worst_state_rows: Array | None = None

    def add(self, datasets: Array, filtered: Filtered) -> None:
        battery = self._battery
        size = max(CACHED_NUMBERS // battery.present.size, 1)
        for first in range(0, len(datasets), size):
            sets = slice(first, first + size)
            z = filtered.z[sets]
            scores = None
            columns = []
            counted = battery.present & (z[:, :, None] != np.inf)
            if filtered.cdf_bounds is not None:
                scores = self._scores(filtered.cdf_bounds[:, sets], counted)
                columns.append(battery.residual_values(scores))
            if filtered.decoding:
                columns.append(self._state_values(filtered.decoding.only(sets), counted))
            # Rounded, so that a statistic that cannot vary does not rank by its rounding error.
            columns = [np.round(values, 10) for values in columns]
            self._values.append(np.hstack([*columns, battery.probe_values(datasets[sets])]))
            if self.series:
                nothing = np.empty((len(z), 0, self._panel.n_series))
                self.series.add(z, residual_scores(scores) if scores else nothing)

    def _scores(self, cdf_bounds: Array, counted: Array) -> residuals.Scores:
        uniform = residuals.randomise(cdf_bounds, counted, self._rng)
        clipped = residuals.without_angles_tails(uniform, self._battery.kinds)
        scores = residuals.Scores(clipped, self._panel.t)
        if self._is_banded and sum(map(len, self._ecdfs)) <= BAND_SETS:
            self._ecdfs.append(residuals.ecdf_gaps(uniform))
            self._autocorrelations.append(scores.autocorrelations)
        return scores

    def _state_values(self, decoding: LocalDecoding, counted: Array) -> Array:
        values, states = self._battery.state_values(decoding, counted, self._rng)
        if self._worst_state_rows is None:  # Labels differ between draws, but rows do not.
            self._worst_state_rows = 1.0 * (decoding.states[0] == states[0][:, None])
        return values

    def outcome(self, t_values: Array) -> Totals:
        values = np.vstack(self._values)
        undefined = np.isnan(values)  # Only a probe can be. A tie speaks neither for nor against.
        columns = [t_values, np.where(undefined, np.nan_to_num(values[0]), values)]
        outcome = Totals(worst_state_rows=self._worst_state_rows, n_undefined=int(undefined.sum()))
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
