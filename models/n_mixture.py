"""Repeated counts of animals at many sites. The state is the number that live at a site.

In Royle's (2004) model that number stays the same. In Dail and Madsen's (2011), each animal may
leave between visits, and new ones arrive.
"""

from collections.abc import Callable
from typing import Any

from particles import distributions as dists
from particles.state_space_models import StateSpaceModel

from ssm_dcc.distributions import EulerSteps


class NMixture(StateSpaceModel):
    default_params = {"abundance": 3.0, "detection": 0.6}

    def PX0(self) -> dists.ProbDist:
        return dists.Poisson(rate=self.abundance)

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Dirac(xp)

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Binomial(x, self.detection)


class OpenPopulation(NMixture):
    default_params = NMixture.default_params | {"survival": 0.7, "arrivals": 1.0}

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return EulerSteps(self.turn_over, xp, duration=1.0, max_step=1.0)

    def turn_over(self, x: Any, dt: float, draw: Callable[..., Any]) -> Any:
        return draw(dists.Binomial(x, self.survival)) + draw(dists.Poisson(self.arrivals))


prior = {"abundance": dists.Uniform(0, 50), "detection": dists.Uniform(0, 1)}
open_prior = prior | {"survival": dists.Uniform(0, 1), "arrivals": dists.Uniform(0, 10)}
