import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from ssm_dcc._numerics import random_bits, resampling
from tests.helpers import RARE, Z

log_weights = st.lists(st.floats(-30, 0) | st.just(-np.inf), max_size=60).map(
    lambda values: np.array([*values[::2], 0.0, *values[1::2]])
)


@given(log_weights, st.floats(0, 1, exclude_max=True), st.integers(1, 300))
def test_systematic_resampling_gives_each_particle_its_share(logs, offset, count):
    children = np.bincount(resampling.systematic_sample(logs, offset, count), minlength=len(logs))
    assert children.sum() == count
    assert np.abs(children - count * special.softmax(logs)).max() < 1.001
    assert not children[logs == -np.inf].any()


@given(log_weights, st.floats(-1e6, 1e6))
def test_single_precision_weights_are_far_below_monte_carlo_error(logs, shift):
    n = len(logs)
    peak, total, _ = resampling.reweight(logs + shift, np.zeros(n), np.empty(n, np.float32))
    assert abs(peak + np.log(total) - special.logsumexp(logs + shift)) < 1e-6


def test_noise_is_normal_and_independent():
    draws = np.empty((2, 100_001))
    for key, row in enumerate(draws):
        random_bits.fill_normal(row, key)
    assert stats.kstest(draws.ravel(), "norm").pvalue > RARE
    assert stats.kstest(1.03 * draws.ravel(), "norm").pvalue < RARE
    for a, b in [draws, (draws[0, 1:], draws[0, :-1]), draws[0, :-1].reshape(2, -1) ** 2]:
        assert abs(np.corrcoef(a, b)[0, 1]) < Z / np.sqrt(len(a))
