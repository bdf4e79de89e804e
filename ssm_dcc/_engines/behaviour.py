"""What a model does on a few seeded particles, as numbers that two runs can compare."""

from typing import Any

import numpy as np

from ssm_dcc._engines import latent_free
from ssm_dcc._engines.methods import Methods, blaming
from ssm_dcc._engines.probe import trial
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._inputs.model import ModelClass, is_state_space
from ssm_dcc._laws.base import Law, Noise
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._tracing.recording import private_copy
from ssm_dcc._types import Array

MOST_TIMES = 2000


def _summary(*arrays: Any) -> float:
    """A weighted sum that almost any change of an entry changes."""
    values = np.concatenate([np.zeros(1), *(np.ravel(array) for array in arrays)])
    return float(np.arcsinh(np.nan_to_num(values)) @ np.sqrt(np.arange(len(values))))


def _parameters(law: Law) -> list[Array]:
    values = (value for part in law.walk() for value in vars(part).values())
    return [value for value in values if isinstance(value, np.ndarray) and value.dtype.kind == "f"]


def behaviour_of(build: ModelClass, theta: Theta, data: Array) -> Array | None:
    """None if the model fails."""
    found: list[float] = []

    def visit(methods: Methods, t: int, xp: Array | None, x: Array, noise: Noise) -> None:
        with blaming(methods.model, "PY", t):
            laws = methods.transition(t, xp, len(x)), methods.emission(t, xp, x)
        densities = methods.weigh(t, xp, x, list(data[t]))
        found.append(
            _summary(as_matrix(x), densities, *(p for law in laws for p in _parameters(law)))
        )

    try:
        model = build(**theta)
        if is_state_space(model):
            trial(private_copy(model), range(min(len(data), MOST_TIMES)), visit)
        else:
            simulated = latent_free.draw(model, len(data), 2, 0)
            with blaming(model, "log_likelihoods"), np.errstate(all="ignore"):
                found += [_summary(simulated), _summary(model.log_likelihoods(simulated))]
    except ModelError:
        return None
    return np.array(found)


def behaves_alike(first: Array | None, second: Array | None) -> bool:
    """Up to the last digits, in which two kinds of processor may differ."""
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-9, atol=1e-9)
