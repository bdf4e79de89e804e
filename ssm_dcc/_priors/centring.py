"""Chooses between the centred and the non-centred form of a hierarchy, for a sampler.

Where the data pin each effect, the non-centred form has a neck of its own, at large scales, and
the centred one has none (Papaspiliopoulos, Roberts and Sköld 2007).
"""

from collections.abc import Callable

import numpy as np

from ssm_dcc._priors.prior import Prior
from ssm_dcc._types import Array

PINNED = 10.0
"""The effects' mean square, in units of their own standard errors. With no spread it is one."""
CURVATURE_STEP = 1e-3


def better_form(
    prior: Prior, falls: Callable[[Array, Array], Array], mode: Array, covariance: Array
) -> tuple[Prior, Array]:
    """The prior with its pinned effects centred, and the `covariance` in its coordinates.

    `falls` is the method of that name of the fit's target.
    """
    names = set()
    for name in np.unique(prior.owners[prior.is_non_centred]):
        moves = CURVATURE_STEP * np.eye(prior.size)[prior.owners == name]
        precisions = falls(mode, moves).sum(axis=0) / CURVATURE_STEP**2
        if len(moves) > 1 and np.mean(precisions * mode[prior.owners == name] ** 2) > PINNED:
            names.add(name)
    if not names:
        return prior, covariance
    centred = prior.with_centred(names)
    axes = CURVATURE_STEP * np.linalg.cholesky(covariance).T
    moved = centred.points_of(prior, np.vstack([mode, mode + axes]))
    axes = (moved[1:] - moved[0]) / CURVATURE_STEP
    return centred, axes.T @ axes
