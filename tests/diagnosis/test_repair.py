"""`repair`: each fault is found, and the source is the model whose gain was reported."""

import re
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import particles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy import signal, stats

import ssm_dcc
from models import n_mixture
from models.poisson import Poisson
from scripts.studies.blame_designs import DESIGNS
from ssm_dcc._diagnosis import change
from ssm_dcc._diagnosis.blame import TIE
from ssm_dcc._diagnosis.prior_text import prior_text
from ssm_dcc._pipeline import refits
from ssm_dcc._pipeline.refits import Refitter
from ssm_dcc._validation.checks.season import FINE_PADDING, Spectrum
from ssm_dcc.distributions import EulerSteps, NegBinomial
from tests.helpers import Level, Regimes

SLOW = pytest.mark.slow
T = np.arange(200)
RAIN, SHOCKS, ERRORS, OTHER = np.random.default_rng(0).normal(size=(4, 200))
QUICK = {"draws": "mle", "n_draws": 2, "n_reference": 50, "n_test": 50, "rng": 1, "n_jobs": 1}
SCALE = stats.uniform(0, 9)
PRIOR = {"rho": stats.uniform(-1, 2), "sigma": SCALE, "tau": SCALE}


class Plain(Level):
    def PX(self, t, xp):
        return dists.Normal(self.rho * xp, self.sigma)

    def PY(self, t, xp, x):
        return dists.Normal(x, self.tau)


def series(shocks=SHOCKS, errors=ERRORS, lags=(-0.8,)):
    return signal.lfilter([0.6], [1, *lags], shocks) + 0.7 * errors


def repair(model, data, prior=PRIOR, **options):
    return ssm_dcc.repair(model, data, prior, **QUICK | {"progress": False} | options)


def defined_by(source, **names):
    exec(source, names)
    return names["Repaired"], names["prior"]


def gain_by_running(found, model, data, prior, **options):
    """What a user gets from the source alone."""
    fit = partial(ssm_dcc.maximum_likelihood, data=data, rng=2, progress=False, **options)
    larger, larger_prior = defined_by(found.source, **{model.__name__: model})
    return fit(larger, prior=larger_prior).log_likelihood - fit(model, prior=prior).log_likelihood


def first_step(found):
    return tuple(found.steps.iloc[0, :3])


LINEAR = {
    ("PX", "break", "t=90"): series(SHOCKS + 12 * (T == 90)),
    ("PY", "break", "t=120"): series(errors=ERRORS + 7 * (T >= 120)),
    ("PY", "outliers", "t=40 and t=150"): series(
        errors=ERRORS.clip(-3, 3) + 12 * np.isin(T, [40, 150])
    ),
    ("PX", "covariate", "rain"): series(SHOCKS + RAIN),
    ("PY", "trend", "time"): series(errors=ERRORS + T / 8),
    ("PY", "season", "12"): series(errors=ERRORS + 3 * (T % 12 < 3)) - 0.5,
    ("PY", "spread", "rain"): series(errors=ERRORS * np.exp(0.8 * RAIN)),
    ("PX", "memory", "an earlier state"): series(3 * SHOCKS, lags=(-1.3, 0.7)),
}


@pytest.mark.parametrize("step", LINEAR, ids=" ".join)
def test_a_fault_is_repaired_and_its_source_gains_what_was_said(step):
    table = pd.DataFrame({"y": LINEAR[step], "rain": RAIN})
    found = repair(Plain, table, covariates=["rain"], max_steps=1, engine="exact")
    assert first_step(found) == step
    gain = gain_by_running(found, Plain, table, PRIOR, covariates=["rain"])
    assert found.steps.gain[0] == pytest.approx(gain, abs=0.05)
    assert list(found.steps) == list(found.tried) == ["law", "fault", "subject", "gain", "p_value"]
    assert found.steps.p_value[0] == found.result.p_value and "optimistic" in str(found)
    assert found.tried.p_value.between(0, 1).all()


@SLOW
def test_a_true_model_is_mostly_left_alone():
    noises = np.random.default_rng(0).normal(size=(12, 2, 100))
    repaired = [repair(Plain, series(*noise), max_steps=1, engine="exact") for noise in noises]
    alone = [found for found in repaired if found.steps.empty]
    assert len(alone) >= stats.binom.ppf(0.01, 12, 0.9)
    assert all(found.model is Plain and found.result is found.original for found in alone)
    assert set(defined_by(alone[0].source, Plain=Plain)[1]) == set(PRIOR)


