import re

import numpy as np
import pytest
from particles import distributions as dists
from particles import kalman
from scipy import special, stats
from statsmodels.tsa.stattools import acf

import ssm_dcc
from models.gaussian import Gaussian
from models.poisson_hmm import PoissonHMM
from models.polynomial import Polynomial, prior_for
from tests.helpers import (
    ROOT,
    SMALL,
    Z,
    ar1_covariance,
    gaussian_terms,
    is_uniform,
    model_from,
    statistics_of,
)

ENGINES = ["compiled", "numpy", "exact"]
ONE = {"n_draws": 1, "n_reference": 30, "n_test": 4, "progress": False}
COV = np.array([[1.0, 0.8], [0.8, 1.0]])
ROWS = np.array([[0.9, 0.1], [0.2, 0.8]])


def is_white(uniform):
    scores = special.ndtri(uniform.reshape(len(uniform), -1))
    lagged = np.corrcoef(np.hstack([scores[1:], scores[:-1]]).T)
    return np.abs(np.triu(lagged, 1)).max() < Z / np.sqrt(len(scores))


def test_the_statistics_match_scipy_and_statsmodels():
    x = np.random.default_rng(0).gamma(3, size=90) / 3 - 1
    found = statistics_of(x, np.arange(len(x)))
    serial = acf(x, nlags=12)[1:]
    expected = {"bias": x.mean(), "skew": stats.skew(x), "tails": stats.kurtosis(x) + 3}
    expected |= {"lag one": serial[0], "all lags": np.sqrt(np.mean(serial**2))}
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("engine", ENGINES)
def test_residuals_match_the_kalman_innovations(engine):
    y = ssm_dcc.simulate(model_from(), 30, rng=0)[0]
    y[[4, 5]] = np.nan
    result = ssm_dcc.validate(model_from(), y, engine=engine, n_particles=10_000, rng=1, **ONE)
    expected = special.ndtr(gaussian_terms(y, ar1_covariance(30))[1])
    # A share among n particles, half of them effective, has an error of at most 1 / sqrt(2 n).
    tolerance = 1e-9 if engine == "exact" else Z / np.sqrt(20_000)
    np.testing.assert_allclose(result.residuals, expected, atol=tolerance)


TRUE_MODELS = {
    "small counts": PoissonHMM([0.3, 4.0], ROWS),
    "correlated vector": kalman.MVLinearGauss(F=0.8 * np.eye(2), covX=COV, covY=0.5 * COV),
    "two counts of one state": model_from(
        lambda: dists.Categorical(ROWS[0]),
        lambda t, xp: dists.Categorical(ROWS[xp]),
        lambda t, xp, x: dists.IndepProd(
            dists.Poisson(1 + 5.0 * x), dists.Binomial(4, 0.2 + 0.6 * x)
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "engine", [pytest.param(e, marks=[pytest.mark.slow] if e == "numpy" else []) for e in ENGINES]
)
@pytest.mark.parametrize("name", TRUE_MODELS)
def test_residuals_are_uniform_and_independent_under_a_true_model(name, engine):
    y = ssm_dcc.simulate(TRUE_MODELS[name], 300 if engine == "numpy" else 800, rng=0)[0]
    options = {"engine": engine, "n_particles": 400, "rng": 1, **ONE}
    uniform = ssm_dcc.validate(TRUE_MODELS[name], y, **options).residuals
    assert is_uniform(uniform)
    assert is_white(uniform)
    assert not is_white(
        ssm_dcc.validate(TRUE_MODELS[name], np.sort(y, axis=0), **options).residuals.clip(
            1e-9, 1 - 1e-9
        )
    )


@pytest.mark.slow
def test_the_overall_p_value_is_uniform_for_a_fixed_model():
    sizes = {"n_draws": 2, "n_reference": 20, "n_test": 100, "progress": False, "n_jobs": 1}
    datasets = ssm_dcc.simulate(Gaussian(), 40, n_datasets=400, rng=0)
    p_values = [
        ssm_dcc.validate(Gaussian(), y, rng=k, **sizes).p_value for k, y in enumerate(datasets)
    ]
    assert is_uniform(p_values)
    assert min(p_values) > 0


NOISE = np.random.default_rng(5).normal(size=401)
FAULTS = {
    "criterion": ((NOISE[1:] - NOISE[1:].mean()) * 0.5, "more regular"),
    "dependence": ((NOISE[1:] - NOISE[:-1]) / 2**0.5, "opposite direction"),
    "variance": (
        NOISE[1:] * np.repeat([0.6, 1.3], 200),
        r"grow after about t=(19|20|21)\d|clusters",
    ),
    "shape": (NOISE[1:] + 0.4, "above their forecasts"),
}


@pytest.mark.parametrize("check", FAULTS)
def test_each_fault_is_caught_by_its_check_and_put_in_words(check):
    y, words = FAULTS[check]
    result = ssm_dcc.validate(Gaussian(), y, rng=0, **SMALL)
    assert max(result.p_value, result.checks[check].p_value) < 0.05
    assert re.search(words, " ".join(str(result).split()))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_planted_outlier_is_named_first(engine):
    y = ssm_dcc.simulate(model_from(), 60, rng=0)[0]
    y[37] += 7
    result = ssm_dcc.validate(model_from(), y, engine=engine, rng=0, **SMALL)
    assert result.contributions.argmax() == 37
    assert "is an outlier at t=37." in str(result) and "Worst fit: t=37," in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "rejected"), [(1, True), (2, True), (3, False)])
def test_only_the_cubic_passes_although_the_criterion_accepts_all(order, rejected):
    x, y = np.loadtxt(ROOT / "data" / "polynomial.csv", delimiter=",", skiprows=1).T
    result = ssm_dcc.validate(
        Polynomial, y, prior=prior_for(order), fixed={"x": x}, rng=0, progress=False
    )
    assert (result.p_value < 0.05) == rejected
    assert result.pfa > 0.2
