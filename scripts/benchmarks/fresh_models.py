"""Models for the benchmark that were written after the kernels were tuned. Do not tune on them."""

from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel

from ssm_dcc.distributions import EulerMultinomial, EulerSteps, NegBinomial, VonMises

CATCH = 40 + 25 * np.sin(np.arange(100) / 9)


class SurplusProduction(StateSpaceModel):
    """A fished stock, seen through an index of its abundance."""

    def PX0(self) -> Any:
        return dists.LogNormal(mu=np.log(800), sigma=0.2)

    def PX(self, t: int, xp: Any) -> Any:
        biomass = np.maximum(xp + 0.4 * xp * (1 - xp / 1000) - CATCH[t], 1.0)
        return dists.LogNormal(mu=np.log(biomass), sigma=0.08)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.LogNormal(mu=np.log(0.01 * x), sigma=0.2)


class Durations(StateSpaceModel):
    """Waiting times between trades."""

    def PX0(self) -> Any:
        return dists.Normal(scale=0.5)

    def PX(self, t: int, xp: Any) -> Any:
        return dists.Normal(loc=0.95 * xp, scale=0.15)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.Gamma(a=1.3, b=1.3 * np.exp(-x))


class Headings(StateSpaceModel):
    def PX0(self) -> Any:
        return dists.Normal()

    def PX(self, t: int, xp: Any) -> Any:
        return dists.Normal(loc=xp, scale=0.25)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return VonMises(mu=x, kappa=4.0)


class Pendulum(StateSpaceModel):
    def PX0(self) -> Any:
        return dists.MvNormal(loc=np.array([1.2, 0.0]), cov=0.05 * np.eye(2))

    def PX(self, t: int, xp: Any) -> Any:
        speed = xp[:, 1] - 0.49 * np.sin(xp[:, 0])
        mean = np.stack([xp[:, 0] + 0.05 * speed, speed], axis=1)
        return dists.MvNormal(loc=mean, cov=np.array([[1e-4, 2e-4], [2e-4, 1e-2]]))

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.Normal(loc=np.sin(x[:, 0]), scale=0.2)


class SeasonalCases(StateSpaceModel):
    """A damped trend under a yearly cycle, with overdispersed counts."""

    def PX0(self) -> Any:
        return dists.IndepProd(dists.Normal(loc=3.0, scale=0.3), dists.Normal(scale=0.02))

    def PX(self, t: int, xp: Any) -> Any:
        level = dists.Normal(loc=xp[:, 0] + xp[:, 1], scale=0.05)
        return dists.IndepProd(level, dists.Normal(loc=0.8 * xp[:, 1], scale=0.01))

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        mean = np.exp(x[:, 0] + 0.6 * np.cos(2 * np.pi * t / 52))
        return NegBinomial(mean=mean, dispersion=0.1)


class Cover(StateSpaceModel):
    """The share of the ground that a plant covers."""

    def PX0(self) -> Any:
        return dists.Normal(scale=0.5)

    def PX(self, t: int, xp: Any) -> Any:
        return dists.Logistic(loc=0.85 * xp, scale=0.15)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        share = 1 / (1 + np.exp(-x))
        return dists.Beta(a=20 * share, b=20 * (1 - share))


class PredatorAndPrey(StateSpaceModel):
    """Logarithms of both, in five Euler steps for each survey."""

    def PX0(self) -> Any:
        return dists.IndepProd(dists.Normal(loc=4.0, scale=0.2), dists.Normal(loc=3.0, scale=0.2))

    def PX(self, t: int, xp: Any) -> Any:
        return EulerSteps(self.interact, xp, duration=1.0, max_step=0.2)

    def interact(self, x: Any, dt: float, draw: Any) -> Any:
        prey = np.exp(x[:, 0])
        predators = np.exp(x[:, 1])
        growth = 0.6 - 0.002 * prey - 0.025 * predators, 0.008 * prey - 0.4
        steps = [draw(dists.Normal(loc=rate * dt, scale=0.1 * np.sqrt(dt))) for rate in growth]
        return x + np.stack(steps, axis=1)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.IndepProd(dists.Poisson(np.exp(x[:, 0])), dists.Poisson(np.exp(x[:, 1])))


class SquareRootVariance(StateSpaceModel):
    """Returns whose variance takes gamma steps."""

    def PX0(self) -> Any:
        return dists.Gamma(a=4.0, b=4.0)

    def PX(self, t: int, xp: Any) -> Any:
        return dists.Gamma(a=2.0 + 18.0 * xp, b=20.0)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.Normal(scale=np.sqrt(x))


class Branching(StateSpaceModel):
    """Cases that cause further cases, of which a third are reported."""

    def PX0(self) -> Any:
        return dists.Poisson(rate=60.0)

    def PX(self, t: int, xp: Any) -> Any:
        return dists.Poisson(rate=0.9 * xp + 8.0)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.Binomial(n=x, p=1 / 3)


class Ward(StateSpaceModel):
    """Patients who arrive, and leave in one of two ways."""

    def PX0(self) -> Any:
        return dists.IndepProd(dists.Poisson(rate=80.0), dists.Dirac(0))

    def PX(self, t: int, xp: Any) -> Any:
        return EulerSteps(self.day, xp, duration=1.0, max_step=1.0)

    def day(self, x: Any, dt: float, draw: Any) -> Any:
        exits = draw(EulerMultinomial(x[:, 0], [0.1, 0.03], dt))
        arrivals = draw(dists.Poisson(rate=10.0 * dt))
        return np.stack([x[:, 0] + arrivals - exits[:, 0] - exits[:, 1], exits[:, 0]], axis=1)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.Poisson(rate=0.9 * x[:, 1] + 0.1)
