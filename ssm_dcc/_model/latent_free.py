"""Calls the `simulate` method of a model with no latent state."""

from typing import Any

import numpy as np

from ssm_dcc._errors import ModelError
from ssm_dcc._laws.noise import Noise, drawing_from
from ssm_dcc._model.model_errors import model_error_context
from ssm_dcc._types import Array


def simulate_directly(model: Any, n_times: int, n_sets: int, rng: np.random.Generator) -> Array:
    """The simulated data as the model shapes them: with or without an axis for the components."""
    noise = Noise(n_sets, rng)
    with model_error_context(model, "simulate"), drawing_from(noise), np.errstate(all="ignore"):
        datasets = np.array(model.simulate(n_times, n_sets, rng), float, order="C")
        if datasets.shape[:2] != (n_sets, n_times) or datasets.ndim > 3:
            raise ModelError(
                f"It returned shape {datasets.shape} for {n_sets} data sets of {n_times} times. "
                "Return (n_datasets, n_times) or (n_datasets, n_times, d), and give any "
                "covariate one value for each time."
            )
        if np.isnan(datasets).any():
            t = np.argwhere(np.isnan(datasets))[0, 1]
            raise ModelError(f"It drew NaN at t={t}. Keep the parameters in their range.")
    return datasets
