"""The profile log-likelihood of a scalar parameter: the maximum over all the others.

A scalar need not be a coordinate, as a probability in a row is not. So a stiff penalty holds it.
Its position counts from the estimate, along the direction that moves it alone.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ssm_dcc._fitting.optimise.bfgs import BfgsState, ascend
from ssm_dcc._fitting.target import Target, ValueAndGradient
from ssm_dcc._types import Array

SLACK = 0.03
"""The penalty's standard deviation, as a share of the way from the estimate, up to 3 log units."""
PROFILE_STEPS = 60
PROFILE_TOLERANCE = 2e-3
BRACKET_GROWTH = 4.0
THRESHOLD_POINTS = 128
FAR = 8.0
"""A move towards an edge, on a log or logit scale, or else in widths of the prior."""
WIDER_THAN_PRIOR = 100.0
"""A maximum ignores the prior's width, so its error may be far larger."""


@dataclass(frozen=True, kw_only=True)
class _Penalised(Target):
    scalar: int
    goal: Array
    """(coordinate,): a point at which the scalar has the wanted value."""
    width: float

    def miss(self, unconstrained: Array) -> tuple[float, Array]:
        """For one point, (1, coordinate): how many widths it lies off, and the gradient of that."""
        seed = np.eye(1, self.prior.n_scalars, self.scalar) / self.width
        slope = self.prior.pull_back(unconstrained, (0.0, 0.0), seed)[0] * self.is_free
        shift = self.prior.shifts(self.goal, unconstrained)[0, self.scalar]
        return np.nan_to_num(shift / self.width), np.nan_to_num(slope)

    def value_and_gradient(
        self, unconstrained: Array, which: Array | None = None
    ) -> ValueAndGradient:
        points, log_densities, gradients = super().value_and_gradient(unconstrained)
        miss, slope = self.miss(unconstrained)
        return ValueAndGradient(points, log_densities - miss**2 / 2, gradients - miss * slope)


class Crossing(NamedTuple):
    position: float
    shift: float
    """From the estimate. If the profile never falls that far, it leads to the end of the range."""
    is_closed: bool


