"""The Data Consistency Criterion for one parameter draw: Algorithm 1 of Lindholm et al. (2019)."""

from dataclasses import dataclass

import numpy as np

from ssm_dcc._types import Array

Z_ROUNDING = 1e-6
"""Values of z that differ by less are equal: the particle weights are in single precision."""
T_ROUNDING = 1e-8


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
    rounding = Z_ROUNDING + 1e-12 * np.abs(mean)
    with np.errstate(all="ignore"):
        terms = z - mean
        terms *= 1 / deviation
        terms *= terms
    constant = deviation <= rounding
    equal = np.abs(z[..., constant] - mean[constant]) <= 4 * rounding[constant]
    terms[..., constant] = np.where(equal, 0.0, np.inf)
    return terms


def _moments(z: Array) -> tuple[Array, Array]:
    """m_t, and the root of v_t."""
    with np.errstate(all="ignore"):
        mean = z.mean(axis=0)
        centred = z - mean
        deviation = np.sqrt(np.einsum("bt,bt->t", centred, centred) / (len(z) - 1))
    if np.isfinite(deviation).all():
        return mean, deviation
    scale = np.maximum(np.abs(z).max(axis=0), 1.0)  # The squares overflowed.
    return (z / scale).mean(axis=0) * scale, (z / scale).std(axis=0, ddof=1) * scale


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
    alive = np.isfinite(reference).all(axis=1)
    if alive.sum() < 2:
        raise ValueError(
            "The filter died on nearly every simulated data set: no particle could explain some "
            "observation. Raise `n_particles`, give PY some noise, or set `condition_on=1` if the "
            "initial law is vague."
        )
    mean, deviation = _moments(reference if alive.all() else reference[alive])

    terms = np.where(np.isfinite(observed), 0.0, np.inf)
    terms[counted] = _terms(observed[counted], mean, deviation)
    with np.errstate(over="ignore"):
        t_observed = float(terms.sum() / counted.sum())
        t_simulated = _terms(test, mean, deviation).mean(axis=1)
    n_dead = int((~alive).sum() + (~np.isfinite(test).all(axis=1)).sum())
    return Score(share_above(t_simulated, t_observed), t_observed, t_simulated, terms, n_dead)