@SLOW
def test_two_faults_make_one_subclass_that_plain_particles_can_filter():
    y = series(2 * SHOCKS, ERRORS + 3 * RAIN, lags=(-1.3, 0.7))
    found = repair(Plain, pd.DataFrame({"y": y, "rain": RAIN}), covariates=["rain"])
    assert set(found.steps.fault) == {"memory", "covariate"} and found.model.__bases__ == (Plain,)
    model = found.model(rain=RAIN, **found.result.estimates.estimate)
    np.random.seed(0)
    bootstrap = particles.SMC(fk=ssms.Bootstrap(ssm=model, data=y), N=10_000)
    bootstrap.run()
    assert bootstrap.logLt == pytest.approx(found.result.log_likelihood, abs=2.0)
    assert len(model.simulate(5)[1]) == 5


class Stepped(Plain):
    def PX0(self):
        return self.before_the_data()

    def before_the_data(self):
        return self.PX(-1, 0.0)


@SLOW
def test_a_first_state_that_is_a_step_of_px_keeps_its_law():
    y = LINEAR["PX", "memory", "an earlier state"]
    found = repair(Stepped, y, max_steps=1, engine="exact")
    assert first_step(found) == ("PX", "memory", "an earlier state")
    assert found.steps.gain[0] == pytest.approx(gain_by_running(found, Stepped, y, PRIOR), abs=0.05)


class Constructed(Plain):
    def __init__(self, rho, sigma, tau):
        self.rho, self.sigma, self.tau = rho, sigma, tau


@dataclass(frozen=True)
class Frozen(Plain):
    rho: float
    sigma: float
    tau: float


def build(rho, sigma, tau):
    return Plain(rho=rho, sigma=sigma, tau=tau)


@SLOW
@pytest.mark.parametrize("model", [Constructed, Frozen, build])
def test_a_model_with_a_constructor_of_its_own(model):
    table = pd.DataFrame({"y": series(SHOCKS + RAIN), "rain": RAIN, "unused": OTHER, "day": T})
    options = {"covariates": ["rain", "unused"], "time": "day"}
    found = repair(model, table, max_steps=1, **options)
    assert first_step(found) == ("PX", "covariate", "rain")
    gain = gain_by_running(found, model, table, PRIOR, **options)
    assert found.steps.gain[0] == pytest.approx(gain, abs=0.05)


class Standardising(Constructed):
    def __init__(self, rho, sigma, tau, rain):
        super().__init__(rho, sigma, tau)
        self.rain = (rain - rain.mean()) / rain.std()


def model(rho, sigma, tau):
    return build(rho, sigma, tau)


@SLOW
@pytest.mark.parametrize(
    ("parent", "column"),
    [(Standardising, "rain"), (Constructed, "keywords"), (Frozen, "columns"), (model, "model")],
)
def test_a_constructor_and_a_column_do_not_get_in_each_others_way(parent, column):
    table = pd.DataFrame({"y": series(SHOCKS + RAIN), column: 50 + 10 * RAIN, "day": T})
    found = repair(parent, table[["y", column]], covariates=[column], max_steps=1, engine="exact")
    plain = repair(Plain, table[["y", column]], covariates=[column], max_steps=1, engine="exact")
    assert first_step(found) == ("PX", "covariate", column)
    # The repaired class also passes over what it has no use for, as its parent does.
    gain = gain_by_running(found, parent, table, PRIOR, covariates=[column], time="day")
    assert gain == pytest.approx(plain.steps.gain[0], abs=0.05)


@SLOW
def test_a_covariate_is_not_centred_in_a_model_with_no_constant():
    rain = np.random.default_rng(1).uniform(0, 4, 200)
    table = pd.DataFrame({"y": series(lags=(-0.5,)) + rain, "rain": rain})
    options = {"fixed": {"rho": 0.5, "sigma": 0.6}, "covariates": ["rain"], "engine": "exact"}
    found = repair(Plain, table, {"tau": SCALE}, **options)
    assert len(found.steps) == 1 and "self.rain_effect * self.rain[t])" in found.source
    assert found.original.blame == "PY"


