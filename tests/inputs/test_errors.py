"""Bad input is refused with its cause."""

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from particles.state_space_models import StochVol
from scipy import stats

import ssm_dcc
from models.gaussian import Gaussian
from models.kangaroo import Kangaroo, prior
from models.poisson import Poisson
from tests.helpers import COUNTS, SMALL, YEARS, model_from

CALL = {"model": Kangaroo, "data": COUNTS, "prior": prior, "fixed": {"times": YEARS}}
ALONE = {"prior": None, "fixed": None, "data": np.ones(9)}


def with_value(value):
    counts = COUNTS.copy()
    counts[17, 1] = value
    return counts


CASES = {
    "transposed": ({"data": COUNTS.T}, "Transpose"),
    "one column too many": ({"data": np.column_stack([YEARS, COUNTS])}, r"observes 2 .*\(41, 3\)"),
    "three axes": ({"data": np.ones((4, 2, 2))}, "shape"),
    "ragged": ({"data": [[1, 2], [3]]}, "equal length"),
    "a path": ({"data": "counts.csv"}, "read_table"),
    "text": ({"data": pd.DataFrame({"a": ["x"], "b": [1]})}, "real numbers"),
    "empty": ({"data": []}, "no observations"),
    "all missing": ({"data": COUNTS * np.nan}, "no observations"),
    "infinite": ({"data": with_value(np.inf)}, "infinite at t=17"),
    "a fraction": ({"data": with_value(3.5)}, "whole counts.* 3.5 at t=17"),
    "a negative count": ({"data": with_value(-3)}, "impossible.*t=17"),
    "short covariate": ({"fixed": {"times": YEARS[:30]}}, "t=30.*too short"),
    "no covariate": ({"fixed": None}, "no parameter `times`"),
    "times run backwards": ({"fixed": {"times": YEARS[::-1]}}, "t=1.*`scale` is nan"),
    "missing parameter": ({"prior": {"sigma": prior["sigma"]}}, "no parameter `tau`"),
    "misspelt parameter": (
        {"prior": {"sigma": prior["sigma"], "tua": prior["tau"]}},
        "misspelt as `tua`",
    ),
    "misspelt default": (
        {"fixed": {"times": YEARS, "inital_sd": 1.0}},
        "`inital_sd`.*`initial_sd`",
    ),
    "misspelt in an instance": (ALONE | {"model": StochVol(sigmma=1.0)}, "`sigmma`.*`sigma`"),
    "stray in an instance": (ALONE | {"model": StochVol(sd=1.0)}, "never uses the parameter `sd`"),
    "spike and slab": (
        {"prior": prior | {"tau": dists.Mixture([0.5, 0.5], dists.Dirac(0.0), prior["tau"])}},
        "point mass",
    ),
    "a vector in Dirac": (
        ALONE | {"model": model_from(lambda: dists.Dirac(np.ones(3)))},
        "IndepProd",
    ),
    "an axis for chains": (
        {"prior": None, "draws": {"sigma": np.ones((4, 9)), "tau": np.ones((4, 9))}},
        "flatten",
    ),
    "fixed and drawn": ({"fixed": {"times": YEARS, "tau": 1.0}}, "`tau` is both"),
    "instance with a prior": ({"model": Kangaroo(sigma=1, tau=1, times=YEARS)}, "Pass the class"),
    "not a model": ({"model": "kangaroo"}, "PX0, PX and PY"),
    "prior of numbers": ({"prior": {"sigma": 0.5, "tau": prior["tau"]}}, "prior of `sigma`"),
    "unfrozen prior": ({"prior": prior | {"tau": stats.gamma}}, "prior of `tau`"),
    "invalid prior": ({"prior": prior | {"tau": dists.Uniform(-2, -1)}}, "`dispersion` is -1"),
    "prior and draws": ({"draws": {"sigma": [1.0], "tau": [1.0]}}, "not both"),
    "uneven draws": ({"prior": None, "draws": {"sigma": [1.0, 2], "tau": [1.0]}}, "as many draws"),
    "a NaN draw": (
        {"prior": None, "draws": {"sigma": [1, np.nan], "tau": [1, 1]}},
        "Draw 1 of `sigma`",
    ),
    "an invalid draw": (
        {"prior": None, "draws": {"sigma": [1, -2.0], "tau": [1, 1]}},
        "t=1.*`scale`.*sigma=-2",
    ),
    "calibrate without a prior": (
        {"prior": None, "draws": {"sigma": [1], "tau": [1]}, "calibrate": 50},
        "`prior`",
    ),
    "no draws": ({"n_draws": 0}, "`n_draws` must be at least 1"),
    "a fraction of particles": ({"n_particles": 10.5}, "`n_particles` must be a whole"),
    "too large": ({"n_particles": 10**12}, "GB of memory"),
    "all held fixed": ({"condition_on": 41}, "leaves no observation"),
    "unknown engine": ({"engine": "fast"}, "`engine` must be one of"),
    "wrong engine": ({"engine": "exact"}, "linear Gaussian"),
    "no workers": ({"n_jobs": 0}, "`n_jobs`"),
    "bad seed": ({"rng": -1}, "`rng`"),
    "no distribution": (
        ALONE | {"model": model_from(py=lambda t, xp, x: x)},
        "Expected a distribution",
    ),
    "NaN density": (
        ALONE | {"model": model_from(py=lambda t, xp, x: dists.Poisson(x if t == 6 else x * x))},
        "t=6.*`rate` is -",
    ),
    "conditioning without a state": (
        ALONE | {"model": Gaussian(), "condition_on": 1},
        "`condition_on` needs",
    ),
    "impossible under the prior": (
        ALONE | {"model": Poisson, "data": [1, -2], "prior": {"rate": prior["tau"]}},
        "-2 at t=1 is impossible",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_error_names_the_cause(name):
    change, message = CASES[name]
    with pytest.raises((ValueError, TypeError), match=message):
        ssm_dcc.validate(**CALL | SMALL | change)
