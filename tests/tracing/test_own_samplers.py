"""Random numbers that a model draws itself: they compile, and touch nothing process-wide."""

import random
import threading

import numpy as np
import pytest
from particles import distributions as dists
from scipy import stats

import ssm_dcc
from ssm_dcc._engines.interface import FilterOptions
from ssm_dcc._engines.particle.compiled import CompiledEngine
from tests.helpers import (
    Level,
    agree,
    engine_for,
    engine_of,
    estimates,
    follows,
    level_total,
    model_from,
)

Y = np.cumsum(np.random.default_rng(0).normal(0, 0.5, 12))
RNG = np.random.default_rng(0)
SAMPLERS = {
    "normal": (lambda n: np.random.normal(1, 2, n), stats.norm(1, 2)),
    "randn": (lambda n: np.random.randn(n, 2)[:, 1], stats.norm()),
    "rand": (lambda n: np.random.rand(n), stats.uniform()),
    "uniform": (lambda n: RNG.uniform(-1, 3, n), stats.uniform(-1, 4)),
    "lognormal": (lambda n: RNG.lognormal(0, 0.5, n), stats.lognorm(0.5)),
    "standard_t": (lambda n: RNG.standard_t(3, n), stats.t(3)),
    "laplace": (lambda n: RNG.laplace(1, 2, n), stats.laplace(1, 2)),
    "gumbel": (lambda n: RNG.gumbel(1, 2, n), stats.gumbel_r(1, 2)),
    "exponential": (lambda n: RNG.exponential(3, n), stats.expon(0, 3)),
    "gamma": (lambda n: np.random.gamma(0.4, 3, size=n), stats.gamma(0.4, 0, 3)),
    "chisquare": (lambda n: RNG.chisquare(5, n), stats.chi2(5)),
    "weibull": (lambda n: RNG.weibull(1.5, n), stats.weibull_min(1.5)),
    "beta": (lambda n: RNG.beta(2, 5, n), stats.beta(2, 5)),
    "vonmises": (lambda n: np.random.vonmises(0, 2, n), stats.vonmises(2)),
    "poisson": (lambda n: RNG.poisson(4, n), stats.poisson(4)),
    "binomial": (lambda n: RNG.binomial(9, 0.3, n), stats.binom(9, 0.3)),
    "negative_binomial": (lambda n: RNG.negative_binomial(3, 0.4, n), stats.nbinom(3, 0.4)),
    "geometric": (lambda n: RNG.geometric(0.2, n), stats.geom(0.2)),
    "integers": (lambda n: RNG.integers(2, 6, n), stats.randint(2, 6)),
    "choice": (lambda n: RNG.choice(2, n, p=[0.7, 0.3]), stats.bernoulli(0.3)),
    "multivariate_normal": (
        lambda n: RNG.multivariate_normal([0, 1], [[1, 1], [1, 2]], n).sum(axis=1),
        stats.norm(1, 5**0.5),
    ),
    "scipy": (lambda n: stats.gamma.rvs(2, scale=3, size=n), stats.gamma(2, 0, 3)),
    "frozen": (lambda n: stats.t(4, 1, 2).rvs(n), stats.t(4, 1, 2)),
    "particles": (lambda n: dists.Gamma(2, 4).rvs(size=n), stats.gamma(2, 0, 0.25)),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_compiled_draw_follows_its_law(name):
    draw, law = SAMPLERS[name]
    model = model_from(
        px=lambda t, xp: dists.Dirac(1.0 * draw(len(xp))), py=lambda t, xp, x: dists.Normal()
    )
    ready = engine_for(CompiledEngine, model, {}, 2).at({})
    draws = ready.filter(np.zeros((1, 2, 1)), FilterOptions(20_000, 5), 0, range(2))[1]
    assert follows(draws, law)
    assert not follows(draws + 1, law)


class Kick(dists.ProbDist):
    def __init__(self, centre, size):
        self.centre, self.size = centre, size

    def rvs(self, size=None):
        return self.centre + self.size * np.random.standard_normal(size)


class InTransition(Level):
    def PX(self, t, xp):
        return Kick(xp, 0.5)


class AtStartOnly(Level):
    def PX0(self):
        return Kick(0.0, 1.0)


class HoldsAGenerator(Level):
    def __init__(self):
        self.rng = np.random.default_rng(3)

    def PX(self, t, xp):
        return dists.Dirac(xp + self.rng.normal(0, 0.5, xp.shape))


@pytest.mark.parametrize("kind", [InTransition, AtStartOnly, HoldsAGenerator])
def test_a_sampler_of_ones_own_runs_on_every_engine(kind):
    assert engine_of(kind(), Y).notes == []
    for engine in ("exact", "compiled", "numpy"):
        assert agree(estimates(kind(), Y, engine), level_total(Y))


def test_a_mask_of_gaps_in_a_density_compiles():
    class Pair(dists.MvNormal):
        def logpdf(self, y):
            y = np.ravel(y)
            seen = ~np.isnan(y)
            return stats.norm.logpdf(y[seen] - self.loc[:, seen]).sum(axis=1)

    def model(law):
        return model_from(py=lambda t, xp, x: law(loc=np.stack([x, x], axis=1), cov=np.eye(2)))

    y = np.c_[Y, Y]
    y[3, 1] = y[5, 0] = np.nan
    right = estimates(model(dists.MvNormal), y, "exact", repeats=1)
    assert agree(estimates(model(Pair), y, "compiled"), right)


def test_a_density_with_no_sampler_gives_a_likelihood_and_names_what_a_verdict_lacks():
    class Score(dists.ProbDist):
        def __init__(self, centre):
            self.centre = centre

        def logpdf(self, y):
            return stats.norm.logpdf(y, self.centre)

    class Scored(Level):
        def PY(self, t, xp, x):
            return Score(x)

    assert agree(estimates(Scored(), Y), level_total(Y))
    with pytest.raises(ValueError, match="Score has no `rvs`"):
        engine_of(Scored(), Y)


def test_a_state_held_in_an_object_is_refused_with_the_remedy():
    class Boxes(dists.ProbDist):
        def rvs(self, size=None):
            return {"depth": np.zeros(size)}

    with pytest.raises(ValueError, match="structured array"):
        engine_of(model_from(px0=Boxes), Y)


@pytest.mark.parametrize("engine", ["auto", "numpy"])
def test_another_thread_keeps_its_random_numbers_and_we_keep_ours(engine):
    def run():
        result = engine_of(InTransition(), Y, n_test=20, engine=engine)
        return result.engine, result.p_value, result.notes

    def draw():
        while not stop.wait(0.0001):
            drawn.append((np.random.random(), random.random()))

    alone, drawn, stop = run(), [], threading.Event()
    np.random.seed(5)
    random.seed(5)
    thread = threading.Thread(target=draw)
    thread.start()
    try:
        assert [run() for _ in range(3)] == [alone] * 3
    finally:
        stop.set()
        thread.join()
    numpys, pythons = np.random.RandomState(5), random.Random(5)
    assert drawn == [(numpys.random_sample(), pythons.random()) for _ in range(max(len(drawn), 1))]


def test_a_seed_simulates_the_same_data_in_every_release():
    np.testing.assert_allclose(
        ssm_dcc.simulate(Level(), 3, rng=0)[0], [-0.6134731188, 0.0528455195, -0.730700606]
    )
    np.testing.assert_allclose(
        ssm_dcc.simulate(Level(), 2, n_datasets=9, rng=0)[8], [0.4815354511, 0.3715188501]
    )
