"""A smooth surface through noisy log-likelihoods, by kriging (Rasmussen and Williams 2006).

It is a polynomial trend plus a Gaussian process, on axes that count standard errors. Fitted to the
error of a cheap approximation, its trend is linear. Fitted to the log-likelihood, it is quadratic.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, spatial

from ssm_dcc._priors.prior import Prior
from ssm_dcc._types import Array

RADIUS = 3.0
"""The data lie within about this many standard errors, and the top is sought no further."""
LENGTHS = 1.5, 4.0
AMPLITUDES = 0.0, 0.3, 1.0, 3.0, 10.0
"""The process's length scale and standard deviation. The marginal likelihood picks among them."""
VAGUE = 10.0
"""The prior standard deviation of the trend's coefficients, over that of the values."""
FLATTEST_TREND = 0.01
FAR_FALL = 6.0
"""Points that lie lower by about this much, which no interval reaches, count less and less."""
HOPELESS_FALL = 1e9
"""Points that lie lower by this much are left out, since their squares may overflow."""
JITTER = 1e-12


@dataclass(frozen=True)
class Surface:
    centre: Array
    """(coordinate,)."""
    whitening: Array
    """(coordinate, axis)."""
    trend: Array
    """The coefficients of `_monomials`."""
    nodes: Array
    """(node, axis)."""
    weights: Array
    """(node,)."""
    length: float
    replaces_engine: bool
    error: float
    """The mean square of the leave-one-out residuals, over their noise."""
    prior: Prior | None = None
    """With it, the axes are straight in the parameters themselves, and not in their coordinates."""
    damping: float = 0.0
    """A curvature that keeps its top near the centre."""
    reach: float = 2 * RADIUS
    """Beyond it along an axis a correction is flat, so that an edge stays an edge."""

    def on_axes(self, unconstrained: Array) -> Array:
        shifts = (
            self.prior.shifts(self.centre, unconstrained)
            if self.prior
            else unconstrained - self.centre
        )
        return shifts @ self.whitening

    def __call__(self, unconstrained: Array) -> Array:
        v = self.on_axes(unconstrained)
        penalty = self.damping * (v**2).sum(axis=1) / 2 if self.damping else 0.0
        if not self.replaces_engine:
            v = np.clip(v, -self.reach, self.reach)
        trend = _monomials(v, 1 + self.replaces_engine) @ self.trend
        return trend + _kernel(v, self.nodes, self.length) @ self.weights - penalty

    def undamped(self, top: Array) -> "Surface":
        """With no damping, but with the slope that the damping gave it at the `top`."""
        trend = self.trend - self.damping * np.r_[0.0, self.on_axes(top[None])[0]]
        return replace(self, trend=trend, damping=0.0)


class NoisyValues(NamedTuple):
    unconstrained: Array
    """(point, coordinate)."""
    values: Array
    variances: Array

    @classmethod
    def weighed(cls, unconstrained: Array, values: Array, variance: float) -> "NoisyValues":
        """For log-likelihoods with this `variance`, of which the far lower ones count for less."""
        falls = np.minimum(values.max() - values, HOPELESS_FALL)
        variances = variance + (falls / max(FAR_FALL, np.median(falls))) ** 4
        return cls(unconstrained, values.max() - falls, variances)


def replacement(sample: NoisyValues, centre: Array, axes: Array) -> Surface:
    """For the log-likelihoods themselves. Its trend is made to have a top, within the radius."""
    fitted = kriging(sample, centre, axes, degree=2)
    d = axes.shape[1]
    rows, columns = np.triu_indices(d)
    half = np.zeros((d, d))
    half[rows, columns] = -fitted.trend[1 + d :]
    sizes, directions = np.linalg.eigh(half + half.T)
    least = np.maximum(np.abs(fitted.trend[1 : 1 + d] @ directions) / RADIUS, FLATTEST_TREND)
    curvature = directions * np.maximum(sizes, least) @ directions.T
    trend = np.r_[fitted.trend[: 1 + d], -(curvature * (1 - np.eye(d) / 2))[rows, columns]]
    residuals = sample.values - _monomials(fitted.nodes, 2) @ trend
    rest = kriging(sample._replace(values=residuals), centre, axes, degree=0)
    trend[0] += rest.trend[0]
    return replace(rest, trend=trend, replaces_engine=True, error=fitted.error)


def slope(sample: NoisyValues, centre: Array, axes: Array, prior: Prior) -> Surface:
    """A plane through steep errors. Like a likelihood, it levels off at the end of a range."""
    ahead, behind = (prior.shifts(centre, centre + sign * RADIUS * axes.T) for sign in (1, -1))
    secants = (ahead - behind).T / (2 * RADIUS)
    own = sample._replace(unconstrained=prior.shifts(centre, sample.unconstrained))
    fitted = kriging(own, np.zeros(len(secants)), secants, amplitudes=(0.0,))
    return replace(fitted, centre=centre, prior=prior)


def _monomials(v: Array, degree: int) -> Array:
    columns = [np.ones((len(v), 1)), v]
    if degree == 2:
        rows, others = np.triu_indices(v.shape[1])
        columns.append(v[:, rows] * v[:, others])
    return np.hstack(columns[: degree + 1])


def _kernel(v: Array, nodes: Array, length: float) -> Array:
    return np.exp(-spatial.distance.cdist(v, nodes, "sqeuclidean") / (2 * length**2))


def kriging(
    sample: NoisyValues,
    centre: Array,
    axes: Array,
    degree: int = 1,
    amplitudes: tuple[float, ...] = AMPLITUDES,
) -> Surface:
    """A linear trend suits the errors of an approximation. `axes` is (coordinate, axis)."""
    unconstrained, values, variances = sample
    sizes = np.linalg.norm(axes, axis=1, keepdims=True)
    sizes[sizes == 0] = 1.0
    whitening = np.linalg.pinv(axes / sizes).T / sizes
    v = (unconstrained - centre) @ whitening
    level = np.median(values)
    y = values - level
    features = _monomials(v, degree)
    vague = (VAGUE * max(np.median(np.abs(y)), 1.0)) ** 2
    known = vague * features @ features.T
    known += np.diag(variances + JITTER * np.diag(known))
    candidates = []
    for length, amplitude in product(LENGTHS, amplitudes):
        factor = linalg.cho_factor(known + amplitude**2 * _kernel(v, v, length))
        loss = y @ linalg.cho_solve(factor, y) / 2 + np.log(np.diag(factor[0])).sum()
        candidates.append((loss, length, amplitude))
    _, length, amplitude = min(candidates)
    precision = np.linalg.inv(known + amplitude**2 * _kernel(v, v, length))
    alpha = precision @ y
    trend = vague * features.T @ alpha
    trend[0] += level
    error = np.mean((alpha / np.diag(precision)) ** 2 / variances)
    return Surface(centre, whitening, trend, v, amplitude**2 * alpha, length, False, float(error))
