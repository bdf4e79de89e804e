from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import ssm_dcc
from models.ar1 import AR1
from models.gaussian import Gaussian
from models.negative_binomial import NegativeBinomial
from models.poisson import Poisson
from models.polynomial import Polynomial
from tests.helpers import SMALL, gaussian_terms, is_uniform

X = np.linspace(-1, 1, 500)
MODELS = [
    Gaussian(1, 2),
    Poisson(1.5),
    NegativeBinomial(4, 2),
    Polynomial(X, [1, 0, 3], 4),
    AR1(0.6, 2),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_each_ready_made_model_fits_its_own_data_with_gaps(model):
    y = ssm_dcc.simulate(model, 500, rng=0)[0]
    y[[0, 10, 11]] = np.nan
    result = ssm_dcc.validate(model, y, rng=1, **SMALL)
    assert result.p_value > 1 / 400  # The smallest that these sizes can give.
    assert is_uniform(result.residuals[~np.isnan(y)])
    assert ssm_dcc.validate(model, 2 * y + 1, rng=1, **SMALL).p_value < 0.05


def test_ar1_passes_over_gaps_exactly():
    y = np.array([np.nan, 0.4, -1.0, np.nan, np.nan, 2.0, 0.3])
    root = 2 * np.tril(0.6 ** np.abs(np.subtract.outer(np.arange(7), np.arange(7))))
    np.testing.assert_allclose(
        ssm_dcc.log_likelihoods(AR1(0.6, 2), [y])[0], gaussian_terms(y, root @ root.T)[0]
    )


def test_large_normal_arrays_have_the_right_law():
    datasets = ssm_dcc.simulate(Gaussian(3, 2), 301, n_datasets=301, rng=0)
    assert is_uniform(stats.norm(3, 2).cdf(datasets))
    assert is_uniform(stats.norm(3, 2 / 301**0.5).cdf(datasets.mean(axis=0)))


def test_without_residuals_only_the_criterion_is_checked():
    bare = SimpleNamespace(simulate=Gaussian().simulate, log_likelihoods=Gaussian().log_likelihoods)
    result = ssm_dcc.validate(bare, X, rng=0, **SMALL)
    assert list(result.checks) == ["criterion"]
    assert "no `residuals` method" in result.notes[0]
    assert result.plot().axes


def test_a_wrong_shape_is_refused():
    summed = SimpleNamespace(simulate=Gaussian().simulate, log_likelihoods=lambda y: y.sum(axis=1))
    with pytest.raises(ValueError, match="one term for each data set and time"):
        ssm_dcc.validate(summed, X, **SMALL)
