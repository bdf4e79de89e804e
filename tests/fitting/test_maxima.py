"""A maximum that can be trusted: its gradient, its bound, its thresholds and its confirmation."""

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from scipy import optimize, special, stats

import ssm_dcc
from models import gaussian
from ssm_dcc._cli.main import main
from ssm_dcc._fitting.optimise import scan
from ssm_dcc._pipeline import fitting
from tests.helpers import ROOT, Level, engine_of, forward_in_logarithms, has_note, verdict

SHARE = stats.uniform()


def maximum(model, y, prior, **options):
    return engine_of(model, y, prior=prior, draws="mle", **options)


def at_truth(model, y):
    return ssm_dcc.log_likelihoods(model, [y]).sum()


HAZARDS = {
    "power": lambda t, scale, shape: (t / scale) ** shape,
    "product": lambda t, scale, shape: (t * (1 / scale)) ** shape,
    "exp of log": lambda t, scale, shape: np.exp(shape * np.log(t / scale)),
    "root": lambda t, scale, shape: np.sqrt((t / scale) ** (2 * shape)),
}


@pytest.mark.parametrize("form", HAZARDS)
def test_a_weibull_shape_below_one_is_found(form):
    class Onset(Level):
        def PX0(self):
            return dists.Categorical(p=np.array([1.0, 0.0]))

        def PX(self, t, xp):
            hazard = HAZARDS[form]
            before, now = (hazard(self.times[s], self.scale, self.shape) for s in (t - 1, t))
            stay = np.exp(before - now)
            return dists.Categorical(p=np.array([[stay, 1 - stay], [0, 1]])[xp])

        def PY(self, t, xp, x):
            return dists.Normal(loc=3.0 * x)

    rng, t = np.random.default_rng(0), np.arange(8.0)
    y = 3.0 * (t > 6 * rng.weibull(0.4, 60)[:, None]) + rng.normal(size=(60, 8))
    by_onset = stats.norm.logpdf(y[:, None, :], 3.0 * (t > t[:, None])).sum(axis=2)

    def loss(logs):
        well = np.exp(-((t / np.exp(logs[0])) ** np.exp(logs[1])))
        return -special.logsumexp(by_onset, b=np.r_[-np.diff(well), well[-1]], axis=1).sum()

    table = pd.DataFrame({"id": np.arange(60).repeat(8), "t": np.tile(t, 60), "y": y.ravel()})
    prior = {"scale": stats.lognorm(2), "shape": stats.lognorm(1)}
    found = maximum(Onset, table, prior, by="id", time="t")
    assert found.log_likelihood == pytest.approx(-optimize.minimize(loss, [1, 0]).fun, abs=1e-3)
    assert found.draws["shape"][0] < 0.7


class Tag(Level):
    def PX0(self):
        return dists.DiscreteUniform(0, 3)

    def PX(self, t, xp):
        return dists.Categorical(p=self.moves[xp])

    def PY(self, t, xp, x):
        flag = dists.Binomial(1, self.wet[x]) if self.is_binary else dists.Poisson(self.wet[x] / 9)
        return dists.IndepProd(dists.LogNormal(mu=self.mu[x], sigma=self.sd[x]), flag)


@pytest.mark.parametrize("is_binary", [True, False])
def test_a_binary_or_sparse_component_is_no_collapse(is_binary):
    theta = {"moves": 0.85 * np.eye(3) + 0.05, "mu": np.log([0.002, 0.4, 3]), "sd": np.full(3, 0.4)}
    truth = Tag(**theta, wet=np.array([0.2, 0.5, 0.7]), is_binary=is_binary)
    y = ssm_dcc.simulate(truth, 200, rng=0)[0]
    prior = {"moves": [stats.dirichlet([1, 1, 1])] * 3, "mu": [stats.norm(0, 5)] * 3}
    prior |= {"sd": [stats.uniform(0, 5)] * 3, "wet": [SHARE] * 3}
    found = maximum(Tag, y, prior, fixed={"is_binary": is_binary})
    assert (found.p_value_kind, found.log_likelihood > at_truth(truth, y)) == ("conservative", True)


class Drift(Level):
    def PX0(self):
        return dists.Normal(loc=self.first, scale=0.0)

    def PX(self, t, xp):
        return dists.Normal(loc=xp + self.drift, scale=self.process)

    def PY(self, t, xp, x):
        return dists.Normal(loc=x, scale=self.error)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_kalman_likelihood_with_no_bound_gives_its_interior_maximum_or_no_verdict(seed):
    y = ssm_dcc.simulate(Drift(first=5.0, drift=0.05, process=0.2, error=0.1), 30, rng=seed)[0]
    prior = {"first": stats.norm(0, 10), "drift": stats.norm()}
    prior |= dict.fromkeys(["process", "error"], stats.uniform(0, 2))
    found = maximum(Drift, y, prior)
    assert (found.draws["error"][0] > 0.01) != has_note(found, "has no bound")
    assert (found.p_value_kind == "unreliable") == has_note(found, "has no bound")


