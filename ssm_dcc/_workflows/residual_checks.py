"""Collects one draw's statistics of the residuals: the observed data's first, then the tests'."""

import numpy as np

from ssm_dcc._engines.interface import Filtered
from ssm_dcc._inputs.panel import Panel
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._statistics import residuals
from ssm_dcc._types import Array
from ssm_dcc._workflows.totals import Totals

BAND = (0.025, 0.975)
BAND_SETS = 200
CACHED_NUMBERS = 2**16


class ResidualChecks:
    def __init__(self, panel: Panel, present: Array, key: int, is_banded: bool) -> None:
        self._panel, self._present, self._rng, self._is_banded = (
            panel,
            present,
            stream(key),
            is_banded,
        )
        self._values: list[Array] = []
        self._z: list[Array] = []
        self._ecdfs: list[Array] = []
        self._autocorrelations: list[Array] = []

    def add(self, filtered: Filtered) -> None:
        if self._is_banded:
            self._z.append(filtered.z[: 1 + BAND_SETS - sum(map(len, self._z))].copy())
        if filtered.cdf_bounds is None:
            return
        size = max(CACHED_NUMBERS // self._present.size, 1)
        for first in range(0, len(filtered.z), size):
            sets = slice(first, first + size)
            counted = self._present & (filtered.z[sets, :, None] != np.inf)
            uniform = residuals.randomise(filtered.cdf_bounds[:, sets], counted, self._rng)
            scores = residuals.Scores(uniform, self._panel.t)
            self._values.append(residuals.residual_statistics(scores))
            if self._is_banded:
                self._ecdfs.append(residuals.ecdf_gaps(uniform))
                self._autocorrelations.append(scores.autocorrelations)

    def outcome(self, t_values: Array) -> Totals:
        columns = [t_values[:, None], *([np.vstack(self._values)] if self._values else [])]
        outcome = Totals(values=np.hstack(columns)[None])
        if not self._is_banded:
            return outcome
        levels = [BAND[0], 0.5, BAND[1]]
        return outcome + Totals(
            n_bands=1,
            z_band=np.quantile(np.vstack(self._z)[1:], levels, axis=0, method="nearest"),
            ecdf_band=_band(self._ecdfs),
            acf_band=_band(self._autocorrelations),
        )


def _band(curves: list[Array]) -> Array | None:
    return np.quantile(np.vstack(curves)[1:], BAND, axis=0) if curves else None
