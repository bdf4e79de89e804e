"""Reads the user's `start`, and holds it to the prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssm_dcc._errors import suggestion
from ssm_dcc._inputs.draws import Theta, describe
from ssm_dcc._laws.vectors import SUM_TOLERANCE
from ssm_dcc._priors.prior import Prior
from ssm_dcc._runtime.streams import stream
from ssm_dcc._types import Array

N_PRIOR_DRAWS = 40
"""The range of a conditional prior moves with the other parameters."""
EDGE_SHARE = 1e-4
"""A value on the edge of its range is moved inside by less than this share of the range."""


def read_start(start: Any, prior: Prior) -> Theta:
    if not isinstance(start, Mapping):
        raise TypeError('`start` must be a dict from names to values, as in {"mean": [1, 5]}.')
    unconstrained = prior.sample(N_PRIOR_DRAWS, stream(0))
    examples = prior.constrain(unconstrained)[0]
    values = {}
    periodic = set(prior.owners[prior.is_angle])
    for name, given in start.items():
        if name not in prior.names:
            hint = suggestion(str(name), prior.names) or f" It has {', '.join(prior.names)}."
            raise ValueError(f"`start` names `{name}`, which is not in `prior`.{hint}")
        shape = examples[name].shape[1:]
        try:
            values[name] = np.broadcast_to(np.asarray(given, float), shape).copy()
        except (TypeError, ValueError):
            wanted = f"numbers of shape {shape}" if shape else "one number"
            raise ValueError(f"`start` for `{name}` must be {wanted}, not {given!r:.60}.") from None
        # A value that the prior can take survives the way to its coordinates and back.
        back, density, _ = prior.constrain(prior.with_values(unconstrained, values, stream(0)))
        edge = EDGE_SHARE * max(np.ptp(examples[name]), 1.0)
        is_kept = np.isclose(back[name], values[name], rtol=SUM_TOLERANCE, atol=edge)
        is_kept = is_kept.reshape(N_PRIOR_DRAWS, -1).all(axis=1) | (name in periodic)
        if not (is_kept & np.isfinite(density)).any():
            raise ValueError(
                f"`start` has {describe({name: values[name]})}, which the prior of `{name}` rules "
                f"out. {_remedy(examples[name])}"
            )
    return values


def _remedy(draws: Array) -> str:
    if draws.ndim > 1 and np.allclose(draws.sum(axis=-1), 1.0):
        return "Choose probabilities that sum to one."
    return f"Choose values inside its range, such as {draws.min():.3g} to {draws.max():.3g}."
