"""Priors that depend on other parameters, against quadrature."""

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import special, stats

import ssm_dcc
from tests.helpers import Level, Regimes, has_note, matches, verdict

PANEL = {"by": "id", "covariates": ["k"]}
GRID = np.linspace(1e-3, 8, 4000)
SPREAD = stats.halfnorm(scale=2)


class Groups(Level):
    """A group's values scatter around its level, with a variance of 1."""

    def PX0(self):
        return dists.Normal(scale=0.6)

    def PX(self, t, xp):
        return dists.Normal(loc=0 * xp, scale=0.6)

    def PY(self, t, xp, x):
        return dists.Normal(loc=x + self.level_of(self.k[t]), scale=0.8)

    def level_of(self, group):
        return self.level[group]


class OwnConstructor(Groups):
    def __init__(self, level, k):
        self.level, self.k = level, k


class Scaled(Groups):
    def level_of(self, group):
        return self.spread * self.level[group]


class Logged(Groups):
    def level_of(self, group):
        return np.log(self.level[group])


def table_of(y):
    k = np.arange(len(y)).repeat(y.shape[1])
    return pd.DataFrame({"id": k, "k": k, "y": y.ravel()})


def each(law, n):
    return dists.Cond(lambda p: dists.IndepProd(*[law(p["spread"])] * n), dim=n)


FORMS = {
    "centred": lambda n: (Groups, each(lambda s: dists.Normal(scale=s), n)),
    "a constructor with no spread": lambda n: (
        OwnConstructor,
        each(lambda s: dists.Normal(0, s), n),
    ),
    "a list of SciPy laws": lambda n: (
        Groups,
        dists.Cond(lambda p: [stats.norm(0, p["spread"])] * n),
    ),
    "log-normal": lambda n: (Logged, each(lambda s: dists.LogNormal(0, s), n)),
    "not centred": lambda n: (Scaled, [stats.norm()] * n),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "n_groups", "n_times", "spread"),
    [
        *((form, 8, 4, 2.0) for form in FORMS),
        ("centred", 8, 4, 0.0),
        pytest.param("centred", 8, 100, 3.0, marks=pytest.mark.slow),
        pytest.param("centred", 200, 3, 0.7, marks=pytest.mark.slow),
    ],
)
def test_the_spread_gets_its_exact_posterior(form, n_groups, n_times, spread):
    rng = np.random.default_rng(0)
    y = spread * rng.normal(size=(n_groups, 1)) + rng.normal(size=(n_groups, n_times))
    model, level = FORMS[form](n_groups)
    prior = {"spread": SPREAD, "level": level}
    fitted = ssm_dcc.fit(model, table_of(y), prior, n_draws=400, rng=1, progress=False, **PANEL)
    sds = np.hypot(GRID[:, None], n_times**-0.5)
    logs = stats.norm.logpdf(y.mean(axis=1), 0, sds).sum(axis=1) + SPREAD.logpdf(GRID)
    assert not fitted.notes
    assert matches(fitted, "spread", GRID, np.exp(logs - logs.max()))
    assert not matches(fitted, "spread", 1.5 * GRID, np.exp(logs - logs.max()))


@pytest.mark.slow
def test_gamma_effects_get_their_exact_posterior():
    """They have no location and scale, so they stay centred."""

    class Counts(Regimes):
        def PY(self, t, xp, x):
            return dists.Poisson(rate=self.level[self.k[t]] + 0 * x)

    rng = np.random.default_rng(0)
    y = rng.poisson(rng.gamma(2.0, 2.0, (20, 1)), (20, 3))
    prior = {"spread": SPREAD, "level": each(lambda s: dists.Gamma(1 / s, 1 / (4 * s)), 20)}
    fitted = ssm_dcc.fit(Counts, table_of(y), prior, n_draws=400, rng=1, progress=False, **PANEL)
    shape = 1 / GRID[:, None]
    logs = stats.nbinom.logpmf(y.sum(axis=1), shape, shape / (shape + 12)).sum(axis=1)
    assert matches(fitted, "spread", GRID, special.softmax(logs + SPREAD.logpdf(GRID)))


