"""The families of the study of accuracy. Each has two free parameters with uniform priors."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import special

Law: TypeAlias = dists.ProbDist
Array = Any


class Noisy(StateSpaceModel):
    """An autoregression, seen through a function and normal noise."""

    default_params = {"first": 0.0, "spread": 0.7, "mu": 0.0, "rho": 0.9, "sx": 0.4, "sy": 0.15}

    def mean(self, x: Array) -> Array:
        return self.mu + self.rho * (x - self.mu)

    def seen(self, x: Array) -> Array:
        return x

    def PX0(self) -> Law:
        return dists.Normal(loc=self.first, scale=self.spread)

    def PX(self, t: int, xp: Array) -> Law:
        return dists.Normal(loc=self.mean(xp), scale=self.sx)

    def PY(self, t: int, xp: Array, x: Array) -> Law:
        return dists.Normal(loc=self.seen(x), scale=self.sy)


class Sine(Noisy):
    def seen(self, x: Array) -> Array:
        return np.sin(x)


class Square(Noisy):
    def seen(self, x: Array) -> Array:
        return x**2 / 2


class Floor(Noisy):
    def seen(self, x: Array) -> Array:
        return np.maximum(x, 0.0)


class Folded(Noisy):
    def seen(self, x: Array) -> Array:
        return np.abs(x)


class Saturated(Noisy):
    def seen(self, x: Array) -> Array:
        return 1.5 * np.tanh(x)


class TwoSlopes(Noisy):
    def mean(self, x: Array) -> Array:
        return np.where(x > 0, self.rho * x - 0.3, 0.4 * x + 0.3)


class TwoWells(Noisy):
    def mean(self, x: Array) -> Array:
        return self.depth * np.tanh(1.2 * x)


class ThreeWells(Noisy):
    def mean(self, x: Array) -> Array:
        return 0.9 * x - self.depth * np.sin(3 * x)


class StudentErrors(Noisy):
    def PY(self, t: int, xp: Array, x: Array) -> Law:
        return dists.Student(df=2.0, loc=x, scale=self.sy)


class StudentShocks(Noisy):
    def PX(self, t: int, xp: Array) -> Law:
        return dists.Student(df=5.0, loc=self.mean(xp), scale=self.sx)


class LaplaceErrors(Noisy):
    def PY(self, t: int, xp: Array, x: Array) -> Law:
        return dists.Laplace(loc=x, scale=self.sy)


class Counts(Noisy):
    def PY(self, t: int, xp: Array, x: Array) -> Law:
        return dists.Poisson(rate=np.exp(self.level + x))


class Ricker(Counts):
    def mean(self, x: Array) -> Array:
        return x + self.growth * (1 - np.exp(x))


class Volatility(Noisy):
    def PY(self, t: int, xp: Array, x: Array) -> Law:
        return dists.Normal(scale=np.exp((self.level + x) / 2))


class Binary(Noisy):
    def PY(self, t: int, xp: Array, x: Array) -> Law:
        return dists.Binomial(n=1, p=special.expit(self.level + x))


class Effect:
    """The state is one random effect for each series."""

    def PX(self, t: int, xp: Array) -> Law:
        return dists.Dirac(loc=xp)


class BinaryEffects(Effect, Binary):
    pass


class CountEffects(Effect, Counts):
    pass


class Chain(StateSpaceModel):
    moves = np.array([[0.9, 0.1], [0.2, 0.8]])

    def PX0(self) -> Law:
        return dists.Categorical(p=np.array([0.5, 0.5]))

    def PX(self, t: int, xp: Array) -> Law:
        return dists.Categorical(p=self.moves[xp])


class LaplaceChain(Chain):
    def PY(self, t: int, xp: Array, x: Array) -> Law:
        return dists.Laplace(loc=np.where(x == 1, self.high, self.low))


class PoissonChain(Chain):
    def PY(self, t: int, xp: Array, x: Array) -> Law:
        return dists.Poisson(rate=np.where(x == 1, self.high, self.low))


class Pair(StateSpaceModel):
    """A slow and a quick autoregression."""

    def PX0(self) -> Law:
        return dists.IndepProd(dists.Normal(scale=0.6), dists.Normal(scale=0.6))

    def PX(self, t: int, xp: Array) -> Law:
        slow = dists.Normal(loc=0.9 * xp[:, 0], scale=self.sx)
        return dists.IndepProd(slow, dists.Normal(loc=0.6 * xp[:, 1], scale=0.5))


class LevelAndVolatility(Pair):
    def PY(self, t: int, xp: Array, x: Array) -> Law:
        return dists.Normal(loc=x[:, 0], scale=self.sy * np.exp(x[:, 1] / 2))


class CountsOfASum(Pair):
    def PY(self, t: int, xp: Array, x: Array) -> Law:
        return dists.Poisson(rate=np.exp(self.level + x[:, 0] + x[:, 1] / 2))


class Product(Pair):
    def PY(self, t: int, xp: Array, x: Array) -> Law:
        return dists.Normal(loc=x[:, 0] * (1 + x[:, 1] / 2), scale=self.sy)


class Branching(StateSpaceModel):
    """A population whose members leave offspring, and which immigrants join."""

    def PX0(self) -> Law:
        return dists.Poisson(rate=self.first)

    def PX(self, t: int, xp: Array) -> Law:
        return dists.Poisson(rate=self.growth * xp + self.arrivals)

    def PY(self, t: int, xp: Array, x: Array) -> Law:
        return dists.Binomial(n=x, p=self.seen)


class ReportedBranching(Branching):
    def PY(self, t: int, xp: Array, x: Array) -> Law:
        return dists.Poisson(rate=self.seen * x + 0.1)


class NMixture(Effect, Branching):
    pass


class Free(NamedTuple):
    """A true value is drawn between the middle two, and the prior spans the outer two."""

    lowest: float
    low: float
    high: float
    highest: float


def line(low: float, high: float, step: float) -> list[Array]:
    return [np.arange(low, high + step / 2, step)]


class Family(NamedTuple):
    model: Any
    free: dict[str, Free]
    axes: list[Array]
    fixed: dict[str, float] = {}
    shape: tuple[int, int] = (1, 150)
    """The series, and the rows of each. Three more rows are forecast."""
    gap: slice = slice(0)
    condition_on: int = 0
    far_start: float | None = None
    """The first state's true mean, where the model's initial law is wrong."""
    has_kinks: bool = False
    engine: str = "auto"


SX = Free(0.08, 0.3, 0.5, 1.5)
SY = Free(0.06, 0.12, 0.25, 1.5)
RHO = Free(0.0, 0.7, 0.92, 0.98)
MU = Free(-1.0, 0.5, 1.0, 3.0)
LEVEL = Free(-5.0, 0.0, 1.5, 5.0)
GROWTH = Free(0.0, 0.5, 0.7, 0.98)
SEEN = Free(0.0, 0.4, 0.7, 1.0)
FINE = line(-5.5, 5.5, 0.05)
WIDE = line(-8, 8, 0.08)
PLANE = [*line(-4.8, 4.8, 0.12), *line(-3, 3, 0.25)]
STATES = [np.arange(2)]
PAIR_SX = Free(0.12, 0.3, 0.45, 1.2)
PAIR_SY = Free(0.15, 0.4, 0.6, 2.0)

TUNED = {
    "Linear": Family(Noisy, {"rho": RHO, "sy": Free(0.06, 0.2, 0.5, 2)}, FINE),
    "Counts": Family(Counts, {"level": LEVEL, "sx": SX}, WIDE),
    "Ricker, large counts": Family(
        Ricker, {"growth": Free(0, 0.4, 1.4, 3), "sx": Free(0.05, 0.15, 0.3, 1)},
        line(-3, 1.5, 0.02), {"level": 5.0, "spread": 0.3},
    ),
    "Volatility": Family(Volatility, {"level": LEVEL, "sx": SX}, WIDE, shape=(1, 400)),
    "Sine": Family(Sine, {"sx": SX, "sy": SY}, FINE, shape=(1, 200)),
    "Square": Family(Square, {"sx": SX, "sy": SY}, line(-4.5, 4.5, 0.03), shape=(1, 100)),
    "Floor": Family(Floor, {"mu": MU, "sx": SX}, FINE, {"sy": 0.1}, (1, 300)),
    "Threshold in PX": Family(TwoSlopes, {"rho": RHO, "sx": SX}, line(-3.99, 4, 0.02)),
    "Two wells, long gap": Family(
        TwoWells, {"depth": Free(0, 1.3, 1.6, 3), "sx": SX}, line(-4, 4, 0.03), {"sy": 0.07},
        (1, 200), slice(80, 130),
    ),
    "Student errors": Family(StudentErrors, {"sx": SX, "sy": SY}, FINE, shape=(1, 200)),
    "Student shocks": Family(StudentShocks, {"rho": RHO, "sx": SX}, WIDE, {"sy": 0.5}, (1, 100)),
    "Laplace errors": Family(
        LaplaceErrors, {"sx": SX, "sy": Free(0.1, 0.25, 0.5, 2)}, line(-5, 5, 0.025)
    ),
    "Chain with Laplace errors": Family(
        LaplaceChain, {"low": Free(-5, -1, 1, 3), "high": Free(3, 6, 10, 15)}, STATES,
        shape=(1, 300), has_kinks=True,
    ),
    "Chain of counts, long gap": Family(
        PoissonChain, {"low": Free(0, 0.2, 2, 4), "high": Free(4, 6, 10, 30)}, STATES,
        gap=slice(60, 100),
    ),
    "Binary": Family(
        Binary, {"level": LEVEL, "sx": Free(0.2, 1, 2, 5)}, line(-70, 70, 0.25), {"spread": 3.0},
        (1, 300),
    ),
    "Sparse counts": Family(
        Counts, {"level": Free(-6, -2.5, -1.5, 2), "sx": Free(0.1, 0.5, 0.8, 2)},
        line(-12, 9, 0.1), shape=(1, 300),
    ),
    "Binary panel, random effects": Family(
        BinaryEffects, {"level": LEVEL, "spread": Free(0.3, 2, 4, 10)}, line(-40, 40, 0.25),
        shape=(100, 6),
    ),
    "Linear, far start": Family(
        Noisy, {"rho": RHO, "sx": SX}, line(-4.5, 8, 0.05), {"sy": 0.3}, (1, 80),
        condition_on=4, far_start=5.0,
    ),
    "Counts, far start": Family(
        Counts, {"rho": RHO, "sx": SX}, line(-5, 6, 0.03), {"level": 2.0}, (1, 80),
        condition_on=4, far_start=3.0,
    ),
    "Level and volatility": Family(LevelAndVolatility, {"sx": PAIR_SX, "sy": PAIR_SY}, PLANE),
    "Counts of a sum": Family(CountsOfASum, {"level": LEVEL, "sx": PAIR_SX}, PLANE),
}  # fmt: skip
HELD_OUT = {
    "Absolute value": Family(Folded, {"mu": Free(0, 0.7, 1.2, 3), "sx": SX}, FINE, shape=(1, 200)),
    "Saturation": Family(Saturated, {"sx": SX, "sy": SY}, FINE),
    "Three wells, long gap": Family(
        ThreeWells, {"depth": Free(0, 0.2, 0.35, 1), "sx": SX}, FINE, gap=slice(50, 90)
    ),
    "Count panel, random effects": Family(
        CountEffects, {"level": Free(-5, -1, 0.5, 5), "spread": Free(0.2, 0.8, 1.5, 4)},
        line(-10, 8, 0.02), shape=(60, 4),
    ),
    "Product of two states": Family(Product, {"sx": PAIR_SX, "sy": PAIR_SY}, PLANE),
    "N-mixture": Family(
        NMixture, {"first": Free(0, 1, 5, 30), "seen": SEEN}, [np.arange(70)], shape=(80, 4)
    ),
    "Small population": Family(
        Branching, {"growth": GROWTH, "arrivals": Free(0, 1, 2, 10)}, [np.arange(60)],
        {"first": 4.0, "seen": 0.6},
    ),
    "Small population, guided": Family(
        ReportedBranching, {"growth": GROWTH, "arrivals": Free(0, 1, 2, 10)}, [np.arange(60)],
        {"first": 4.0, "seen": 2.0}, (1, 100), engine="guided",
    ),
    "Large population, guided": Family(
        Branching, {"growth": GROWTH, "arrivals": Free(0, 45, 55, 150)}, [np.arange(30, 280)],
        {"first": 120.0, "seen": 0.6}, (1, 100), engine="guided",
    ),
}  # fmt: skip
"""No method or constant was chosen or changed on account of these."""
FAMILIES = TUNED | HELD_OUT
