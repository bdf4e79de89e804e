"""A childhood infection in a city, observed as weekly reports. Times and rates are in years.

The state holds the susceptible, the exposed, the infectious, and the week's new recoveries.
Transmission follows the seasons, and has noise of its own.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel

from ssm_dcc.distributions import EulerSteps, NegBinomial

WEEK = 1 / 52


class SeasonalSEIR(StateSpaceModel):
    default_params = {
        "population": 2e6,
        "birth_rate": 0.02,
        "onset": 45.0,  # From exposed to infectious.
        "recovery": 70.0,
        "imported": 20.0,  # Infectious visitors at any time.
        "R0": 20.0,
        "amplitude": 0.15,
        "noise": 0.02,  # The intensity of the white noise on transmission.
        "rho": 0.5,  # The share of the cases that are reported.
        "dispersion": 0.02,
    }

    def PX0(self) -> dists.ProbDist:
        return self.week(0, [round(0.05 * self.population), 400, 300, 0])

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return self.week(t, xp * np.array([1, 1, 1, 0]))

    def week(self, t: int, start: Any) -> dists.ProbDist:
        return EulerSteps(self.spread, start, WEEK, WEEK / 7, start_time=t * WEEK)

    def spread(self, x: Any, dt: float, draw: Callable[..., Any], time: float) -> Any:
        susceptible, exposed, infectious = x[:, 0], x[:, 1], x[:, 2]
        beta = self.R0 * self.recovery * (1 + self.amplitude * np.cos(2 * np.pi * time))
        force = beta * (infectious + self.imported) / self.population
        noisy_dt = draw(dists.Gamma(a=dt / self.noise**2, b=1 / self.noise**2))
        born = draw(dists.Poisson(self.birth_rate * self.population * dt))
        infected = draw(dists.Binomial(susceptible, -np.expm1(-force * noisy_dt)))
        ill = draw(dists.Binomial(exposed, -np.expm1(-self.onset * dt)))
        recovered = draw(dists.Binomial(infectious, -np.expm1(-self.recovery * dt)))
        changes = [born - infected, infected - ill, ill - recovered, recovered]
        return x + np.stack(changes, axis=1)

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return NegBinomial(mean=self.rho * x[:, 3] + 1e-6, dispersion=self.dispersion)


prior = {
    "R0": dists.Uniform(5, 40),
    "amplitude": dists.Uniform(0, 0.5),
    "noise": dists.Uniform(0.002, 0.1),
    "rho": dists.Uniform(0.1, 1),
    "dispersion": dists.Uniform(0, 0.3),
}
