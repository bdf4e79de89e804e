"""The residuals against each column of covariates, whether or not the model uses it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special, stats

from ssm_dcc._inputs.panel import Panel
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.interface import (
    Batch,
    Check,
    Design,
    Output,
    Statistic,
    Symptom,
    Values,
)
from ssm_dcc._validation.residuals import TINY, Scores

MOST_GROUPS = 30
DEGREE = 3
_EFFECT = "that covariate is missing from the model, or has the wrong effect"
_NOISE = "noise that depends on that covariate"

SLOPE = Statistic(
    "slope",
    "correlation with the covariate",
    high=Symptom("The observations lie above their forecasts when `{}` is high", _EFFECT),
    low=Symptom("The observations lie below their forecasts when `{}` is high", _EFFECT),
    is_linear=True,
)
SPREAD = Statistic(
    "spread",
    "correlation of sizes with the covariate",
    high=Symptom("The size of the residuals grows with `{}`", _NOISE),
    low=Symptom("The size of the residuals shrinks as `{}` grows", _NOISE),
)
PATTERN = Statistic(
    "pattern",
    "multiple correlation with the covariate",
    high=Symptom("The residuals vary with `{}`", "a curved effect, or groups that differ"),
)


class Covariates(Check):
    name = "covariates"
    needs = Output.RESIDUALS
    statistics: Sequence[Statistic] = SLOPE, SPREAD, PATTERN

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._bases = covariate_bases(design.panel, design.present.any(axis=1))
        self.statistics = [statistic for basis in self._bases for statistic in basis.statistics]
        # Many columns share the weight of a few.
        self.weight_share = max(len(self._bases), 1) ** -0.5

    def compute(self, batch: Batch) -> Values:
        values: Values = {}
        for basis in self._bases:
            values |= basis.correlations(batch.scores)
        return values


def covariate_bases(panel: Panel, counted: Array) -> list["Basis"]:
    """For each column of covariates that varies among the `counted` rows."""
    columns = panel.covariates
    bases = [Basis(name, columns[name], counted) for name in columns if name != "times"]
    return [basis for basis in bases if basis.statistics]


class Basis:
    """A number gets all three statistics. Text, whose values have no order, gets the pattern."""

    def __init__(self, name: str, column: Array, counted: Array) -> None:
        self.name = name
        self.line = self.curves = np.empty((len(column), 0))
        if column.dtype.kind in "biuf" and column.ndim == 1:
            ranks = normal_ranks(column.astype(float))
            self.line = _orthonormal(ranks[:, None], counted)
            self.curves = _orthonormal(ranks[:, None] ** np.arange(1, DEGREE + 1), counted)
        elif column.dtype.kind == "U" and len(groups := np.unique(column)) <= MOST_GROUPS:
            self.curves = _orthonormal(1.0 * (column[:, None] == groups), counted)
        self.statistics: list[Statistic] = []
        if self.line.size:
            self.line *= np.sign(self.line[:, 0] @ ranks)  # A singular vector has either sign.
            self.statistics += [self._about(SLOPE), self._about(SPREAD)]
        self.has_pattern = self.curves.shape[1] > self.line.shape[1]
        if self.has_pattern:
            self.statistics.append(self._about(PATTERN))

    def _about(self, statistic: Statistic) -> Statistic:
        return replace(statistic, subject=self.name)

    def correlations(self, e: Scores) -> Values:
        values = {}
        if self.line.size:
            line = self.line[:, 0]
            sizes = e.centred_sizes
            values[self._about(SLOPE)] = e.centred @ line / e.length
            values[self._about(SPREAD)] = sizes @ line / np.sqrt((sizes**2).sum(axis=-1) + TINY)
        if self.has_pattern:
            projections = e.centred @ self.curves
            values[self._about(PATTERN)] = np.sqrt((projections**2).sum(axis=-1)) / e.length
        return values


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
