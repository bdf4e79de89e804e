"""Summaries respect the quantity, and a comparison ranks only what is comparable."""

import warnings

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import special, stats

import ssm_dcc
from ssm_dcc import distributions as more
from tests.helpers import Level, Regimes, Z, ar1_covariance, has_note, model_from, verdict

QUIET = {"rng": 1, "n_jobs": 1, "progress": False}
NOISE = np.random.default_rng(0).normal(size=(4, 120))


def arc(a, b):
    return np.abs(np.angle(np.exp(1j * (a - b))))


@pytest.mark.slow
@pytest.mark.parametrize(("centre", "lowest"), [(np.pi, -np.pi), (0.0, 0.0), (1.0, -np.pi)])
def test_the_forecast_of_an_angle_is_an_arc(centre, lowest):
    y = lowest + (np.random.default_rng(0).vonmises(centre, 8.0, 60) - lowest) % (2 * np.pi)
    model = model_from(py=lambda t, xp, x: more.VonMises(centre + 0 * x, 8.0))
    result = verdict(model, np.r_[y, [np.nan] * 3], engine="numpy")
    lower, median, upper = result.forecast_quantiles[:, 0].T
    half = stats.vonmises.ppf(0.975, 8.0)
    assert arc(median, centre).max() < 0.1 and ((median - lowest) // (2 * np.pi) == 0).all()
    assert np.allclose([median - lower, upper - median], half, atol=0.2)
    assert ((result.forecast_paths - lowest) // (2 * np.pi) == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("move", "centre"),
    [
        (lambda t, xp: more.VonMises(xp, 400.0), np.pi),
        (lambda t, xp: dists.Dirac((xp + np.random.normal(0, 0.05, len(xp))) % (2 * np.pi)), 0.0),
    ],
)
def test_a_heading_at_the_end_of_its_range_has_a_circular_mean(move, centre):
    first = more.VonMises(np.pi, 10.0) if centre else dists.Uniform(0, 2 * np.pi)
    model = model_from(lambda: first, move, lambda t, xp, x: more.VonMises(x, 10.0))
    result = verdict(model, np.random.default_rng(0).vonmises(centre, 10, 30), engine="numpy")
    assert arc(result.states, centre).max() < 0.3
    assert np.ptp(result.state_quantiles, axis=2).max() < 1
    assert np.ptp(result.plot_states().axes[-1].get_ylim()) < 3


def test_a_number_that_spans_half_a_turn_stays_a_number():
    model = model_from(lambda: dists.Uniform(-3, 3), lambda t, xp: dists.Uniform(-3 + 0 * xp, 3))
    result = verdict(model, np.r_[0.0, np.nan, 0.0], engine="numpy")
    assert np.allclose(result.state_quantiles[1, 0], [-2.85, 0, 2.85], atol=0.4)


class Factor(Level):
    def PY(self, t, xp, x):
        return dists.IndepProd(*[dists.Normal(loc=self.loading[j] * x + self.mu) for j in range(3)])


@pytest.mark.parametrize("engine", ["exact", "compiled"])
def test_draws_of_either_sign_are_aligned(engine, tmp_path):
    loading = np.array([2.0, -1.0, 0.0]) + 0.05 * NOISE[:3].T
    y = ssm_dcc.simulate(Factor(loading=[2, -1, 0], mu=0), 40, rng=0)[0]
    signs = np.where(np.arange(120) % 5 < 3, 1, -1)[:, None]
    plain, mirrored = (
        verdict(Factor, y, draws={"loading": own, "mu": 0.1 * NOISE[3]}, engine=engine)
        for own in (loading, signs * loading)
    )
    assert has_note(mirrored, "sign of `loading[0]`") and not has_note(plain, "sign of")
    assert np.allclose(mirrored.estimates, plain.estimates, atol=0.04)
    assert np.allclose(mirrored.states, plain.states, atol=0.25)


def test_two_modes_that_the_likelihood_tells_apart_are_left_alone():
    y = ssm_dcc.simulate(Factor(loading=[2, -1, 0], mu=1), 40, rng=0)[0]
    mu = np.tile([1.0, -1.0], 60) + 0.05 * NOISE[0]
    result = verdict(Factor, y, draws={"mu": mu}, fixed={"loading": [2, -1, 0]})
    assert result.estimates.estimate["mu"] == pytest.approx(mu.mean()) and not has_note(
        result, "sign"
    )


def test_labels_that_swap_are_aligned_in_the_estimates_and_the_states(tmp_path):
    class Counts(Regimes):
        def PY(self, t, xp, x):
            return dists.Poisson(rate=self.rate[x])

    fixed = {"moves": np.array([[0.9, 0.1], [0.1, 0.9]])}
    y = ssm_dcc.simulate(Counts(rate=np.array([3.0, 5.0]), **fixed), 80, rng=4)[0]
    result = verdict(Counts, y, prior={"rate": [stats.expon(scale=10)] * 2}, fixed=fixed)
    rates = result.estimates.estimate.to_numpy()
    assert np.allclose(np.sort(rates), np.sort(result.posterior.draws["rate"]).mean(0), atol=0.3)
    assert rates.argmax() == (y @ result.states / result.states.sum(axis=0)).argmax()
    result.save(tmp_path / "result.npz")
    assert f"{rates[0]:.4g}" in str(ssm_dcc.load(tmp_path / "result.npz").posterior)


USES = {
    "compared": (lambda heat, t: 5 * (heat[t] > 0), 62),
    "in a band": (lambda heat, t: np.where((heat[t] > -0.5) & (heat[t] < 0.5), 5, 0), 62),
    "clipped": (lambda heat, t: np.fmax(heat[t], 0), 62),
    "a step late": (lambda heat, t: 5 * (heat[t - 1] > 0) if t else 0, 63),
    "linear": (lambda heat, t: heat[t], 62),
}


@pytest.mark.parametrize("route", ["column", "fixed", "list", "longer"])
@pytest.mark.parametrize("use", USES)
def test_a_missing_covariate_gives_no_forecast(use, route):
    effect, first = USES[use]

    class Load(Level):
        def PY(self, t, xp, x):
            return dists.Normal(loc=x + effect(self.heat, t))

    y, heat = np.r_[NOISE[0, :60], [np.nan] * 5], np.r_[NOISE[1, :62], [np.nan] * 3]
    if route == "column":
        result = verdict(Load, pd.DataFrame({"y": y, "heat": heat}), covariates=["heat"])
    else:
        forms = {"fixed": heat, "list": heat.tolist(), "longer": np.r_[heat, 1.0, np.nan]}
        result = verdict(Load, y, fixed={"heat": forms[route]})
    assert np.isfinite(result.states).all()
    is_void = np.arange(65) >= first
    assert (np.isnan(result.forecast_quantiles).any(axis=(1, 2)) == is_void).all()
    assert (np.isnan(result.forecast_paths).any(axis=(0, 2)) == is_void[60:]).all()
    assert has_note(result, f"`heat` is missing for t={first}")


@pytest.mark.parametrize("use", ["compared", "a step late", "linear"])
def test_a_missing_covariate_gives_no_state(use):
    effect, first = USES[use]

    class Pushed(Level):
        def PX(self, t, xp):
            return dists.Normal(loc=xp + effect(self.heat, t))

    y, heat = np.r_[NOISE[0, :60], [np.nan] * 5], np.r_[NOISE[1, :62], [np.nan] * 3]
    result = verdict(Pushed, y, fixed={"heat": heat})
    for array in (result.states, result.state_quantiles[:, 0], result.paths[..., 0].T):
        assert (np.isnan(array).any(axis=1) == (np.arange(65) >= first)).all()
    pushes = sum(effect(heat, t) for t in range(60, first))
    assert result.states[first - 1] == pytest.approx(result.states[59] + pushes)
    assert has_note(result, "would need a missing covariate")


def test_a_slope_is_no_angle():
    """A whole turn of it turns the next level, but a level is no angle."""
    model = model_from(
        lambda: dists.IndepProd(dists.Normal(), dists.Normal(scale=2.0)),
        lambda t, xp: dists.MvNormal(loc=xp @ [[1, 0], [1, 1]], cov=np.diag([0.05, 0.4]) ** 2),
        lambda t, xp, x: dists.Normal(x[:, 0], 0.05),
    )
    result = verdict(model, np.cumsum(np.where(np.arange(40) < 20, 1.8, -1.8)))
    assert result.plot_states().axes[1].lines[0].get_ydata()[30] == pytest.approx(-1.8)


def test_forecast_paths_are_joint_draws():
    model = model_from(lambda: dists.Normal(scale=1.0))
    y = NOISE[0, :20]
    paths = verdict(model, np.r_[y, [np.nan] * 5]).forecast_paths
    cov = ar1_covariance(25)
    gain = np.linalg.solve(cov[:20, :20], cov[:20, 20:]).T
    mean, variance = (gain @ y).sum(), (cov[20:, 20:] - gain @ cov[:20, 20:]).sum()
    totals = paths.sum(axis=(1, 2))
    assert paths.shape[1:] == (5, 1) and verdict(model, y).forecast_paths is None
    assert abs(totals.mean() - mean) < Z * np.sqrt(variance / len(totals))
    assert abs(totals.var() / variance - 1) < Z * np.sqrt(2 / len(totals))
    assert paths.var(axis=0).sum() < 0.6 * variance  # Independent rows would give this.


class Timed(Level):
    def PX(self, t, xp):
        return dists.Normal(loc=xp, scale=np.sqrt(self.gap[t]))


def test_uneven_times_get_a_note_unless_the_model_reads_them():
    def is_noted(index, model=Level, **options):
        series = pd.Series(NOISE[0, : len(index)], index)
        return has_note(verdict(model, series, **options), "unevenly spaced")

    months = pd.date_range("2010-01-01", periods=30, freq="MS")
    fewer = months.delete([7, 20])
    assert (
        is_noted(fewer)
        and is_noted(fewer.to_period("M"))
        and is_noted(fewer.year * 12 + fewer.month)
    )
    assert is_noted(pd.Timestamp("2024-01-08") + pd.to_timedelta(np.arange(30) ** 2 * 4, "min"))
    assert not is_noted(months) and not is_noted(pd.bdate_range("2010-01-01", periods=30))
    assert not is_noted(fewer, Timed, fixed={"gap": np.r_[1, np.diff(fewer).astype(float) / 1e15]})
    assert not has_note(verdict(Level, pd.Series(NOISE[0, :28], fewer).asfreq("MS")), "unevenly")


def notes_of(results):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = ssm_dcc.compare(results)
    return table, " ".join(table.attrs["notes"])


class Rounded(dists.ProbDist):
    def __init__(self, loc):
        self.loc = loc

    def logpdf(self, y):
        return np.log(special.ndtr(y + 0.5 - self.loc) - special.ndtr(y - 0.5 - self.loc) + 1e-99)

    def rvs(self, size=None):
        return np.round(np.random.normal(self.loc, size=size))


LAWS = {
    "normal": (lambda x: dists.Normal(loc=2 + x), "densities"),
    "Student": (lambda x: dists.Student(loc=2 + x), "densities"),
    "Poisson": (lambda x: dists.Poisson(rate=np.exp(x)), "probabilities"),
    "rounded": (lambda x: Rounded(2 + x), "probabilities"),
    "hurdle": (lambda x: more.ZeroInflated(dists.Gamma(a=2, b=np.exp(x)), 0.2), "both"),
    "rare zeros": (lambda x: more.ZeroInflated(dists.Gamma(a=2, b=np.exp(x)), 1e-4), "both"),
}


@pytest.mark.slow
def test_a_probability_is_not_set_beside_a_density():
    y = np.random.default_rng(0).poisson(2.0, 20)
    results = {
        name: verdict(model_from(py=lambda t, xp, x, law=law: law(x)), y, engine="numpy")
        for name, (law, _) in LAWS.items()
    }
    for first, second in ((a, b) for a in LAWS for b in LAWS if a < b):
        pair = {name: results[name] for name in (first, second)}
        if LAWS[first][1] == LAWS[second][1]:
            assert len(notes_of(pair)[0]) == 2
        else:
            with pytest.raises(ValueError, match="A density changes with the units"):
                ssm_dcc.compare(pair)


class Walk(StateSpaceModel):
    default_params = {"vague": 1e4, "of_slope": 0.0}

    def PX0(self):
        return dists.IndepProd(dists.Normal(scale=self.vague), dists.Normal(scale=self.of_slope))

    def PX(self, t, xp):
        return dists.IndepProd(
            dists.Normal(loc=xp.sum(axis=1), scale=self.q), dists.Dirac(xp[:, 1])
        )

    def PY(self, t, xp, x):
        return dists.Normal(loc=x[:, 0], scale=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("call", [ssm_dcc.maximum_likelihood, verdict])
def test_vague_initial_laws_that_decide_are_named_and_the_advice_works(call):
    y = np.cumsum(0.25 + 0.5 * NOISE[1, :80]) + 0.5 * NOISE[2, :80]

    def compared(of_slope, **options):
        options |= {"prior": {"q": stats.expon()}, **QUIET}
        widths = {"level": 0.0, "drift": of_slope}
        return notes_of(
            {k: call(Walk, y, fixed={"of_slope": v}, **options) for k, v in widths.items()}
        )

    table, notes = compared(1e6)
    assert table.index[0] == "level" and "condition_on=2" in notes
    for table, notes in (compared(1e6, condition_on=2), compared(0.3)):
        assert table.index[0] == "drift" and "Vague" not in notes


def test_a_lead_that_is_only_the_width_of_an_initial_law_is_named():
    y = np.cumsum(NOISE[1, :40])
    notes = notes_of({v: verdict(Walk(q=1.0, vague=v), y) for v in (1e6, 3.0)})[1]
    assert "3.0 has no clear lead over 1000000.0" in notes and "condition_on=1" in notes


def test_a_condition_that_holds_only_empty_rows_is_named():
    y = np.r_[np.nan, np.nan, NOISE[0]]
    assert has_note(verdict(Level, y, condition_on=1), "condition_on=3 starts")
    assert not has_note(verdict(Level, y, condition_on=3), "empty rows")


class Wide(dists.ProbDist):
    def __init__(self, loc):
        self.law = stats.norm(loc, 5e4)

    def cdf(self, y):
        return self.law.cdf(y)

    def logpdf(self, y):
        return self.law.logpdf(y)

    def rvs(self, size=None):
        return self.law.rvs(size)


@pytest.mark.parametrize("law", [dists.Dirac, Wide])
def test_a_density_that_looks_discrete_is_ranked_among_densities(law):
    y = np.round(1e5 * NOISE[0, :10])
    normal = verdict(model_from(py=lambda t, xp, x: dists.Normal(1e5 * x, 5e4)), y)
    other = verdict(model_from(py=lambda t, xp, x: law(1e5 * x)), y, n_draws=1, n_test=9)
    assert len(notes_of({"normal": normal, "other": other})[0]) == 2


def test_a_parameter_that_is_not_identified_is_named():
    class Twice(Level):
        def PY(self, t, xp, x):
            return dists.Normal(loc=x + self.a + self.b)

    prior = {"a": stats.norm(), "b": stats.norm()}
    both = ssm_dcc.maximum_likelihood(Twice, NOISE[0], prior, **QUIET)
    one = ssm_dcc.maximum_likelihood(Twice, NOISE[0], {"a": prior["a"]}, fixed={"b": 0}, **QUIET)
    assert "do not identify `a`, `b`" in notes_of({"both": both, "one": one})[1]
    assert not notes_of({"one": one})[1]


@pytest.mark.parametrize(
    ("n_series", "scales", "doubt"),
    [(3, (1.0, 1.01), "forecast alike"), (3, (0.7, 1.3), "only 3 terms"), (40, (0.7, 3.0), "")],
)
def test_a_difference_from_too_few_terms_gets_a_caveat(n_series, scales, doubt):
    class Scaled(Level):
        def PY(self, t, xp, x):
            return dists.Normal(loc=x, scale=self.scale)

    data = dict(enumerate(ssm_dcc.simulate(Scaled(scale=0.7), 30, n_datasets=n_series, rng=2)))
    draws = {scale: {"scale": scale + 1e-4 * NOISE[0]} for scale in scales}
    table, notes = notes_of({k: verdict(Scaled, data, draws=own) for k, own in draws.items()})
    assert table.elpd_difference.iloc[1] > 2 * table.difference_standard_error.iloc[1]
    assert doubt in notes and bool(notes) == bool(doubt)
