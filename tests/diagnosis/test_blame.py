"""Which law is blamed, which repair comes first, and when nothing is."""

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from scipy import signal, stats

import ssm_dcc
from models.gaussian_hmm import GaussianHMM
from models.poisson import Poisson
from scripts.studies.blame_designs import DESIGNS
from ssm_dcc._diagnosis.faults import FAULTS as ALL_FAULTS
from ssm_dcc._engines.particle.compiled import CompiledFilter
from ssm_dcc._output.json_text import as_json
from tests.helpers import (
    N_FOR_SIZE,
    RARE,
    ROOT,
    Level,
    Regimes,
    keeps_its_size,
    model_from,
    verdict,
)

SLOW = pytest.mark.slow
T = np.arange(240)
RAIN, SHOCKS, ERRORS = np.random.default_rng(0).normal(size=(3, 240))
SHARE = stats.uniform()


class Plain(Level):
    default_params = {"rho": 0.8, "sigma": 0.6, "tau": 0.7}

    def PX(self, t, xp):
        return dists.Normal(self.rho * xp, self.sigma)

    def PY(self, t, xp, x):
        return dists.Normal(x, self.tau)


PRIOR = {"rho": stats.uniform(-1, 2), "sigma": stats.expon(), "tau": stats.expon()}


def series(shocks=SHOCKS, errors=ERRORS):
    return signal.lfilter([0.6], [1, -0.8], shocks) + 0.7 * errors


def words(result):
    return " ".join(str(result).split())