@SLOW
@pytest.mark.parametrize("seed", range(8))
def test_the_likelihood_decides_a_repairs_form_and_time(seed):
    shocks, errors, rain = np.random.default_rng(seed).normal(size=(3, 100))
    y = series(shocks, errors, lags=(-0.5,))
    options = {"fixed": {"rho": 0.5, "sigma": 0.6}, "max_steps": 1, "engine": "exact"}
    table = pd.DataFrame({"y": y + 2 * rain, "rain": rain})
    assert (
        "squared" not in repair(Plain, table, {"tau": SCALE}, covariates=["rain"], **options).source
    )

    class Shifted(Plain):
        def PY(self, t, xp, x):
            return dists.Normal(x + self.shift * (t >= self.when), self.tau)

    y[70:] += 3
    prior = {"tau": SCALE, "shift": stats.norm(0, 9)}
    fit = partial(ssm_dcc.maximum_likelihood, Shifted, y, prior, rng=0, progress=False)
    best = max(fit(fixed=options["fixed"] | {"when": t}).log_likelihood for t in range(66, 75))
    # The shift may go into PX, if that does as well.
    assert repair(Plain, y, {"tau": SCALE}, **options).result.log_likelihood > best - TIE


@SLOW
def test_components_may_have_different_numbers_of_outliers():
    class Pair(Plain):
        def PY(self, t, xp, x):
            return dists.IndepProd(dists.Normal(x, 0.7), dists.Normal(x, 0.7))

    y = np.column_stack([series(errors=errors.clip(-2.5, 2.5)) for errors in (ERRORS, OTHER)])
    y[40, 0] += 9
    y[[90, 150], 1] += 6
    found = repair(Pair, y, {k: PRIOR[k] for k in ("rho", "sigma")}, engine="exact", max_steps=2)
    assert set(re.findall(r"t=(\d+)", " ".join(found.steps.subject))) == {"40", "90", "150"}


def test_uneven_times_get_a_note():
    table = pd.DataFrame({"y": series(), "day": np.exp(OTHER).cumsum()})
    assert "counts rows" in str(repair(Plain, table, time="day", max_steps=0).notes)


def test_an_instance_needs_no_prior():
    model = Plain(rho=0.8, sigma=0.6, tau=0.7)
    found = repair(model, series(errors=2 * ERRORS), None, draws=None, max_steps=1)
    assert first_step(found) == ("PY", "dispersion", "too little")
    assert found.result.estimates.estimate["noise_factor"] == pytest.approx(2.0, abs=0.3)
    assert list(defined_by(found.source, model=model, prior={})[1]) == ["noise_factor"]


@SLOW
@pytest.mark.parametrize("name", ['a"]); raise SystemExit #\n', "Regen (mm)", "class", "雨"])
def test_a_columns_name_and_its_groups_stay_text(name, tmp_path):
    groups = np.where(RAIN > 0, "wet'\"\n", "<b>dry")
    for column in (RAIN, groups):
        table = pd.DataFrame({"y": series(errors=ERRORS + 3 * (RAIN > 0)) - 1, name: column})
        found = repair(Plain, table, covariates=[name], max_steps=1)
        assert first_step(found) == ("PY", "covariate", name)
        assert len(defined_by(found.source, Plain=Plain)[1]) > len(PRIOR)
    assert "<b>dry" not in found._repr_html_()


@given(st.text())
def test_any_text_makes_a_name_and_a_literal(text):
    name = change.identifier(text) + "_effect"
    for each in (name, text):
        assert eval(change.attribute(each), {"self": SimpleNamespace(**{each: 7})}) == 7
    assert name.isidentifier() and eval(change.quoted(text)) == text


@pytest.mark.parametrize(
    "law",
    [
        stats.truncnorm(0, np.inf, scale=0.1),
        [stats.gamma(2.5), stats.randint(0, 9)],
        [stats.dirichlet([1, 2, 3])] * 2,
        dists.Gamma(2.0, 3.0),
        dists.TruncNormal(1.0, 2.0, 0.0, 5.0),
        dists.MvNormal(np.zeros(2), cov=np.eye(2)),
        dists.IndepProd(dists.LogD(dists.Gamma(2.0, 1.0)), dists.LinearD(dists.Beta(2, 3), 2, -1)),
    ],
)
def test_a_prior_is_written_out_as_it_was(law):
    names = {"stats": stats, "dists": dists, "np": np}
    draws = []
    for each in (law, eval(prior_text("a", law), names)):
        np.random.seed(0)
        draws.append([part.rvs(size=3) for part in (each if isinstance(each, list) else [each])])
    np.testing.assert_array_equal(*draws)