@pytest.mark.slow
def test_a_right_posterior_of_random_effects_is_no_failed_fit():
    class Calls(Regimes):
        def PY(self, t, xp, x):
            return dists.Poisson(np.exp(self.mean + 1.5 * x + self.spread * self.effect[self.k[t]]))

    rng = np.random.default_rng(0)
    theta = {"mean": 0.0, "spread": 0.5, "effect": rng.normal(size=40)}
    y = np.vstack([ssm_dcc.simulate(Calls(**theta, k=np.full(4, k)), 4, rng=k) for k in range(40)])
    prior = {"mean": stats.norm(0, 2), "spread": SPREAD, "effect": [stats.norm()] * 40}
    assert verdict(Calls, table_of(y), prior=prior, **PANEL).p_value_kind == "conservative"


@pytest.mark.slow
def test_a_posterior_with_its_spread_can_be_checked_and_calibrated():
    y = np.random.default_rng(0).normal(size=(5, 4))
    prior = {"spread": SPREAD, "level": FORMS["centred"](5)[1]}
    fitted = ssm_dcc.fit(
        OwnConstructor, table_of(y), prior, n_draws=100, rng=1, progress=False, **PANEL
    )
    options = {"draws": fitted, "n_draws": 1, "n_reference": 9, "n_test": 9, **PANEL}
    assert verdict(OwnConstructor, table_of(y), **options).p_value_kind == "conservative"
    calibrated = verdict(OwnConstructor, table_of(y), prior=prior, calibrate=2, **options)
    assert calibrated.p_value_kind == "calibrated"


@pytest.mark.slow
def test_the_joint_mode_in_the_neck_of_the_funnel_gives_no_verdict():
    y = np.random.default_rng(0).normal(size=(8, 4))
    prior = {"spread": SPREAD, "level": FORMS["centred"](8)[1]}
    assert has_note(verdict(Groups, table_of(y), prior=prior, draws="map", **PANEL), "no bound")


def test_a_parameter_that_neither_the_model_nor_a_prior_uses_is_still_refused():
    prior = {"spread": SPREAD, "sprad": SPREAD, "level": FORMS["centred"](2)[1]}
    with pytest.raises(ValueError, match="never uses the parameter `sprad`"):
        verdict(Groups, table_of(np.zeros((2, 3))), prior=prior, **PANEL)


def test_a_prior_that_orders_the_means_is_no_hierarchy():
    class Ordered(Regimes):
        def PY(self, t, xp, x):
            return dists.Normal(loc=np.array([self.low, self.high])[x], scale=self.sd)

    y = ssm_dcc.simulate(Ordered(low=10.0, high=16.0, sd=1.0), 100, rng=0)[0]
    prior = {
        "low": dists.Uniform(0, 100),
        "high": dists.Cond(lambda p: dists.Uniform(p["low"], 100)),
    }
    prior |= {"sd": SPREAD, "moves": [stats.dirichlet([1, 1])] * 2}
    fitted = ssm_dcc.fit(Ordered, y, prior, n_draws=200, rng=1, progress=False)
    assert [fitted.draws[k].mean() for k in ("low", "high")] == pytest.approx([10, 16], abs=0.5)
    assert not fitted.notes


def test_rounding_in_a_hopeless_region_is_no_threshold():
    class Detections(StateSpaceModel):
        def PX0(self):
            return dists.Binomial(n=1, p=0.6)

        def PX(self, t, xp):
            return dists.Binomial(n=1, p=0.3 + 0.5 * xp)

        def PY(self, t, xp, x):
            return dists.Binomial(n=3, p=x / (1 + np.exp(-self.level)))

    y = ssm_dcc.simulate(Detections(level=0.0), 60, rng=0)[0]
    result = ssm_dcc.validate(
        Detections,
        y,
        prior={"level": stats.norm(0, 14)},
        draws="mle",
        n_draws="auto",
        rng=0,
        progress=False,
    )
    assert np.isfinite(result.estimates.sd["level"])  # A threshold has no standard error.
