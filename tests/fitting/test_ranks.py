"""Simulation-based calibration (Talts et al. 2018), with one chain for each data set.

A parameter drawn from the prior has a uniform rank among the posterior draws for its data set. So
does the likelihood there, which catches a sampler that ignores the data (Modrak et al. 2023).
"""

import numpy as np
import pytest
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import stats

from ssm_dcc._engines.gaussian.engine import KalmanEngine
from ssm_dcc._engines.particle.compiled import CompiledEngine
from ssm_dcc._fitting.mcmc import nuts_adaptation
from ssm_dcc._fitting.mcmc.metropolis import SCORES, MarginalTransform, Proposal, walk
from ssm_dcc._fitting.target import LOG_LIKELIHOOD, UNCONSTRAINED, Target
from ssm_dcc._inputs.draws import draw_at
from ssm_dcc._priors.prior import Prior
from tests.helpers import ar1_covariance, engine_for, is_uniform

N_TIMES, N_DATA_SETS, N_KEPT = 8, 200, 7
PRIOR = Prior(
    {"mean": stats.norm(), "rho": stats.uniform(-0.8, 1.6), "sigma": stats.lognorm(0.4, scale=0.7)}
)


class Autoregression(StateSpaceModel):
    def PX0(self):
        return dists.Normal(scale=0.4 / np.sqrt(1 - self.rho**2))

    def PX(self, t, xp):
        return dists.Normal(loc=self.rho * xp, scale=0.4)

    def PY(self, t, xp, x):
        return dists.Normal(loc=self.mean + x, scale=self.sigma)


def by_nuts(target, starts, rng):
    tuning = nuts_adaptation.Tuning(target.evaluate(starts, rng), np.diag([0.3, 1.5, 0.25]), 0.6)
    return nuts_adaptation.advance(target, tuning, 10 + 3 * N_KEPT, False, 0).path[12::3]


def by_metropolis(target, starts, rng):
    """With steps, jumps, screening and a warp, none of which may change the posterior."""
    warp = MarginalTransform(
        np.outer([0.6, 1.5, 0.3], np.sinh(SCORES / 2) * 2) - [[0], [0], [0.36]]
    )
    proposal = Proposal(
        warp.apply(PRIOR.sample(500, rng))[0], 0.5, 0.2, screens=True, transform=warp
    )
    path = walk(target, proposal, 100 + 50 * N_KEPT, target.evaluate(starts, rng), rng).path
    return path[149::50]


def target_for(kind, datasets):
    theta = draw_at(PRIOR.constrain(np.zeros((1, 3)))[0], 0)
    engine = engine_for(kind, Autoregression, theta, N_TIMES)
    return Target(engine, PRIOR, datasets, n_particles=30)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sample", "kind"),
    [(by_nuts, KalmanEngine), (by_metropolis, KalmanEngine), (by_metropolis, CompiledEngine)],
    ids=["NUTS", "Metropolis-Hastings", "PMMH"],
)
def test_the_truth_has_a_uniform_rank(sample, kind):
    rng = np.random.default_rng(0)
    truths, starts = PRIOR.sample(N_DATA_SETS, rng), PRIOR.sample(N_DATA_SETS, rng)
    theta = PRIOR.constrain(truths)[0]
    datasets = np.array(
        [
            mean + rng.multivariate_normal(np.zeros(N_TIMES), ar1_covariance(N_TIMES, rho, 0.4, sd))
            for mean, rho, sd in zip(theta["mean"], theta["rho"], theta["sigma"], strict=True)
        ]
    )[..., None]
    exact = target_for(KalmanEngine, datasets)

    def are_uniform(draws):
        true, *drawn = (exact.evaluate(unconstrained, rng) for unconstrained in [truths, *draws])
        ranks = (np.sum(drawn < true, axis=0) + rng.random(true.shape)) / (N_KEPT + 1)
        return all(map(is_uniform, [*ranks[:, UNCONSTRAINED].T, ranks[:, LOG_LIKELIHOOD]]))

    draws = sample(target_for(kind, datasets), starts, rng)[..., UNCONSTRAINED]
    assert len(draws) == N_KEPT and are_uniform(draws)
    assert not are_uniform((draws + draws.mean(axis=0)) / 2)  # Half as wide.
    assert not are_uniform([PRIOR.sample(N_DATA_SETS, rng) for _ in draws])
