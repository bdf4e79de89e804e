"""Where random numbers come from: a few primitive draws, from which every law builds its own."""

from collections import Counter
from contextvars import ContextVar
from typing import Any, NoReturn

import numpy as np

from ssm_dcc._errors import UnsupportedError
from ssm_dcc._types import Value

POISSON_LIMIT = 1e15


class Noise:
    """Draws for `n` particles, from a `Generator` or the `numpy.random` module.

    Invalid parameters give an arbitrary value, which the law then replaces by NaN.
    """

    def __init__(self, n: int, rng: Any) -> None:
        """With no `rng`, a subclass supplies the primitives, and all draws must go through them."""
        self.n = n
        self.rng = rng
        self.tally: Counter[Any] = Counter()
        """How many numbers each line of the model's own code has drawn."""
        self.generators: dict[type, Any] = {}
        """`rng` behind other interfaces, for that code."""

    def count(self, site: Any, values: Any) -> None:
        self.tally[site] += getattr(values, "size", 1)

    def normal(self) -> Value:
        return self.rng.standard_normal(self.n)

    def uniform(self) -> Value:
        return 1.0 - self.rng.random(self.n)

    def gamma(self, shape: Value) -> Value:
        return self.rng.standard_gamma(np.where(shape > 0, shape, 0.0), self.n)

    def poisson(self, rate: Value) -> Value:
        in_range = (rate >= 0) & (rate < POISSON_LIMIT)
        counts = self.rng.poisson(np.where(in_range, rate, 0.0), self.n)
        if np.all(in_range):
            return counts
        return np.where(in_range, counts, np.rint(rate * (1 + self.normal() / np.sqrt(rate))))

    def binomial(self, trials: Value, probability: Value) -> Value:
        trials = np.where((trials >= 0) & (trials < 2.0**63), trials, 0).astype(np.int64)
        return self.rng.binomial(
            trials, np.where((probability >= 0) & (probability <= 1), probability, 0), self.n
        )

    def von_mises(self, concentration: Value) -> Value:
        return self.rng.vonmises(0.0, np.where(concentration > 0, concentration, 0.0), self.n)

    def euler_step(self) -> Value:
        """The number of an Euler step that is taken by itself. A trace leaves it open."""
        return 0

    def counts(self, values: Value) -> Value:
        """The values as integers, unless that would hide a NaN or an overflow."""
        return values.astype(np.int64) if np.all(np.abs(values) < 2.0**62) else values

    def record(self, fields: dict[str, Value]) -> Value:
        packed = np.empty(self.n, [(name, v.dtype, v.shape[1:]) for name, v in fields.items()])
        for name, values in fields.items():
            packed[name] = values
        return packed


class NoNoise(Noise):
    """The noise for a call that must give the same law each time."""

    def __init__(self, n: int) -> None:
        super().__init__(n, None)

    def _refuse(self, *parameters: Value, **named: Value) -> NoReturn:
        raise UnsupportedError(
            "The model draws random numbers to set up a distribution",
            "Draw them in PX, and keep them in the state.",
        )

    normal = uniform = gamma = poisson = binomial = von_mises = _refuse


_CURRENT: ContextVar[Noise | None] = ContextVar("noise", default=None)


def current_noise() -> Noise | None:
    """What the model's own code draws from, in this thread. None outside its methods."""
    return _CURRENT.get()


class drawing_from:
    """A context. As a class it costs a third of what a generator does, in every call of a model."""

    def __init__(self, noise: Noise | None) -> None:
        self._noise = noise

    def __enter__(self) -> None:
        self._token = _CURRENT.set(self._noise)

    def __exit__(self, *error: object) -> None:
        _CURRENT.reset(self._token)
