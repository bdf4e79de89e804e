"""Models on which a Gaussian filter or a twisted one goes wrong, held to quadrature."""

import numpy as np
import pytest
from particles import distributions as dists
from scipy import stats

import ssm_dcc
from scripts.studies import accuracy
from scripts.studies.accuracy_families import FAMILIES, FINE, Counts, Floor, Noisy, TwoWells, line
from scripts.studies.quadrature import GridFilter
from ssm_dcc._engines import noisy_likelihood
from ssm_dcc._engines.guided.filter import GuidedFilter
from tests.helpers import ar1_covariance, engine_of, gaussian_terms, has_note, model_from

SLOW = pytest.mark.slow
QUIET = {"rng": 0, "n_jobs": 1, "progress": False}


def test_the_quadrature_itself_matches_a_closed_form():
    model = Noisy(rho=0.8, sx=0.6, sy=0.7, spread=1.0)
    y = np.random.default_rng(0).normal(size=20)
    right = gaussian_terms(y, ar1_covariance(20))[0][2:].sum()
    assert GridFilter(model, FINE).log_likelihood(y[None], 2) == pytest.approx(right, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seed"),
    [
        ("Sine", 0),
        pytest.param("Square", 0, marks=SLOW),
        pytest.param("Student errors", 0, marks=SLOW),
        pytest.param("Student shocks", 0, marks=SLOW),
        pytest.param("Laplace errors", 1, marks=SLOW),
        pytest.param("Binary panel, random effects", 0, marks=SLOW),
        pytest.param("Counts, far start", 0, marks=SLOW),
    ],
)
def test_the_maximum_and_its_errors_are_the_likelihoods_own(name, seed):
    number = list(FAMILIES).index(name)
    figures = accuracy.at_the_maximum(accuracy.Case(FAMILIES[name], [1, number, seed]))
    if figures["marked"] == [True]:  # The filters' noise marks a few data sets as approximate.
        figures = accuracy.at_the_maximum(accuracy.Case(FAMILIES[name], [1, number, seed + 1]))
    assert figures["marked"] == [False]
    assert all(np.all(figures[kind]) for kind in ("likelihoods", "maxima", "errors"))


@SLOW
def test_a_twist_that_diverges_gives_no_likelihood():
    figures = accuracy.at_the_maximum(accuracy.Case(FAMILIES["Floor"], [2, 6, 7]))
    assert figures["marked"] == [True] or np.all(figures["likelihoods"] + figures["maxima"])


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["auto", pytest.param("guided", marks=SLOW)])
def test_a_mode_that_the_twisted_filter_misses_is_found_by_the_bootstrap(engine, monkeypatch):
    model = Floor(first=1.0, mu=0.8, sy=0.1)
    y = ssm_dcc.simulate(model, 400, rng=0)[0]
    grid = GridFilter(model, FINE)
    right, smoothed = grid.log_likelihood(y[None]), grid.laws(y[None]).smoothed[0]

    def is_right(result):
        held = (smoothed * accuracy.is_inside(grid.points, result.state_quantiles)).sum(axis=1)
        return accuracy.is_close(result, right) and held.min() > 0.65

    result = engine_of(model, y, engine=engine, n_reference=200, n_test=200)
    assert is_right(result) and has_note(result, "The bootstrap filter gave the likelihood")
    assert result.engine == ("compiled" if engine == "auto" else "guided")
    monkeypatch.setattr(GuidedFilter, "has_one_mode", lambda *_: True)
    assert not is_right(engine_of(model, y, engine="guided", n_reference=200, n_test=200))


@SLOW
def test_a_forecast_through_a_long_gap_covers_both_wells():
    model = TwoWells(first=1.0, depth=1.5, sx=0.45, sy=0.05)
    y = ssm_dcc.simulate(model, 200, rng=0)[0]
    y[80:140] = np.nan
    grid = GridFilter(model, line(-4, 4, 0.02))
    lower, _, upper = engine_of(model, y, engine="guided").forecast_quantiles[139, 0]
    inside = stats.norm.cdf(upper, grid.points, 0.05) - stats.norm.cdf(lower, grid.points, 0.05)
    assert grid.laws(y[None]).predicted[0, 139] @ inside > 0.9


MODES = {
    "counts": (lambda t, xp, x: dists.Poisson(np.exp(x)), None, True),
    "volatility": (lambda t, xp, x: dists.Normal(0, np.exp(x)), None, True),
    "a fold": (lambda t, xp, x: dists.Normal(np.abs(x - 0.5), 0.3), None, False),
    "a floor": (lambda t, xp, x: dists.Normal(np.maximum(x, 0), 0.3), None, False),
    "heavy tails": (lambda t, xp, x: dists.Student(4.0, x), None, False),
    "wells": (None, lambda t, xp: dists.Normal(2 * np.tanh(xp)), False),
}


@pytest.mark.parametrize("name", MODES)
def test_only_a_log_concave_model_needs_no_second_filter(name, monkeypatch):
    py, px, has_one_mode = MODES[name]
    model = model_from(px=px, py=py)
    y = ssm_dcc.simulate(model, 60, rng=0)[0]
    # As if the data were too long for any bootstrap filter to be precise.
    monkeypatch.setattr("ssm_dcc._engines.choice.USABLE_VARIANCE", 0.0)
    monkeypatch.setattr(noisy_likelihood, "BUDGET", 0)
    result = engine_of(model, y, engine="guided")
    assert (has_note(result, "could bear it out") or has_note(result, "gave the")) != has_one_mode


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["auto", pytest.param("compiled", marks=SLOW)])
def test_a_break_leaves_the_other_standard_errors(engine):
    class Break(Counts):
        def PY(self, t, xp, x):
            return dists.Poisson(np.exp(self.level + x + self.jump * (t > self.when)))

    fixed = {"rho": 0.5, "sx": 0.25}
    y = ssm_dcc.simulate(Break(level=2.0, jump=1.5, when=40.5, **fixed), 70, rng=0)[0]
    prior = {"level": stats.norm(0, 5), "jump": stats.norm(0, 5)}
    known = ssm_dcc.maximum_likelihood(Break, y, prior, fixed=fixed | {"when": 40.5}, **QUIET)
    prior["when"] = stats.uniform(0, 70)
    free = ssm_dcc.maximum_likelihood(Break, y, prior, fixed=fixed, engine=engine, **QUIET)
    np.testing.assert_allclose(free.estimates.sd[:2], known.estimates.sd, rtol=0.25)
    assert 40 <= free.estimates.estimate["when"] < 41
    assert has_note(free, "`when`: the likelihood jumps")


@SLOW
@pytest.mark.parametrize("engine", ["guided", "compiled"])
def test_a_profile_from_filters_matches_the_kalman_filters(engine):
    y = ssm_dcc.simulate(Noisy(sy=0.5), 60, rng=0)[0]
    prior = {"rho": stats.uniform(), "sx": stats.expon()}
    exact, noisy = (
        ssm_dcc.maximum_likelihood(Noisy, y, prior, fixed={"sy": 0.5}, engine=own, **QUIET)
        for own in ("exact", engine)
    )
    for name in prior:
        right = exact.profile(name).attrs["interval"]
        found = noisy.profile(name).attrs["interval"]
        np.testing.assert_allclose(found, right, atol=0.08 * np.ptp(right))
