"""Each feature of a model or of the data, on each engine that takes it, for each attribute.

A new feature is a line of `FEATURES`, a new engine a word there, and an output a line of `AGREE`.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import special, stats

import ssm_dcc
from ssm_dcc import distributions as more
from tests.helpers import Z, agree, by_particles

N_ROWS, HORIZON, N_SETS = 40, 3, 300
RAIN = np.tile(np.arange(1.0, 8), 60)


class Plain(StateSpaceModel):
    default_params = {"rho": 0.7}

    def PX0(self):
        return dists.Normal()

    def PX(self, t, xp):
        return dists.Normal(loc=self.rho * xp, scale=0.7)

    def PY(self, t, xp, x):
        return dists.Normal(loc=x, scale=0.8)


class Pair(Plain):
    def PY(self, t, xp, x):
        return dists.IndepProd(dists.Normal(loc=x), dists.Normal(loc=1 - x))


class Nested(Plain):
    def PY(self, t, xp, x):
        pair = dists.MvNormal(loc=np.stack([x, -x], axis=1), cov=np.array([[1, 0.5], [0.5, 1]]))
        return dists.IndepProd(dists.Normal(loc=x), pair)


class Mixed(Plain):
    def PY(self, t, xp, x):
        counts = more.ZeroInflated(dists.Poisson(rate=np.exp(1 + x / 2)), 0.1)
        return dists.IndepProd(counts, dists.Normal(loc=x))


class Remembering(Plain):
    y = ssm_dcc.Past()

    def PY(self, t, xp, x):
        return dists.Normal(loc=x + (0.4 * self.y[t - 1] if t else 0.0), scale=0.8)


class Driven(Plain):
    default_params = {**Plain.default_params, "rain": RAIN}

    def PY(self, t, xp, x):
        return dists.Normal(loc=x + (self.rain[t] > 4), scale=0.8)


class Heading(StateSpaceModel):
    def PX0(self):
        return more.VonMises(np.pi, 10.0)

    def PX(self, t, xp):
        return more.VonMises(xp, 30.0)

    def PY(self, t, xp, x):
        return more.VonMises(x, 10.0)


class Chain(StateSpaceModel):
    moves = np.array([[0.9, 0.1], [0.2, 0.8]])

    def PX0(self):
        return dists.Categorical(p=np.array([0.5, 0.5]))

    def PX(self, t, xp):
        return dists.Categorical(p=self.moves[xp])

    def PY(self, t, xp, x):
        return dists.IndepProd(dists.Poisson(rate=2.0 + 5 * x), more.VonMises(np.pi, 4.0 + 4 * x))


class OwnLogistic(dists.ProbDist):
    def __init__(self, loc):
        self.loc = loc

    def cdf(self, y):
        return special.expit(2 * (y - self.loc))

    def logpdf(self, y):
        return np.log(2) - 2 * np.logaddexp(y - self.loc, self.loc - y)

    def rvs(self, size=None):
        return self.loc + np.random.logistic(size=size) / 2


class OwnLaw(Plain):
    def PY(self, t, xp, x):
        return OwnLogistic(x)


class Counting(Plain):
    """A daily covariate under rows of two days. The step counts the days."""

    def PX(self, t, xp):
        day = [2 * t]

        def step(x, dt, draw):
            day[0] += 1
            return draw(dists.Normal(loc=0.8 * x + 0.3 * (RAIN[day[0] - 1] - 4), scale=0.5))

        return more.EulerSteps(step, xp, 2.0, 1.0)


class Summed(Plain):
    """The same model, with its two steps as one."""

    def PX(self, t, xp):
        pushes = 0.3 * (0.8 * (RAIN[2 * t] - 4) + RAIN[2 * t + 1] - 4)
        return dists.Normal(loc=0.64 * xp + pushes, scale=0.5 * np.hypot(1, 0.8))


def with_gaps(y):
    y[5:25, 0] = y[20:30, -1] = np.nan
    return y


def as_table(y):
    return pd.DataFrame({"y": y, "rain": RAIN[: len(y)]})


def as_panel(y):
    """Interleaved, so that the user's order is not the filter's."""
    return pd.DataFrame({"y": y[1:], "site": np.arange(len(y) - 1) % 2})


def observed_rows(y):
    return y[:N_ROWS]


def with_outliers(y):
    y[[10, 25]] += [4.5, -4.5]
    return y


ALL = ("exact", "guided", "compiled", "numpy")
NOT_EXACT = ("numpy", "guided", "compiled")


class Feature(NamedTuple):
    model: Any
    engines: tuple[str, ...]
    """The others are held to the first."""
    edit: Any = np.asarray
    options: dict[str, Any] = {}
    in_particles: bool = False
    twin: Any = None
    """The same model in a form that the first engine takes."""


FEATURES = {
    "plain": Feature(Plain, ALL, in_particles=True),
    "partial gaps": Feature(Pair, ALL, with_gaps),
    "the past": Feature(Remembering, ALL),
    "panel": Feature(Plain, ALL, as_panel, {"by": "site"}),
    "covariate": Feature(Driven, ALL, as_table, {"covariates": ["rain"]}),
    "condition_on": Feature(Plain, ALL, options={"condition_on": 3}),
    "angles": Feature(Heading, ("numpy", "compiled"), in_particles=True),
    "chain with gaps": Feature(Chain, ("exact", "compiled", "numpy"), with_gaps),
    "own law": Feature(OwnLaw, NOT_EXACT, in_particles=True),
    "normal block with gaps": Feature(Nested, ALL, with_gaps),
    "nested laws with gaps": Feature(Mixed, NOT_EXACT, with_gaps),
    "step that keeps state": Feature(
        Counting, ("compiled", "auto"), observed_rows, {}, True, Summed
    ),
    "posterior": Feature(Plain, ALL[:3], options={"prior": {"rho": stats.uniform()}}),
    "rejection": Feature(Plain, ALL[:3], with_outliers),
}
QUICK = {("plain", "compiled")}


@functools.cache
def simulated(name):
    y = ssm_dcc.simulate(FEATURES[name].model(), N_ROWS + HORIZON, rng=1)[0]
    y[N_ROWS:] = np.nan
    return y


@functools.cache
def result_of(name, engine):
    feature = FEATURES[name]
    sizes = {"n_draws": 4 if "prior" in feature.options else 1, "n_particles": 400}
    sizes |= {"n_reference": N_SETS, "n_test": N_SETS, "n_jobs": 1, "progress": False}
    data = feature.edit(simulated(name).copy())
    model = feature.twin if feature.twin and engine == feature.engines[0] else feature.model
    return ssm_dcc.validate(model, data, engine=engine, rng=1, **sizes, **feature.options)


def arc(differences):
    return np.angle(np.exp(1j * differences))


def near(a, b, mean, most=np.inf):
    """The same shape and gaps, and small differences. Angles may differ by a turn."""
    if a is None or b is None:
        return a is b
    a, b = np.asarray(a, float), np.asarray(b, float)
    if a.shape != b.shape or (np.isnan(a) != np.isnan(b)).any():
        return False
    differences = np.abs(a - b)[~np.isnan(a)]
    differences = np.where(abs(differences - 2 * np.pi) < 1, abs(arc(differences)), differences)
    return differences.mean() <= mean and differences.max() <= most


def same_share(a, b):
    """Two shares of `N_SETS` data sets, under references that move the statistic a little."""
    middle = (np.asarray(a) + b) / 2
    return (np.abs(np.subtract(a, b)) < Z * np.sqrt(2 * middle * (1 - middle) / N_SETS) + 0.1).all()


def same_p_value(a, b):
    """Each is twice a tail's share."""
    return same_share(a / 2, b / 2)


