"""Normal scores of observations that are known only by their CDF bounds, such as counts.

The score Z of a count lies between Φ⁻¹(P(Y < y)) and Φ⁻¹(P(Y <= y)). Its mean there is the
generalised residual of Gouriéroux et al. (1987). Unlike a random point, it adds no noise.
"""

import numpy as np
from scipy import special

from ssm_dcc._types import Array

EDGE = 1e-15
NARROW = 1e-8
"""Bounds that are closer than this count as one point, since their difference has few digits."""


def normal_scores(uniform: Array) -> Array:
    return special.ndtri(np.clip(uniform, EDGE, 1 - EDGE))


def score_moments(lower: Array, upper: Array, order: int) -> list[Array]:
    """E[Z], ..., E[Z^order] for a standard normal Z, given that Φ(Z) lies within the bounds."""
    mass = upper - lower
    is_wide = mass > NARROW
    if is_wide.all():
        return _truncated_moments(lower, upper, order)
    moments = [normal_scores(lower + mass / 2)]
    while len(moments) < order:
        moments.append(moments[-1] * moments[0])
    if is_wide.any():
        truncated = _truncated_moments(lower[is_wide], upper[is_wide], order)
        for moment, values in zip(moments, truncated, strict=True):
            moment[is_wide] = values
    return moments


def _truncated_moments(lower: Array, upper: Array, order: int) -> list[Array]:
    """By parts: m_k = (k - 1) m_(k-2) + (a^(k-1) φ(a) - b^(k-1) φ(b)) / mass."""
    a = normal_scores(lower)
    b = normal_scores(upper)
    scale = 1 / (np.sqrt(2 * np.pi) * (upper - lower))
    at_a = np.exp(-0.5 * a * a) * scale
    at_b = np.exp(-0.5 * b * b) * scale
    moments = [np.ones(a.shape), at_a - at_b]
    for k in range(2, order + 1):
        at_a *= a
        at_b *= b
        moments.append((k - 1) * moments[k - 2] + at_a - at_b)
    return moments[1:]
