"""From scores to estimated gains in log-likelihood, which only rank the candidates.

In each argument the observed data set comes first. The simulated ones give the null distribution.
"""

import numpy as np

from ssm_dcc._types import Array
from ssm_dcc._validation.residuals import TINY
from ssm_dcc._validation.score_adjustment import adjusted

SETS_PER_DIRECTION = 4
MOST_EXPLAINED = 0.95


def z_scores(statistics: Array, parameter_scores: Array) -> Array:
    """Of `statistics` (data set, statistic), less what the fitted parameters absorb."""
    values = adjusted(statistics, parameter_scores)
    values -= values[1:].mean(axis=0)
    sds = np.sqrt((values[1:] ** 2).mean(axis=0))
    varies = sds > 1e-9 * sds.max(initial=0.0)
    return np.divide(values, sds, out=np.zeros(values.shape), where=varies)


def widening(sds: Array) -> Array:
    """Factors that make the null as wide as the observed data set, if its `sds` are larger.

    Or else its score would be inflated, whatever the effect.
    """
    sds = np.maximum(sds, np.median(sds, axis=0)) + TINY
    return sds[0] / sds


def score_gain(scores: Array, parameter_scores: Array) -> tuple[float, int]:
    """Half of Rao's statistic for `scores` (data set, direction), and its sign if it has one."""
    z = z_scores(scores, parameter_scores)
    n_null, size = z[1:].shape
    if SETS_PER_DIRECTION * size > n_null:  # Too few to estimate the correlations.
        return float(z[0] @ z[0] / 2), 0
    correlations = z[1:].T @ z[1:] / n_null + 1e-3 * np.eye(size)
    rao = z[0] @ np.linalg.solve(correlations, z[0]) * (n_null - size - 2) / n_null
    return float(rao / 2), int(np.sign(z[0, 0])) if size == 1 else 0


def as_regression(gain: float, n: float) -> float:
    """A mean that explains much of `n` values also lets their variance shrink."""
    return max(gain, -n / 2 * float(np.log1p(-min(2 * gain / n, MOST_EXPLAINED))))


def new_variance_gain(scores: Array, parameter_scores: Array) -> float:
    """For random effects with the `scores` (data set, effect). Negative if those vary little."""
    net = adjusted(scores, parameter_scores)
    gain, sign = variance_gain(((net - net[1:].mean(axis=0)) ** 2).sum(axis=1), parameter_scores)
    return gain * sign


def variance_gain(squares: Array, parameter_scores: Array) -> tuple[float, int]:
    """For a sum of `squares` (data set,), taken as a scaled chi-square, and the change's sign."""
    z = z_scores(squares[:, None], parameter_scores)[0, 0]
    freedom = 2 * squares[1:].mean() ** 2 / (squares[1:].var() + TINY) + TINY
    ratio = max(1 + z * np.sqrt(2 / freedom), 0.01)
    return float(freedom / 2 * (ratio - 1 - np.log(ratio))), int(np.sign(z))