def same_law(a, b):
    """Draws with the same means and spreads."""
    if a is None or b is None:
        return a is b
    waves = (lambda v: np.cos(v / 2) ** 2, np.sin)  # They suit angles too.
    return all(near(wave(a).mean(axis=0), wave(b).mean(axis=0), 0.08) for wave in waves)


def same_estimates(a, b):
    return a.index.equals(b.index) and (a.empty or near(a, b, 0.3 * a.sd.max()))


def same_checks(a, b):
    """But for the tallest peak of a spectrum, which a count's random residual can move far."""
    shared = a.keys() & b.keys() - {"season"}
    return len(shared) >= 4 and all(same_p_value(a[k].p_value, b[k].p_value) for k in shared)


def same_frames(a, b):
    names = ["log_predictive_density"]
    return a.index.equals(b.index) and near(a[names], b[names], 0.1, 1.0)


def equal(a, b):
    return a == b


def small(a, b):
    return max(a, b) < 0.2


AGREE = {
    "p_value": same_p_value,
    "p_value_kind": equal,
    "p_value_standard_error": small,
    "checks": same_checks,
    "pfa": same_share,
    "pfa_u": same_share,
    "pfa_u_by_draw": lambda a, b: a.shape == b.shape and same_share(a.mean(), b.mean()),
    "standard_error": small,
    "contributions": lambda a, b: near(np.sqrt(a), np.sqrt(b), 0.15),
    "residuals": lambda a, b: near(a, b, 0.04, 0.25),
    "log_likelihood": lambda a, b: abs(a - b) < 0.8,
    "log_likelihood_standard_error": small,
    "states": lambda a, b: near(a, b, 0.08, 0.5),
    "state_quantiles": lambda a, b: near(a, b, 0.15),
    "paths": same_law,
    "viterbi": lambda a, b: near(a, b, 0.0),
    "forecast_quantiles": lambda a, b: near(a, b, 0.3),
    "forecast_paths": same_law,
    "draws": lambda a, b: {k: v.shape for k, v in a.items()} == {k: v.shape for k, v in b.items()},
    "posterior": lambda a, b: same_law(a and a.draws["rho"], b and b.draws["rho"]),
    "estimates": same_estimates,
    "by_series": lambda a, b: a.n.equals(b.n) and near(a.log_likelihood, b.log_likelihood, 0.8),
    "blame": equal,
    "repairs": lambda a, b: a.fault[:1].tolist() == b.fault[:1].tolist(),
    "settings": lambda a, b: a | {"model": ""} == b | {"model": ""},
    "versions": equal,
    "engine": lambda a, b: {a, b} <= set(ALL),
    "notes": lambda a, b: not any("approximate" in note or "no forecast" in note for note in a + b),
    "to_frame": lambda a, b: same_frames(a(), b()),
}
VIEWS = {"plot", "plot_states", "plot_trajectories", "report", "save", "to_arviz"}
"""They only show or store the attributes."""


