"""`simulate`."""

import warnings
from typing import Any

import numpy as np

from ssm_dcc._engines.latent_free import fast_generator
from ssm_dcc._engines.particle.numpy_filter import NumpyEngine, NumpyFilter
from ssm_dcc._inputs.options import check_memory, whole_number
from ssm_dcc._model.latent_free import simulate_directly
from ssm_dcc._model.model_class import is_state_space, read_model
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._runtime.streams import key_for
from ssm_dcc._runtime.tracebacks import CALLER, with_short_traceback
from ssm_dcc._setup.labelled_covariates import align_covariates
from ssm_dcc._setup.preparation import NUMBERS_PER_PARTICLE, check_names, seed_from, shaped_by_model
from ssm_dcc._tracing.programs import Traces
from ssm_dcc._types import Array

MOST_ONE_BY_ONE = 4


@with_short_traceback
def simulate(model: Any, n_times: int, *, n_datasets: int = 1, rng: Any = None) -> Array:
    """Draw data sets from one model.

    Parameters
    ----------
    model
        A model with values for all its parameters.
    n_times
        The length of each data set.
    n_datasets
        How many data sets to draw.
    rng
        A seed, or anything else that `numpy.random.default_rng` takes.

    Returns
    -------
    numpy.ndarray
        Floats of shape (n_datasets, n_times), or (n_datasets, n_times, d) for d > 1 components.

    Examples
    --------
    >>> import ssm_dcc
    >>> from particles.kalman import LinearGauss
    >>> ssm_dcc.simulate(LinearGauss(rho=0.9), 100, n_datasets=3, rng=0).shape
    (3, 100)
    """
    n_times = whole_number("n_times", n_times, 1)
    n_sets = whole_number("n_datasets", n_datasets, 1)
    spec = ModelSpec.for_shape(read_model(model), n_times, 1)
    key = key_for(seed_from(rng))
    remedy = "Ask for fewer data sets or times."
    check_memory(n_sets * (n_times + NUMBERS_PER_PARTICLE), remedy)
    if not is_state_space(spec.example):
        return simulate_directly(spec.example, n_times, n_sets, fast_generator(key))
    spec = shaped_by_model(spec)
    spec, notes = align_covariates(spec, [{}], np.full(spec.gaps.shape, np.nan), None)
    for note in notes:
        warnings.warn(note, stacklevel=CALLER)
    check_names(spec)
    check_memory(n_sets * spec.gaps.size, remedy)
    engine = NumpyEngine(Traces(spec))
    ready = engine.at({}) if n_sets > MOST_ONE_BY_ONE else NumpyFilter(engine, {}, is_pure=False)
    datasets = ready.simulate(n_sets, key)
    return datasets[..., 0] if spec.n_components == 1 else datasets
