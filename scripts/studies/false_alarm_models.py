"""The models of the false-alarm study that are not among the examples."""

from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel

import ssm_dcc


class CommonFactor(StateSpaceModel):
    """Each component is one AR(1) state, plus noise of its own."""

    def PX0(self) -> dists.ProbDist:
        return dists.Normal()

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Normal(loc=self.rho * xp)

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.IndepProd(*[dists.Normal(loc=x, scale=sd) for sd in self.sd])


class Regression(StateSpaceModel):
    """A wandering level, and the effect of a covariate."""

    def PX0(self) -> dists.ProbDist:
        return dists.Normal()

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Normal(loc=xp, scale=self.drift)

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Normal(loc=x + self.slope * self.rain[t], scale=self.sd)


class Shock(StateSpaceModel):
    """A jump at an unknown time, which then fades."""

    def PX0(self) -> dists.ProbDist:
        return dists.Normal(scale=0.5)

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Normal(loc=0.3 * xp, scale=0.5)

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        faded = self.jump * np.exp((self.when - t) / self.fade)
        return dists.Normal(loc=x + np.where(t > self.when, faded, 0.0), scale=self.sd)


class _TwoStates(StateSpaceModel):
    def PX0(self) -> dists.ProbDist:
        return dists.DiscreteUniform(0, 2)

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Categorical(p=self.moves[xp])


class MixedStreams(_TwoStates):
    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        length = dists.LogNormal(mu=self.mu[x], sigma=self.sd[x])
        return dists.IndepProd(length, dists.Binomial(1, self.wet[x]), dists.Poisson(self.calls[x]))


class Contagion(_TwoStates):
    y = ssm_dcc.Past(before=[0.0])

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Poisson(rate=self.base[x] + self.spread * self.y[t - 1])


class Stages(StateSpaceModel):
    """Each stage can lead only to the next."""

    def PX0(self) -> dists.ProbDist:
        return dists.Categorical(p=np.eye(len(self.level))[0])

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        moves = np.diag(np.r_[1 - self.leave, 1.0]) + np.diag(self.leave, 1)
        return dists.Categorical(p=moves[xp])

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Normal(loc=self.level[x], scale=self.sd)


class LongStays(StateSpaceModel):
    """Two regimes of three steps each, so that their stays are negative binomial."""

    def PX0(self) -> dists.ProbDist:
        return dists.DiscreteUniform(0, 6)

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        advance = np.repeat(self.advance, 3)
        moves = np.diag(1 - advance) + np.roll(np.diag(advance), 1, axis=1)
        return dists.Categorical(p=moves[xp])

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Normal(loc=np.repeat(self.level, 3)[x], scale=self.sd)


class Recaptures(StateSpaceModel):
    """An animal's record starts when it is first caught."""

    def PX0(self) -> dists.ProbDist:
        return dists.Dirac(1)

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Binomial(1, self.survival * xp)

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Binomial(1, x * (self.capture if t else 1.0))


class Occupancy(StateSpaceModel):
    def PX0(self) -> dists.ProbDist:
        return dists.Binomial(1, self.first)

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Binomial(1, np.where(xp == 1, 1 - self.loss, self.gain))

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.IndepProd(*[dists.Binomial(1, x * self.detect)] * 3)


class GroupLevels(StateSpaceModel):
    """Group k scatters around its own level, with a variance of 1."""

    def PX0(self) -> dists.ProbDist:
        return dists.Normal(scale=0.6)

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Normal(loc=0 * xp, scale=0.6)

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Normal(loc=x + self.level_of(self.k[t]), scale=0.8)

    def level_of(self, group: int) -> Any:
        return self.effect[group]


class ScaledGroupLevels(GroupLevels):
    def level_of(self, group: int) -> Any:
        return self.mean + self.spread * self.effect[group]


class QuarterlyCounts(StateSpaceModel):
    """A level, a nearly constant season and a covariate, on the log scale."""

    def PX0(self) -> dists.ProbDist:
        return dists.IndepProd(dists.Normal(loc=2.0), *[dists.Normal(scale=0.3)] * 3)

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        level = dists.Normal(loc=xp[:, 0], scale=self.sd)
        season = dists.Normal(loc=-xp[:, 1:].sum(axis=1), scale=0.005)
        return dists.IndepProd(level, season, dists.Dirac(xp[:, 1]), dists.Dirac(xp[:, 2]))

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Poisson(rate=np.exp(x[:, 0] + x[:, 1] + self.effect * self.rain[t]))


class SurplusProduction(StateSpaceModel):
    """A positive stock with logistic growth, and a sharp index of it with Student errors."""

    def PX0(self) -> dists.ProbDist:
        return dists.LogNormal(mu=-0.5, sigma=0.3)

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.LogNormal(mu=np.log(xp) + self.r * (1 - xp), sigma=self.sigma)

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Student(df=4, loc=np.log(x), scale=0.05)