def test_a_prior_is_written_without_stray_digits():
    assert prior_text("a", stats.uniform(0.3, 0.7 - 0.3)) == "stats.uniform(0.3, 0.4)"


class Pair(Plain):
    def PY(self, t, xp, x):
        return dists.IndepProd(dists.Normal(x, self.tau), dists.Normal(x, self.tau))


@SLOW
def test_one_component_of_several_is_repaired():
    x = series(errors=0 * T)
    table = pd.DataFrame({"north": x + ERRORS, "south": x + OTHER + 2 * RAIN, "rain": RAIN})
    found = repair(Pair, table, covariates=["rain"])
    assert (
        len(found.steps) == 1
        and "self.rain_effect_south * self.rain[t], component=1" in found.source
    )
    table = pd.DataFrame({"north": x + ERRORS, "south": x + 0.9 * ERRORS + 0.4 * OTHER})
    known = {"rho": 0.8, "sigma": 0.6}
    assert repair(Pair, table, {"tau": SCALE}, fixed=known).steps.fault[0] == "correlation"


@SLOW
def test_a_season_that_grows_is_left_to_evolve():
    drift = np.random.default_rng(1).normal(size=(2, 200)).cumsum(axis=1) * 0.25
    waves = np.array([np.sin(T * np.pi / 6), np.cos(T * np.pi / 6)])
    y = series(errors=ERRORS + 9 * (T % 12 < 3) - 2.25 + (drift * waves).sum(axis=0))
    found = repair(Plain, y, engine="exact")
    assert "An evolving season of 12" in found.source
    assert found.steps.gain.sum() == pytest.approx(gain_by_running(found, Plain, y, PRIOR), abs=0.1)


@pytest.mark.parametrize("period", [52, 30, 7])
def test_a_jagged_season_is_named_by_its_own_period(period):
    named = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        t = np.arange(312)
        y = rng.normal(size=period)[t % period] + rng.normal(size=312)
        found = Spectrum(y - y.mean(), t, FINE_PADDING).period()
        named.append(found and found.steps)
    assert named.count(period) >= 19


@SLOW
@pytest.mark.parametrize("fault", [("PX0", "mean"), ("PX0", "covariate"), ("PY", "covariate")])
def test_a_panel_of_short_series(fault):
    design = DESIGNS["Linear panel"]
    table = design.table([fault], np.random.default_rng(0))
    found = repair(design.model, table, design.prior, by="site", covariates=["rain"], max_steps=1)
    assert first_step(found)[:2] == fault and found.original.blame == fault[0]


