"""What the score tests work on. In each array the observed data set comes first."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ssm_dcc._engines.interface import LawScores
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.covariates import Basis
from ssm_dcc._validation.residuals import TINY, inner

LEAST_INFORMATION = 1e-10
"""A row with under this share of a component's largest information has only rounding error."""
LARGEST_RESIDUAL = 1e6
"""The powers of a larger residual could overflow."""
CLIP = 3.0
"""In root mean squares. Clipping keeps a few outliers from passing for another fault."""
SAME_DIRECTION = 0.75
"""The least correlation of a component's noise with the score of its own linear predictor."""
MOST_PREDICTORS = 4
"""So many of the first components of the state, and of the observations, serve as predictors."""


@dataclass(frozen=True)
class LawNoise:
    """The smoothed noise of PX or of PY. The arrays are (data set, component, row)."""

    name: str
    components: list[str]
    residuals: Array
    """The auxiliary residuals, which have unit variance under the model."""
    shares: Array
    """The share of the noise's variance that the data reveal, which weighs each row."""
    shifts: Array
    """The smoothed means of the noise, in units of its own standard deviation."""
    has_noise: bool
    is_normal: bool
    """Whether the residuals are about normal, as those of a finite chain's transitions are not."""

    @cached_property
    def mean_square(self) -> Array:
        """(data set, component)."""
        return inner(self.residuals**2, self.shares) / (self.shares.sum(axis=2) + TINY)

    @cached_property
    def scaled(self) -> Array:
        """The `shifts`, on each data set's own scale."""
        if not self.is_normal:
            return self.shifts
        return self.shifts / np.sqrt(self.mean_square + TINY)[..., None]

    @cached_property
    def clipped(self) -> Array:
        """The same, without outliers."""
        scaled = self.residuals / np.sqrt(self.mean_square + TINY)[..., None]
        return np.clip(scaled, -CLIP, CLIP) * np.sqrt(self.shares)

    @cached_property
    def sizes(self) -> Array:
        """The scores for the logarithm of each row's variance, net of an overall change."""
        squares = self.clipped**2
        levels = squares.sum(axis=2) / (self.shares.sum(axis=2) + TINY)
        return squares - self.shares * levels[..., None]


def laws_from(
    name: str,
    components: tuple[str, ...],
    found: LawScores,
    is_sound: Array,
    counted: Array,
    is_normal: bool,
) -> list[LawNoise]:
    """One `LawNoise` for the components that have noise, and one for those that have none."""

    def arranged(values: Array) -> Array:
        return np.ascontiguousarray(np.where(counted, values[is_sound], 0.0).swapaxes(1, 2))

    scores = arranged(found.scores)
    variances = np.nan_to_num(arranged(found.noise_variance))
    if found.information is None:
        information = np.broadcast_to((scores[1:] ** 2).mean(axis=0), scores.shape)
    else:
        information = np.nan_to_num(arranged(found.information))
    is_informed = information > LEAST_INFORMATION * np.abs(information).max(axis=2, keepdims=True)
    information = np.where(is_informed, information, 0.0)
    residuals = np.divide(
        scores, np.sqrt(information), out=np.zeros(scores.shape), where=is_informed
    )

    residuals = np.clip(residuals, -LARGEST_RESIDUAL, LARGEST_RESIDUAL)

    has_noise = (variances[0] > 0).any(axis=1)
    shares = np.where(has_noise[:, None], information * variances, information)
    # Each data set gets the observed one's total, since a wild simulation would inflate the null.
    totals = shares.sum(axis=2, keepdims=True)
    wanted = np.where(has_noise[:, None], totals[0], is_informed[0].sum(axis=1, keepdims=True))
    shares *= np.divide(wanted, totals, out=np.zeros(totals.shape), where=totals > 0)

    shifts = residuals * np.sqrt(shares)
    if found.predictor_scores is not None:
        by_predictor = np.nan_to_num(found.predictor_scores[is_sound]).swapaxes(1, 2)
        for j, is_counted in enumerate(counted.T):
            shifts[:, j] = _as_predictor_shifts(shifts[:, j], by_predictor * is_counted)

    laws = []
    for is_noisy in (True, False):
        chosen = np.flatnonzero((has_noise == is_noisy) & (totals[0, :, 0] > 0))
        if len(chosen):
            names = [components[j] if len(components) > 1 else "" for j in chosen]
            arrays = residuals[:, chosen], shares[:, chosen], shifts[:, chosen]
            laws.append(LawNoise(name, names, *arrays, is_noisy, is_normal))
    return laws


