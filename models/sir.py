"""An outbreak in a closed group, observed daily from day 1 as a count of those ill in bed.

People move from susceptible to infectious, to in bed, to recovered. The state holds the first
three counts. Rates are per day; the defaults suit influenza in a boarding school.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel

from ssm_dcc.distributions import EulerSteps


class SIR(StateSpaceModel):
    default_params = {
        "population": 763,
        "beta": 0.0045,  # Infections for each pair of one infectious and one susceptible.
        "mu_i": 1.7,  # From infectious to in bed.
        "mu_r": 0.33,  # From in bed to recovered.
        "rho": 0.89,  # The share of those in bed who are counted.
    }

    def PX0(self) -> dists.ProbDist:
        return self.PX(0, [self.population - 1, 1, 0])

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return EulerSteps(self.spread, xp, duration=1.0, max_step=1 / 12)

    def spread(self, x: Any, dt: float, draw: Callable[..., Any]) -> Any:
        susceptible = x[:, 0]
        infectious = x[:, 1]
        in_bed = x[:, 2]
        infected = draw(dists.Binomial(susceptible, -np.expm1(-self.beta * infectious * dt)))
        confined = draw(dists.Binomial(infectious, -np.expm1(-self.mu_i * dt)))
        recovered = draw(dists.Binomial(in_bed, -np.expm1(-self.mu_r * dt)))
        return x + np.stack([-infected, infected - confined, confined - recovered], axis=1)

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Poisson(rate=self.rho * x[:, 2] + 1e-6)


prior = {
    "beta": dists.Uniform(0, 0.02),
    "mu_i": dists.Uniform(0, 5),
    "mu_r": dists.Uniform(0, 2),
    "rho": dists.Uniform(0.5, 1),
}
