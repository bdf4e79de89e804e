"""The maximum of the likelihood, or of the posterior density, within the prior's support."""

import numpy as np
from scipy import optimize

from ssm_dcc._fitting.metropolis import Target
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._types import Array

METHODS = ("mle", "map")


def maximise(target: Target, method: str, start: Array, scales: Array) -> Array:
    """From the coordinates `start`, with `scales` about the width of the peak in each.

    The method "peak" maximises the posterior density of the coordinates themselves.
    """
    key = np.zeros(1, np.int64)

    def loss(shift: Array) -> float:
        stop_if_cancelled()
        draws, log_prior, jacobian = target.prior.constrain((start + shift * scales)[None])
        if log_prior[0] == -np.inf:
            return np.inf
        total = target.engine.likelihoods(draws, target.datasets, 0, key)[0]
        total += {"mle": 0.0, "map": log_prior[0], "peak": log_prior[0] + jacobian[0]}[method]
        return -total if np.isfinite(total) else np.inf

    shift = np.zeros(len(start))
    for _ in range(2):  # A simplex can collapse early; a restart finds that out.
        simplex = shift + np.vstack([np.zeros(len(start)), np.eye(len(start))])
        options = {
            "initial_simplex": simplex,
            "xatol": 1e-4,
            "fatol": 1e-7,
            "adaptive": len(start) > 2,
        }
        with np.errstate(all="ignore"):
            shift = optimize.minimize(loss, shift, method="Nelder-Mead", options=options).x
    return start + shift * scales
