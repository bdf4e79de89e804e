"""Ordinary `particles` models for the benchmark. The kernels were tuned on these."""

from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import special

from ssm_dcc.distributions import EulerSteps, NegBinomial

RAIN = np.sin(np.arange(100) / 3)


class LogitCounts(StateSpaceModel):
    """Successes in 40 trials, with a covariate."""

    def PX0(self) -> Any:
        return dists.Normal()

    def PX(self, t: int, xp: Any) -> Any:
        return dists.Normal(loc=0.9 * xp, scale=0.3)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.Binomial(n=40, p=special.expit(x + 0.5 * RAIN[t]))


class StudentLevel(StateSpaceModel):
    def PX0(self) -> Any:
        return dists.Normal()

    def PX(self, t: int, xp: Any) -> Any:
        return dists.Student(df=4.0, loc=xp, scale=0.3)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.Student(df=5.0, loc=x, scale=0.7)


class SharpLaplace(StateSpaceModel):
    """It resamples at nearly every step."""

    def PX0(self) -> Any:
        return dists.Normal()

    def PX(self, t: int, xp: Any) -> Any:
        return dists.Laplace(loc=0.8 * xp, scale=1.0)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.Laplace(loc=x, scale=0.2)


class DelayedGrowth(StateSpaceModel):
    """The state holds twelve lags, of which eleven are only shifted."""

    def PX0(self) -> Any:
        return dists.IndepProd(*[dists.Normal(loc=3.0, scale=0.2)] * 12)

    def PX(self, t: int, xp: Any) -> Any:
        mean = xp[:, 0] + 0.1 * (1 - np.exp(xp[:, 11]) / 20)
        lags = (dists.Dirac(xp[:, k]) for k in range(11))
        return dists.IndepProd(dists.Normal(loc=mean, scale=0.15), *lags)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.Poisson(rate=np.exp(x[:, 0]))


class Deaths(StateSpaceModel):
    def PX0(self) -> Any:
        return dists.Poisson(rate=3000.0)

    def PX(self, t: int, xp: Any) -> Any:
        return dists.Binomial(n=xp, p=0.97)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.Poisson(rate=0.2 * x + 0.1)


class Measles(StateSpaceModel):
    """Weekly reports of an outbreak with gamma noise, near King, Ionides and Asfaw's estimates."""

    default_params = {"beta": 4.5, "mu": 2.0, "rho": 0.067, "sigma": 0.027, "size": 38_000}

    def PX0(self) -> Any:
        return EulerSteps(self.spread, [self.size // 2, 1, 0], duration=1.0, max_step=1 / 7)

    def PX(self, t: int, xp: Any) -> Any:
        return EulerSteps(self.spread, xp * np.array([1, 1, 0]), duration=1.0, max_step=1 / 7)

    def spread(self, x: Any, dt: float, draw: Any) -> Any:
        exposure = draw(dists.Gamma(a=dt / self.sigma**2, b=1 / self.sigma**2))
        force = self.beta * x[:, 1] / self.size
        infected = draw(dists.Binomial(x[:, 0], -np.expm1(-force * exposure)))
        recovered = draw(dists.Binomial(x[:, 1], -np.expm1(-self.mu * dt)))
        return x + np.stack([-infected, infected - recovered, recovered], axis=1)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return NegBinomial(mean=self.rho * x[:, 2], dispersion=0.19)
