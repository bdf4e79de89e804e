"""A model need not be defined where nothing is observed."""

import numpy as np
import particles
import pytest
from particles import distributions as dists
from particles.state_space_models import Bootstrap
from scipy import stats

import ssm_dcc
from ssm_dcc.distributions import EulerSteps
from tests.helpers import (
    Level,
    Regimes,
    Regression,
    agree,
    estimates,
    forward_in_logarithms,
    level_total,
    model_from,
    verdict,
)

ENGINES = ["auto", "compiled", "numpy"]
WALK = ssm_dcc.simulate(Level(), 20, rng=0)[0]
U = np.where(np.arange(20) == 5, np.nan, np.random.default_rng(1).normal(size=20))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("gap", [0, 7, 19])
def test_flat_normal_marks_a_gap(engine, gap):
    class Gappy(Level):
        def PY(self, t, xp, x):
            return dists.FlatNormal(loc=x) if t == gap else dists.Normal(loc=x)

    y = np.where(np.arange(20) == gap, np.nan, WALK)
    assert agree(estimates(Gappy(), y, engine), level_total(y))
    assert verdict(Gappy(), y, engine=engine).p_value > 0.05


@pytest.mark.parametrize("engine", ENGINES)
def test_a_covariate_may_be_missing_where_the_observation_is(engine):
    y = WALK + 2 * U
    assert agree(estimates(Regression(u=U), y, engine), level_total(y - 2 * U))
    assert verdict(Regression(u=U), y, engine=engine).p_value > 0.05
    with pytest.raises(ValueError, match=r"t=5.*`loc` is nan"):
        verdict(Regression(u=U), WALK, engine=engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_likewise_for_finite_states_and_for_one_component(engine):
    class Effort(Regimes):
        def PY(self, t, xp, x):
            return dists.IndepProd(dists.Poisson(np.exp(x + U[t])), dists.Normal(loc=1.0 * x))

    y = np.c_[np.where(np.isnan(U), np.nan, 2.0), WALK / 5]
    densities = np.nan_to_num(stats.poisson.logpmf(2, np.exp(U[:, None] + [0, 1])))
    densities += stats.norm([0, 1]).logpdf(y[:, 1:])
    right = forward_in_logarithms(densities, Effort().first, Effort().moves).sum()
    assert agree(estimates(Effort(), y, engine), right)
    assert np.isfinite(verdict(Effort(), y, engine=engine).contributions).all()


def test_the_advice_for_a_singular_covariance_works():
    def trend(px):
        start = dists.MvNormal(loc=np.zeros(2))
        return model_from(lambda: start, px, lambda t, xp, x: dists.Normal(loc=x[:, 0]))

    def singular(t, xp):
        return dists.MvNormal(loc=xp @ np.array([[1.0, 0], [1, 1]]), cov=np.diag([0.0, 0.01]))

    def advised(t, xp):
        return dists.IndepProd(dists.Dirac(xp.sum(axis=1)), dists.Normal(xp[:, 1], 0.1))

    with pytest.raises(ValueError, match=r"IndepProd\(Dirac"):
        verdict(trend(singular), WALK)
    with pytest.raises(ValueError, match=r"IndepProd\(Dirac"):
        verdict(lambda: trend(singular(0, np.zeros((1, 2)))), WALK)
    assert verdict(trend(advised), WALK).engine == "exact"


@pytest.mark.parametrize("start", [50.0, 50])
def test_euler_steps_run_in_plain_particles_on_any_type_of_count(start):
    def step(x, dt, draw):
        return x - draw(dists.Binomial(x, 0.1 * dt)) + 1.0 * draw(dists.Poisson(dt))

    model = model_from(
        lambda: EulerSteps(step, start, 1.0, 0.25),
        lambda t, xp: EulerSteps(step, xp, 1.0, 0.25),
        lambda t, xp, x: dists.Poisson(x + 1),
    )
    np.random.seed(0)
    y, theirs = np.ravel(model.simulate(6)[1]), []
    for _ in range(8):
        smc = particles.SMC(fk=Bootstrap(ssm=model, data=y), N=1000)
        smc.run()
        theirs.append(smc.logLt)
    assert agree(estimates(model, y), np.array(theirs))


@pytest.mark.parametrize(
    ("law", "shown"),
    [
        (dists.Binomial(n=10_000_000.5, p=1e-6), "10000000.5"),
        (dists.Binomial(n=3, p=1 + 2e-16), "1.0000000000000002"),
        (dists.Poisson(-0.123456789), "-0.123457,"),
    ],
)
def test_a_message_does_not_round_away_the_fault(law, shown):
    with pytest.raises(ValueError, match=shown):
        ssm_dcc.simulate(model_from(lambda: law), 5)
