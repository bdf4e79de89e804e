"""The residuals against a column of the data, whether or not the model uses it."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from ssm_dcc._types import Array
from ssm_dcc._validation.check_results import Statistic
from ssm_dcc._validation.residuals import TINY, Scores

SLOPE = Statistic("slope", "covariates", two_sided=True, weight=0.5)
PATTERN = Statistic("pattern", "covariates", two_sided=False, weight=0.2)
SPREAD = Statistic("spread", "covariates", two_sided=True, weight=0.2)
MOST_GROUPS = 30
DEGREE = 3


def normal_ranks(column: Array) -> Array:
    """Centred, with zero where it is missing. Ranks keep one wild value from deciding."""
    ranks = np.zeros(len(column))
    seen = np.isfinite(column)
    ranks[seen] = special.ndtri(stats.rankdata(column[seen]) / (seen.sum() + 1))
    return np.where(seen, ranks - ranks.sum() / max(seen.sum(), 1), 0.0)


def _orthonormal(columns: Array, counted: Array) -> Array:
    """(row, direction), at right angles to a constant."""
    centred = (columns - columns[counted].mean(axis=0)) * counted[:, None]
    directions, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    return directions[:, sizes > 1e-8 * np.sqrt(len(columns))]


class Covariate:
    """A number gets all three statistics. Text, whose values have no order, gets the pattern."""

    def __init__(self, name: str, column: Array, counted: Array) -> None:
        self._line = self._curves = np.empty((len(column), 0))
        if column.dtype.kind in "biuf" and column.ndim == 1:
            ranks = normal_ranks(column.astype(float))
            self._line = _orthonormal(ranks[:, None], counted)
            self._curves = _orthonormal(ranks[:, None] ** np.arange(1, DEGREE + 1), counted)
        elif column.dtype.kind == "U" and len(groups := np.unique(column)) <= MOST_GROUPS:
            self._curves = _orthonormal(1.0 * (column[:, None] == groups), counted)
        if self._line.size:  # A singular vector has either sign.
            self._line *= np.sign(self._line[:, 0] @ ranks)
        self._has_pattern = self._curves.shape[1] > self._line.shape[1]
        kinds = [SLOPE, SPREAD] * self._line.shape[1] + [PATTERN] * self._has_pattern
        self.statistics = [replace(statistic, subject=name) for statistic in kinds]

    def __call__(self, e: Scores) -> Array:
        """(data set, statistic): correlations, the last of them a multiple one."""
        columns = []
        length = np.sqrt(e.n * e.variance)
        if self._line.size:
            line = self._line[:, 0]
            sizes = e.centred_sizes
            columns += [e.centred @ line / length]
            columns += [sizes @ line / np.sqrt((sizes**2).sum(axis=-1) + TINY)]
        if self._has_pattern:
            columns += [np.sqrt(((e.centred @ self._curves) ** 2).sum(axis=-1)) / length]
        return np.hstack(columns)
