"""Each way to let time into a model gives the right likelihood, from a fixed number of calls."""

import math

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from scipy import linalg, stats

import ssm_dcc
from ssm_dcc._tracing import tracer
from tests.helpers import (
    Level,
    Regimes,
    agree,
    engine_of,
    estimates,
    forward_in_logarithms,
    level_total,
    model_from,
)

LONG = 300
U = np.random.default_rng(0).normal(size=LONG)
DESIGN, IDS = np.column_stack([U, U**2]), np.arange(LONG) % 3
LISTED, FRAME = U.tolist(), pd.DataFrame({"rain": U, "kind": np.where(U > 0, "wet", "dry")})
SEASONS = np.array([0.3, -0.5, 1.0])
Y = np.random.default_rng(1).normal(size=LONG)


def _closure(values):
    return lambda self, t: self.b * values[t]


def _branch_on_covariate(self, t):
    if U[t] > 0.5:
        return self.b
    return -U[t] if t % 2 else 0.0


EFFECTS = {
    "attribute": lambda self, t: self.b * self.u[t],
    "global": lambda self, t: self.b * U[t],
    "closure": _closure(U.copy()),
    "list": lambda self, t: self.b * LISTED[t],
    "column": lambda self, t: self.b * FRAME["rain"][t],
    "row": lambda self, t: self.b * FRAME.iloc[t].rain,
    "text": lambda self, t: self.b if FRAME["kind"].to_numpy(str)[t] == "wet" else 0.0,
    "sine": lambda self, t: self.b * np.sin(2 * np.pi * t / 12),
    "math": lambda self, t: self.b * math.cos(t),
    "season": lambda self, t: (self.b * SEASONS)[t % 3],
    "index": lambda self, t: self.b * SEASONS[IDS[t]],
    "lag": lambda self, t: self.b * U[t - 1] if t else 0.0,
    "window": lambda self, t: self.b * U[t - 2 : t].sum() if t > 1 else 0.0,
    "row of a design": lambda self, t: DESIGN[t] @ np.array([self.b, 0.1]),
    "whole design": lambda self, t: (DESIGN @ np.array([self.b, 0.1]))[t],
    "break": lambda self, t: self.b if t >= 5 else -1.0,
    "branch": _branch_on_covariate,
}
each_effect = pytest.mark.parametrize("name", EFFECTS)


def with_effect(base, name):
    effect = EFFECTS[name]

    class Model(base):
        def PY(self, t, xp, x):
            return dists.Normal(loc=x + effect(self, t))

    return Model


def shifts(model, name, n_times):
    return np.array([EFFECTS[name](model, t) for t in range(n_times)])


@each_effect
def test_the_kalman_and_particle_filters_read_it(name):
    model, y = with_effect(Level, name)(b=0.7, u=U), Y[:12]
    right = level_total(y - shifts(model, name, 12))
    assert estimates(model, y, "exact", repeats=1)[0] == pytest.approx(right, abs=1e-9)
    assert agree(estimates(model, y, "compiled", 20_000, 2), right)


@each_effect
def test_the_forward_filter_reads_it(name):
    model = with_effect(Regimes, name)(b=0.7, u=U)
    densities = stats.norm.logpdf((Y - shifts(model, name, LONG))[:, None], [0, 1])
    right = forward_in_logarithms(densities, model.first, model.moves)
    np.testing.assert_allclose(ssm_dcc.log_likelihoods(model, [Y])[0], right, atol=1e-10)


@each_effect
@pytest.mark.parametrize("base", [Level, Regimes])
def test_the_calls_grow_with_neither_the_times_nor_the_draws(name, base, monkeypatch):
    calls, call_method = [], tracer.call_method
    monkeypatch.setattr(tracer, "call_method", lambda *a: calls.append(1) or call_method(*a))

    def count(n_times, n_draws):
        calls.clear()
        draws, fixed = {"b": np.linspace(0.1, 1, n_draws)}, {"u": U} if name == "attribute" else {}
        options = {"draws": draws, "fixed": fixed, "n_draws": n_draws, "n_jobs": 1}
        result = engine_of(with_effect(base, name), Y[:n_times], **options)
        assert not [note for note in result.notes if "slower" in note]
        return len(calls)

    assert count(LONG, 6) == count(40, 1)


def test_a_covariate_may_choose_a_column_of_the_state():
    visited, counts = np.arange(30), np.arange(30.0) % 3
    model = model_from(
        lambda: dists.IndepProd(*[dists.Normal(scale=0.3)] * 30),
        lambda t, xp: dists.IndepProd(*[dists.Normal(loc=column, scale=0.1) for column in xp.T]),
        lambda t, xp, x: dists.Poisson(rate=np.exp(x[:, visited[t]])),
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)  # Each site is seen once.
    rates = np.exp(np.outer(np.sqrt(0.09 + 0.01 * visited), nodes))
    right = np.log(stats.poisson.pmf(counts[:, None], rates) @ weights / weights.sum()).sum()
    assert agree(estimates(model, counts, "compiled", 10_000), right)


@pytest.mark.parametrize("rate", [1e-6, 0.3, 400.0])
def test_a_chain_in_continuous_time(rate):
    gaps = np.r_[np.nan, np.random.default_rng(2).exponential(size=39)]

    def rates(q):
        return np.array([[-q, q], [0.5, -0.5]])

    class Visits(Regimes):
        def PX(self, t, xp):
            return dists.Categorical(p=linalg.expm(rates(self.q) * gaps[t])[xp])

    fixed = {"means": np.array([0.0, 1.0])}
    moves = [np.eye(2), *(linalg.expm(rates(rate) * gap) for gap in gaps[1:])]
    right = forward_in_logarithms(stats.norm.logpdf(Y[:40, None], [0, 1]), [0.5, 0.5], moves)
    result = engine_of(Visits, Y[:40], draws={"q": [rate]}, fixed=fixed)
    assert not [note for note in result.notes if "slower" in note]
    np.testing.assert_allclose(result._display.z, right, atol=1e-10)


def test_an_edit_never_meets_a_stale_trace():
    values, y = U[:10].copy(), Y[:10]

    class Edited(Level):
        gain = 1.0

        def PY(self, t, xp, x):
            return dists.Normal(loc=x + self.gain * values[t])

    def total():
        return estimates(Edited(), y, repeats=1)[0]

    assert total() == pytest.approx(level_total(y - values))
    values[3] = 5.0
    assert total() == pytest.approx(level_total(y - values))
    Edited.gain = 2.0
    assert total() == pytest.approx(level_total(y - 2 * values))
    Edited.PY = Level.PY
    assert total() == pytest.approx(level_total(y))


def test_a_covariate_that_is_too_short_is_named():
    with pytest.raises(ValueError, match=r"t=7.*too short"):
        estimates(with_effect(Level, "attribute")(b=1.0, u=U[:7]), Y[:9])
