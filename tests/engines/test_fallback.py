"""Models that cannot be compiled. Each is AR(1) plus noise in disguise, so the answer is known."""

import random

import numpy as np
import pytest
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import integrate

import ssm_dcc
from tests.helpers import Z, agree, ar1_covariance, engine_of, estimates, gaussian_terms, model_from

Y = np.array([0.3, -1.2, np.nan, 0.4, 1.9])
OUTER_RNG = np.random.default_rng(0)


class Base(StateSpaceModel):
    def PX0(self):
        return dists.Normal()

    def PX(self, t, xp):
        return dists.Normal(loc=0.8 * xp, scale=0.6)

    def PY(self, t, xp, x):
        return dists.Normal(loc=x, scale=0.7)


class Loops(Base):
    def PX(self, t, xp):
        return dists.Normal(loc=np.array([0.8 * v if v else 0.0 for v in xp]), scale=0.6)


class Solves(Base):
    def PX(self, t, xp):
        solved = integrate.solve_ivp(lambda s, x: np.log(0.8) * x, (0, 1), xp, rtol=1e-8)
        return dists.Normal(loc=solved.y[:, -1], scale=0.6)


class Draws(Base):
    def PX(self, t, xp):
        shocks = np.random.normal(size=len(xp))
        return dists.Dirac(0.8 * xp + 0.6 * shocks)


class DrawsFromItsOwnGenerator(Base):
    def PX(self, t, xp):
        return dists.Dirac(0.8 * xp + 0.6 * OUTER_RNG.normal(size=len(xp)))


class DrawsOnce(Base):
    def PX(self, t, xp):
        return dists.Dirac(0.8 * xp + 0.6 * random.gauss(0, 1))


class Mutates(Base):
    def __init__(self):
        self.calls = []

    def PX(self, t, xp):
        self.calls.append(t)
        return dists.Normal(loc=0.8 * xp + (len(self.calls) - t), scale=0.6)


class Mixes(Base):
    def PX(self, t, xp):
        return dists.Normal(loc=0.8 * (xp - xp.mean()) + 0.8 * xp.mean(), scale=0.6)


class Shock(dists.ProbDist):
    def __init__(self, loc):
        self.loc = loc

    def rvs(self, size=None):
        return np.random.normal(self.loc, 0.6, size)


class OwnTransition(Base):
    def PX(self, t, xp):
        return Shock(0.8 * xp)


class FoolsTheRecording(Base):
    def PX(self, t, xp):
        return dists.Normal(loc=(0.8 if isinstance(xp, np.ndarray) else 0.1) * xp, scale=0.6)


CASES = {
    Loops: ("branches", "for v in xp"),
    Solves: ("plain numbers", "solve_ivp"),
    Draws: ("draws random numbers", "np.random.normal"),
    DrawsFromItsOwnGenerator: ("draws random numbers", "OUTER_RNG.normal"),
    DrawsOnce: ("draws random numbers", "random.gauss"),
    Mutates: ("changes its own", "self.calls.append"),
    Mixes: ("different particles", "xp.mean()"),
    OwnTransition: ("own `rvs`", "def rvs"),
    FoolsTheRecording: ("disagrees", "def PX"),
}
each_case = pytest.mark.parametrize("kind", CASES)


@each_case
def test_the_likelihood_is_right(kind):
    expected = gaussian_terms(Y, ar1_covariance(5))[0].sum()
    assert agree(estimates(kind(), Y, n_particles=300), expected)


@each_case
def test_simulations_have_the_right_covariance(kind):
    datasets = ssm_dcc.simulate(kind(), 3, n_datasets=500, rng=0)
    cov = ar1_covariance(3)
    errors = np.sqrt((cov**2 + cov[0, 0] ** 2) / 500)
    assert np.all(np.abs(np.cov(datasets.T) - cov) < Z * errors)


@each_case
def test_the_note_names_the_reason_and_the_line(kind):
    result, again = engine_of(kind(), Y), engine_of(kind(), Y, n_jobs=1)
    assert result.engine == "numpy"
    assert all(part in result.notes[0] for part in CASES[kind])
    np.testing.assert_array_equal(result.contributions, again.contributions)
    with pytest.raises(ValueError, match=CASES[kind][0]):
        engine_of(kind(), Y, engine="compiled")


def test_the_users_model_is_left_alone():
    model, state = Mutates(), OUTER_RNG.bit_generator.state
    engine_of(model, Y, condition_on=2)
    engine_of(DrawsFromItsOwnGenerator(), Y)
    assert not model.calls
    assert OUTER_RNG.bit_generator.state == state


def test_a_model_may_change_its_arguments_in_place():
    def px(t, xp):
        xp *= 0.8
        return dists.Normal(loc=xp, scale=0.6)

    for engine in ("compiled", "numpy", "exact"):
        assert agree(
            estimates(model_from(px=px), Y, engine), gaussian_terms(Y, ar1_covariance(5))[0].sum()
        )


def test_a_branch_on_a_parameter_may_change_the_engine_between_draws():
    class Branches(Base):
        def PX(self, t, xp):
            return (Base if self.kind < 0.5 else Loops).PX(self, t, xp)

    result = engine_of(Branches, Y, draws={"kind": [0.0, 1.0]}, n_draws=2, n_reference=30)
    assert result.engine == "exact"
    assert np.isfinite(result.contributions).all()
