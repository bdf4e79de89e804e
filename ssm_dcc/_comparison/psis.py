"""Leave-one-out cross-validation by Pareto smoothed importance sampling (Vehtari et al. 2017).

ArviZ has it too, and the tests hold this to it. It is an optional and heavy dependency, though,
and a comparison must not depend on what is installed.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ssm_dcc._types import Array

SHORTEST_TAIL = 5
PRIOR_SHAPE = 0.5
PRIOR_WEIGHT = 10


class LeaveOneOut(NamedTuple):
    elpd: Array
    """(unit,): each one's log predictive density, under the posterior without it."""
    pareto_k: Array
    """(unit,): the shape of the tail of its weights. A high one makes them unreliable."""


def highest_reliable_k(n_draws: int) -> float:
    return min(1 - 1 / np.log10(max(n_draws, 2)), 0.7)


def leave_one_out(pointwise: Array, efficiency: float) -> LeaveOneOut:
    """`pointwise` is (draw, unit), and `efficiency` the draws' effective share."""
    n_draws = len(pointwise)
    n_tail = int(np.ceil(min(n_draws / 5, 3 * np.sqrt(n_draws / efficiency))))
    elpd, pareto_k = np.empty((2, pointwise.shape[1]))
    for unit, terms in enumerate(pointwise.T):
        log_weights, pareto_k[unit] = _smoothed(terms.min() - terms, n_tail)
        elpd[unit] = np.logaddexp.reduce(log_weights + terms) - np.logaddexp.reduce(log_weights)
    return LeaveOneOut(elpd, pareto_k)


def _smoothed(log_weights: Array, n_tail: int) -> tuple[Array, float]:
    """Replaces the largest weights, at most one, by the quantiles of a generalised Pareto law."""
    if np.ptp(log_weights) < 1e-9:
        return log_weights, 0.0
    order = np.argsort(log_weights)
    cutoff = max(log_weights[order[max(-n_tail - 1, -len(order))]], np.log(np.finfo(float).tiny))
    tail = order[log_weights[order] > cutoff]
    if len(tail) < SHORTEST_TAIL:  # Many equal weights at the top are harmless.
        return log_weights, 0.0 if n_tail >= SHORTEST_TAIL and not len(tail) else np.inf
    shape, scale = _fit_pareto(np.exp(log_weights[tail]) - np.exp(cutoff))
    if not np.isfinite(shape) or not scale > 0:
        return log_weights, np.inf
    levels = (np.arange(len(tail)) + 0.5) / len(tail)
    excess = scale * special.boxcox(1 / (1 - levels), shape)
    smoothed = log_weights.copy()
    smoothed[tail] = np.minimum(np.log(np.exp(cutoff) + excess), 0.0)
    return smoothed, shape


def _fit_pareto(excess: Array) -> tuple[float, float]:
    """The shape and the scale for ascending values, by Zhang and Stephens' (2009) method."""
    n = len(excess)
    n_grid = 30 + int(np.sqrt(n))
    quartile = excess[int(n / 4 + 0.5) - 1]
    spacings = 1 - np.sqrt(n_grid / (np.arange(1, n_grid + 1) - 0.5))
    with np.errstate(all="ignore"):
        rates = 1 / excess[-1] + spacings / (3 * quartile)
        shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
        rate = special.softmax(n * (np.log(-rates / shapes) - shapes - 1)) @ rates
        shape = np.log1p(-rate * excess).mean()
    return (n * shape + PRIOR_WEIGHT * PRIOR_SHAPE) / (n + PRIOR_WEIGHT), -shape / rate
