"""Collects one draw's scores of each series: the observed data's first, then the tests'."""

import numpy as np

from ssm_dcc._inputs.panel import Panel
from ssm_dcc._types import Array
from ssm_dcc._validation.checks import series
from ssm_dcc._validation.moments import Moments
from ssm_dcc._validation.totals import Totals


class SeriesChecks:
    def __init__(self, panel: Panel, counted: Array, uses_likelihood: bool) -> None:
        self._panel = panel
        self._counted = counted
        self._uses_likelihood = uses_likelihood
        self._n = panel.sums(counted.astype(float))
        self._reference: Moments | None = None
        self._observed: Array | None = None
        self._n_as_bad, self._largest = np.zeros((2, panel.n_series))
        self.worst: list[Array] = []
        """The largest misfit of each data set."""

    def _totals(self, z: Array) -> Array:
        return self._panel.sums(np.where(self._counted & (z < np.inf), z, 0.0))

    def add_reference(self, z: Array) -> None:
        moments = Moments.of(self._totals(z))
        self._reference = self._reference.joined(moments) if self._reference else moments

    def add(self, z: Array, residual_scores: Array) -> None:
        assert self._reference is not None
        likelihood = series.likelihood_scores(self._totals(z), self._reference, self._n)
        likelihood = likelihood if self._uses_likelihood else np.zeros(likelihood.shape)
        scores = np.concatenate([likelihood[:, None], residual_scores], axis=1)
        misfits = series.misfits(scores)
        self.worst.append(misfits.max(axis=1))
        if self._observed is None:
            self._observed = scores[0]
            return
        self._n_as_bad += (misfits >= series.misfits(self._observed)).sum(axis=0)
        self._largest = np.maximum(self._largest, misfits.max(axis=0))

    def outcome(self) -> Totals:
        assert self._observed is not None
        return Totals(
            series_scores=self._observed[None],
            series_n_as_bad=self._n_as_bad,
            series_largest=self._largest[None],
        )
