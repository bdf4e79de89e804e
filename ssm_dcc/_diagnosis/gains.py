"""From scores to gains in log-likelihood, on the scale that the simulated data sets give.

Each function returns a gain for every data set, with the observed one first.
"""

import numpy as np

from ssm_dcc._types import Array
from ssm_dcc._validation.residuals import TINY
from ssm_dcc._validation.score_adjustment import KEPT_SHARE

MIXTURES = (
    (0.005, 1.0, 5.0),
    (0.02, 1.0, 5.0),
    (0.02, 0.88, 3.5),
    (0.02, 0.77, 4.6),
    (0.1, 0.8, 2.0),
)
"""For heavier tails: the share of outliers, the sd of the other rows, and that of the outliers.
The last three keep the variance, since a fit has already widened the law to hold the outliers."""
ORDINARY = 2.0


def net_of_chance(gains: Array) -> Array:
    return gains - gains[1:].mean()


def without_fit(statistics: Array, parameter_scores: Array) -> Array:
    """`statistics` (data set, ...), centred, and less what the fitted parameters absorb."""
    centred = (statistics - statistics[1:].mean(axis=0)).reshape(len(statistics), -1)
    explained = parameter_scores @ (parameter_scores[1:].T @ centred[1:])
    residuals = centred - explained
    n_null = len(statistics) - 1
    # The regression has seen the simulated data sets, and so fits them too well.
    residuals[1:] *= np.sqrt(n_null / (n_null - parameter_scores.shape[1]))
    return (residuals + KEPT_SHARE * explained).reshape(statistics.shape)


def score_gains(scores: Array, parameter_scores: Array, longest_step: float) -> tuple[Array, int]:
    """Half of Rao's statistic for `scores` (data set, direction), and the observed step's sign.

    It is the larger of the plain one, and that with the fit taken out. The quadratic model holds
    only for so long a step, which keeps a law with hardly any noise from explaining everything.
    """
    found = [_quadratic_gains(scores - scores[1:].mean(axis=0), longest_step)]
    if parameter_scores.size:
        found.append(_quadratic_gains(without_fit(scores, parameter_scores), longest_step))
    sign = max(found, key=lambda pair: pair[0][0])[1]
    return np.max([gains for gains, _ in found], axis=0), sign


def _quadratic_gains(centred: Array, longest_step: float) -> tuple[Array, int]:
    n_null = len(centred) - 1
    sds = np.sqrt((centred[1:] ** 2).mean(axis=0))
    varies = sds > 1e-9 * sds.max()
    if not varies.any():
        return np.zeros(len(centred)), 0
    z = centred[:, varies] / sds[varies]
    correlations = z[1:].T @ z[1:] / n_null + 1e-3 * np.eye(z.shape[1])
    steps = np.linalg.solve(correlations, z.T).T
    steps[0] *= (n_null - z.shape[1] - 2) / n_null  # An estimated inverse is too large.
    lengths = np.abs(steps / sds[varies]).max(axis=1)
    taken = np.minimum(longest_step / (lengths + TINY), 1.0)
    return (z * steps).sum(axis=1) * (taken - taken**2 / 2), int(np.sign(steps[0, 0]))


def variance_gains(ratios: Array, n: float) -> Array:
    """The gain from rescaling `n` normal values whose mean square is `ratios` times too large."""
    ratios = np.maximum(ratios, 0.01)
    return n / 2 * (ratios - 1 - np.log(ratios))


def peaks(residuals: Array) -> Array:
    """One outlier spills into the residuals beside it, so only the largest of them counts."""
    sizes = np.abs(residuals)
    is_peak = (sizes >= np.roll(sizes, 1, axis=-1)) & (sizes >= np.roll(sizes, -1, axis=-1))
    return np.where(is_peak, sizes, np.minimum(sizes, ORDINARY))


def outlier_gains(residuals: Array, counted: Array) -> Array:
    """The gain of a normal mixture, from `residuals` (data set, row) at the `counted` rows."""
    if not counted.any():
        return np.zeros(len(residuals))
    squares = peaks(residuals)[:, counted] ** 2
    squares /= np.clip(squares.mean(axis=1, keepdims=True), TINY, 1.0)  # That gain is dispersion.
    gains = np.zeros(len(residuals))
    for share, narrow, wide in MIXTURES:
        ordinary = np.log((1 - share) / narrow) + squares * (1 - narrow**-2) / 2
        outlying = np.log(share / wide) + squares * (1 - wide**-2) / 2
        terms = np.maximum(ordinary, outlying) + np.log1p(np.exp(-np.abs(ordinary - outlying)))
        gains = np.maximum(gains, terms.sum(axis=1))
    # Residuals that are far from normal have large gains by chance.
    net = net_of_chance(gains)
    return net * np.minimum(np.abs(net) / (2 * gains[1:].var() + TINY), 1.0)
