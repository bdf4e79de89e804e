"""A monotone change of each coordinate, which straightens a curved ridge of the posterior.

Where only a product or a ratio of parameters is known, as of an epidemic's contact rate and its
share of susceptibles, they rise and fall together along a curve. Their normal scores lie on a line.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssm_dcc._types import Array

SCORES = np.linspace(-2.3, 2.3, 9)
"""The normal scores of the knots. Between and beyond them the warp is linear."""
LEAST_GAIN = 0.15
"""The gain in log density for each point that a warp needs. Less may be the pool's noise."""


@dataclass(frozen=True)
class Warp:
    knots: Array | None = None
    """(coordinate, knot). None leaves the coordinates as they are."""

    def apply(self, unconstrained: Array) -> tuple[Array, Array]:
        """The warped points, and the logarithm of the Jacobian at each."""
        if self.knots is None:
            return unconstrained, np.zeros(len(unconstrained))
        pairs = [
            _linear(x, knots, SCORES) for x, knots in zip(unconstrained.T, self.knots, strict=True)
        ]
        warped, slopes = np.transpose(pairs, (1, 2, 0))
        return warped, np.log(slopes).sum(axis=1)

    def undo(self, warped: Array) -> Array:
        if self.knots is None:
            return warped
        columns = zip(warped.T, self.knots, strict=True)
        return np.column_stack([_linear(u, SCORES, knots)[0] for u, knots in columns])


def _linear(x: Array, x_knots: Array, y_knots: Array) -> tuple[Array, Array]:
    """The broken line through the knots, and its slope."""
    piece = np.searchsorted(x_knots[1:-1], x)
    slopes = (np.diff(y_knots) / np.diff(x_knots))[piece]
    return y_knots[piece] + slopes * (x - x_knots[piece]), slopes


def _normal_fit(warp: Warp, pool: Array) -> float:
    """The pool's mean log density under a normal law of the warped points, but for a constant."""
    warped, log_jacobians = warp.apply(pool)
    sign, log_determinant = np.linalg.slogdet(np.atleast_2d(np.cov(warped, rowvar=False)))
    return float(log_jacobians.mean() - log_determinant / 2) if sign > 0 else np.nan


def straightening(pool: Array) -> Warp:
    """The warp to the pool's normal scores, if a normal law then fits it clearly better."""
    knots = np.quantile(pool, special.ndtr(SCORES), axis=0).T
    if not (np.diff(knots) > 0).all():
        return Warp()
    gain = _normal_fit(Warp(knots), pool) - _normal_fit(Warp(), pool)
    return Warp(knots) if gain > LEAST_GAIN else Warp()
