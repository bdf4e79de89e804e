"""The ways in which people write models must compile, and give the answer of plain NumPy."""

import math
from collections import OrderedDict
from math import sqrt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from particles import distributions as dists
from particles import kalman
from particles.state_space_models import StateSpaceModel
from scipy import special, stats

import ssm_dcc
from ssm_dcc._engines.gaussian.engine import KalmanEngine
from tests.helpers import agree, by_particles, engine_for, engine_of, estimates, model_from

MATRIX = np.array([[0.5, 0.1, 0.0], [0.2, 0.3, -0.4], [0.0, 0.1, 0.7]])
LEVELS = np.array([0.5, -1.0, 2.0])
SERIES = pd.Series(np.linspace(0, 1, 8))
START = np.array([0.7, -1.3, 2.1])


def by_columns(t, x):
    out = np.zeros((len(x), 3))
    for j in range(3):
        out[:, j] = x[:, j] * j + x[:, j - 1]
    out[:, 0] += 1
    return out.sum(axis=1)


def masked(t, x):
    out = x.copy()
    low = x[:, 1] < 0
    out[low, 0] = np.exp(x[low, 2])
    out[out > 2.5] *= 0.5
    out[~low] = 0.0
    return out @ LEVELS


def by_particle(t, x):
    return np.array([math.exp(row[0]) + sqrt(abs(row[1])) for row in x])


IDIOMS = {
    "columns built in a loop": by_columns,
    "masked updates": masked,
    "a loop over particles": by_particle,
    "matrices": lambda t, x: (MATRIX @ x.T).T.dot(LEVELS) + np.einsum("ij,nj,ni->n", MATRIX, x, x),
    "stacking": lambda t, x: (
        np.vstack([x[:, 0], x[:, 2]]).T[:, 1]
        + np.column_stack([x, x[:, 0]])[:, 3]
        + np.array([x[:, 0], x[:, 1]]).T[:, 1]
        + np.hstack([x, x])[:, 4]
    ),
    "where and clip": lambda t, x: (
        np.where((x[:, 0] > 0) & ~(x[:, 1] > 0), np.clip(x[:, 2], 0, 1), 3)
        + np.maximum(x, 0).max(axis=1)
        + x[:, 1].clip(min=-1)
    ),
    "integers": lambda t, x: (
        x[:, 2].astype(int) // 2
        + x[:, 1].astype(int) % 3
        + (x > 0).sum(axis=1)
        + np.round(x[:, 0])
        + np.floor(x[:, 1])
    ),
    "lookup": lambda t, x: (
        LEVELS[x[:, 2].astype(int)]
        + MATRIX[x[:, 1].astype(int), :][:, 1]
        + x[np.arange(len(x)), x[:, 2].astype(int)]
        + np.choose((x[:, 0] > 0) * 1, [x[:, 1], 4.0])
    ),
    "time": lambda t, x: np.asarray(x)[:, t % 2] * SERIES[t] + (1.0 if t < 2 else math.cos(t)),
    "special functions": lambda t, x: (
        special.expit(x[:, 0])
        + special.logit(x[:, 0])
        + special.gammaln(x[:, 1])
        + special.erf(x[:, 1])
        + special.ndtr(x[:, 0])
        + special.digamma(x[:, 2])
        + special.i0(x[:, 2])
        + special.logsumexp(x, axis=1)
        + special.softmax(x, axis=1)[:, 0]
        + stats.norm.cdf(x[:, 1])
    ),
    "elementary functions": lambda t, x: (
        np.sin(x[:, 0]) * np.cos(x[:, 1])
        + np.arctan2(x[:, 1], x[:, 0])
        + x[:, 2] ** x[:, 0]
        + np.hypot(x[:, 0], 2)
        + np.sign(x[:, 1])
        + np.log10(x[:, 2])
        + np.tanh(x[:, 1]) ** 3
    ),
    "reductions": lambda t, x: (
        np.linalg.norm(x, axis=1)
        + x.mean(axis=-1)
        + np.cumsum(x, axis=1)[:, 1]
        + x.prod(axis=1)
        + x.std(axis=1)
        + np.diff(x)[:, 0]
        + np.polyval(LEVELS, x[:, 0])
        + np.interp(x[:, 0], [0, 1, 2], LEVELS)
    ),
}


@pytest.mark.parametrize("name", IDIOMS)
def test_idiom_compiles_to_what_numpy_computes(name):
    function = IDIOMS[name]
    model = model_from(
        lambda: dists.IndepProd(*map(dists.Dirac, START)),
        lambda t, xp: dists.Dirac(xp),
        lambda t, xp, x: dists.Laplace(loc=function(t, x)),
    )
    z = ssm_dcc.log_likelihoods(model, np.full((1, 4), -100.0), engine="compiled", n_particles=9)
    means = [function(t, START[None].copy())[0] for t in range(4)]
    np.testing.assert_allclose(z[0], stats.laplace.logpdf(-100, means), rtol=1e-11)


class Structured(StateSpaceModel):
    def PX0(self):
        level = dists.Cond(lambda x: dists.Normal(loc=x["regime"]))
        return dists.StructDist(OrderedDict(regime=dists.Binomial(1, 0.5), level=level))

    def PX(self, t, xp):
        regime = dists.Categorical(np.array([[0.8, 0.2], [0.3, 0.7]])[xp["regime"]])
        level = dists.Cond(lambda x: dists.Student(5.0, 0.5 * xp["level"] + LEVELS[x["regime"]]))
        return dists.StructDist(OrderedDict(regime=regime, level=level))

    def PY(self, t, xp, x):
        return dists.Normal(loc=x["level"])


