import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from particles import SMC
from particles.kalman import LinearGauss
from particles.state_space_models import Bootstrap
from scipy import special, stats

import ssm_dcc
from ssm_dcc._numerics.stratified import _to_normal, fill_stratified
from tests.helpers import RARE, Z


def stratified(n, key, is_normal=False):
    out = np.empty(n)
    fill_stratified(out, key, is_normal, np.empty(n, np.uint32))
    return out


@given(st.integers(1, 300), st.integers(0, 2**63 - 1))
def test_each_stratum_gets_one_draw_and_its_normal_quantile(n, key):
    uniforms = stratified(n, key)
    np.testing.assert_array_equal(np.sort(np.floor(n * uniforms)), np.arange(n))
    np.testing.assert_allclose(stratified(n, key, True), special.ndtri(uniforms), atol=1e-8)


def test_the_far_tails_keep_their_quantiles():
    uniforms = np.array([1e-17, 1e-9, 1e-3, 1 - 1e-12])
    expected = special.ndtri(uniforms)
    _to_normal(uniforms)
    np.testing.assert_allclose(uniforms, expected, atol=1e-8)


@pytest.mark.parametrize("particle", [0, 2, 4])
def test_each_particle_keeps_the_law_of_its_noise(particle):
    draws = np.array([stratified(5, key, True) for key in range(3000)])
    assert stats.kstest(draws[:, particle], "norm").pvalue > RARE
    assert stats.kstest(np.sort(draws)[:, particle], "norm").pvalue < RARE


@pytest.mark.slow
def test_the_likelihood_stays_unbiased_with_less_variance_than_plain_noise_gives():
    model = LinearGauss(sigmaX=1.0, sigmaY=0.7, rho=0.5)
    y = ssm_dcc.simulate(model, 8, rng=0)[0]
    exact = ssm_dcc.log_likelihoods(model, [y], engine="exact").sum()
    options = {"engine": "compiled", "n_particles": 50, "n_jobs": 1}
    ours = np.array(
        [ssm_dcc.log_likelihoods(model, [y], rng=k, **options).sum() for k in range(150)]
    )
    ratios = np.exp(ours - exact)
    assert abs(ratios.mean() - 1) < Z * stats.sem(ratios)
    np.random.seed(0)
    plain = [SMC(fk=Bootstrap(model, y), N=50) for _ in ours]
    for smc in plain:
        smc.run()
    variance_ratio = np.var([smc.logLt for smc in plain]) / ours.var()
    assert variance_ratio > stats.f.isf(RARE, len(ours) - 1, len(ours) - 1)
