"""Nelder and Mead's ascent, for a likelihood with no gradient."""

import numpy as np
from scipy import optimize

from ssm_dcc._fitting.target import PriorWeights, Target
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._types import Array


def simplex_maximum(target: Target, weights: PriorWeights, start: Array, scales: Array) -> Array:
    """Maximises from `start`. `scales` is about the width of the peak in each coordinate."""
    key = np.zeros(1, np.int64)

    def loss(shift: Array) -> float:
        stop_if_cancelled()
        draws, density, jacobian = target.prior.constrain((start + shift * scales)[None])
        if density[0] == -np.inf:
            return np.inf
        total = target.engine.likelihoods(draws, target.datasets, 0, key)[0]
        total += weights.density * density[0] + weights.jacobian * jacobian[0]
        return -total if np.isfinite(total) else np.inf

    shift = np.zeros(len(start))
    options = {"xatol": 1e-4, "fatol": 1e-7, "adaptive": len(start) > 2}
    for _ in range(2):  # A simplex can collapse early; a restart finds that out.
        simplex = {"initial_simplex": shift + np.vstack([np.zeros(len(start)), np.eye(len(start))])}
        with np.errstate(all="ignore"):
            found = optimize.minimize(loss, shift, method="Nelder-Mead", options=options | simplex)
        shift = found.x
    return start + shift * scales
