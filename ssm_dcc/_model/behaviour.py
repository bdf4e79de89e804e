"""What a model does on a few seeded particles, as numbers that two runs can compare."""

from typing import Any

import numpy as np

from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._laws.base import Law
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._model import roles
from ssm_dcc._model.dry_run import Moment, trial, trial_methods
from ssm_dcc._model.latent_free import simulate_directly
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._model.model_errors import model_error_context
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._types import Array

MOST_TIMES = 2000


def _summary(*arrays: Any) -> float:
    """A weighted sum that almost any change of an entry changes."""
    values = np.concatenate([np.zeros(1), *(np.ravel(array) for array in arrays)])
    return float(np.arcsinh(np.nan_to_num(values)) @ np.sqrt(np.arange(len(values))))


def _parameters(law: Law) -> list[Array]:
    values = (value for part in law.walk() for value in vars(part).values())
    return [value for value in values if isinstance(value, np.ndarray) and value.dtype.kind == "f"]


def _at_moment(moment: Moment, y: Array) -> float:
    methods = moment.methods
    row = moment.row
    given = moment.given
    with methods.law(roles.DRAW_STATE, row, given) as move, moment.emission() as emission:
        parameters = [*_parameters(move), *_parameters(emission)]
    densities = methods.log_potential(row, given.xp, given.x, list(y), given.noise)
    return _summary(as_matrix(given.x), densities, *parameters)


def behaviour_of(
    spec: ModelSpec, theta: Theta, data: Array, n_rows: int = MOST_TIMES
) -> Array | None:
    """Summaries of the model's outputs in a short trial. None if the model fails."""
    try:
        model = spec.model(theta)
        with np.errstate(all="ignore"):
            if is_state_space(model):
                moments = trial(trial_methods(spec, theta, data), range(min(len(data), n_rows)))
                return np.array([_at_moment(moment, data[moment.row]) for moment in moments])
            simulated = simulate_directly(model, spec.panel.lengths[0], 2, stream(0))
            with model_error_context(model, "log_likelihoods"):
                return np.array([_summary(simulated), _summary(model.log_likelihoods(simulated))])
    except ModelError:
        return None


def behaves_alike(first: Array | None, second: Array | None) -> bool:
    """Whether two behaviours agree up to the last digits, in which processors may differ."""
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-9, atol=1e-9)
