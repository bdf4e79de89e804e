"""Models that cannot be compiled. Each is AR(1) plus noise in disguise, so the answer is known."""

import random

import numpy as np
import pytest
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import integrate, special

import ssm_dcc
from tests.helpers import (
    Z,
    agree,
    ar1_covariance,
    engine_of,
    estimates,
    gaussian_terms,
    has_note,
    model_from,
)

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


class DrawsByARareSampler(Base):
    def PX(self, t, xp):
        shares = OUTER_RNG.triangular(0, 1, 1, size=len(xp)) ** 2
        return dists.Dirac(0.8 * xp + 0.6 * special.ndtri(shares))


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


class FoolsTheRecording(Base):
    def PX(self, t, xp):
        return dists.Normal(loc=(0.8 if isinstance(xp, np.ndarray) else 0.1) * xp, scale=0.6)


CASES = {
    Loops: ("branches", "for v in xp"),
    Solves: ("plain numbers", "solve_ivp"),
    DrawsByARareSampler: ("draws random numbers with `triangular`", "OUTER_RNG.triangular"),
    DrawsOnce: ("draws random numbers", "random.gauss"),
    Mutates: ("changes its own", "self.calls.append"),
    Mixes: ("different particles", "xp.mean()"),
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
    engine_of(DrawsByARareSampler(), Y)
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


@pytest.mark.parametrize("gains", [[1, -1, -1, -1], [-1, -1, -1, 1]])
def test_one_engine_runs_all_the_draws_and_is_the_one_named(gains):
    class Branches(Base):
        def PX(self, t, xp):
            if self.gain > 0:
                return dists.Normal(loc=0.8 * xp, scale=0.6)
            return dists.Dirac(0.8 * xp + 0.6 * np.random.normal())  # One shock for all.

    result = engine_of(Branches, Y, draws={"gain": gains}, n_draws=4, n_particles=100, n_jobs=1)
    assert result.engine == "numpy"
    assert "np.random.normal()" in result.notes[0]
    assert has_note(result, "each particle in turn")
    innovations = gaussian_terms(Y, ar1_covariance(5))[1]
    error = 0.5 / np.sqrt(4 * 50)  # Of a mean of CDFs, over at least 50 particles for each draw.
    np.testing.assert_allclose(result.residuals, special.ndtr(innovations), atol=Z * error)


def test_branches_of_one_kind_stay_on_their_engine():
    class Branches(Base):
        def PX(self, t, xp):
            return dists.Normal(loc=0.8 * xp if self.gain > 0 else 0.0 * xp, scale=0.6)

    result = engine_of(Branches, Y, draws={"gain": [1.0, -1.0]}, n_draws=2)
    assert (result.engine, result.notes) == ("exact", [])
