"""Effects that a single recording would miss."""

import math

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import stats

import ssm_dcc
from models.gaussian import Gaussian
from ssm_dcc._inspection.bytecode import ignores
from tests.helpers import SMALL, agree, by_particles, engine_of, estimates

EVENTS = pd.Series({7: 5.0})
SHIFTS = np.where(np.arange(13) == 7, 5.0, 0.0)
Y = SHIFTS + 0.5


class Continuous(StateSpaceModel):
    def PX0(self):
        return dists.Dirac(0.0)

    def PX(self, t, xp):
        return dists.Dirac(xp)

    def PY(self, t, xp, x):
        return dists.Normal(loc=x)


class Finite(Continuous):
    def PX0(self):
        return dists.Dirac(0)


class LooksUp:
    def PY(self, t, xp, x):
        return dists.Normal(loc=x + EVENTS.get(t, 0.0))


class Remembers:
    def __init__(self):
        self.shift = 0.0

    def PX(self, t, xp):
        self.shift = float(SHIFTS[t])
        return dists.Dirac(xp)

    def PY(self, t, xp, x):
        return dists.Normal(loc=x + self.shift)


@pytest.mark.parametrize("base", [Continuous, Finite])
@pytest.mark.parametrize("effect", [LooksUp, Remembers])
def test_an_effect_at_one_time_is_kept(effect, base):
    model = type("Model", (effect, base), {})()
    np.testing.assert_allclose(ssm_dcc.log_likelihoods(model, [Y])[0], stats.norm.logpdf(0.5))


def test_only_a_test_for_the_first_time_counts_as_ignoring_an_argument():
    class Methods:
        def never(self, t, xp):
            return 1

        def first(self, t, xp):
            return 1 if t == 0 or not t or xp is None else 2

        def later(self, t, xp):
            return t == 1, xp == 0

        def passed(self, t, xp):
            return max(t, xp)

        def captured(self, t, xp):
            return lambda: (t, xp)

        def packed(self, *args):
            return args

    for position in (0, 1):
        names = [name for name in vars(Methods) if name[0] != "_"]
        assert [n for n in names if ignores(getattr(Methods(), n), position)] == ["never", "first"]


def test_a_shared_shock_that_starts_late_is_drawn_for_each_particle():
    class Late(Continuous):
        def PX(self, t, xp):
            return dists.Dirac(xp + (np.random.randn() if t == 3 else 0.0))

    expected = stats.norm.logpdf([0, 0, 0, 1], scale=[1, 1, 1, 2**0.5]).sum()
    totals = estimates(Late(), np.array([0, 0, 0, 1.0]), n_particles=200)
    assert agree(totals, expected)
    assert totals.std() < 0.2


@pytest.mark.parametrize("base", [Continuous, Finite])
def test_what_py_does_to_the_state_stays_done_as_in_particles(base):
    class Edits(base):
        def PY(self, t, xp, x):
            x += 1
            return dists.Normal(loc=x)

    y = np.arange(1.0, 5.0)
    assert "in place" in engine_of(Edits(), y).notes[0]
    assert agree(estimates(Edits(), y, repeats=1), by_particles(Edits(), y, 10, repeats=1))


def test_a_caught_error_keeps_its_branch():
    class Catches(Continuous):
        def PY(self, t, xp, x):
            try:
                scale = math.sqrt(1 - self.r**2)
            except ValueError:
                scale = 3.0
            return dists.Normal(loc=x, scale=scale)

    result = engine_of(Catches, Y, draws={"r": [0.5, 1.5]}, n_draws=2)
    assert np.isfinite(result.contributions).all()


def test_a_coding_error_in_one_branch_does_not_just_cut_the_posterior():
    def build(mean):
        return Gaussian(mean) if mean < 0.9 else Gaussian(centre=mean)

    with pytest.raises(ValueError, match="centre"):
        ssm_dcc.fit(build, Y, {"mean": dists.Uniform(0, 1)}, rng=0, progress=False)


def test_a_gross_misfit_is_rejected_even_with_few_simulations():
    assert ssm_dcc.validate(Continuous(), 50 * Y, rng=0, **SMALL | {"n_draws": 1}).p_value == 1 / 50
