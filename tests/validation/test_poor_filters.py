"""A filter's own error, a filter too poor to see a fault, and particles that overflow."""

import re

import numpy as np
import pytest
from particles import distributions as dists
from scipy import special, stats

import ssm_dcc
from tests.helpers import Level, Z, agree, estimates, has_note, model_from, verdict

ENGINES = ["compiled", "numpy"]


def sharp(scale):
    return model_from(py=lambda t, xp, x: dists.Normal(x, scale))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_the_standard_error_is_the_spread_over_seeds(engine):
    y, sizes = ssm_dcc.simulate(model_from(), 20, rng=0)[0], {"n_reference": 3, "n_test": 2}
    results = [
        verdict(model_from(), y, engine=engine, n_draws=4, rng=k, **sizes) for k in range(30)
    ]
    stated = np.sqrt(np.mean([result.log_likelihood_standard_error**2 for result in results]))
    low, high = np.sqrt(stats.chi2.ppf(special.ndtr([-Z, Z]), 29) / 29)
    assert low < np.std([result.log_likelihood for result in results], ddof=1) / stated < high
    assert re.search(r"log-likelihood is -[\d.]+ ± 0\.\d+", " ".join(str(results[0]).split()))
    assert verdict(model_from(), y).log_likelihood_standard_error == 0


class Seasonal(Level):
    """A level and five nearly constant seasonals, under a vague initial law."""

    def PX0(self):
        return dists.IndepProd(dists.Normal(2.0), *[dists.Normal() for _ in range(5)])

    def PX(self, t, xp):
        level, season = dists.Normal(xp[:, 0], 0.02), dists.Normal(-xp[:, 1:].sum(axis=1), 0.001)
        return dists.IndepProd(level, season, *[dists.Dirac(xp[:, k]) for k in range(1, 5)])

    def PY(self, t, xp, x):
        return dists.Poisson(rate=np.exp(x[:, 0] + x[:, 1] + self.effect * (t > 70)))


@pytest.mark.slow
def test_a_collapsed_filter_does_not_pass_an_absurd_model(tmp_path):
    y = np.random.default_rng(0).poisson(9.0, 90)
    results = [
        verdict(Seasonal(effect=1.0), y, engine="compiled", n_draws=2, rng=k) for k in range(4)
    ]
    assert all(own.p_value <= 0.05 or own.p_value_kind == "unreliable" for own in results)
    passed = max(results, key=lambda result: result.p_value)
    passed.save(tmp_path / "result")
    for text in (str(passed), str(ssm_dcc.load(tmp_path / "result")), passed.plot().get_suptitle()):
        assert "too poor to have seen a fault" in " ".join(text.split())
        assert "consistent" not in text
    assert passed.log_likelihood_standard_error > 2
    assert has_note(passed, "also too low")


@pytest.mark.slow
def test_the_guided_filters_see_the_fault_that_the_bootstrap_could_not():
    y = np.random.default_rng(0).poisson(9.0, 150)
    absurd, plain = (verdict(Seasonal(effect=effect), y, n_draws=4) for effect in (2.0, 0.0))
    assert (absurd.engine, absurd.p_value <= 0.05, plain.p_value > 0.05) == ("guided", True, True)


def test_a_poor_filter_may_still_reject_and_its_advice_works():
    y, options = ssm_dcc.simulate(sharp(0.02), 30, rng=0)[0], {"engine": "compiled", "n_draws": 2}
    assert verdict(sharp(0.02), 5 * y, **options).p_value_kind == "exact"
    blind = verdict(sharp(0.02), y, **options)
    assert blind.p_value_kind == "unreliable"
    enough = int(re.search(r"n_particles=(\d+)", blind.notes[0])[1])
    assert verdict(sharp(0.02), y, n_particles=enough, **options).p_value_kind == "exact"


def test_a_filter_that_collapses_on_the_observed_data_alone_passes_nothing():
    """Most simulated counts are small, and there the filter is sound."""
    model = model_from(
        lambda: dists.Normal(2.0, 3.0),
        lambda t, xp: dists.Normal(xp, 1e-4),
        lambda t, xp, x: dists.Poisson(np.exp(x)),
    )
    y = np.random.default_rng(0).poisson(
        3000 * np.exp(np.linspace(-0.03, 0.03, 40)[np.arange(40) * 17 % 40])
    )
    for seed in range(4):
        result = verdict(model, y, engine="compiled", n_draws=1, n_particles=100, rng=seed)
        assert result.p_value <= 0.05 or result.p_value_kind == "unreliable"
        assert len(set(re.findall(r"n_particles=(\d+)", " ".join(result.notes)))) == 1


def test_a_filter_is_not_poor_merely_because_z_hardly_varies():
    model = model_from(py=lambda t, xp, x: dists.Binomial(1, special.expit(0.05 * x)))
    assert verdict(model, ssm_dcc.simulate(model, 40, rng=1)[0]).p_value_kind == "exact"


