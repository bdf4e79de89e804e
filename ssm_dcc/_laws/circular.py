"""Laws of angles, in radians. Densities have the period 2 pi, and draws lie in [-pi, pi]."""

import math

import numpy as np
from scipy import special

from ssm_dcc._laws.base import Family
from ssm_dcc._laws.noise import Noise
from ssm_dcc._types import Value

TURN = 2 * math.pi


def wrapped(angle: Value) -> Value:
    return angle - TURN * np.rint(angle / TURN)


class _Circular(Family):
    """The CDF counts from -pi, wherever the data put their cut, so residuals ignore that choice."""

    def from_centre(self, angle: Value) -> Value:
        """The mass between `mu` and `mu + angle`, with the sign of the angle, up to pi."""
        raise NotImplementedError

    def kind(self, j: int) -> str:
        return "angle"

    def _unwound(self, angle: Value) -> Value:
        return self.from_centre(wrapped(angle)) + np.rint(angle / TURN)

    def cdf_formula(self, y: Value) -> Value:
        share = self._unwound(wrapped(y) - self.mu) - self._unwound(-math.pi - self.mu)
        return np.minimum(np.maximum(share, 0.0), 1.0)


class VonMises(_Circular):
    rules = {"mu": "a number", "kappa": "0 or above"}
    TERMS = 28
    SERIES_BELOW = 16.0
    """Each of the two formulas for the CDF is good to 1e-7 on its side of this concentration."""

    def draw(self, noise: Noise) -> Value:
        return wrapped(self.mu + noise.von_mises(self.kappa))

    def formula(self, y: Value) -> Value:
        return self.kappa * (np.cos(y - self.mu) - 1) - np.log(TURN * special.i0e(self.kappa))

    def from_centre(self, angle: Value) -> Value:
        return np.where(self.kappa < self.SERIES_BELOW, self._series(angle), self._normal(angle))

    def _series(self, angle: Value) -> Value:
        """The Fourier series, with the ratios of Bessel functions by their continued fraction."""
        ratios: list[Value] = [0.0]
        for k in range(self.TERMS + 4, 0, -1):
            ratios.insert(0, self.kappa / (2 * k + self.kappa * ratios[0]))
        twice_cosine = 2 * np.cos(angle)
        sine = np.sin(angle)
        previous_sine = 0.0
        total = angle / 2
        coefficient = 1.0
        for k in range(1, self.TERMS + 1):
            coefficient = coefficient * ratios[k - 1]
            total = total + coefficient / k * sine
            sine, previous_sine = twice_cosine * sine - previous_sine, sine
        return total / math.pi

    def _normal(self, angle: Value) -> Value:
        """z = 2 sqrt(kappa) sin(angle / 2) has a normal density times (1 - z²/4kappa)^(-1/2)."""
        z = 2 * np.sqrt(self.kappa) * np.sin(angle / 2)
        edge = np.exp(-z * z / 2) / math.sqrt(TURN) * z
        moment = special.ndtr(z) - 0.5
        whole_moment = 1.0
        coefficient = 1.0
        total = moment
        whole = 1.0
        for k in range(1, 7):
            coefficient = coefficient * (2 * k - 1) / (8 * k * self.kappa)
            moment = (2 * k - 1) * moment - edge
            whole_moment = (2 * k - 1) * whole_moment
            total = total + coefficient * moment
            whole = whole + coefficient * whole_moment
            edge = edge * z * z
        return total / whole


class WrappedCauchy(_Circular):
    rules = {"mu": "a number", "rho": "0 or above and below 1"}

    def draw(self, noise: Noise) -> Value:
        half = math.pi * (noise.uniform() - 0.5)
        turned = np.arctan2((1 - self.rho) * np.sin(half), (1 + self.rho) * np.cos(half))
        return wrapped(self.mu + 2 * turned)

    def formula(self, y: Value) -> Value:
        distance = (1 - self.rho) ** 2 + 4 * self.rho * np.sin((y - self.mu) / 2) ** 2
        return np.log((1 - self.rho**2) / TURN) - np.log(distance)

    def from_centre(self, angle: Value) -> Value:
        rise = (1 + self.rho) * np.sin(angle / 2)
        run = (1 - self.rho) * np.cos(angle / 2)
        return np.arctan2(rise, run) / math.pi
