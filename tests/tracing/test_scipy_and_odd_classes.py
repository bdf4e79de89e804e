"""Rarer things that a model may call or reach. SciPy itself gives the right answers."""

import numpy as np
import pytest
from particles import distributions as dists
from scipy import linalg, stats

import ssm_dcc
from ssm_dcc._tracing.self_check import _agree
from tests.helpers import Level, agree, by_particles, engine_of, estimates, follows, model_from

COV = np.array([[1.0, 0.5], [0.5, 2.0]])
Y = np.array([[0.3, -1.0], [1.2, 0.4], [-0.5, 2.0], [0.0, 0.1]])
LOWER = np.linalg.cholesky(COV)
CONSTANT = -np.log(2 * np.pi) - np.log(np.diag(LOWER)).sum()
DENSITIES = {
    "matrix loc": lambda y, x: stats.norm.logpdf(y, loc=x, scale=[1.0, 2.0]).sum(axis=1),
    "lower": lambda y, x: (
        CONSTANT
        - 0.5
        * (linalg.solve_triangular(LOWER + np.eye(2, k=1), (y - x).T, lower=True) ** 2).sum(axis=0)
    ),
    "transposed": lambda y, x: (
        CONSTANT - 0.5 * (linalg.solve_triangular(LOWER.T, (y - x).T, trans="T") ** 2).sum(axis=0)
    ),
    "cho_solve": lambda y, x: (
        CONSTANT
        - 0.5 * ((y - x).T * linalg.cho_solve(linalg.cho_factor(COV), (y - x).T)).sum(axis=0)
    ),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_a_density_of_a_vector_compiles(name):
    density = DENSITIES[name]

    class Pair(dists.MvNormal):
        def logpdf(self, y):
            return density(y, self.loc)

    start = np.array([0.4, -0.2])
    model = model_from(
        lambda: dists.IndepProd(dists.Dirac(0.4), dists.Dirac(-0.2)),
        lambda t, xp: dists.IndepProd(dists.Dirac(xp[:, 0]), dists.Dirac(xp[:, 1])),
        lambda t, xp, x: Pair(loc=x, cov=np.diag([1.0, 4.0]) if "loc" in name else COV),
    )
    z = ssm_dcc.log_likelihoods(model, Y[None], engine="compiled", n_particles=16)[0]
    assert np.allclose(z, density(Y, start[None]), atol=1e-5)


def test_a_noncentral_chi_square_compiles():
    class Step(dists.ProbDist):
        def __init__(self, level):
            self.level = level

        def rvs(self, size=None):
            return stats.ncx2.rvs(3.0, 5.0 * self.level, size=size)

    model = model_from(
        lambda: dists.Dirac(1.0),
        lambda t, xp: Step(xp),
        lambda t, xp, x: dists.Normal(loc=x, scale=2.0),
    )
    y = np.array([1.0, 6.0, 30.0])
    assert agree(estimates(model, y, "compiled"), by_particles(model, y))
    draws = ssm_dcc.simulate(model, 2, n_datasets=4000, rng=0)[:, 1]
    assert abs(draws.mean() - 8.0) < 4 * np.sqrt((2 * (3 + 10) + 4) / 4000)


@pytest.mark.slow
def test_time_may_choose_among_dozens_of_forms():
    def moved(t, xp):
        laws = [
            dists.Normal(xp[:, k], 0.3) if t >> k & 1 else dists.Dirac(xp[:, k]) for k in range(5)
        ]
        return dists.IndepProd(*laws)

    model = model_from(
        lambda: dists.IID(dists.Normal(), 5),
        moved,
        lambda t, xp, x: dists.Poisson(rate=np.exp(0.3 * x[:, t % 5])),
    )
    y = ssm_dcc.simulate(model, 33, rng=0)[0]
    assert agree(estimates(model, y, "compiled"), estimates(model, y, "numpy"))


class OwnDict:
    __dict__ = property(lambda self: {})


NAMELESS = eval("type('Handle', (), {})", {})


@pytest.mark.parametrize("thing", [NAMELESS, NAMELESS(), OwnDict, OwnDict()], ids=list("abcd"))
def test_a_model_may_reach_an_odd_class(thing, tmp_path):
    class Holder(Level):
        held = thing

    assert engine_of(Holder(), Y[:, 0], checkpoint=tmp_path / "run").engine == "exact"


def new_laws():
    gamma = stats.make_distribution(stats.gamma)
    return [
        (stats.Uniform(a=1.0, b=3.0), stats.uniform(1, 2)),
        (stats.Normal(mu=1.0, sigma=3.0), stats.norm(1, 3)),
        (2.0 * gamma(a=3.0), stats.gamma(3, scale=2)),
        (stats.exp(stats.Normal()), stats.lognorm(1)),
        (stats.truncate(stats.Normal(), lb=0.0), stats.halfnorm()),
    ]


@pytest.mark.skipif(not hasattr(stats, "Uniform"), reason="They came with SciPy 1.15.")
@pytest.mark.parametrize("k", range(5))
def test_scipys_random_variables_are_priors(k):
    from ssm_dcc._priors.prior import Prior

    new, old = new_laws()[k]
    ours = Prior({"a": new, "b": [new] * 2})
    points = ours.sample(2000, np.random.default_rng(0))
    draws, density, _ = ours.constrain(points)
    assert follows(draws["a"], old) and not follows(draws["a"] + 0.3 * old.std(), old)
    assert np.allclose(density, old.logpdf(draws["a"]) + old.logpdf(draws["b"]).sum(axis=1))


def test_a_mean_that_underflows_is_no_disagreement():
    ours = np.array([[-2008.0], [-3.0]])
    assert _agree(ours, np.array([[-np.inf], [-3.0]]), np.array([2.0]))
    assert not _agree(ours, np.array([[-2008.0], [-np.inf]]), np.array([2.0]))
