"""The Data Consistency Criterion: Algorithm 1 of Lindholm et al. (2019), for one draw of theta."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ssm_dcc._types import Array
from ssm_dcc._validation.moments import Moments

Z_ROUNDING = 1e-6
"""Values of z that differ by less are equal: the particle weights are in single precision."""
T_ROUNDING = 1e-8


class NoReferenceError(ValueError):
    """Hardly any simulated observation has a finite z, so there is nothing to compare with."""


@dataclass(frozen=True)
class Criterion:
    pfa_u: float
    t_observed: float
    t_simulated: Array
    """T of each test data set."""
    terms: Array
    """The observed data's term of T at each row; zero where it is left out."""
    mean_z: Array
    """m_t."""


def consistency_criterion(
    reference: Iterable[Array], observed: Iterable[Array], test: Iterable[Array], counted: Array
) -> Criterion:
    """Each iterable gives z_t = ln p(y_t | y_1..y_t-1, theta), in batches of data sets.

    `reference` is for M' data sets from the model, `observed` for the data, and `test` for M more
    from the model. `counted` marks the rows that enter T. The caller averages `pfa_u` over theta.
    """
    # The mean m_t and the variance v_t of z_t under the model.
    moments = Moments.of_batches(reference)
    if np.isnan(moments.mean[counted]).mean() > 0.5:
        raise NoReferenceError

    # T = the mean over t of (z_t - m_t)² / v_t, for the observed and for each test data set.
    (z,) = observed
    terms = np.where(counted | (z[0] == -np.inf), squared_distances(z[0], moments), np.nan)
    t_observed = float(_average(terms))
    t_simulated = np.concatenate([_average(squared_distances(z, moments), counted) for z in test])

    # The share of the test data sets whose T exceeds the observed T.
    pfa_u = share_above(t_simulated, t_observed)
    return Criterion(
        pfa_u, t_observed, t_simulated, np.where(np.isnan(terms), 0.0, terms), moments.mean
    )


def squared_distances(z: Array, moments: Moments) -> Array:
    """(z_t - m_t)² / v_t. It is infinite for z = -inf, and NaN where it is to be left out."""
    mean = moments.mean
    deviation = moments.deviation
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


def _average(terms: Array, counted: Array | None = None) -> Array:
    terms = terms if counted is None or counted.all() else terms[..., counted]
    with np.errstate(over="ignore"):
        means = terms.mean(axis=-1)
        if not np.isnan(means).any():
            return means
        return np.nansum(terms, axis=-1) / np.maximum((~np.isnan(terms)).sum(axis=-1), 1)


def share_above(simulated: Array, observed: float) -> float:
    """A tie counts half."""
    tied = np.isclose(simulated, observed, rtol=T_ROUNDING, atol=0.0)
    return float(np.mean(np.where(tied, 0.5, simulated > observed)))