class Profile:
    """Thresholds keep their estimates, unless they are themselves profiled."""

    finest = 0.0
    """The best precision of a crossing that its noise allows."""

    def __init__(
        self, target: Target, top: Array, covariance: Array, scalar: int, origin: Array, most: Array
    ) -> None:
        """The `covariance` is a first guess. The other parameters start from the `origin`.

        On each side it falls by no more than `most`, which is its fall at the end of the range.
        """
        prior, self._most = target.prior, most
        self._target, self._top, self._covariance, self._scalar = target, top, covariance, scalar
        self._direction = prior.directions[scalar]
        self._highest = target.log_density(top[None])[0]
        k = np.abs(self._direction).argmax()
        self._is_logarithmic, self._is_angle = prior.is_logarithmic[k], prior.is_angle[k]
        self._far = abs(prior.centre[k] - top[k]) + 2 * FAR
        self._jumps = k in target.thresholds
        self._prior_reach = abs(prior.centre[k] - top[k]) + FAR / 2 * prior.widths[k]
        slope = prior.pull_back(top[None], (0.0, 0.0), np.eye(1, prior.n_scalars, scalar))[0]
        slope = slope / (slope @ self._direction) if slope.any() else self._direction
        self._sd = float(np.sqrt(slope @ covariance @ slope))
        self._tangent = covariance @ slope / self._sd**2
        if not self._is_logarithmic:
            self._far = FAR * max(WIDER_THAN_PRIOR * prior.widths[k], self._sd)
        self.points = {0.0: origin}
        """The maximiser at each position so far."""
        self.falls = {0.0: 0.0}

    def shifts(self, positions: Array | list[float]) -> Array:
        """How far the scalar lies from its estimate."""
        moved = self._top + np.outer(positions, self._direction)
        return self._target.prior.shifts(self._top, moved)[:, self._scalar]

    def fall(self, position: float) -> float:
        if position in self.falls:
            return self.falls[position]
        slack = SLACK * min(abs(position), 3.0 if self._is_logarithmic else np.inf)
        width = np.ptp(self.shifts([position - slack, position + slack])) / 2 or np.inf
        goal = self._top + position * self._direction
        target = _Penalised(**vars(self._target), scalar=self._scalar, goal=goal, width=width)
        start = self._start(position)[None]
        slope = target.miss(start)[1]
        pull = self._covariance @ slope
        inverse = self._covariance - np.outer(pull, pull) / (1 + pull @ slope)
        bfgs = ascend(
            target, BfgsState.starting(target, start, inverse), PROFILE_STEPS, PROFILE_TOLERANCE
        )
        # The way back to the goal would lose twice the penalty.
        lost = min(target.miss(bfgs.unconstrained)[0] ** 2 / 2, 0.1)
        self.points[position] = bfgs.unconstrained[0]
        fall = self._highest - bfgs.log_densities[0] + lost
        self.falls[position] = float(min(fall, self._most[int(position > 0)]))
        return self.falls[position]

    def _start(self, position: float) -> Array:
        """On the line through the two nearest maximisers on this side."""
        known = [at for at in self.points if at * position >= 0]
        if len(known) == 1:
            return self.points[0.0] + position * self._tangent
        a, b = sorted(known, key=lambda at: abs(at - position))[:2]
        return self.points[a] + (position - a) / (b - a) * (self.points[b] - self.points[a])

    @np.errstate(all="ignore")
    def crossing(self, sign: int, root: float, precision: float = 0.01) -> Crossing:
        """Where it has fallen by root**2 / 2 on this side, to within a share of that root."""
        precision = max(precision, self.finest)

        def excess(distance: float) -> float:
            share = min(np.sqrt(2 * max(self.fall(sign * distance), 0.0)) / root, 4.0) - 1
            return share if abs(share) > precision else 0.0

        far = np.pi * (1 - 2 * SLACK) if self._is_angle else self._far
        inner, outer = 0.0, min(root * self._sd, far)
        if self._jumps:  # It may rise again, so the search starts from the last point inside.
            grid = np.abs(self._spaced(0.0, sign * min(far, self._prior_reach), THRESHOLD_POINTS))
            inner = max(distance for distance in grid if excess(distance) < 0)
            outer = grid[grid > inner].min(initial=far)
        while excess(outer) < 0 and outer < far:
            inner, outer = outer, min(outer / max(1 + excess(outer), 1 / BRACKET_GROWTH), far)
        if is_closed := excess(outer) >= 0:
            # A profile that drops at once has no root to converge on, and the last try is near 0.
            outer = optimize.brentq(
                excess, inner, outer, xtol=1e-300, rtol=precision / 10, disp=False
            )
            if self._jumps:
                outer = max(sign * at for at, fall in self.falls.items() if fall < root**2 / 2)
        shift = self.shifts([sign * (outer if is_closed or self._is_angle else 1e4)])[0]
        is_endless = not is_closed and not self._is_logarithmic
        return Crossing(sign * outer, sign * np.inf if is_endless else float(shift), is_closed)

    def _spaced(self, first: float, last: float, n_points: int) -> Array:
        """Positions at which the scalar's values are evenly spaced."""
        fine = np.linspace(first, last, 2000)
        shares = np.abs(self.shifts(fine) - self.shifts(fine[:1]))
        return fine[shares.searchsorted(np.linspace(0, shares[-1], n_points))]

    @np.errstate(all="ignore")
    def curve(self, root: float, n_points: int) -> tuple[Array, Array]:
        """Evenly spaced shifts as far as this root, with the estimate's own, and their falls."""
        first, last = (self.crossing(sign, root).position for sign in (-1, 1))
        spaced = self.falls if self._jumps else self._spaced(first, last, n_points)
        positions = np.unique([0.0, *spaced])
        falls = {at: self.fall(at) for at in sorted(positions, key=abs)}
        positions = positions[[falls[at] < np.inf for at in positions]]
        shifts, kept = np.unique(self.shifts(positions), return_index=True)
        return shifts, np.array([falls[at] for at in positions[kept]])