def _as_predictor_shifts(shifts: Array, by_predictor: Array) -> Array:
    """The scores of the linear predictor that moves this component's mean, if one does.

    A user adds a term to a log rate, and not to a count's normal score. The two differ to second
    order, by which overdispersion would pass for a wrong mean.
    """
    lengths = np.sqrt(inner(shifts, shifts))[:, None]
    directions = by_predictor / np.sqrt(inner(by_predictor, by_predictor) + TINY)[..., None]
    correlations = np.median(inner(directions, shifts[:, None]) / (lengths + TINY), axis=0)
    k = np.abs(correlations).argmax()
    if abs(correlations[k]) < SAME_DIRECTION:
        return shifts
    return np.sign(correlations[k]) * directions[:, k] * lengths


@dataclass(frozen=True)
class Sample:
    laws: list[LawNoise]
    states: Array
    """(data set, column, row): the smoothed states, or a finite chain's probabilities."""
    observations: Array
    """(data set, component, row)."""
    scores: Array
    """(data set, direction): the parameters' score, orthonormal over the simulated data sets."""
    t: Array
    bases: list[Basis]
    is_finite_state: bool

    def has_noise(self, name: str) -> bool:
        return any(law.name == name and law.has_noise for law in self.laws)

    def without(self, columns: Array) -> "Sample":
        """The sample with the `columns` (row, direction) projected out of each law's noise."""
        laws = []
        for law in self.laws:
            is_known = law.shares > 0
            basis = linalg.orth(columns * is_known[0].any(axis=0)[:, None], rcond=1e-8)
            residuals, shifts = (
                (v - v @ basis @ basis.T) * is_known for v in (law.residuals, law.shifts)
            )
            laws.append(replace(law, residuals=residuals, shifts=shifts))
        return replace(self, laws=laws)

    def lagged(self, values: Array, lag: int) -> Array:
        """The values `lag` rows earlier in the same series, or zero. The last axis counts rows."""
        return np.roll(values, lag, axis=-1) * (self.t >= lag)

    @cached_property
    def state_predictors(self) -> Array:
        """(data set, predictor, row)."""
        is_redundant = self.is_finite_state and self.states.shape[1] == 2
        return _standardised(self.states[:, : 1 if is_redundant else MOST_PREDICTORS])

    @cached_property
    def observation_predictors(self) -> Array:
        """(data set, predictor, row)."""
        return _standardised(self.observations[:, :MOST_PREDICTORS])

    @cached_property
    def scale(self) -> Array:
        """(data set,): the variance of the noise over the model's, on average over both laws."""
        ratios = [
            law.mean_square.mean(axis=1) / law.mean_square[1:].mean()
            for law in self.laws
            if law.is_normal and law.has_noise
        ]
        return np.exp(np.log(np.maximum(ratios, TINY)).mean(axis=0)) if ratios else np.ones(1)

    def is_examined(self, law: LawNoise) -> bool:
        """Beside noisy components, those with no noise are mostly copies of earlier values."""
        return law.has_noise or not self.has_noise(law.name)


def _standardised(values: Array) -> Array:
    """Centred, clipped, and zero at the gaps. Only a data set that is wider than most is shrunk."""
    is_known = np.isfinite(values)
    n = np.maximum(is_known.sum(axis=2, keepdims=True), 1)
    values = np.clip(np.where(is_known, values, 0.0), -1e100, 1e100)
    centred = (values - values.sum(axis=2, keepdims=True) / n) * is_known
    sds = np.sqrt(inner(centred, centred)[..., None] / n + TINY)
    return np.clip(centred / np.maximum(sds, np.median(sds[1:], axis=0)), -CLIP, CLIP)