class OwnNoise:
    """Duck-typed, with a density in plain NumPy."""

    def __init__(self, loc):
        self.loc = loc

    def rvs(self, size=None):
        return self.loc + np.random.gumbel(size=size)

    def logpdf(self, y):
        return -(y - self.loc) - np.exp(self.loc - y)


class ScipyCounts(dists.Poisson):
    def logpdf(self, y):
        return stats.poisson.logpmf(y, self.rate)


class Sinh(dists.TransformedDist):
    f, finv = staticmethod(np.sinh), staticmethod(np.arcsinh)

    def logJac(self, y):
        return -0.5 * np.log1p(y**2)


MODELS = {
    "structured state": Structured(),
    "own density": model_from(py=lambda t, xp, x: OwnNoise(x)),
    "own density from SciPy": model_from(py=lambda t, xp, x: ScipyCounts(np.exp(x))),
    "own transformation": model_from(py=lambda t, xp, x: Sinh(dists.Normal(loc=x))),
    "integer state": model_from(
        lambda: dists.Poisson(120.0),
        lambda t, xp: dists.Poisson(0.8 * xp + 24),
        lambda t, xp, x: dists.Binomial(x, 0.4),
    ),
    "positive state": model_from(
        lambda: dists.Gamma(3.0),
        lambda t, xp: dists.Mixture(
            [0.7, 0.3], dists.Gamma(4.0, 4 / xp), dists.LogNormal(np.log(xp))
        ),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_model_compiles_and_agrees_with_particles(name):
    np.random.seed(1)
    data = MODELS[name].simulate(8)[1]
    assert engine_of(MODELS[name], data).engine == "compiled"
    assert agree(estimates(MODELS[name], np.ravel(data)), by_particles(MODELS[name], data))


BOUNDED = [
    np.tanh,
    np.sin,
    special.expit,
    np.arctan,
    lambda x: np.clip(x, -1, 2),
    lambda x: x / (1 + x**2),
]
JOINS = [np.add, np.multiply, np.maximum, lambda a, b: np.where(a > b, a, -b)]
expressions = st.recursive(
    st.sampled_from([lambda t, x: x, lambda t, x: 0.7 * x + np.cos(t), lambda t, x: np.abs(x)]),
    lambda inner: (
        st.builds(lambda f, g: lambda t, x: f(g(t, x)), st.sampled_from(BOUNDED), inner)
        | st.builds(
            lambda f, g, h: lambda t, x: f(g(t, x), h(t, x)), st.sampled_from(JOINS), inner, inner
        )
    ),
    max_leaves=4,
)
laws = st.sampled_from(
    [
        lambda m: dists.Normal(loc=m, scale=0.8),
        lambda m: dists.Student(6.0, loc=m),
        lambda m: dists.Logistic(scale=np.exp(m / 3)),
        lambda m: dists.Poisson(np.exp(m / 2)),
        lambda m: dists.Binomial(4, special.expit(m)),
        lambda m: dists.Gamma(3.0, 3 * np.exp(-m / 3)),
        lambda m: dists.LinearD(dists.Laplace(loc=m), a=-0.8),
    ]
)


@pytest.mark.slow
@settings(max_examples=12)
@given(laws, expressions, laws, expressions)
def test_the_particle_engines_agree_on_random_models(move, drift, emit, signal):
    model = model_from(
        px=lambda t, xp: move(2 * np.tanh(drift(t, xp) / 2)),
        py=lambda t, xp, x: emit(2 * np.tanh(signal(t, x) / 2)),
    )
    y = ssm_dcc.simulate(model, 6, rng=0)[0]
    assert agree(estimates(model, y, "compiled"), estimates(model, y, "numpy"))


def test_generated_source_is_readable_python():
    source = ssm_dcc.kernel_source(model_from(py=lambda t, xp, x: dists.Poisson(np.exp(x))), 5)
    compile(source, "kernel", "exec")
    before, loop = source[source.index("def log_emission") :].split("for i in range(n):")[:2]
    assert "constants[varying" in before and "log_gamma" not in before  # The table holds it.
    assert "exp(" in loop and "log" not in loop


def test_recording_leaves_the_users_module_as_it_was():
    ssm_dcc.kernel_source(Structured(), 3)
    assert type(LEVELS) is np.ndarray
    assert type(np) is type(pytest)


def test_an_own_density_may_branch_on_the_observation():
    class ZeroInflated:
        def __init__(self, rate):
            self.rate = rate

        def logpdf(self, y):
            if y < 0:
                return np.full(len(self.rate), -np.inf)
            if y == 0:
                return np.log(0.3 + 0.7 * np.exp(-self.rate))
            return np.log(0.7) + stats.poisson.logpmf(y, self.rate)

    model = model_from(
        lambda: dists.Dirac(2.0), lambda t, xp: dists.Dirac(xp), lambda t, xp, x: ZeroInflated(x)
    )
    z = ssm_dcc.log_likelihoods(model, [[0, 3, -1, np.nan]], engine="compiled")[0]
    chances = [0.3 + 0.7 * np.exp(-2), 0.7 * stats.poisson.pmf(3, 2), 0, 1]
    np.testing.assert_allclose(np.exp(z), chances)


def test_a_function_that_builds_matrices_is_recorded_once_for_all_draws():
    def build(a):
        drift = np.linalg.inv(np.array([[0.0, 2.0], [a, 1.0]]))
        return kalman.MVLinearGauss(F=drift, covX=a * np.eye(2), covY=np.eye(2))

    engine = engine_for(KalmanEngine, build, {"a": np.float64(3.0)}, 5, 2)
    y, values = np.ones((1, 5, 2)), np.array([1.5, 4.0])
    assert engine.is_vectorised
    expected = [ssm_dcc.log_likelihoods(build(a), y).sum() for a in values]
    np.testing.assert_allclose(engine.likelihoods({"a": values}, y, 0, np.arange(2)), expected)
