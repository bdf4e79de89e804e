"""Where `particles` 0.4 disagrees with itself, each engine gives the density of what is drawn."""

import numpy as np
import pytest
from particles import distributions as dists
from scipy import special, stats

import ssm_dcc
from tests.helpers import is_uniform, model_from

pytestmark = pytest.mark.parametrize("engine", ["compiled", "numpy", "exact"])
COV = np.array([[2.0, 0.8, 0.3], [0.8, 1.0, -0.2], [0.3, -0.2, 1.5]])


def observing(law):
    """A model whose state is always 1, so that every engine is exact."""
    return model_from(
        lambda: dists.Dirac(1), lambda t, xp: dists.Dirac(xp), lambda t, xp, x: law(1.0 * x)
    )


def z_of(law, y, engine):
    return ssm_dcc.log_likelihoods(observing(law), [y], engine=engine, n_particles=8)[0]


def per_particle(x, row):
    return x[:, None] * np.asarray(row)


CASES = {
    "NegativeBinomial": (
        lambda x: dists.NegativeBinomial(3 * x, 0.4),
        [0, 5],
        stats.nbinom(3, 0.4).logpmf([0, 5]),
    ),
    "FlatNormal": (lambda x: dists.FlatNormal(x), [np.nan, 2.0], [0, 0]),
    "LinearD below zero": (
        lambda x: dists.LinearD(dists.Gamma(2 * x), a=-2.0, b=1.0),
        [-3.0, 2.0],
        stats.gamma(2, scale=2).logpdf([4, -1]),
    ),
    "LinearD of counts": (
        lambda x: dists.LinearD(dists.Poisson(3 * x), a=0.1),
        [0.3, 0.35],
        [stats.poisson.logpmf(3, 3), -np.inf],
    ),
    "LogD": (
        lambda x: dists.LogD(dists.Gamma(2 * x)),
        [0.4, -9.0],
        stats.loggamma(2).logpdf([0.4, -9]),
    ),
    "LogitD": (
        lambda x: dists.LogitD(dists.Uniform(0.0, x)),
        [0.4, -20.0],
        stats.logistic.logpdf([0.4, -20]),
    ),
    "MixMissing": (
        lambda x: dists.MixMissing(0.2, dists.Poisson(x)),
        [2, np.nan],
        [np.log(0.8) + stats.poisson.logpmf(2, 1), np.log(0.2)],
    ),
    "Categorical, floats": (
        lambda x: dists.Categorical(np.array([0.2, 0.8])),
        [1.0, 2.0, -1.0],
        [np.log(0.8), -np.inf, -np.inf],
    ),
    "Categorical, 40 a particle": (
        lambda x: dists.Categorical(per_particle(x, np.arange(1, 41) / 820)),
        [39, 0],
        np.log([40 / 820, 1 / 820]),
    ),
    "MvNormal with gaps": (
        lambda x: dists.MvNormal(loc=per_particle(x, [1, 2, 3]), scale=2.0, cov=COV),
        [[0.0, 1.0, 2.0], [np.nan, 1.0, 2.0], [0.0, np.nan, np.nan]],
        [
            stats.multivariate_normal([1, 2, 3], 4 * COV).logpdf([0, 1, 2]),
            stats.multivariate_normal([2, 3], 4 * COV[1:, 1:]).logpdf([1, 2]),
            stats.norm(1, 8**0.5).logpdf(0),
        ],
    ),
    "VaryingCovNormal": (
        lambda x: dists.VaryingCovNormal(cov=2 * x[:, None, None] * COV),
        [[0.0, 1.0, 2.0]],
        [stats.multivariate_normal(cov=2 * COV).logpdf([0, 1, 2])],
    ),
    "Normal of scale zero": (lambda x: dists.Normal(loc=x, scale=0.0), [1.0, 1.5], [0, -np.inf]),
    "Mixture": (
        lambda x: dists.Mixture([0.3, 0.7], dists.Normal(x), dists.Student(4.0)),
        [0.2, 60.0],
        special.logsumexp(
            [stats.norm(1).logpdf([0.2, 60]), stats.t(4).logpdf([0.2, 60])],
            b=[[0.3], [0.7]],
            axis=0,
        ),
    ),
    "zero-inflated counts": (
        lambda x: dists.Mixture([0.3, 0.7], dists.Dirac(0), dists.Poisson(x)),
        [0, 2],
        np.log([0.3 + 0.7 / np.e, 0.35 / np.e]),
    ),
    "zero-inflated amounts": (
        lambda x: dists.Mixture([0.3, 0.7], dists.Dirac(0.0), dists.Gamma(x)),
        [0.0, 2.0],
        [np.log(0.3), np.log(0.7) - 2],
    ),
    "IID with a gap": (
        lambda x: dists.IID(dists.Poisson(x), 2),
        [[np.nan, 2]],
        [stats.poisson.logpmf(2, 1)],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_density(name, engine):
    law, y, expected = CASES[name]
    np.testing.assert_allclose(z_of(law, y, engine), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name != "FlatNormal"])
def test_draws_agree_with_the_density(name, engine):
    model = observing(CASES[name][0])
    y = ssm_dcc.simulate(model, 60, rng=1)[0]
    sizes = {"n_draws": 1, "n_reference": 100, "n_test": 10, "n_particles": 8, "progress": False}
    result = ssm_dcc.validate(model, y, engine=engine, rng=2, **sizes)
    assert np.isfinite(result.contributions).all()
    assert is_uniform(result.residuals)


def test_probabilities_must_sum_to_one(engine):
    with pytest.raises(ValueError, match=r"sum of Categorical's `p` is 0\.7"):
        z_of(lambda x: dists.Categorical(np.array([0.2, 0.5])), [0.0], engine)


def test_one_number_is_not_broadcast_to_a_vector(engine):
    with pytest.raises(ValueError, match="observes 3 values"):
        z_of(lambda x: dists.MvNormal(loc=np.zeros(3), cov=COV), [0.0, 1.0], engine)


def test_huge_poisson_rates_are_drawn(engine):
    model = observing(lambda x: dists.Poisson(1e22 * x))
    draws = ssm_dcc.simulate(model, 50, rng=0)
    assert stats.kstest((draws.ravel() - 1e22) / 1e11, "norm").pvalue > 1e-4
    assert z_of(lambda x: dists.Poisson(1e22 * x), [3], engine)[0] == pytest.approx(-1e22)


def test_nan_weights_are_an_error(engine):
    model = model_from(
        lambda: dists.Dirac(1),
        lambda t, xp: dists.Dirac(xp),
        lambda t, xp, x: dists.Normal(scale=x * np.where(t == 5, -1.5, 1.0)),
    )
    with pytest.raises(ValueError, match=r"PY failed at t=5.*`scale` is -1\.5"):
        ssm_dcc.log_likelihoods(model, np.zeros((1, 9)), engine=engine)