@pytest.mark.slow
def test_a_spread_that_collapses_around_a_fixed_value_has_no_bound():
    class Stale(Tag):
        def PX0(self):
            return dists.DiscreteUniform(0, 2)

        def PX(self, t, xp):
            return self.PX0()

        def PY(self, t, xp, x):
            return dists.Normal(scale=self.sd[x])

    y = np.random.default_rng(0).normal(size=100) * (np.arange(100) % 2)
    found = maximum(Stale, y, {"sd": [stats.uniform(0, 5)] * 2})
    assert found.p_value_kind == "unreliable" or found.draws["sd"].min() > 0.1


def test_a_model_with_no_latent_state_has_no_bound_on_one_repeated_value():
    assert has_note(maximum(gaussian.Gaussian, np.full(5, 3.7), gaussian.prior), "has no bound")


@pytest.mark.parametrize("has_state", [False, True])
def test_precise_data_are_no_collapse(has_state):
    class Position(Level):
        def PX(self, t, xp):
            return dists.Normal(scale=0.1)

        def PY(self, t, xp, x):
            return dists.Normal(loc=self.mean + 0.01 * x, scale=self.sd)

    y = 5e6 + np.random.default_rng(0).normal(size=100)
    prior = {"mean": stats.norm(5e6, 100), "sd": stats.uniform(0, 100)}
    found = maximum(Position if has_state else gaussian.Gaussian, y, prior)
    assert found.p_value_kind == "conservative"
    assert found.draws["sd"][0] == pytest.approx(y.std(), rel=0.01)


def test_many_components_in_small_units_are_no_collapse():
    class Gauges(Level):
        def PY(self, t, xp, x):
            return dists.IndepProd(*[dists.Normal(loc=1e-9 * x, scale=self.sd)] * 12)

    y = ssm_dcc.simulate(Gauges(sd=1e-9), 10, rng=0)[0]
    assert maximum(Gauges, y, {"sd": stats.expon(scale=1e-8)}).p_value_kind == "conservative"


class Stages(Level):
    def PX0(self):
        return dists.Categorical(p=np.eye(len(self.level))[0])

    def PX(self, t, xp):
        moves = np.diag(np.r_[1 - self.leave, 1.0]) + np.diag(self.leave, 1)
        return dists.Categorical(p=moves[xp])

    def PY(self, t, xp, x):
        return dists.Normal(loc=self.level[x], scale=self.sd)


def stages_prior(k):
    return {
        "leave": [SHARE] * (k - 1),
        "level": [stats.norm(0, 20)] * k,
        "sd": stats.uniform(0, 20),
    }


@pytest.mark.slow
@pytest.mark.parametrize("levels", [[2, 5, 4, 1, 3, 0], [0, 1, 0, 2, 1], [3, 7, 0, 5, 2, 6, 1, 4]])
def test_a_left_to_right_chain_gets_its_best_mode(levels):
    rng, levels, k = np.random.default_rng(0), 3.0 * np.array(levels), len(levels)
    means = levels.repeat(rng.integers(15, 45, k))
    y = means + rng.normal(size=len(means))
    truth = at_truth(Stages(leave=np.full(k - 1, 0.03), level=levels, sd=1.0), y)
    assert maximum(Stages, y, stages_prior(k)).log_likelihood > truth


BREAKS = {
    "fading": lambda t, m: np.where(t > m.when, m.jump * np.exp((m.when - t) / 15), 0),
    "a step and a ramp": lambda t, m: (t - m.when > 0) * (m.jump + 0.05 * (t - m.when)),
    "a step alone": lambda t, m: m.jump * np.heaviside(t - m.when, 0.0),
}


def with_break(form):
    class Shock(Level):
        def PX(self, t, xp):
            return dists.Normal(loc=0.3 * xp, scale=0.5)

        def PY(self, t, xp, x):
            return dists.Normal(loc=x + self.level + BREAKS[form](t, self), scale=self.sd)

    truth = Shock(level=1.0, when=80.5, jump=6.0, sd=0.5)
    prior = {"level": stats.norm(0, 10), "when": stats.uniform(0, 120), "jump": stats.norm(0, 10)}
    return truth, ssm_dcc.simulate(truth, 120, rng=0)[0], prior | {"sd": stats.uniform(0, 5)}


@pytest.mark.slow
@pytest.mark.parametrize("form", BREAKS)
def test_a_break_time_is_not_left_to_the_gradient(form):
    truth, y, prior = with_break(form)
    found = maximum(type(truth), y, prior)
    assert found.log_likelihood > at_truth(truth, y)
    assert 80 <= found.draws["when"][0] <= 81


