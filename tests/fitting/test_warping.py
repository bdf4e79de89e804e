"""Metropolis-Hastings along a curved ridge."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ssm_dcc
from models.gaussian import Gaussian
from ssm_dcc._fitting.mcmc.metropolis import SCORES, MarginalTransform, straightening
from tests.helpers import matches


@given(st.integers(0, 2**32 - 1))
def test_a_warp_is_undone_and_has_its_jacobian(seed):
    rng = np.random.default_rng(seed)
    warp = MarginalTransform(np.cumsum(rng.uniform(0.1, 2, (3, len(SCORES))), axis=1))
    points = rng.uniform(-10, 30, (5, 3))
    warped, log_jacobians = warp.apply(points)
    np.testing.assert_allclose(warp.undo(warped), points, atol=1e-10)
    slopes = (warp.apply(points + 1e-7)[0] - warped) / 1e-7
    np.testing.assert_allclose(np.log(slopes).sum(axis=1), log_jacobians, atol=1e-4)


def test_only_a_curved_pool_is_warped():
    a, noise = np.random.default_rng(0).normal(size=(2, 2000))
    assert straightening(np.column_stack([a, a + 0.1 * noise])).knots is None
    assert straightening(np.column_stack([a, np.exp(a + 0.1 * noise)])).knots is not None
    assert straightening(np.column_stack([a, np.round(noise)])).knots is None


@pytest.mark.slow
def test_a_posterior_that_knows_only_a_product_matches_quadrature(monkeypatch):
    def fitted(seed):
        return ssm_dcc.fit(
            lambda a, b: Gaussian(mean=a * b, sd=0.1),
            [1.0],
            {"a": stats.uniform(0.2, 19.8), "b": stats.uniform(0, 5)},
            rng=seed,
            n_jobs=1,
            progress=False,
        )

    a = np.linspace(0.2, 20, 4000)
    density = (stats.norm(1, 0.1).cdf(5 * a) - stats.norm(1, 0.1).cdf(0)) / a
    posteriors = [fitted(seed) for seed in range(3)]
    assert all(matches(posterior, "a", a, density) for posterior in posteriors)
    assert np.median([posterior.ess["a"] for posterior in posteriors]) >= 400
    apply = MarginalTransform.apply
    monkeypatch.setattr(
        MarginalTransform,
        "apply",
        lambda warp, unconstrained: (apply(warp, unconstrained)[0], 0 * unconstrained[:, 0]),
    )
    monkeypatch.setattr("ssm_dcc._fitting.mcmc.metropolis.LEAST_GAIN", -np.inf)
    assert not matches(fitted(0), "a", a, density)  # Without the Jacobian.
