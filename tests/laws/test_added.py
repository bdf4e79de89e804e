"""The distributions that are no scalar family of SciPy's, and angles."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from particles import distributions as dists
from scipy import integrate, special, stats

import ssm_dcc
from ssm_dcc.distributions import EulerMultinomial, VonMises, WrappedCauchy, ZeroInflated
from tests.helpers import RARE, Regimes, Z, has_note, is_uniform, model_from, verdict

ENGINES = ["compiled", "numpy"]


def observing(make):
    """The parameters depend on the state, so that they reach the kernel."""
    return model_from(
        lambda: dists.Dirac(1.0), lambda t, xp: dists.Dirac(xp), lambda t, xp, x: make(x)
    )


def densities(make, y, engine):
    y = np.array(y, float)[:, None]
    return ssm_dcc.log_likelihoods(observing(make), y, engine=engine, n_particles=8)[:, 0]


def draws(make, engine, y=(1.0,)):
    result = verdict(observing(make), np.tile(y, (50, 1)), engine=engine, n_particles=4)
    return result._display.trajectories.reshape(-1, len(y))


CIRCULAR = [(VonMises, 2.0), (VonMises, 0.0), (VonMises, 300.0), (WrappedCauchy, 0.7)]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("kind", "size"), CIRCULAR)
def test_circular_laws(kind, size, engine):
    y = np.linspace(-7, 7, 9)
    right = size * (np.cos(y - 3) - 1) - np.log(2 * np.pi * special.i0e(size))
    if kind is WrappedCauchy:
        right = stats.wrapcauchy.logpdf((y - 3) % (2 * np.pi), size)
    np.testing.assert_allclose(
        densities(lambda x: kind(3 * x, size * x), y, engine), right, atol=1e-9
    )
    drawn = draws(lambda x: kind(3 * x, size * x), engine)
    assert is_uniform(kind(3, size).cdf(drawn))
    assert not size or not is_uniform(kind(2.8, size).cdf(drawn))


@given(
    st.sampled_from([VonMises, WrappedCauchy]),
    st.floats(-7, 7),
    st.floats(0, 0.98),
    st.floats(-3.1, 3.1),
)
def test_the_cdf_of_an_angle_is_the_integral_of_its_density(kind, mu, size, y):
    law = kind(mu, size if kind is WrappedCauchy else 40 * size)
    right = integrate.quad(lambda a: np.exp(law.logpdf(a)), -np.pi, y, limit=200)[0]
    assert law.cdf(y) == pytest.approx(right, abs=1e-6)
    assert law.cdf(y + 2 * np.pi) == pytest.approx(right, abs=1e-6)


class Turns(Regimes):
    def PY(self, t, xp, x):
        return VonMises(np.pi * x, 2.0)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["exact", *ENGINES])
def test_angles_give_one_verdict_in_either_range(engine):
    y = ssm_dcc.simulate(Turns(), 60, rng=0)[0]
    first, second = (
        verdict(Turns(), own, engine=engine, n_draws=2) for own in (y, y % (2 * np.pi))
    )
    assert (first.p_value, first.pfa) == (second.p_value, second.pfa)
    assert second._display.trajectories.min() >= 0


def test_angles_in_whole_degrees_are_no_outliers_at_the_cut():
    y = np.round(np.degrees(ssm_dcc.simulate(Turns(), 2000, rng=0)[0]))
    assert (np.abs(y) == 180).sum() > 3
    assert verdict(Turns(), np.radians(y)).checks["shape"].p_value > 0.01
    assert has_note(verdict(Turns(), y[:50]), "np.radians")


def test_values_that_ones_own_law_never_draws_get_a_note():
    class Own(dists.ProbDist):
        def rvs(self, size=None):
            return np.random.vonmises(0.0, 2.0, size)

        def logpdf(self, y):
            return stats.vonmises.logpdf(y, 2.0)

    model = model_from(py=lambda t, xp, x: Own())
    y = ssm_dcc.simulate(model, 40, rng=0)[0]
    assert not has_note(verdict(model, y, n_particles=4), "outside everything")
    assert has_note(verdict(model, y % (2 * np.pi), n_particles=4), "outside everything")


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("is_discrete", [True, False])
def test_zero_inflation(is_discrete, engine):
    def make(x):
        return ZeroInflated(
            dists.Poisson(2 * x) if is_discrete else dists.Gamma(0.5 * x, 1), 0.3 * x
        )

    base, y = stats.poisson(2) if is_discrete else stats.gamma(0.5), np.array([0, 1, 4, -1])
    right = 0.7 * (base.pmf(y) if is_discrete else base.pdf(y))
    right[0] = 0.3 + 0.7 * base.cdf(0)
    np.testing.assert_allclose(np.exp(densities(make, y, engine)), right)
    cdf = (0.3 + 0.7 * base.cdf(y)) * (y >= 0)
    np.testing.assert_allclose(make(1.0).cdf(y), cdf)
    for drawn in (draws(make, engine), make(1.0).rvs(size=10_000)[:, None]):
        np.testing.assert_allclose((drawn <= y).mean(axis=0), cdf, atol=Z * 0.5 / 100)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_euler_multinomial(engine):
    def make(x):
        return EulerMultinomial(4, [2 * x, 1.0], 0.3)

    leaving = -np.expm1(-0.9)
    law = stats.multinomial(4, [2 * leaving / 3, leaving / 3, 1 - leaving])
    cells = np.array([c for c in itertools.product(range(5), repeat=2) if sum(c) <= 4])
    right = law.pmf(np.c_[cells, 4 - cells.sum(axis=1)])
    np.testing.assert_allclose(np.exp(densities(make, cells, engine)), right)
    np.testing.assert_allclose(np.exp(make(1.0).logpdf(cells)), right)
    others = densities(make, [[np.nan, 1], [3, 2], [5, 0]], engine)
    np.testing.assert_allclose(np.exp(others), [stats.binom.pmf(1, 4, leaving / 3), 0, 0])
    for drawn in (draws(make, engine, (1, 1)), make(np.ones(10_000)).rvs()):
        counts = (drawn[:, None] == cells).all(axis=2).sum(axis=0)
        assert stats.chisquare(counts, len(drawn) * right).pvalue > RARE
    assert not EulerMultinomial(4, np.zeros(2), 1.0).rvs().any()
    with pytest.raises(ValueError, match="rate is -1"):
        EulerMultinomial(4, [-1.0, 2.0], 1.0).rvs()