@pytest.mark.slow
def test_a_pulse_under_a_vague_prior_is_found():
    class Pulse(Level):
        def PY(self, t, xp, x):
            return dists.Normal(loc=x + self.jump * ((t > self.when) & (t < self.when + 10)))

    truth = Pulse(when=60.5, jump=8.0)
    y = ssm_dcc.simulate(truth, 100, rng=0)[0]
    found = maximum(Pulse, y, {"when": stats.norm(0, 1000), "jump": stats.norm(0, 10)})
    assert found.log_likelihood >= at_truth(truth, y)


@pytest.mark.slow
@pytest.mark.parametrize("has_break", [True, False])
def test_a_break_time_is_found_in_the_middle_of_a_long_array(has_break):
    class Packed(Level):
        def PY(self, t, xp, x):
            shift = 6 * (t > 40 + 10 * self.theta[6]) if has_break else self.theta[6]
            return dists.Normal(loc=x + self.theta[t % 6] + self.theta[7 + t % 5] + shift)

    truth = Packed(theta=np.r_[np.zeros(6), 1.05, np.zeros(5)])
    y = ssm_dcc.simulate(truth, 100, rng=0)[0]
    prior = {"theta": [stats.norm()] * 12}
    posterior = ssm_dcc.fit(Packed, y, prior, n_draws=100, rng=0, progress=False)
    is_nuts = posterior.acceptance_rate > 0.6  # A random walk accepts about a quarter of its steps.
    assert is_nuts != has_break
    if has_break:
        assert 1.0 <= np.median(posterior.draws["theta"][:, 6]) <= 1.1


@pytest.mark.slow
def test_the_posterior_of_a_break_time_fills_its_step():
    truth, y, prior = with_break("fading")
    draws = ssm_dcc.fit(type(truth), y, prior, n_draws=400, rng=0, progress=False).draws["when"]
    assert 80 < draws.min() < 80.1
    assert 80.9 < draws.max() < 81


class Cycle(Level):
    def PX(self, t, xp):
        return dists.Normal(loc=0.5 * xp, scale=0.25)

    def PY(self, t, xp, x):
        wave = self.size * np.sin(2 * np.pi * t / self.period + self.phase)
        return dists.Normal(loc=x + wave, scale=self.sd)


@pytest.mark.slow
@pytest.mark.parametrize(("period", "draws"), [(3.7, None), (3.7, "mle"), (11.3, "mle")])
def test_the_one_narrow_peak_of_a_period_is_found_among_many(period, draws):
    y = ssm_dcc.simulate(Cycle(size=1.0, period=period, phase=1.0, sd=0.3), 200, rng=2)[0]
    prior = {
        "size": stats.uniform(0, 5),
        "period": stats.uniform(2, 98),
        "phase": stats.uniform(0, 2 * np.pi),
        "sd": stats.expon(),
    }
    found = engine_of(Cycle, y, prior=prior, draws=draws)
    assert found.draws["period"][0] == pytest.approx(period, rel=0.01)


def long_stays(n_steps):
    class LongStays(Level):
        """Two regimes of many steps each, which start in the stationary law."""

        def matrix(self):
            advance = np.repeat(self.advance, n_steps)
            return np.diag(1 - advance) + np.roll(np.diag(advance), 1, axis=1)

        def PX0(self):
            k = 2 * n_steps
            return dists.Categorical(
                p=np.linalg.solve((np.eye(k) - self.matrix() + 1).T, np.ones(k))
            )

        def PX(self, t, xp):
            return dists.Categorical(p=self.matrix()[xp])

        def PY(self, t, xp, x):
            return dists.Normal(loc=np.repeat(self.level, n_steps)[x])

    return LongStays


@pytest.mark.parametrize("n_steps", [10, pytest.param(50, marks=pytest.mark.slow)])
def test_a_large_chain_has_a_gradient_and_reaches_the_maximum(n_steps, capsys):
    kind, theta = (
        long_stays(n_steps),
        {"advance": np.array([0.8, 0.5]), "level": np.array([0.0, 3.0])},
    )
    y = ssm_dcc.simulate(kind(**theta), 30 * n_steps, rng=0)[0]

    def loss(values):
        model = kind(advance=special.expit(values[:2]), level=values[2:])
        densities = stats.norm.pdf(y[:, None], model.level.repeat(n_steps))
        probabilities, moves, total = model.PX0().p, model.matrix(), 0.0
        for row in densities:
            total += np.log(probabilities @ row)
            probabilities = (probabilities * row / (probabilities @ row)) @ moves
        return -total

    found = maximum(kind, y, {"advance": [SHARE] * 2, "level": [stats.norm(0, 10)] * 2})
    best = optimize.minimize(loss, [*special.logit(theta["advance"]), *theta["level"]])
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-2)
    assert (found.notes, capsys.readouterr().err) == ([], "")