@SLOW
def test_series_that_differ_get_a_random_effect():
    levels = np.random.default_rng(1).normal(0, 3, 20).repeat(10)
    table = pd.DataFrame({"site": T // 10, "y": series(4 * SHOCKS, lags=(-0.3,)) + levels})
    found = repair(Plain, table, {"sigma": SCALE, "tau": SCALE}, fixed={"rho": 0.3}, by="site")
    assert found.steps.fault[0] == "series"


class Behaviours(Regimes):
    def PY(self, t, xp, x):
        return dists.Categorical(p=np.array([[0.6, 0.3, 0.1], [0.1, 0.3, 0.6]])[x])


@SLOW
def test_a_covariate_may_act_on_the_middle_category_alone():
    y = ssm_dcc.simulate(Behaviours(), 200, rng=0)[0]
    table = pd.DataFrame({"y": np.where(RAIN + OTHER > 1, 1, y), "rain": RAIN})
    found = repair(Behaviours(), table, None, draws=None, covariates=["rain"], max_steps=1)
    assert first_step(found) == ("PY", "covariate", "rain") and "category=1" in found.source


def test_groups_are_set_against_the_commonest_and_a_gap_is_no_group():
    soil = np.where(
        T % 50 == 7, None, np.select([RAIN > 0.8, RAIN < -0.8], ["Peat", "clay"], "loam")
    )
    table = pd.DataFrame({"y": series() + 3 * (soil == "Peat"), "soil": soil})
    found = repair(Plain, table, covariates=["soil"], max_steps=1)
    estimates = found.result.estimates.estimate.drop(list(PRIOR))
    assert dict(estimates) == pytest.approx({"soil_effect_peat": 3, "soil_effect_clay": 0}, abs=0.4)


def test_source_that_is_run_in_an_empty_namespace_compiles():
    source = (
        "class Repaired(Regimes):\n    def PY(self, t, xp, x):\n        return super().PY(t, xp, x)"
    )
    model = defined_by(source, Regimes=Regimes, prior={})[0]
    prior = {"means": [stats.norm()] * 2}
    notes = ssm_dcc.maximum_likelihood(model, series(), prior, rng=1, progress=False).notes
    assert not [note for note in notes if "slower" in note]


class Abundance(ssms.StateSpaceModel):
    def PX0(self):
        p = stats.poisson.pmf(np.arange(25), 1.0) * self.rate ** np.arange(25)
        return dists.Categorical(p=p / p.sum())

    def PX(self, t, xp):
        return dists.Dirac(xp)

    def PY(self, t, xp, x):
        return dists.Binomial(x, self.p)


@SLOW
def test_clumped_animals_are_blamed_on_the_initial_law():
    rng = np.random.default_rng(0)
    counts = rng.binomial(np.minimum(rng.negative_binomial(0.5, 0.25, 200), 24).repeat(3), 0.6)
    table = pd.DataFrame({"site": T.repeat(3), "count": counts})
    found = repair(Abundance, table, {"rate": SCALE, "p": stats.uniform()}, by="site")
    assert (
        first_step(found) == ("PX0", "dispersion", "too little") and found.original.blame == "PX0"
    )


@SLOW
@pytest.mark.parametrize("fault", ["memory", "covariate"])
def test_a_finite_chain_stays_exact(fault):
    design = DESIGNS["Finite chain"]
    table = design.table([("PX", fault)], np.random.default_rng(0))
    options = {"by": "site", "covariates": ["rain"]}
    found = repair(design.model, table, design.prior, max_steps=1, **options)
    assert (first_step(found)[:2], found.result.engine) == (("PX", fault), "exact")
    gain = gain_by_running(found, design.model, table, design.prior, **options)
    assert found.steps.gain[0] == pytest.approx(gain, abs=0.05)
    by_particles = repair(
        design.model, table, design.prior, max_steps=1, engine="compiled", **options
    )
    assert by_particles.source == found.source


@SLOW
def test_a_chain_that_goes_back_gets_a_second_order():
    rng, states = np.random.default_rng(0), [0, 1]
    while len(states) < 500:
        goes_back = states[-1] != states[-2] and rng.random() < 0.7
        states.append(states[-2] if goes_back else rng.integers(3))
    known = {"first": np.full(3, 1 / 3), "means": np.array([0.0, 5.0, 10.0])}
    prior = {"moves": [stats.dirichlet(np.ones(3))] * 3}
    found = repair(Regimes, 5 * np.array(states) + rng.normal(size=500), prior, fixed=known)
    assert first_step(found) == ("PX", "memory", "an earlier state")


class Counted(Plain):
    def PY(self, t, xp, x):
        return dists.Poisson(20 * np.exp(x))


@SLOW
@pytest.mark.parametrize("subject", ["too little", "extra zeros"])
def test_counts_on_the_guided_engine(subject):
    rng = np.random.default_rng(0)
    means = 20 * np.exp(signal.lfilter([0.1], [1, -0.95], SHOCKS))
    np.random.seed(0)
    y = NegBinomial(means, 0.2).rvs()
    y = y if subject == "too little" else rng.poisson(means) * (rng.random(200) > 0.05)
    prior, known = {"sigma": stats.uniform()}, {"rho": 0.95}
    found = repair(Counted, y, prior, fixed=known, max_steps=1)
    assert first_step(found) == ("PY", "dispersion", subject)
    gain = gain_by_running(found, Counted, y, prior, fixed=known)
    assert found.steps.gain[0] == pytest.approx(gain, abs=0.5)


class Births(ssms.StateSpaceModel):
    """The young and the adults of a population, of which the new adults are counted."""

    default_params = {"effect": 0.0 * T, "noise": 1e-4}

    def PX0(self):
        return self.PX(0, [100, 0])

    def PX(self, t, xp):
        def step(x, dt, draw):
            born = draw(NegBinomial(self.births * np.exp(self.effect[t]) * dt, self.noise / dt))
            grown = draw(dists.Binomial(x[:, 0], -np.expm1(-2.0 * dt)))
            return x + np.stack([born - grown, grown], axis=1)

        return EulerSteps(step, xp * np.array([1, 0]) if t else xp, 1.0, 0.5)

    def PY(self, t, xp, x):
        return dists.Binomial(x[:, 1], 0.8)


@SLOW
@pytest.mark.parametrize(
    ("step", "truth"),
    [
        (("PX", "covariate", "rain"), {"effect": 0.25 * RAIN}),
        (("PX", "dispersion", "too little"), {"noise": 0.05}),
    ],
)
def test_a_state_of_counts_is_repaired_in_its_draws(step, truth):
    y = ssm_dcc.simulate(Births(births=200.0, **truth), 200, rng=0)[0]
    table, prior = pd.DataFrame({"y": y, "rain": RAIN}), {"births": stats.uniform(50, 400)}
    options = {"covariates": ["rain"]}
    found = repair(Births, table, prior, max_steps=1, **options)
    assert first_step(found) == step and re.search("(draw|component)=0", found.source)


@SLOW
def test_an_n_mixture_gets_an_overdispersed_initial_law(monkeypatch):
    monkeypatch.delattr(refits, "Fitter")  # No quick refit may take the bootstrap filter.
    rng = np.random.default_rng(0)
    counts = rng.binomial(rng.negative_binomial(0.7, 0.4, 200).repeat(3), 0.6)
    table = pd.DataFrame({"site": T.repeat(3), "count": counts})
    found = repair(n_mixture.NMixture, table, n_mixture.prior, by="site", max_steps=1)
    assert first_step(found) == ("PX0", "dispersion", "too little")
    gain = gain_by_running(found, n_mixture.NMixture, table, n_mixture.prior, by="site")
    assert found.steps.gain[0] == pytest.approx(gain, abs=0.05)


@SLOW
@pytest.mark.parametrize("seed", range(3))
def test_the_verdict_does_not_take_an_overdispersed_abundance_for_outliers(seed):
    rng = np.random.default_rng(seed)
    counts = rng.binomial(rng.negative_binomial(2, 0.35, 150).repeat(4), 0.5)
    table = pd.DataFrame({"site": T[:150].repeat(4), "count": counts})
    options = QUICK | {"prior": n_mixture.prior, "by": "site", "n_test": 200}
    found = ssm_dcc.validate(n_mixture.NMixture, table, **options).repairs
    assert ("PX0", "dispersion", "too little") in map(tuple, found.to_numpy()[:2, :3])


@SLOW
def test_many_outliers_get_heavy_tails():
    y = series(errors=np.random.default_rng(0).standard_t(1.5, 200))
    assert first_step(repair(Plain, y, max_steps=1)) == ("PY", "outliers", "heavy tails")


@SLOW
def test_a_checkpoint_spares_the_refits_and_the_cores_change_nothing(tmp_path, monkeypatch):
    y = LINEAR["PX", "break", "t=90"]
    first = repair(Plain, y, checkpoint=tmp_path / "state", n_jobs=2, engine="exact")
    assert first.tried.equals(repair(Plain, y, engine="exact").tried)
    calls, refit = [], Refitter.refit
    monkeypatch.setattr(Refitter, "refit", lambda *given: calls.append(given[3:]) or refit(*given))
    again = repair(Plain, y, checkpoint=tmp_path / "state", engine="exact")
    assert again.tried.equals(first.tried) and again.source == first.source and not any(calls)


def test_what_cannot_be_repaired_is_refused():
    with pytest.raises(TypeError, match="edits PX0, PX and PY"):
        repair(Poisson, [1, 2, 3], {"rate": SCALE})
    with pytest.raises(ValueError, match="`draws` cannot be your own"):
        repair(Plain, series(), draws={"rho": [0.5]})
    with pytest.raises(ValueError, match="max_steps"):
        repair(Plain, series(), max_steps=-1)