FAULTS = {
    "outliers": lambda noise: noise + 10 * np.isin(T, [50, 170]),
    "covariate": lambda noise: noise + RAIN,
    "dispersion": lambda noise: 2 * noise,
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("law", ["PX", "PY"])
def test_each_fault_is_placed_in_its_law(law, fault):
    y = series(FAULTS[fault](SHOCKS)) if law == "PX" else series(errors=FAULTS[fault](ERRORS))
    result = verdict(Plain(), pd.DataFrame({"y": y, "rain": RAIN}), covariates=["rain"])
    subject = {"outliers": "t=50 and t=170", "covariate": "rain", "dispersion": "too little"}[fault]
    assert (result.blame, *result.repairs.iloc[0, :3]) == (law, law, fault, subject)
    assert list(result.repairs) == ["law", "fault", "subject", "gain", "is_refitted"]
    assert result.repairs.gain.is_monotonic_decreasing
    assert str(result).splitlines()[1].startswith("The fault is in the")


def test_the_gain_of_a_covariate_is_what_the_repair_gains():
    class Repaired(Plain):
        def PY(self, t, xp, x):
            return dists.Normal(x + self.effect * self.rain[t], self.tau)

    table, options = pd.DataFrame({"y": series(errors=ERRORS + RAIN), "rain": RAIN}), {"n_draws": 8}
    before = verdict(Plain(), table, covariates=["rain"], **options)
    after = verdict(
        Repaired, table, covariates=["rain"], prior={"effect": stats.norm()}, draws="mle"
    )
    # The score's variance comes from 200 data sets, so it is good to a tenth.
    assert before.repairs.gain[0] == pytest.approx(
        after.log_likelihood - before.log_likelihood, 0.3
    )
    assert (after.blame, after.repairs.empty, "Worst fit" in str(after)) == (None, True, False)


@pytest.mark.slow
@pytest.mark.parametrize("is_linear", [True, pytest.param(False, marks=SLOW)])
def test_jumps_are_blamed_on_px_though_the_bootstrap_filter_cannot_follow_them(is_linear):
    x = signal.lfilter([0.1], [1, -0.9], SHOCKS + 9 * np.isin(T, [50, 170]))
    emit = (
        (lambda x: dists.Normal(x, 0.1)) if is_linear else lambda x: dists.Poisson(100 * np.exp(x))
    )
    model = model_from(
        lambda: dists.Normal(0, 0.2),
        lambda t, xp: dists.Normal(0.9 * xp, 0.1),
        lambda t, xp, x: emit(x),
    )
    y = x + 0.1 * ERRORS if is_linear else np.random.default_rng(0).poisson(100 * np.exp(x))
    result = verdict(model, pd.Series(y, 1900 + T), engine="compiled")
    assert (result.engine, result.blame) == ("compiled", "PX")
    assert "the state jumps at 1950 and 2070" in words(result)
    low, _, high = result.state_quantiles[[50, 170], 0].T
    assert np.all(low > x[[49, 169]] + 0.3) and np.all(high > low + 0.1)


JAGGED = np.array([0, 1, -1, 2, 0, -2, 1, 0, -1, 2, -2, 0])
SEASONS = {
    "7": 2 * np.sin(2 * np.pi * T / 7),
    "12": JAGGED[T % 12],
    "40": 6 * np.sin(np.pi * T / 20),
}


@pytest.mark.parametrize("period", SEASONS)
@pytest.mark.parametrize("options", [{}, {"prior": PRIOR, "draws": "mle"}])
def test_a_season_in_a_linear_model_is_named_and_blamed_on_neither(period, options):
    result = verdict(
        Plain if options else Plain(), series(errors=ERRORS + SEASONS[period]), **options
    )
    assert (result.blame, *result.repairs.iloc[0, 1:3]) == (None, "season", period)
    assert "cannot tell" in words(result) and f"a lag of about {period} steps" in words(result)


def test_a_rise_at_the_edge_of_the_periodogram_is_no_season():
    texts = []
    for seed in range(6):
        y = np.random.default_rng(seed).normal(0, 0.25, 240).cumsum() + ERRORS
        texts.append(words(verdict(Plain(rho=0.0, sigma=0.5, tau=0.9), y)))
    assert sum("drift slowly" in text for text in texts) >= 4
    assert sum("residuals repeat" in text for text in texts) <= 1


@pytest.mark.parametrize(
    ("law", "fault"), [("PX", "covariate"), ("PX", "memory"), ("PY", "memory")]
)
def test_a_finite_chain(law, fault):
    design = DESIGNS["Finite chain"]
    table = design.table([(law, fault)], np.random.default_rng(0))
    result = verdict(
        design.model, table, by="site", covariates=["rain"], prior=design.prior, draws="mle"
    )
    assert (result.blame, result.repairs.fault[0]) == (law, fault)


class Recaptures(Regimes):
    def PX0(self):
        return dists.Dirac(1)

    def PX(self, t, xp):
        return dists.Binomial(n=1, p=self.survival * xp)

    def PY(self, t, xp, x):
        return dists.Binomial(n=1, p=x * (1.0 if t == 0 else self.capture))


def check_birds(seed, after_capture, n_birds=600):
    rng, rows = np.random.default_rng(seed), []
    for bird in range(n_birds):
        is_alive = is_seen = True
        for _ in range(7 - bird % 6):
            rows.append((bird, int(is_seen)))
            is_alive = is_alive and rng.random() < 0.7
            is_seen = is_alive and rng.random() < (after_capture if is_seen else 0.4)
    options = {"by": "bird", "prior": {"survival": SHARE, "capture": SHARE}, "draws": "mle"}
    table = pd.DataFrame(rows, columns=["bird", "seen"])
    return verdict(Recaptures, table, n_draws=2, n_test=100, rng=seed, **options)


@SLOW
def test_trap_happy_birds_are_rejected_for_their_memory():
    results = [check_birds(seed, 0.75) for seed in range(12)]
    assert sum(result.p_value <= 0.05 for result in results) >= stats.binom.ppf(RARE, 12, 0.9)
    blamed = [result.blame for result in results]
    assert blamed.count("PY") >= 6 and blamed.count("PX") <= 2


@SLOW
def test_ordinary_birds_are_rejected_no_more_than_they_should_be():
    assert keeps_its_size([check_birds(seed, 0.4, 60).p_value for seed in range(N_FOR_SIZE)])


@SLOW
def test_an_ode_with_persistent_errors_is_told_to_add_noise():
    def mean(xp):
        return xp + 0.2 * (1 - np.exp(xp) / 5)

    truth = model_from(lambda: dists.Dirac(0.0), lambda t, xp: dists.Normal(mean(xp), 0.4))
    exact = model_from(lambda: dists.Dirac(0.0), lambda t, xp: dists.Dirac(mean(xp)))
    result = verdict(exact, ssm_dcc.simulate(truth, 200, rng=0)[0])
    assert result.blame != "PY" and result.repairs.iloc[0, :2].tolist() == ["PX", "no noise"]


class Immigration(Level):
    default_params = {"effect": 0.0, "bias": 0.0}

    def PX0(self):
        return dists.Poisson(50.0)

    def PX(self, t, xp):
        return dists.Poisson((10 + 0.8 * xp) * np.exp(self.effect * RAIN[t]))

    def PY(self, t, xp, x):
        return dists.Poisson((x + 1) * np.exp(self.bias * RAIN[t]))


@SLOW
@pytest.mark.parametrize(("law", "fault"), [("PX", {"effect": 0.1}), ("PY", {"bias": 0.1})])
def test_a_state_of_counts_is_diagnosed_only_while_the_particles_follow_it(law, fault):
    y = ssm_dcc.simulate(Immigration(**fault), 240, rng=0)[0]
    options = {"covariates": ["rain"], "n_particles": 2000, "n_draws": 2}
    result = verdict(Immigration(), pd.DataFrame({"y": y, "rain": RAIN}), **options)
    assert (result.blame, result.repairs.fault[0]) == (law, "covariate")
    y[100:] *= 4
    lost = verdict(Immigration(), pd.DataFrame({"y": y, "rain": RAIN}), **options)
    assert (lost.blame, lost.repairs.empty) == (None, True) and "not accurate enough" in words(lost)


def test_a_rejection_with_no_blame_filters_little_more_than_its_checks(monkeypatch):
    work = []
    run_filter = CompiledFilter.filter

    def counted(self, datasets, options, first, rows, *history):
        work.append(len(datasets) * options.n_particles * len(rows))
        return run_filter(self, datasets, options, first, rows, *history)

    monkeypatch.setattr(CompiledFilter, "filter", counted)
    means = ssm_dcc.simulate(Immigration(), 60, rng=0)[0]
    y = np.random.default_rng(0).negative_binomial(4, 4 / (4 + means))
    sizes = {"n_draws": 2, "n_reference": 100, "n_test": 100, "n_particles": 256}
    result = verdict(Immigration(), y, engine="compiled", **sizes)
    assert result.blame is None and "the particles cannot follow the data" in words(result)
    n_filters = sum(work) / (256 * len(y))
    assert 400 < n_filters <= 1.3 * 400  # The checks filter 2 * (100 + 100) data sets.


def test_nothing_is_blamed_for_an_impossible_value_or_with_no_latent_state():
    counts = model_from(
        lambda: dists.Binomial(1, 0.5),
        lambda t, xp: dists.Binomial(1, 0.5),
        lambda t, xp, x: dists.Poisson(1.0 + x),
    )
    impossible, plain = (verdict(model, [1, 0, -1, 2]) for model in (counts, Poisson(2.0)))
    assert (impossible.blame, plain.blame, plain.repairs.empty) == (None, None, True)
    assert "because an observation is impossible" in words(impossible)


def test_a_diagnosis_is_saved_and_older_files_have_none(tmp_path):
    y = ssm_dcc.simulate(GaussianHMM(), 200, rng=0)[0] + 9 * (np.arange(200) == 70)
    for result in (verdict(GaussianHMM(), y), verdict(Plain(), series(FAULTS["outliers"](SHOCKS)))):
        result.save(tmp_path / "result")
        loaded = ssm_dcc.load(tmp_path / "result")
        assert result.blame and (str(loaded), as_json(loaded)) == (str(result), as_json(result))
        np.testing.assert_array_equal(loaded.paths, result.paths)
        assert len(loaded.plot().axes) == len(result.plot().axes)
    old = ssm_dcc.load(ROOT / "tests" / "fixtures" / "format_2.npz")
    assert [old.blame, old.repairs, old.paths, old.state_quantiles, old.viterbi] == [None] * 5


def test_the_manual_lists_each_fault():
    page = (ROOT / "docs" / "repairs.md").read_text(encoding="utf-8")
    assert not [fault for fault in ALL_FAULTS if f'| "{fault}" |' not in page]


@pytest.mark.parametrize("calibrate", [0, 19])
@pytest.mark.slow
def test_a_check_that_fails_lies_outside_its_range(calibrate):
    n_failed = 0
    for seed in range(8):
        y = signal.lfilter([1], [1, -0.9, 0.35], np.random.default_rng(seed).standard_t(6, 100))
        result = verdict(Plain, y, prior=PRIOR, draws="mle", calibrate=calibrate, rng=seed)
        for check in result.checks.values():
            n_failed += check.p_value <= 0.05
            assert check.p_value > 0.05 or not check.usual[0] <= check.observed <= check.usual[1]
    assert n_failed >= 3


def test_the_page_leads_with_the_failure_and_shows_the_component_at_fault():
    model = model_from(py=lambda t, xp, x: dists.IndepProd(*[dists.Normal(x, 0.7)] * 7))
    table = pd.DataFrame(ssm_dcc.simulate(model, 240, rng=0)[0], columns=list("abcdefg"))
    table["g"] += 1.5 * ERRORS * (T > 120)
    result = verdict(model, table)
    figure = result.plot()
    titles = [ax.get_title("left") for ax in figure.axes]
    failed = [name for name, check in result.checks.items() if check.p_value <= 0.05]
    assert "variance" in failed
    assert {title.split(":")[0].lower() for title in titles[: len(failed)]} == set(failed)
    assert {"g", "noise of PX", "noise of PY\ng"} <= {ax.get_ylabel() for ax in figure.axes}
    assert all(ax.has_data() and ax.axison for ax in figure.axes)
    assert "by component" in titles[-1]
