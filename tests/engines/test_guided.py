"""The Gaussian and the twisted filter, against the Kalman filter and against quadrature."""

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy import special, stats

import ssm_dcc
from ssm_dcc._compiler.derivatives import state_gradient
from ssm_dcc._compiler.graph import PARTICLE, Graph
from ssm_dcc._engines.guided.engine import GuidedEngine
from ssm_dcc._engines.interface import FilterOptions
from ssm_dcc._numerics import matrices
from ssm_dcc.distributions import EulerSteps, VonMises
from tests.helpers import (
    Level,
    Z,
    agree,
    engine_for,
    engine_of,
    estimates,
    grid_filter,
    has_note,
    is_uniform,
    model_from,
    verdict,
)


class Trend(Level):
    """A level and its slope, with a Dirac component, a covariate, and a PY that reads `xp`."""

    def PX0(self):
        return dists.IndepProd(dists.Normal(scale=100.0), dists.Normal(), dists.Dirac(0.5))

    def PX(self, t, xp):
        level = dists.Normal(xp[:, 0] + xp[:, 1] + self.u[t], 0.3)
        return dists.IndepProd(level, dists.Normal(0.9 * xp[:, 1], 0.1), dists.Dirac(xp[:, 0]))

    def PY(self, t, xp, x):
        return dists.IndepProd(dists.Normal(x[:, 0], self.sd), dists.Normal(x[:, 1] - x[:, 2], 2.0))


