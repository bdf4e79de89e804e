"""Each density and sampler, as NumPy runs it and as a kernel does, against SciPy."""

import numpy as np
import pytest
from particles import distributions as dists
from scipy import stats

import ssm_dcc
from ssm_dcc._engines.interface import FilterOptions
from ssm_dcc._engines.particle.compiled import CompiledEngine
from ssm_dcc._laws.noise import Noise
from ssm_dcc._laws.recognise import law_of
from ssm_dcc.distributions import BetaBinomial, NegBinomial, Weibull
from tests.helpers import engine_for, follows, model_from


def _truncated(mu, sigma, a, b):
    return stats.truncnorm((a - mu) / sigma, (b - mu) / sigma, mu, sigma)


FAMILIES = {
    dists.Normal: (stats.norm, [(0.5, 2.0), (-1e3, 1e-3)]),
    dists.Logistic: (stats.logistic, [(1.0, 0.5), (0.0, 30.0)]),
    dists.Laplace: (stats.laplace, [(-1.0, 3.0)]),
    dists.Student: (stats.t, [(3.0, 1.0, 2.0), (0.7, 0.0, 1.0), (5e3, 0.0, 0.1)]),
    dists.Gamma: (
        lambda a, b: stats.gamma(a, scale=1 / b),
        [(2.5, 3.0), (0.3, 1.0), (1.0, 2.0), (4e3, 2.0)],
    ),
    dists.InvGamma: (lambda a, b: stats.invgamma(a, scale=b), [(3.0, 2.0), (0.5, 0.1)]),
    dists.LogNormal: (lambda mu, s: stats.lognorm(s, scale=np.exp(mu)), [(0.3, 0.8), (-5.0, 4.0)]),
    dists.Beta: (stats.beta, [(2.0, 5.0), (0.4, 0.6), (1.0, 3.0), (900.0, 1.0)]),
    dists.Uniform: (lambda a, b: stats.uniform(a, b - a), [(-1.0, 3.0)]),
    dists.TruncNormal: (
        _truncated,
        [(0.0, 1.0, -1.0, 2.0), (0.0, 1.0, 30.0, np.inf), (5.0, 0.2, -np.inf, 0.0)],
    ),
    dists.Poisson: (stats.poisson, [(3.5,), (0.01,), (55.0,), (61.0,), (4e4,), (0.0,)]),
    dists.Binomial: (
        stats.binom,
        [(10, 0.3), (762, 0.9), (5000, 0.4), (100, 0.5), (7, 1.0), (7, 0.0), (0, 0.5)],
    ),
    dists.Geometric: (stats.geom, [(0.3,), (1e-3,), (1.0,)]),
    dists.NegativeBinomial: (stats.nbinom, [(3.0, 0.4), (0.2, 0.01), (500.0, 0.9)]),
    NegBinomial: (
        lambda m, d: stats.nbinom(1 / d, 1 / (1 + m * d)),
        [(300.0, 0.06), (0.02, 4.0), (5.0, 1e-3)],
    ),
    Weibull: (lambda k, s: stats.weibull_min(k, scale=s), [(1.7, 3.0), (0.5, 1.0), (1.0, 2.0)]),
    BetaBinomial: (stats.betabinom, [(12, 2.0, 3.0), (300, 0.4, 0.7), (0, 1.0, 1.0)]),
    dists.DiscreteUniform: (stats.randint, [(-2, 5), (0, 1)]),
}
CASES = [(kind, values) for kind, (_, cases) in FAMILIES.items() for values in cases]
each_case = pytest.mark.parametrize(
    ("kind", "values"), CASES, ids=[f"{kind.__name__}{values}" for kind, values in CASES]
)


def _from_state(kind, x):
    return kind(*(x[:, j] for j in range(x.shape[1])))


def _state(values):
    return dists.IndepProd(*(dists.Dirac(float(value)) for value in values))


def _points(reference):
    tails = np.array([1e-200, 1e-30, 1e-6, 0.01, 0.3, 0.5])
    with np.errstate(all="ignore"):
        quantiles = np.r_[reference.ppf(tails[2:]), reference.isf(tails[2:])]
    edges = np.add.outer(reference.support(), [-1.0, 0.0, 1.0]).ravel()
    points = np.r_[quantiles, edges, -40.0, 0.0, 1.0, 700.0, 10 * quantiles.max()]
    return np.unique(np.rint(points) if hasattr(reference, "pmf") else points)


@each_case
@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_density_matches_scipy(kind, values, engine):
    reference = FAMILIES[kind][0](*values)
    y = _points(reference)
    y = y[np.isfinite(y)]
    model = model_from(lambda: _state(values), py=lambda t, xp, x: _from_state(kind, x))
    z = ssm_dcc.log_likelihoods(model, y[:, None], engine=engine, n_particles=8, n_jobs=1)[:, 0]
    with np.errstate(all="ignore"):
        expected = reference.logpmf(y) if hasattr(reference, "pmf") else reference.logpdf(y)
    underflowed = (expected == -np.inf) & (z < -700)  # Only Laplace's, which SciPy exponentiates.
    exact = ~underflowed if kind is dists.Laplace else slice(None)
    np.testing.assert_allclose(z[exact], expected[exact], rtol=1e-9, atol=1e-9)


def _compiled_draws(kind, values, n):
    def px(t, xp):
        return dists.IndepProd(_from_state(kind, xp), *[dists.Dirac(0.0)] * (len(values) - 1))

    model = model_from(lambda: _state(values), px, lambda t, xp, x: dists.Normal())
    engine = engine_for(CompiledEngine, model, {}, 2)
    return engine.at({}).filter(np.zeros((1, 2, 1)), FilterOptions(n, 5), 0, range(2))[1][:, 0]


@pytest.mark.slow
@each_case
def test_samplers_follow_the_law(kind, values):
    reference, n = FAMILIES[kind][0](*values), 20_000
    with np.errstate(all="ignore"):
        plain = law_of(kind(*values)).sample(Noise(n, np.random.default_rng(1)))
    assert follows(plain, reference)
    assert follows(_compiled_draws(kind, values, n), reference)


def test_the_sampler_test_notices_a_small_error():
    assert not follows(_compiled_draws(dists.Poisson, (3.6,), 20_000), stats.poisson(3.5))


@each_case
def test_cdf_matches_scipy(kind, values):
    reference = FAMILIES[kind][0](*values)
    y = _points(reference)
    with np.errstate(all="ignore"):
        y = y[np.isfinite(y)]
        lower, upper = law_of(kind(*values)).cdf([y], 0)
        np.testing.assert_allclose(upper, reference.cdf(y), atol=1e-9)
        np.testing.assert_allclose(lower, reference.cdf(y - hasattr(reference, "pmf")), atol=1e-9)


def test_neg_binomial_works_in_plain_particles():
    np.random.seed(0)
    reference = stats.nbinom(2.0, 1 / 6)
    assert follows(NegBinomial(10.0, 0.5).rvs(size=5000), reference)
    np.testing.assert_allclose(NegBinomial(10.0, 0.5).logpdf([0, 7]), reference.logpmf([0, 7]))
    np.testing.assert_allclose(NegBinomial(4.0, 0.0).logpdf(6), stats.poisson.logpmf(6, 4.0))
    with pytest.raises(ValueError, match="`dispersion` is -1"):
        NegBinomial(4.0, -1.0).logpdf(6)
