"""Continuous scalar families, with the parameter names of `particles`."""

import math

import numpy as np
from scipy import special

from ssm_dcc._laws.base import Columns, Family, Interval, times_log, without_cancellation
from ssm_dcc._laws.noise import Noise
from ssm_dcc._types import Value

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


def standard_normal(z: Value, log_scale: Value) -> Value:
    return -0.5 * z * z - (log_scale + HALF_LOG_2PI)


class Normal(Family):
    """A scale of zero is a point mass."""

    rules = {"loc": "a number", "scale": "0 or above"}

    def draw(self, noise: Noise) -> Value:
        return self.loc + self.scale * noise.normal()

    def formula(self, y: Value) -> Value:
        density = standard_normal((y - self.loc) / self.scale, np.log(self.scale))
        point = self.scale == 0
        if isinstance(point, np.ndarray | np.bool_) and not point.any():
            return density
        return np.where(point, np.where(y == self.loc, 0.0, -np.inf), density)

    def cdf(self, y: Columns, j: int) -> Interval:
        share = special.ndtr((y[0] - self.loc) / self.scale)
        point = (self.scale == 0) & (y[0] == self.loc)
        return np.where(point, 0.0, share), np.where(point, 1.0, share)


class Logistic(Family):
    rules = {"loc": "a number", "scale": "above 0"}

    def draw(self, noise: Noise) -> Value:
        return self.loc + self.scale * special.logit(noise.uniform())

    def formula(self, y: Value) -> Value:
        distance = np.abs((y - self.loc) / self.scale)
        return -distance - 2 * np.log1p(np.exp(-distance)) - np.log(self.scale)

    def cdf_formula(self, y: Value) -> Value:
        return special.expit((y - self.loc) / self.scale)


class Laplace(Family):
    rules = {"loc": "a number", "scale": "above 0"}

    def draw(self, noise: Noise) -> Value:
        return self.loc + self.scale * np.log(noise.uniform() / noise.uniform())

    def formula(self, y: Value) -> Value:
        return -np.abs(y - self.loc) / self.scale - (np.log(self.scale) + math.log(2))

    def cdf_formula(self, y: Value) -> Value:
        tail = 0.5 * np.exp(-np.abs(y - self.loc) / self.scale)
        return np.where(y < self.loc, tail, 1 - tail)


class Student(Family):
    rules = {"df": "above 0", "loc": "a number", "scale": "above 0"}

    def draw(self, noise: Noise) -> Value:
        half = 0.5 * self.df
        return self.loc + self.scale * noise.normal() * np.sqrt(half / noise.gamma(half))

    def formula(self, y: Value) -> Value:
        z = (y - self.loc) / self.scale
        constant = special.betaln(0.5 * self.df, 0.5) + 0.5 * np.log(self.df)
        return -0.5 * (self.df + 1) * np.log1p(z * z / self.df) - (constant + np.log(self.scale))

    def cdf_formula(self, y: Value) -> Value:
        return special.stdtr(self.df, (y - self.loc) / self.scale)


class Gumbel(Family):
    rules = {"loc": "a number", "scale": "above 0"}

    def draw(self, noise: Noise) -> Value:
        return self.loc - self.scale * np.log(-np.log(noise.uniform()))

    def formula(self, y: Value) -> Value:
        z = (y - self.loc) / self.scale
        return -z - np.exp(-z) - np.log(self.scale)

    def cdf_formula(self, y: Value) -> Value:
        return np.exp(-np.exp((self.loc - y) / self.scale))


class _Positive(Family):
    def support(self) -> tuple[Value, Value]:
        return 0.0, np.inf


class Exponential(_Positive):
    rules = {"scale": "above 0"}

    def draw(self, noise: Noise) -> Value:
        return -self.scale * np.log(noise.uniform())

    def formula(self, y: Value) -> Value:
        return -y / self.scale - np.log(self.scale)

    def cdf_formula(self, y: Value) -> Value:
        return -np.expm1(-y / self.scale)


class Weibull(_Positive):
    unbounded = True
    rules = {"shape": "above 0", "scale": "above 0"}

    def draw(self, noise: Noise) -> Value:
        return self.scale * np.exp(np.log(-np.log(noise.uniform())) / self.shape)

    def formula(self, y: Value) -> Value:
        log_ratio = np.log(y) - np.log(self.scale)
        hazard = np.log(self.shape / self.scale) + times_log(self.shape - 1, log_ratio)
        return hazard - np.exp(self.shape * log_ratio)

    def cdf_formula(self, y: Value) -> Value:
        return -np.expm1(-np.exp(self.shape * (np.log(y) - np.log(self.scale))))


