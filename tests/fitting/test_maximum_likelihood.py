"""`maximum_likelihood`: its errors and profiles against closed forms, and what takes its result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from particles import distributions as dists
from scipy import optimize, special, stats

import ssm_dcc
from models.gaussian import Gaussian
from models.poisson import Poisson
from ssm_dcc._runtime.checkpoint import Checkpoint
from tests.helpers import Level, Regimes, gaussian_terms, has_note, matches, verdict

QUIET = {"rng": 0, "n_jobs": 1, "progress": False}
DROP = stats.chi2.ppf(0.95, 1) / 2
NORMAL = {"mean": stats.norm(0, 10), "sd": stats.expon()}


def maximum(model, y, prior, **options):
    return ssm_dcc.maximum_likelihood(model, y, prior, **QUIET | options)


def interval_of(profile, estimate, low, high):
    def excess(value):
        return profile(estimate) - profile(value) - DROP

    return [optimize.brentq(excess, estimate, end) for end in (low, high)]


class Independent(Level):
    def PX0(self):
        return dists.Dirac(0.0)

    def PX(self, t, xp):
        return dists.Dirac(xp)

    def PY(self, t, xp, x):
        return dists.Normal(x + self.mean, self.sd)


@pytest.mark.parametrize("model", [Gaussian, Independent])
@settings(max_examples=4)
@given(seed=st.integers(0, 1000), n=st.integers(3, 40))
def test_the_profiles_of_a_normal_sample_are_the_closed_forms(model, seed, n):
    y = np.random.default_rng(seed).normal(2, 3, n)
    found = maximum(model, y, NORMAL)

    def of_mean(mean):
        return stats.norm.logpdf(y, mean, np.sqrt(np.mean((y - mean) ** 2))).sum()

    def of_sd(sd):
        return stats.norm.logpdf(y, y.mean(), sd).sum()

    for name, right, estimate, low in (("mean", of_mean, y.mean(), -99), ("sd", of_sd, y.std(), 0)):
        table = found.profile(name)
        np.testing.assert_allclose(table.log_likelihood, list(map(right, table.value)), atol=0.01)
        ends = interval_of(right, estimate, low + 1e-6, 99)
        np.testing.assert_allclose(table.attrs["interval"], ends, atol=2e-3 * np.ptp(ends))
        assert table.value.min() < ends[0] and ends[1] < table.value.max()
    assert found.aic == pytest.approx(4 - 2 * of_sd(y.std()), abs=1e-3)
    assert found.bic == pytest.approx(2 * np.log(n) - 2 * of_sd(y.std()), abs=1e-3)


def test_a_skewed_likelihood_gets_the_interval_of_its_profile_and_keeps_its_local_error():
    row = maximum(Poisson, [0, 1, 0, 0], {"rate": stats.expon()}).estimates.loc["rate"]
    ends = interval_of(lambda rate: np.log(rate) - 4 * rate, 0.25, 1e-9, 9)
    # An end is found to 1% of the likelihood ratio's root, which is 4% of so low a rate.
    np.testing.assert_allclose([row.sd, row.lower, row.upper], [0.25, *ends], rtol=0.04)
    assert row.upper < 0.7 * 0.25 * np.exp(1.96)  # That is Wald's.


def test_the_profile_of_a_probability_in_a_row_is_binomial_and_may_start_on_the_boundary():
    class Dice(Regimes):
        def PY(self, t, xp, x):
            return dists.Categorical(p=self.p)

    counts = np.array([12, 0, 5, 3])
    found = maximum(Dice, np.repeat(range(4), counts), {"p": stats.dirichlet(np.ones(4))})
    for k in (0, 3):
        ends = interval_of(
            lambda p, k=k: stats.binom.logpmf(counts[k], 20, p), counts[k] / 20, 1e-9, 1 - 1e-9
        )
        np.testing.assert_allclose(found.profile(f"p[{k}]").attrs["interval"], ends, atol=2e-3)
    right = [0, 1 - np.exp(-DROP / 20)]
    np.testing.assert_allclose(found.profile("p[1]").attrs["interval"], right, atol=2e-3)
    assert has_note(found, "no standard error for `p[1]`: the maximum lies at the end")


def test_the_profile_of_a_parameter_under_a_conditional_prior_frees_the_others():
    y = np.random.default_rng(0).normal(size=30)
    prior = {"sd": stats.expon(), "mean": dists.Cond(lambda known: dists.Normal(0, known["sd"]))}
    plain, nested = (maximum(Independent, y + 5, own).profile("mean") for own in (NORMAL, prior))
    np.testing.assert_allclose(nested.attrs["interval"], plain.attrs["interval"], atol=2e-3)


@pytest.mark.parametrize("mean", [lambda m: m.a + m.b, lambda m: m.a * m.b])
def test_a_ridge_has_a_note_and_a_flat_profile(mean):
    class Ridge(Independent):
        def PY(self, t, xp, x):
            return dists.Normal(x + mean(self))

    y = np.random.default_rng(0).normal(3, 1, 50)
    found = maximum(Ridge, y, {"a": stats.uniform(1, 1), "b": stats.norm(0, 5)})
    assert has_note(found, "`a`, `b`: the likelihood is flat")
    assert found.profile("a").attrs["interval"] == (1, 2)


class Kinked(Regimes):
    def PY(self, t, xp, x):
        return dists.Laplace(loc=self.level[x] + self.slope * t / 100, scale=1.0)


@pytest.mark.slow
def test_intervals_under_laplace_noise_have_the_expected_width():
    prior = {"level": [stats.norm(0, 10)] * 2}
    ratios = []
    for seed in range(12):
        y = ssm_dcc.simulate(Kinked(level=np.array([0.0, 12.0]), slope=0), 300, rng=seed)[0]
        table = maximum(Kinked, y, prior, fixed={"slope": 0}).estimates.sort_values("estimate")
        ratios += list(table.sd * np.sqrt([np.sum(y < 6), np.sum(y >= 6)]))
    assert np.median(ratios) == pytest.approx(1, abs=0.12)
    assert min(ratios) > 0.55 and max(ratios) < 1.6


def test_kinks_in_correlated_parameters_average_out_too():
    class Trend(Independent):
        def PY(self, t, xp, x):
            return dists.Laplace(loc=x + self.a + self.b * (20 + t / 400))

    design = np.column_stack([np.ones(400), 20 + np.arange(400) / 400])
    y = np.random.default_rng(0).laplace(design @ [1.0, 0.5])
    table = maximum(Trend, y, {"a": stats.norm(0, 50), "b": stats.norm(0, 5)}).estimates
    np.testing.assert_allclose(table.sd, np.diag(np.linalg.inv(design.T @ design)) ** 0.5, rtol=0.3)


class Decay(Level):
    def PX(self, t, xp):
        return dists.Normal(self.rho * xp, self.sd)

    def PY(self, t, xp, x):
        return dists.Normal(x, 0.5)


STEPS = np.arange(40)
FAR_START = ssm_dcc.simulate(Decay(rho=0.7, sd=1.0), 40, rng=0)[0]
SD = {"sd": stats.uniform(0.2, 3)}


def conditional(y, sd, held):
    loadings = np.tril(0.7 ** np.abs(np.subtract.outer(STEPS, STEPS))) * np.where(STEPS, sd, 1.0)
    return gaussian_terms(y, loadings @ loadings.T + 0.25 * np.eye(40))[0][held:].sum()


@pytest.mark.parametrize(
    ("engine", "far"),
    [
        ("exact", 15),
        ("guided", 15),
        ("compiled", 3),
        pytest.param("numpy", 3, marks=pytest.mark.slow),
    ],
)
def test_a_fit_uses_the_likelihood_given_the_held_rows(engine, far):
    y = FAR_START + far * 0.7**STEPS
    options = {"fixed": {"rho": 0.7}, "condition_on": 3, "engine": engine}
    grid = np.linspace(0.2, 3.2, 301)
    given, whole = (np.array([conditional(y, sd, held) for sd in grid]) for held in (3, 0))
    found = maximum(Decay, y, SD, **options)
    at_estimate = conditional(y, found.estimates.estimate["sd"], 3)
    assert at_estimate > given.max() - 0.05
    assert abs(found.log_likelihood - at_estimate) < 1e-6 + 0.4 * (engine != "exact")
    if engine == "numpy":  # Its chains take a minute, and read the same likelihood.
        return
    fitted = ssm_dcc.fit(Decay, y, SD, n_draws=400, **options, **QUIET)
    assert matches(fitted, "sd", grid, special.softmax(given))
    assert far < 15 or not matches(fitted, "sd", grid, special.softmax(whole))


@pytest.mark.parametrize("law", [stats.randint(1, 40), stats.uniform(0, 39)])
def test_a_thresholds_interval_holds_every_value_that_is_not_rejected(law):
    class Break(Decay):
        def PY(self, t, xp, x):
            return dists.Normal(loc=2.0 * (t >= self.k) + 0 * x)

    y = np.repeat([0.0, 2.0, 0.0, 2.0], [10, 4, 4, 22])
    y[10] += 0.2
    totals = np.array([stats.norm.logpdf(y, 2.0 * (k <= STEPS)).sum() for k in STEPS])
    assert np.flatnonzero(totals > totals.max() - 1.92).tolist() == [10, 18]
    found = maximum(Break, y, {"k": law}, fixed={"rho": 0.7, "sd": 1.0})
    assert np.ceil(found.profile("k").attrs["interval"]).tolist() == [10, 18]


def test_a_chain_leaves_out_the_held_rows_of_each_series():
    class Coin(Regimes):
        def PY(self, t, xp, x):
            return dists.Binomial(1, self.p)

    panel = {"a": [1, 1, 0, 0, 1], "b": [1, 1, 0], "c": [1]}
    found = maximum(Coin, panel, {"p": stats.uniform()}, condition_on=2)
    assert found.estimates.estimate["p"] == pytest.approx(0.25, abs=1e-3)
    assert found.bic == pytest.approx(np.log(4) - 2 * np.log(0.25 * 0.75**3), abs=1e-4)


def test_a_far_start_does_not_reject_true_dynamics_and_a_larger_model_is_no_lower(tmp_path):
    y, options = FAR_START + 15 * 0.7**STEPS, {"draws": "mle", "condition_on": 3}
    small = verdict(Decay, y, prior=SD, fixed={"rho": 0.7}, **options)
    large = maximum(Decay, y, SD | {"rho": stats.uniform()}, condition_on=3)
    table = ssm_dcc.compare({"small": small, "large": large})
    assert table.verdict.to_dict() == {"small": "consistent", "large": "not checked"}
    assert table.log_likelihood["large"] >= table.log_likelihood["small"]
    assert table.log_likelihood["small"] == pytest.approx(small.log_likelihood)
    assert (table.aic["large"], table.bic["large"]) == (large.aic, large.bic)
    small.save(tmp_path / "result")
    assert ssm_dcc.load(tmp_path / "result").log_likelihood == small.log_likelihood
    with pytest.raises(ValueError, match="condition_on=3"):
        ssm_dcc.compare({"small": small, "whole": maximum(Decay, y, SD, fixed={"rho": 0.7})})


def test_a_check_takes_a_maximum_for_its_own_unless_the_data_differ():
    options = {"fixed": {"rho": 0.7}}
    found = maximum(Decay, FAR_START, SD, rng=1, **options)
    given = verdict(Decay, FAR_START, draws=found, **options)
    assert str(given) == str(verdict(Decay, FAR_START, prior=SD, draws="mle", **options))
    assert given.estimates.equals(found.estimates)
    calibrated = verdict(Decay, FAR_START, draws=found, calibrate=3, **options)
    assert calibrated.p_value_kind == "calibrated"
    other = verdict(Decay, FAR_START[:30], draws=found, **options)
    assert other.settings["parameters"] == "draws" and has_note(other, "as if they were known")


def test_a_profile_is_drawn_and_a_wrong_name_is_refused():
    found = maximum(Gaussian, FAR_START, NORMAL)
    ax = found.plot_profile("sd")
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), found.profile("sd"))
    assert f"{found.estimates.estimate['sd']:.4g}" in str(found)
    with pytest.raises(ValueError, match="Did you mean `mean`"):
        found.profile("means")
    with pytest.raises(ValueError, match="no bound"):
        maximum(Gaussian, np.full(5, 3.7), NORMAL).profile("sd")


@pytest.mark.parametrize("function", [ssm_dcc.fit, ssm_dcc.maximum_likelihood])
@pytest.mark.parametrize("engine", ["exact", pytest.param("compiled", marks=pytest.mark.slow)])
def test_a_fit_that_is_stopped_at_every_step_ends_as_an_unbroken_one(
    function, engine, tmp_path, monkeypatch
):
    def call(**options):
        options |= {"fixed": {"rho": 0.7}, "engine": engine, **QUIET}
        return str(function(Decay, FAR_START[:12], SD, **options))

    put, stops, resumed = Checkpoint.put, [], None

    def put_and_stop(self, section, state):
        put(self, section, state)
        if section != "run":
            stops.append(section)
            raise KeyboardInterrupt
        return state

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "put", put_and_stop)
        while resumed is None and len(stops) < 200:
            try:
                resumed = call(checkpoint=tmp_path / "state")
            except KeyboardInterrupt:
                continue
    assert len(stops) > 2 and resumed == call()
    with pytest.raises(ValueError, match="differs in its settings"):
        call(checkpoint=tmp_path / "state", condition_on=1)


@pytest.mark.parametrize("model", [Gaussian, Independent])
@pytest.mark.parametrize(("mean", "sd", "width"), [(900, 150, 1), (-5e4, 300, 100), (1e6, 1e3, 1)])
def test_a_maximum_may_lie_any_distance_from_the_prior(model, mean, sd, width):
    y = np.random.default_rng(0).normal(mean, sd, 25)
    prior = {"mean": stats.norm(0, width), "sd": stats.expon(scale=width)}
    table = maximum(model, y, prior).estimates
    np.testing.assert_allclose(table.estimate, [y.mean(), y.std()], atol=0.02 * sd)
    np.testing.assert_allclose(table.sd, y.std() / np.sqrt([25, 50]), rtol=0.1)


class Sample:
    """Independent values from a SciPy law."""

    def __init__(self, law):
        self.law = law

    def simulate(self, n_times, n_datasets, rng):
        return self.law.rvs((n_datasets, n_times), random_state=rng)

    def log_likelihoods(self, datasets):
        density = self.law.logpmf if hasattr(self.law.dist, "pmf") else self.law.logpdf
        return density(np.reshape(datasets, np.shape(datasets)[:2]))


@pytest.mark.slow
def test_a_wall_is_a_jump_and_leaves_the_other_errors_alone():
    y = 2 + np.random.default_rng(0).exponential(1.3, 30)
    prior = {"onset": stats.norm(), "scale": stats.expon()}
    found = maximum(lambda onset, scale: Sample(stats.expon(onset, scale)), y, prior)
    scale = y.mean() - y.min()
    assert has_note(found, "`onset`: the likelihood jumps")
    assert found.estimates.sd["scale"] == pytest.approx(scale / np.sqrt(30), rel=0.03)
    ends = interval_of(lambda s: stats.expon.logpdf(y, y.min(), s).sum(), scale, 0.1, 9)
    np.testing.assert_allclose(found.profile("scale").attrs["interval"], ends, rtol=0.01)
    onset = found.profile("onset")
    assert np.isfinite(onset.log_likelihood).all()
    lowest = y.mean() - scale * np.exp(DROP / 30)
    np.testing.assert_allclose(onset.attrs["interval"], [lowest, y.min()], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_count_of_trials_moves_with_its_probability(seed):
    y = np.random.default_rng(seed).binomial(12, 0.4, 40)
    prior = {"n": stats.randint(1, 40), "p": stats.uniform()}
    found = maximum(lambda n, p: Sample(stats.binom(n, p)), y, prior)
    highest = max(stats.binom.logpmf(y, n, y.mean() / n).sum() for n in range(y.max(), 40))
    assert found.log_likelihood == pytest.approx(highest, abs=0.01)


class SteadyCounts(Level):
    def PX0(self):
        return dists.Normal(self.mean, self.sd)

    def PX(self, t, xp):
        return dists.Normal(self.mean + 0.5 * (xp - self.mean), self.sd)

    def PY(self, t, xp, x):
        return dists.Poisson(np.exp(x))


COUNTS_PRIOR = {"mean": stats.norm(1, 1), "sd": stats.expon(scale=0.5)}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_bootstrap_filter_finds_that_an_interval_reaches_zero(seed):
    y = np.random.default_rng(seed).binomial(8, 0.5, 30)  # They vary less than Poisson counts do.
    guided, plain = (
        maximum(SteadyCounts, y, COUNTS_PRIOR, engine=engine) for engine in ("guided", "compiled")
    )
    assert not plain.estimates.lower["sd"] > 0
    intervals = [found.profile("sd").attrs["interval"] for found in (guided, plain)]
    assert intervals[1] == pytest.approx(intervals[0], rel=0.3)


@pytest.mark.slow
def test_an_impossible_held_row_is_left_out_or_named():
    y = np.r_[-1, np.random.default_rng(0).poisson(np.exp(np.sin(np.arange(30)) + 1))]
    found = maximum(SteadyCounts, y, COUNTS_PRIOR, condition_on=1, engine="compiled")
    assert found.log_likelihood_standard_error < 0.2
    with pytest.raises(ssm_dcc.ModelError, match=r"-1 at .* is impossible"):
        maximum(SteadyCounts, y, COUNTS_PRIOR, condition_on=1, engine="guided")


def test_a_maximum_is_not_taken_for_impossible_data_or_with_another_prior():
    y = np.random.default_rng(0).poisson(3, 20)
    found = maximum(lambda rate: Sample(stats.poisson(rate)), y, {"rate": stats.expon()})
    check = {"draws": found, "n_reference": 20, "n_test": 20, **QUIET}
    result = ssm_dcc.validate(lambda rate: Sample(stats.poisson(rate)), np.r_[y, -1], **check)
    assert has_note(result, "as if they were known")
    with pytest.raises(ValueError, match="Leave it out"):
        ssm_dcc.validate(lambda rate: Sample(stats.poisson(rate)), y, prior=NORMAL, **check)
