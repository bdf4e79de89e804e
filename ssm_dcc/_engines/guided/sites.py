"""A site is the quadratic that stands in for one observation's log density (Minka 2001).

In the linear predictors eta, with d = eta - centre, it is gradient' d - d' precision d / 2. A
normal law times its site has the moments that the observation itself would give it.
"""

from typing import NamedTuple

import numpy as np

from ssm_dcc._engines.guided.update import CHOLESKY, CURVATURE, PRODUCT, Update
from ssm_dcc._numerics.matrices import (
    LANES,
    LEFT_TRANSPOSED,
    PLAIN,
    add_product,
    cholesky,
    copy,
    identity,
    multiply,
    solve,
)
from ssm_dcc._runtime.jit import jit_no_refcount
from ssm_dcc._types import Array, Floats4

LEAST_VARIANCE = 1e-30


class Sites(NamedTuple):
    centre: Floats4
    """(stage, predictor, 1, lane)."""
    gradient: Floats4
    """(stage, predictor, 1, lane)."""
    precision: Floats4
    """(stage, predictor, predictor, lane)."""


def new_sites(n_stages: int, n_predictors: int) -> Sites:
    centre, gradient = np.empty((2, n_stages, n_predictors, 1, LANES))
    return Sites(centre, gradient, np.empty((n_stages, n_predictors, n_predictors, LANES)))


@jit_no_refcount
def site_gradient(n: int, r: int, sites: Sites, stage: int, at: Array, out: Array) -> None:
    copy(n, out, sites.gradient[stage], r, 1)
    add_product(n, out, -1.0, sites.precision[stage], at, r, r, 1, PLAIN)
    add_product(n, out, 1.0, sites.precision[stage], sites.centre[stage], r, r, 1, PLAIN)


@jit_no_refcount
def fit_site(n: int, r: int, update: Update, sites: Sites, stage: int) -> None:
    """From the moments that `match_moments` has just found."""
    copy(n, sites.centre[stage], update.centre, r, 1)
    add_product(n, sites.centre[stage], 1.0, update.factor, update.mean, r, r, 1, PLAIN)
    copy(n, sites.gradient[stage], update.mean, r, 1)
    solve(n, update.factor, sites.gradient[stage], r, 1, LEFT_TRANSPOSED)

    # The precision that the observation adds to u. A negative one could make the twist improper.
    factor = update.matrices[CHOLESKY]
    gained = update.matrices[CURVATURE]
    cholesky(n, factor, update.covariance, r, LEAST_VARIANCE)
    identity(n, gained, r)
    solve(n, factor, gained, r, r, PLAIN)
    solve(n, factor, gained, r, r, LEFT_TRANSPOSED)
    for i in range(r):
        for lane in range(n):
            gained[i, i, lane] = max(gained[i, i, lane] - 1.0, 0.0)

    whitening = update.matrices[PRODUCT]
    identity(n, whitening, r)
    solve(n, update.factor, whitening, r, r, PLAIN)
    multiply(n, sites.precision[stage], gained, whitening, r, r, r, PLAIN)
    solve(n, update.factor, sites.precision[stage], r, r, LEFT_TRANSPOSED)