class Gamma(_Positive):
    """Shape `a` and rate `b`."""

    unbounded = True
    rules = {"a": "above 0", "b": "above 0"}

    def draw(self, noise: Noise) -> Value:
        return noise.gamma(self.a) / self.b

    def formula(self, y: Value) -> Value:
        constant = times_log(self.a - 1, np.log(y)) - special.loggamma(self.a)
        density = constant + self.a * np.log(self.b) - self.b * y
        density = without_cancellation(density, self.a, y - self.a / self.b, self.a / self.b**2)
        return np.where(self.b == np.inf, -np.inf, density)

    def cdf_formula(self, y: Value) -> Value:
        return special.gammainc(self.a, self.b * y)


class InvGamma(_Positive):
    rules = {"a": "above 0", "b": "above 0"}

    def draw(self, noise: Noise) -> Value:
        return self.b / noise.gamma(self.a)

    def formula(self, y: Value) -> Value:
        constant = -(self.a + 1) * np.log(y) - special.loggamma(self.a)
        density = constant + self.a * np.log(self.b) - self.b / y
        return np.where((y == 0) | (self.b == np.inf), -np.inf, density)

    def cdf_formula(self, y: Value) -> Value:
        return special.gammaincc(self.a, self.b / y)


class LogNormal(_Positive):
    rules = {"mu": "a number", "sigma": "above 0"}

    def draw(self, noise: Noise) -> Value:
        return np.exp(self.mu + self.sigma * noise.normal())

    def formula(self, y: Value) -> Value:
        z = (np.log(y) - self.mu) / self.sigma
        return np.where(y == 0, -np.inf, standard_normal(z, np.log(self.sigma) + np.log(y)))

    def cdf_formula(self, y: Value) -> Value:
        return special.ndtr((np.log(y) - self.mu) / self.sigma)


class Beta(Family):
    unbounded = True
    rules = {"a": "above 0", "b": "above 0"}

    def support(self) -> tuple[Value, Value]:
        return 0.0, 1.0

    def draw(self, noise: Noise) -> Value:
        # In logarithms, because gamma draws with tiny shapes underflow to 0 / 0.
        log_a = np.log(noise.gamma(self.a + 1)) + np.log(noise.uniform()) / self.a
        log_b = np.log(noise.gamma(self.b + 1)) + np.log(noise.uniform()) / self.b
        return special.expit(log_a - log_b)

    def formula(self, y: Value) -> Value:
        powers = times_log(self.a - 1, np.log(y)) + times_log(self.b - 1, np.log1p(-y))
        return powers - special.betaln(self.a, self.b)

    def cdf_formula(self, y: Value) -> Value:
        return special.betainc(self.a, self.b, y)


class _Bounded(Family):
    ordered = ("a", "b")

    def support(self) -> tuple[Value, Value]:
        return self.a, self.b


class Uniform(_Bounded):
    rules = {"a": "a number", "b": "a number"}

    def draw(self, noise: Noise) -> Value:
        return self.a + (self.b - self.a) * noise.uniform()

    def formula(self, y: Value) -> Value:
        return -np.log(self.b - self.a)

    def cdf_formula(self, y: Value) -> Value:
        return (y - self.a) / (self.b - self.a)


class TruncNormal(_Bounded):
    rules = {"mu": "a number", "sigma": "above 0", "a": "a number", "b": "a number"}

    def _lower_tail(self) -> tuple[Value, Value, Value]:
        """Mirrored into the lower tail, where the CDF is accurate: sign, log below, log mass."""
        low = (self.a - self.mu) / self.sigma
        high = (self.b - self.mu) / self.sigma
        mirrored = low > -high
        below = special.log_ndtr(np.where(mirrored, -high, low))
        top = special.log_ndtr(np.where(mirrored, -low, high))
        return np.where(mirrored, -1.0, 1.0), below, top + np.log(-np.expm1(below - top))

    def draw(self, noise: Noise) -> Value:
        sign, below, mass = self._lower_tail()
        z = special.ndtri_exp(np.minimum(np.logaddexp(below, mass + np.log(noise.uniform())), 0.0))
        return np.minimum(np.maximum(self.mu + self.sigma * sign * z, self.a), self.b)

    def formula(self, y: Value) -> Value:
        z = (y - self.mu) / self.sigma
        return standard_normal(z, np.log(self.sigma)) - self._lower_tail()[2]

    def cdf_formula(self, y: Value) -> Value:
        sign, below, mass = self._lower_tail()
        upto = special.log_ndtr(sign * (y - self.mu) / self.sigma)
        share = np.exp(upto - mass) - np.exp(below - mass)
        return np.where(sign < 0, 1 - share, share)