@pytest.mark.parametrize("sd", [1.0, 1e-4])
def test_on_a_linear_gaussian_panel_both_filters_are_the_kalman_filter(sd):
    rng = np.random.default_rng(0)
    u = rng.normal(size=15)
    y = ssm_dcc.simulate(Trend(sd=sd, u=u), 15, n_datasets=2, rng=0).reshape(30, 2)
    y[rng.random(y.shape) < 0.25] = np.nan
    table = pd.DataFrame(y).assign(id=np.arange(30) // 15, u=np.tile(u, 2))
    options = {"by": "id", "covariates": ["u"], "fixed": {"sd": sd}}
    exact, guided = (
        engine_of(Trend, table, engine=name, **options) for name in ("exact", "guided")
    )
    assert (guided.engine, guided.log_likelihood_standard_error < 1e-5) == ("guided", True)
    np.testing.assert_allclose(guided._display.z, exact._display.z, atol=1e-5)
    sds = np.ptp(exact.state_quantiles, axis=2) / 3.92  # The means are over 512 particles or more.
    assert np.all(np.abs(guided.states - exact.states) <= Z * sds / 256**0.5 + 1e-9)
    other = engine_of(Trend, table, engine="guided", **options | {"fixed": {"sd": sd + 0.1}})
    assert abs(other.log_likelihood - exact.log_likelihood) > 1e-3


@pytest.mark.parametrize("sd", [3.0, 0.5, 0.01])
def test_the_residuals_are_the_kalman_filters_however_sharp_the_observations(sd):
    model = model_from(py=lambda t, xp, x: dists.Normal(x, sd))
    y = ssm_dcc.simulate(model, 40, rng=0)[0]
    y[20] += 3 * np.hypot(sd, 0.6)
    exact, guided = (engine_of(model, y, engine=name).residuals for name in ("exact", "guided"))
    np.testing.assert_allclose(special.ndtri(guided), special.ndtri(exact), atol=0.05)


def ricker(xp):
    return xp + 0.6 * (1 - np.exp(xp) / 3)


def contaminated(y, x):
    return np.log(0.9 * stats.norm.pdf(y, x, 0.2) + 0.1 * stats.norm.pdf(y, x, 3.0))


NONLINEAR = {  # The mean of PX, PY, and the log density of PY by SciPy.
    "counts": (
        ricker,
        lambda x: dists.Poisson(np.exp(x)),
        lambda y, x: stats.poisson.logpmf(y, np.exp(x)),
    ),
    "volatility": (
        lambda xp: 0.9 * xp,
        lambda x: dists.Normal(scale=np.exp(x)),
        lambda y, x: stats.norm.logpdf(y, 0, np.exp(x)),
    ),
    "binary": (
        np.sin,
        lambda x: dists.Binomial(1, special.expit(3 * x)),
        lambda y, x: stats.bernoulli.logpmf(y, special.expit(3 * x)),
    ),
    "Student": (
        lambda xp: 0.8 * xp,
        lambda x: dists.Student(2.5, x, 0.15),
        lambda y, x: stats.t.logpdf(y, 2.5, x, 0.15),
    ),
    "mixture": (
        lambda xp: 0.8 * xp,
        lambda x: dists.Mixture([0.9, 0.1], dists.Normal(x, 0.2), dists.Normal(x, 3.0)),
        contaminated,
    ),
}


def nonlinear(name):
    mean, law, log_density = NONLINEAR[name]
    model = model_from(px=lambda t, xp: dists.Normal(mean(xp), 0.6), py=lambda t, xp, x: law(x))
    y = 1.0 * ssm_dcc.simulate(model, 40, rng=1)[0]
    y[[7, 8]] = np.nan
    if name in ("Student", "mixture"):
        y[20] += 4
    return model, y, grid_filter(y, mean, 0.6, log_density)


def is_unbiased(log_estimates, right):
    ratios = np.exp(log_estimates - right)
    return abs(ratios.mean() - 1) < Z * ratios.std() / np.sqrt(len(ratios))


@pytest.mark.parametrize("name", NONLINEAR)
def test_the_twisted_filter_is_unbiased_and_the_gaussian_one_is_close(name):
    model, y, right = nonlinear(name)
    fixed = engine_for(GuidedEngine, model, {}, len(y)).at({})
    totals = fixed.repeat(y[:, None], FilterOptions(32, 0), 1500).sum(axis=1)
    assert is_unbiased(totals, right.sum())
    assert not is_unbiased(totals, right.sum() + 0.15)
    gaussian = fixed.run(y[None, :, None], FilterOptions(0, 0)).z[0]
    assert np.mean((gaussian - right) ** 2) < 0.05  # A tenth of the variance of z.


class Shadow(Level):
    y = ssm_dcc.Past()

    def PX(self, t, xp):
        return dists.Normal(0.9 * xp - 0.2 * self.y[t - 1] * np.exp(-xp / 2), 0.3)

    def PY(self, t, xp, x):
        return dists.Normal(scale=np.exp(x / 2))


def diffusion(x, dt, draw):
    return draw(dists.Normal(x + dt * (1 - x**3), np.sqrt(dt * (0.2 + 0.1 * x**2))))


FORMS = {
    "a log-normal state": model_from(
        lambda: dists.LogNormal(1.0, 0.5),
        lambda t, xp: dists.LogNormal(np.log(xp) + 0.5 * (1 - xp / 5), 0.3),
        lambda t, xp, x: dists.Poisson(3 * x),
    ),
    "Euler steps": model_from(
        px=lambda t, xp: EulerSteps(diffusion, xp, duration=0.3, max_step=0.1),
        px0=lambda: dists.Normal(1.0, 0.3),
    ),
    "a uniform start": model_from(lambda: dists.Uniform(-2.0, 2.0)),
    "a PY that reads xp": ssms.StochVolLeverage(phi=-0.5),
    "the past": Shadow(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_it_agrees_with_the_bootstrap_filter(name):
    model = FORMS[name]
    y = ssm_dcc.simulate(model, 25, rng=2)[0]
    assert agree(
        estimates(model, y, "guided", 500), estimates(model, y, "compiled", 20_000, 16), 0.03
    )
    guided = engine_of(model, y, engine="guided", condition_on=2)
    plain = engine_of(model, y, engine="compiled", n_particles=20_000)
    error = plain.paths.std(axis=0).mean() * np.sqrt(2 / 1000)  # Each is a mean of 1,000 paths.
    assert np.abs(guided.states - plain.states).mean() < Z * error
    assert np.abs(guided.residuals - plain.residuals).mean() < 0.02


@pytest.mark.slow
def test_four_predictors_are_filtered_and_give_uniform_residuals():
    def counts(t, xp, x):
        return dists.IndepProd(*[dists.Poisson(np.exp(2 + x[:, j])) for j in range(4)])

    def moved(t, xp):
        return dists.MvNormal(0.7 * np.roll(xp, 1, axis=1), scale=0.3, cov=np.eye(4))

    model = model_from(lambda: dists.MvNormal(np.zeros(4), scale=0.3, cov=np.eye(4)), moved, counts)
    y = ssm_dcc.simulate(model, 300, rng=0)[0]
    assert agree(
        estimates(model, y[:9], "guided"), estimates(model, y[:9], "compiled", 10**5, 16), 0.05
    )
    assert is_uniform(engine_of(model, y, engine="guided").residuals)
    assert not is_uniform(
        engine_of(model, np.roll(y, 1, axis=1)[::-1] * 2, engine="guided").residuals
    )


def test_a_data_set_gets_the_same_z_in_any_batch():
    model, y, _ = nonlinear("counts")
    fixed = engine_for(GuidedEngine, model, {}, len(y)).at({})
    datasets = fixed.simulate(21, 0)
    datasets[3] *= 1000
    together = fixed.run(datasets, FilterOptions(0, 0)).z
    np.testing.assert_allclose(
        fixed.run(datasets[2:3], FilterOptions(0, 0)).z[0], together[2], atol=1e-12
    )


@pytest.mark.parametrize(
    ("px", "cause"),
    [
        (lambda t, xp: VonMises(xp, 2.0 + xp**2), "makes a von Mises draw"),
        (lambda t, xp: dists.Mixture([0.5, 0.5], dists.Normal(xp), dists.Normal()), "threshold"),
    ],
)
def test_a_state_that_is_not_smooth_is_refused_by_name(px, cause):
    with pytest.raises(ValueError, match=f'{cause}.*engine="auto"'):
        engine_of(model_from(px=px), np.zeros(5), engine="guided")


def test_a_models_own_proposal_gets_a_note():
    class WithProposal(Level):
        def proposal(self, t, xp, data):
            return self.PX(t, xp)

    assert has_note(
        verdict(WithProposal(), np.zeros(5), engine="compiled"), "`proposal` methods are not used"
    )
    assert not has_note(verdict(Level(), np.zeros(5), engine="compiled"), "proposal")


@numba.njit
def inverse(out, factor, matrix, size):
    matrices.cholesky(3, factor, matrix, size, 0.0)
    matrices.identity(3, out, size)
    matrices.solve(3, factor, out, size, size, matrices.PLAIN)
    matrices.solve(3, factor, out, size, size, matrices.LEFT_TRANSPOSED)


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_the_lanes_linear_algebra_is_numpys(seed, size):
    roots = np.random.default_rng(seed).normal(size=(3, size, size + 2))
    stack = roots @ roots.swapaxes(1, 2)
    out, factor = np.empty((2, size, size, 3))
    inverse(out, factor, np.moveaxis(stack, 0, 2).copy(), size)
    np.testing.assert_allclose(np.moveaxis(out, 2, 0), np.linalg.inv(stack), rtol=1e-7, atol=1e-9)


@given(
    st.floats(0.2, 1.2),
    st.sampled_from(
        [
            "exp",
            "log",
            "ndtr",
            "log_expit",
            "arctan",
            "tan",
            "sinh",
            "cosh",
            "log10",
            "reciprocal",
            "expit",
            "sqrt",
        ]
    ),
)
def test_second_derivatives_in_the_state_match_differences(x, op):
    graph = Graph()
    leaf = graph.source("x", 0, PARTICLE)
    value = graph.apply("multiply", leaf, graph.apply(op, leaf))
    first = state_gradient(graph, value)["x"][0]
    second = state_gradient(graph, first)["x"].get(0, graph.constant(0.0))
    points = x + 1e-4 * np.array([-1.0, 0.0, 1.0])
    f, f1, f2 = np.broadcast_arrays(*graph.evaluate([value, first, second], lambda node: points))
    assert f1[1] == pytest.approx((f[2] - f[0]) / 2e-4, rel=1e-5, abs=1e-6)
    assert f2[1] == pytest.approx(np.diff(f, 2)[0] / 1e-8, rel=1e-4, abs=1e-5)
