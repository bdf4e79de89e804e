"""What holds at one value of the parameters need not hold at another."""

import contextlib
import math

import numpy as np
import pytest
from particles import distributions as dists

import ssm_dcc
from tests.helpers import Level, engine_of, verdict

Y = np.random.default_rng(0).normal(0, 2, 15)


def test_a_parameter_that_one_branch_uses_is_used():
    class Switch(Level):
        def PY(self, t, xp, x):
            return dists.Normal(loc=x + (self.b if self.k > 0.8 else 0))

    result = verdict(Switch, Y, draws={"k": [0.1, 0.9], "b": [2.0, 2.0]}, n_draws=2)
    each = [ssm_dcc.log_likelihoods(Switch(k=k, b=2.0), [Y])[0] for k in (0.1, 0.9)]
    np.testing.assert_allclose(result._display.z, np.mean(each, axis=0))
    assert set(ssm_dcc.fit(Switch, Y, {"k": dists.Uniform(), "b": dists.Normal()}).draws) == {*"kb"}


@pytest.mark.parametrize("first", [0.0, 1e-9])
def test_a_parameter_at_its_default_value_is_kept(first):
    class Gauge(Level):
        def __init__(self, log_error=0.0):
            self.log_error, self.error = log_error, np.exp(log_error)

        def PY(self, t, xp, x):
            return dists.Normal(loc=x, scale=self.error)

    values = np.r_[first, np.full(7, 0.7)]
    result = verdict(Gauge, Y, draws={"log_error": values})
    each = [ssm_dcc.log_likelihoods(Gauge(value), [Y])[0] for value in values]
    np.testing.assert_allclose(result._display.z, np.mean(each, axis=0))
    assert verdict(Gauge, Y, fixed={"log_error": first}).p_value_kind == "exact"


class Suppresses(Level):
    def PY(self, t, xp, x):
        scale = 3.0
        with contextlib.suppress(ValueError):
            scale = math.sqrt(1 - self.r**2)
        return dists.Normal(loc=x, scale=scale)


class Catches(Level):
    def PY(self, t, xp, x):
        try:
            return dists.Normal(loc=x, scale=math.sqrt(1 - self.r**2))
        except ValueError:
            return dists.Normal(loc=x, scale=3.0)


@pytest.mark.parametrize("kind", [Suppresses, Catches])
def test_an_error_that_the_model_handles_takes_its_own_branch(kind):
    class Plain(Level):
        def PY(self, t, xp, x):
            return dists.Normal(loc=x, scale=self.scale)

    found = verdict(kind, Y, draws={"r": [0.6, 1.5]})
    right = verdict(Plain, Y, draws={"scale": [0.8, 3.0]})
    np.testing.assert_allclose(found._display.z, right._display.z)
    assert found.p_value == right.p_value


JOINS = {
    "r_": lambda v: np.r_[0.0, v],
    "r_ with a range": lambda v: np.r_[0:1, v[0], [v[1]]],
    "c_": lambda v: np.c_[0.0, v[0], v[1]][0],
    "insert": lambda v: np.insert(v, 0, 0.0),
    "pad": lambda v: np.pad(v, (1, 0)),
    "block": lambda v: np.block([np.zeros(1), v]),
}


@pytest.mark.parametrize("name", JOINS)
def test_ways_to_join_parameters_are_traced(name):
    class Sites(Level):
        def PY(self, t, xp, x):
            return dists.IndepProd(*[dists.Normal(x + v) for v in JOINS[name](self.offsets)])

    y, offsets = np.random.default_rng(0).normal(size=(5, 3)), np.array([0.5, -1.0])
    result = engine_of(Sites, y, draws={"offsets": [offsets]})
    assert (result.engine, result.notes) == ("exact", [])
    expected = ssm_dcc.log_likelihoods(Sites(offsets=np.zeros(2)), [y - [0, *offsets]]).sum()
    assert result.log_likelihood == pytest.approx(expected)