def test_states_that_underflow_for_a_while_are_not_lost():
    """For 60 rows the first stage is hopeless, and then it explains the data far better."""
    y, level = np.r_[0.0, np.full(60, 6.0), np.zeros(200)], np.array([0.0, 6.0])
    right = forward_in_logarithms(
        stats.norm.logpdf(y[:, None], level), [1.0, 0.0], np.array([[0.9, 0.1], [0.0, 1.0]])
    )
    found = ssm_dcc.log_likelihoods(Stages(leave=np.array([0.1]), level=level, sd=1.0), [y])
    np.testing.assert_allclose(found[0], right, atol=1e-9)


def test_a_slow_route_is_announced_before_the_fit_starts(monkeypatch, capsys):
    class Opaque(Stages):
        def PY(self, t, xp, x):
            return dists.Normal(
                loc=np.array(self.level.tolist(), float)[x], scale=float(str(self.sd))
            )

    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(fitting, "initial_points", interrupted)
    with pytest.raises(KeyboardInterrupt):
        maximum(Opaque, np.arange(20.0), stages_prior(2))
    assert "slower route" in capsys.readouterr().err


class Wave(Level):
    """Its likelihood has a narrow peak among hundreds of others."""

    def PX(self, t, xp):
        return dists.Normal(scale=0.1)

    def PY(self, t, xp, x):
        return dists.Normal(loc=x + self.size * np.sin(self.pace * t**1.5), scale=self.sd)


WAVE = ssm_dcc.simulate(Wave(size=3.0, pace=1.234, sd=0.5), 400, rng=0)[0]
WAVE_PRIOR = {"size": stats.uniform(0, 9), "pace": stats.uniform(0, 30), "sd": stats.uniform(0, 9)}


@pytest.mark.slow
def test_a_search_that_keeps_finding_other_modes_says_so_and_its_advice_works(monkeypatch):
    monkeypatch.setattr(scan, "MOST_LINE_POINTS", 32)  # As if the peaks were too many to scan.
    assert has_note(maximum(Wave, WAVE, WAVE_PRIOR), "The search is unsure")
    found = maximum(Wave, WAVE, WAVE_PRIOR, start={"pace": 1.234})
    assert found.draws["size"][0] == pytest.approx(3.0, abs=0.2)


@pytest.mark.slow
def test_start_reaches_the_posterior_too(monkeypatch):
    monkeypatch.setattr(scan, "MOST_LINE_POINTS", 32)
    fitted = ssm_dcc.fit(
        Wave, WAVE, WAVE_PRIOR, start={"pace": 1.234}, n_draws=50, rng=0, progress=False
    )
    assert np.abs(fitted.draws["pace"] - 1.234).max() < 1e-3


def test_a_bad_start_is_never_the_only_one():
    y = np.r_[np.zeros(20), np.full(20, 5.0)] + np.random.default_rng(0).normal(size=40)
    start = {"level": [40, -40], "sd": 0, "leave": 1.0}
    plain, started = (maximum(Stages, y, stages_prior(2), start=own) for own in (None, start))
    assert started.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"levels": [0, 1]}, "Did you mean `level`"),
        ({"level": [0, 1, 2]}, r"shape \(2,\)"),
        ({"sd": -1}, "sd=-1, which the prior of `sd` rules out.* such as 0.* to "),
        ({"sd": np.nan}, "rules out"),
        ({"sd": "wide"}, "one number"),
        ([1, 2], "must be a dict"),
    ],
)
def test_a_start_that_cannot_be_used_is_refused(start, message):
    with pytest.raises((ValueError, TypeError), match=message):
        maximum(Stages, np.zeros(9), stages_prior(2), start=start)


def test_a_start_with_nothing_to_fit_is_refused():
    with pytest.raises(ValueError, match="nothing is fitted"):
        verdict(Level(), np.zeros(9), start={"sd": 1})


def test_the_command_takes_starting_values(tmp_path, capsys):
    (tmp_path / "y.csv").write_text("y\n" + "\n".join(map(str, np.sin(np.arange(30.0)))))
    command = ["validate", str(ROOT / "models" / "ar1_noise.py"), str(tmp_path / "y.csv")]
    command += ["--draws", "mle", "--n-draws", "1", "--n-jobs", "1", "--no-progress"]
    assert main([*command, "--start", "rho=0.5", "--start", "sigma_x=1"]) == 0
    assert main([*command, "--start", "rho=7"]) == 2
    assert "`--start` has rho=7" in capsys.readouterr().err
