import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from ssm_dcc._numerics import elementary

UNARY = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "tanh": np.tanh,
}
BINARY = {"arctan2": np.arctan2, "power": np.float_power, "log_add_exp": np.logaddexp}
EDGES = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    2.0,
    -3.0,
    0.5,
    np.inf,
    -np.inf,
    np.nan,
    5e-324,
    709.7,
    -745.0,
    1e300,
]


def close(ours, theirs, atol=1e-300):
    np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=atol)


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("name", UNARY)
@given(x=st.floats() | st.floats(-50, 50) | st.sampled_from(EDGES))
def test_unary_functions(name, x):
    close(getattr(elementary, name)(x), UNARY[name](x))


@pytest.mark.parametrize("name", BINARY)
def test_binary_functions(name):
    values = [v for v in EDGES if v not in (5e-324, 1e300)] + [0.3, -7.25, 12.0]
    for a in values:
        for b in values:
            if not (name == "power" and a == 0 and np.signbit(a)):  # The sign of (-0.0) ** -1.
                close(getattr(elementary, name)(a, b), BINARY[name](a, b))


@given(x=st.floats(-1e5, 1e5))
def test_sine_and_cosine(x):
    close([elementary.sin(x), elementary.cos(x)], [np.sin(x), np.cos(x)], atol=1e-14)


@given(a=st.floats(1e-8, 1e3), b=st.floats(1e-8, 1e3) | st.floats(1e12, 1e20))
def test_gamma_functions(a, b):
    close(elementary.log_gamma(b), special.gammaln(b), atol=1e-13)
    close(elementary.log_beta(a, b), special.betaln(a, b), atol=1e-11)