def test_every_attribute_is_compared():
    names = {field.name for field in dataclasses.fields(ssm_dcc.Result)} | {*dir(ssm_dcc.Result)}
    assert {name for name in names if name[0] != "_"} - VIEWS == set(AGREE)


@pytest.mark.parametrize(
    ("name", "engine"),
    [
        pytest.param(name, engine, marks=[] if (name, engine) in QUICK else pytest.mark.slow)
        for name, feature in FEATURES.items()
        for engine in feature.engines[1:]
    ],
)
def test_the_engines_agree(name, engine):
    first, other = result_of(name, FEATURES[name].engines[0]), result_of(name, engine)
    assert not [k for k, same in AGREE.items() if not same(getattr(first, k), getattr(other, k))]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, own in FEATURES.items() if own.in_particles])
def test_plain_particles_has_the_same_likelihood(name):
    result = result_of(name, FEATURES[name].engines[-1])
    assert agree(
        result.log_likelihood, by_particles(FEATURES[name].model(), simulated(name)[:N_ROWS])
    )


def test_another_model_does_not_agree():
    first = result_of("plain", "exact")
    other = ssm_dcc.validate(Plain(rho=-0.7), simulated("plain"), n_draws="auto", rng=1)
    differing = {k for k, same in AGREE.items() if not same(getattr(first, k), getattr(other, k))}
    assert {"residuals", "log_likelihood", "states", "forecast_quantiles", "paths"} <= differing
