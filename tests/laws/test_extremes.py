"""Huge counts, rounded probabilities, and SciPy's own laws inside a model."""

import numpy as np
import pytest
from particles import distributions as dists
from scipy import stats

import ssm_dcc
from tests.helpers import Regimes, model_from

HUGE = {
    "Poisson": (lambda m: dists.Poisson(m), 1.0),
    "binomial": (lambda m: dists.Binomial(4 * m, 0.25), 0.75),
    "negative binomial": (lambda m: dists.NegativeBinomial(m, 0.5), 2.0),
    "gamma": (lambda m: dists.Gamma(m, 1.0), 1.0),
}


@pytest.mark.parametrize("engine", ["exact", "numpy"])
@pytest.mark.parametrize("name", HUGE)
def test_a_huge_mean_keeps_its_log_density(name, engine):
    law, dispersion = HUGE[name]

    class Huge(Regimes):
        def PY(self, t, xp, x):
            return law(self.means[t] + 0 * x)

    means = np.array([1e9, 1e11, 1e15, 1e15, 1e18])
    sds = np.sqrt(dispersion * means)
    y = np.rint(means + np.array([1, -2, 0, 3, 1]) * sds)
    found = ssm_dcc.log_likelihoods(Huge(means=means), [y], engine=engine, n_particles=4)[0]
    np.testing.assert_allclose(found, stats.norm.logpdf(y, means, sds), atol=2e-4)


@pytest.mark.parametrize("first", [[0.333333, 0.333333, 0.333332], [0.3333] * 3, [0.142857] * 7])
def test_rounded_probabilities_are_rescaled(first):
    k = len(first)
    model = Regimes(first=np.array(first), moves=np.array([first] * k), means=np.zeros(k))
    found = ssm_dcc.log_likelihoods(model, [[0.3, 1.0]])[0]
    np.testing.assert_allclose(found, stats.norm.logpdf([0.3, 1.0]), atol=1e-12)
    with pytest.raises(ssm_dcc.ModelError, match="sum"):
        ssm_dcc.log_likelihoods(
            Regimes(first=0.99 * model.first, moves=model.moves, means=model.means), [[0.3]]
        )


SHOCK, COUNT = stats.truncnorm(-1, 2, loc=0.5), stats.binom(7, 0.3)


@pytest.mark.parametrize(
    "read",
    [
        lambda: SHOCK.a + 10 * SHOCK.b,
        lambda: SHOCK.ppf(q=0.3) + SHOCK.cdf(x=0.3) + SHOCK.logpdf(0.1),
        lambda: sum(SHOCK.stats("mv")) + SHOCK.moment(2) + SHOCK.interval(0.9)[1],
        lambda: SHOCK.expect(np.square) + SHOCK.support()[0] + SHOCK.entropy(),
        lambda: COUNT.b + COUNT.pmf(k=2) + COUNT.mean() + hasattr(COUNT, "logpdf"),
        lambda: stats.truncnorm(0, 3).b + stats.gamma(a=2).ppf(q=0.5) + SHOCK.kwds["loc"],
    ],
)
def test_a_frozen_scipy_law_behaves_as_it_does_outside(read):
    model = model_from(py=lambda t, xp, x: dists.Normal(read() + 0 * x, 1e-9))
    np.testing.assert_allclose(ssm_dcc.simulate(model, 2, rng=0), read(), atol=1e-7)