@pytest.mark.slow
def test_a_filter_that_died_passes_nothing_and_prints_no_inf():
    model = model_from(py=lambda t, xp, x: dists.Uniform(x - 0.02, x + 0.02))
    result = verdict(model, ssm_dcc.simulate(model, 12, rng=2)[0], n_particles=30, n_draws=2)
    assert (result.p_value_kind, result.log_likelihood_standard_error) == ("unreliable", np.inf)
    impossible = verdict(model_from(py=lambda t, xp, x: dists.Poisson(x * x)), [1, -1, 2])
    for text in (str(result), str(impossible), impossible._repr_html_()):
        assert not re.search(r"\b(inf|nan)\b", text)


class Precise(Level):
    def PX(self, t, xp):
        return dists.Normal(loc=xp, scale=self.step)

    def PY(self, t, xp, x):
        return dists.Normal(loc=x, scale=self.error)


@pytest.mark.parametrize(("error", "n_particles"), [(1e-6, None), (0.02, 60)])
def test_a_fit_that_cannot_move_says_so_and_gives_no_verdict(error, n_particles):
    y = ssm_dcc.simulate(Precise(step=1.0, error=error), 40, rng=0)[0]
    options = {"fixed": {"error": error}, "engine": "compiled"}
    fitted = ssm_dcc.fit(
        Precise, y, {"step": stats.uniform(0.5, 2)}, n_particles=n_particles, n_draws=100, rng=0,
        progress=False, **options,
    )  # fmt: skip
    assert re.search(r"The fit failed.* move.* too noisy", fitted.notes[0])
    assert fitted.n_particles < 2000
    assert verdict(Precise, 9 * y, draws=fitted, **options).p_value_kind == "unreliable"


def test_the_particle_count_that_a_stuck_fit_advises_lets_it_move():
    y, prior = ssm_dcc.simulate(Precise(step=1.0, error=0.1), 15, rng=0)[0], {"step": stats.expon()}
    options = {"fixed": {"error": 0.1}, "engine": "compiled", "rng": 0, "progress": False}
    stuck = ssm_dcc.fit(Precise, y, prior, n_particles=10, n_draws=50, **options)
    advised = int(re.search(r"n_particles=(\d+)", stuck.notes[0])[1])
    fitted = ssm_dcc.fit(Precise, y, prior, n_particles=advised, n_draws=50, **options)
    assert not has_note(fitted, "failed")


def test_a_fit_is_not_given_up_while_more_particles_help_fast():
    y = ssm_dcc.simulate(Precise(step=1.0, error=0.01), 8, rng=0)[0]
    options = {"fixed": {"error": 0.01}, "engine": "compiled", "rng": 0, "progress": False}
    assert not ssm_dcc.fit(Precise, y, {"step": stats.uniform(0.5, 2)}, n_draws=50, **options).notes


def runaway(px=None, py=None):
    """One particle in a hundred starts far away, where exp overflows."""
    start = dists.Mixture([0.99, 0.01], dists.Normal(), dists.Normal(900.0))
    return model_from(lambda: start, px, py)


def share(x):
    return np.exp(x) / (1 + np.exp(x))


OVERFLOWS = {
    "in PY": (
        runaway(py=lambda t, xp, x: dists.Normal(5 * share(x) + 0 * np.exp(x))),
        runaway(py=lambda t, xp, x: dists.Normal(np.where(x > 700, 1e9, 5 * special.expit(x)))),
    ),
    "in PX": (
        runaway(px=lambda t, xp: dists.Normal(share(xp))),
        runaway(px=lambda t, xp: dists.Normal(np.where(xp > 700, 1e9, special.expit(xp)))),
    ),
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("place", OVERFLOWS)
def test_a_particle_that_overflows_gets_weight_zero(place, engine):
    y = np.array([np.nan if place == "in PX" else 2.0, np.nan, 1.0, 2.0, 0.5])
    overflowing, guarded = OVERFLOWS[place]
    assert agree(estimates(overflowing, y, engine), estimates(guarded, y, engine, repeats=16))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_a_volatility_that_runs_away_does_not_end_the_run(engine):
    class Leverage(Level):
        y = ssm_dcc.Past()

        def PX(self, t, xp):
            return dists.Normal(0.97 * xp - 0.2 * self.y[t - 1] * np.exp(-xp / 2), 0.18)

        def PY(self, t, xp, x):
            return dists.Normal(scale=np.exp(x / 2))

    y = np.random.default_rng(0).normal(size=40)
    y[5:15] = np.abs(y[5:15]) + 1
    sizes = {"n_draws": 1, "n_reference": 5, "n_test": 5, "n_particles": 2000}
    result = verdict(Leverage(), y, engine=engine, **sizes)
    assert np.isfinite([result.log_likelihood, *result.states.ravel()]).all()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "model",
    [
        model_from(py=lambda t, xp, x: dists.Normal(scale=x + 2.5)),
        model_from(px=lambda t, xp: dists.Normal(scale=xp + 2.5)),
        model_from(py=lambda t, xp, x: dists.Normal(np.exp(-200 * x**2), scale=x + 2.5)),
        model_from(lambda: dists.Normal(3000, 10), py=lambda t, xp, x: dists.Poisson(x - 2975)),
    ],
)
def test_a_parameter_out_of_range_for_a_few_particles_stays_an_error(model, engine):
    with pytest.raises(ssm_dcc.ModelError, match="but must be 0 or above"):
        estimates(model, np.ones(3), engine, repeats=1)
