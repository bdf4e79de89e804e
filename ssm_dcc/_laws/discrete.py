"""Families of counts, with the parameter names of `particles`."""

import numpy as np
from scipy import special

from ssm_dcc._laws.base import NEARLY_NORMAL, Family, times_log, without_cancellation
from ssm_dcc._laws.continuous import Beta
from ssm_dcc._laws.noise import Noise
from ssm_dcc._laws.own_functions import beta_binomial_cdf
from ssm_dcc._types import Value


class _Count(Family):
    discrete = True

    def support(self) -> tuple[Value, Value]:
        return 0.0, np.inf


def _log_ways(y: Value, size: Value) -> Value:
    """log Γ(y + size) / (y! Γ(size)), without the cancellation of three log-gammas."""
    return -special.betaln(y + 1, size) - np.log(y + size)


class Poisson(_Count):
    rules = {"rate": "0 or above"}

    def draw(self, noise: Noise) -> Value:
        return noise.poisson(self.rate)

    def formula(self, y: Value) -> Value:
        density = times_log(y, np.log(self.rate)) - self.rate - special.loggamma(y + 1)
        density = without_cancellation(density, y, y - self.rate, y)
        return np.where(self.rate == np.inf, -np.inf, density)

    def cdf_formula(self, y: Value) -> Value:
        return special.gammaincc(y + 1, self.rate)


class Binomial(_Count):
    rules = {"n": "a whole number, 0 or above", "p": "between 0 and 1"}

    def support(self) -> tuple[Value, Value]:
        return 0.0, self.n

    def draw(self, noise: Noise) -> Value:
        return noise.binomial(self.n, self.p)

    def formula(self, y: Value) -> Value:
        powers = times_log(y, np.log(self.p)) + times_log(self.n - y, np.log1p(-self.p))
        density = _log_ways(y, self.n - y + 1) + powers
        variance = y * (1 - self.p)
        limit = without_cancellation(density, variance, y - self.n * self.p, variance)
        return np.where(self.n > NEARLY_NORMAL, limit, density)  # A fixed small n costs nothing.

    def cdf_formula(self, y: Value) -> Value:
        return special.betainc(self.n - y, y + 1, 1 - self.p)


class BetaBinomial(_Count):
    rules = {"n": "a whole number, 0 or above", "a": "above 0", "b": "above 0"}

    def support(self) -> tuple[Value, Value]:
        return 0.0, self.n

    def draw(self, noise: Noise) -> Value:
        return noise.binomial(self.n, Beta(a=self.a, b=self.b).draw(noise))

    def formula(self, y: Value) -> Value:
        mixed = special.betaln(y + self.a, self.n - y + self.b) - special.betaln(self.a, self.b)
        return _log_ways(y, self.n - y + 1) + mixed

    def cdf_formula(self, y: Value) -> Value:
        return beta_binomial_cdf(y, self.n, self.a, self.b)


class Geometric(_Count):
    """The number of trials up to the first success."""

    rules = {"p": "above 0 and at most 1"}

    def support(self) -> tuple[Value, Value]:
        return 1.0, np.inf

    def draw(self, noise: Noise) -> Value:
        return np.floor(np.log(noise.uniform()) / np.log1p(-self.p)) + 1

    def formula(self, y: Value) -> Value:
        return times_log(y - 1, np.log1p(-self.p)) + np.log(self.p)

    def cdf_formula(self, y: Value) -> Value:
        return -np.expm1(y * np.log1p(-self.p))


class NegativeBinomial(_Count):
    """Failures before `n` successes, as the `rvs` of `particles` draws them."""

    rules = {"n": "above 0", "p": "above 0 and at most 1"}

    def draw(self, noise: Noise) -> Value:
        return noise.poisson(noise.gamma(self.n) * (1 - self.p) / self.p)

    def formula(self, y: Value) -> Value:
        density = _log_ways(y, self.n) + self.n * np.log(self.p) + times_log(y, np.log1p(-self.p))
        inflation = 1 + y / self.n
        mean = self.n * (1 - self.p) / self.p
        return without_cancellation(density, y / inflation, y - mean, y * inflation)

    def cdf_formula(self, y: Value) -> Value:
        return special.betainc(self.n, y + 1, self.p)


class NegBinomial(_Count):
    rules = {"mean": "0 or above", "dispersion": "0 or above"}

    def _size(self) -> Value:
        return 1 / np.maximum(self.dispersion, 1e-30)  # Poisson, to rounding, at zero dispersion.

    def draw(self, noise: Noise) -> Value:
        factor = noise.gamma(self._size()) / self._size()
        return noise.poisson(np.where(factor == 0, 0.0, factor * self.mean))

    def formula(self, y: Value) -> Value:
        # On the log-odds scale, both probabilities share one softplus and neither overflows.
        size = self._size()
        odds = np.log(self.mean) - np.log(size)
        shared = np.log1p(np.exp(-np.abs(odds)))
        log_p = np.where(odds > 0, odds, 0.0) + shared
        log_q = np.where(odds < 0, odds, 0.0) - shared
        return _log_ways(y, size) - size * log_p + times_log(y, log_q)

    def cdf_formula(self, y: Value) -> Value:
        size = self._size()
        nearly_poisson = size > 1e9 * (1 + self.mean)
        share = 1 - special.betainc(y + 1, size, 1 / (1 + size / self.mean))
        # At a mean of zero, SciPy returns at once.
        poisson = special.gammaincc(y + 1, np.where(nearly_poisson, self.mean, 0.0))
        return np.where(nearly_poisson, poisson, share)


class DiscreteUniform(_Count):
    """Uniform on the integers from `lo` up to, but not including, `hi`."""

    rules = {"lo": "a whole number", "hi": "a whole number"}
    ordered = ("lo", "hi")

    def support(self) -> tuple[Value, Value]:
        return self.lo, self.hi - 1

    def draw(self, noise: Noise) -> Value:
        return self.lo + np.ceil(noise.uniform() * (self.hi - self.lo)) - 1

    def formula(self, y: Value) -> Value:
        return -np.log(self.hi - self.lo)

    def cdf_formula(self, y: Value) -> Value:
        return (y - self.lo + 1) / (self.hi - self.lo)
