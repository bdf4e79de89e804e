"""The Data Consistency Criterion for one parameter draw: Algorithm 1 of Lindholm et al. (2019)."""

from dataclasses import dataclass

import numpy as np

from ssm_dcc._types import Array

Z_ROUNDING = 1e-6
"""Values of z that differ by less are equal: the particle weights are in single precision."""
T_ROUNDING = 1e-8


class NoReferenceError(ValueError):
    """Hardly any simulated observation has a finite z, so there is nothing to compare with."""


@dataclass(frozen=True)
class Score:
    pfa_u: float
    observed: float
    """T of the observed data."""
    simulated: Array
    """T of each test data set."""
    terms: Array
    """The observed data's term of T at each time; zero where it is left out."""
    n_dead: int
    """Simulated data sets on which the filter died."""


def _terms(z: Array, mean: Array, deviation: Array) -> Array:
    """(z_t - m_t)² / v_t. It is infinite for z = -inf, and NaN where it is to be left out."""
    rounding = Z_ROUNDING + 1e-12 * np.abs(mean)
    with np.errstate(all="ignore"):
        terms = z - mean
        terms *= 1 / deviation
        terms *= terms
    constant = deviation <= rounding
    equal = np.abs(z[..., constant] - mean[constant]) <= 4 * rounding[constant]
    terms[..., constant] = np.where(equal, 0.0, np.inf)
    if not np.isfinite(z).all():
        # An infinite density comes from a value rounded onto the edge of its range.
        terms[z == np.inf] = np.nan
        terms[z == -np.inf] = np.inf
    return terms


def _average(terms: Array) -> Array:
    with np.errstate(over="ignore"):
        means = terms.mean(axis=-1)
        if not np.isnan(means).any():
            return means
        return np.nansum(terms, axis=-1) / np.maximum((~np.isnan(terms)).sum(axis=-1), 1)


def _moments(z: Array) -> tuple[Array, Array]:
    """m_t, and the root of v_t, from the finite values. They are NaN if there are under two."""
    with np.errstate(all="ignore"):
        mean = z.mean(axis=0)
        centred = z - mean
        deviation = np.sqrt(np.einsum("bt,bt->t", centred, centred) / (len(z) - 1))
        if np.isfinite(deviation).all():
            return mean, deviation
        finite = np.isfinite(z)
        z, count = (
            np.where(finite, z, 0.0),
            np.where(finite.sum(axis=0) > 1, finite.sum(axis=0), np.nan),
        )
        scale = np.maximum(np.abs(z).max(axis=0), 1.0)  # Or the squares may overflow.
        mean = (z / scale).sum(axis=0) / count
        variance = (finite * (z / scale - mean) ** 2).sum(axis=0) / (count - 1)
    return mean * scale, np.sqrt(variance) * scale


def share_above(simulated: Array, observed: float) -> float:
    """A tie counts half."""
    tied = np.isclose(simulated, observed, rtol=T_ROUNDING, atol=0.0)
    return float(np.mean(np.where(tied, 0.5, simulated > observed)))


def score(observed: Array, reference: Array, test: Array, counted: Array) -> Score:
    """From z of the observed data, of the M' reference sets and of the M test sets.

    `counted` marks the times that enter T.
    """
    if not counted.all():
        reference, test = reference[:, counted], test[:, counted]
    mean, deviation = _moments(reference)
    if np.isnan(mean).mean() > 0.5:
        raise NoReferenceError
    own = _terms(observed[counted], mean, deviation)
    terms = np.where(observed == -np.inf, np.inf, 0.0)
    terms[counted] = np.where(np.isnan(own), 0.0, own)
    t_observed = np.inf if np.isinf(terms).any() else float(_average(own))
    t_simulated = _average(_terms(test, mean, deviation))
    n_dead = sum(int((z.min(axis=1) == -np.inf).sum()) for z in (reference, test))
    return Score(share_above(t_simulated, t_observed), t_observed, t_simulated, terms, n_dead)
