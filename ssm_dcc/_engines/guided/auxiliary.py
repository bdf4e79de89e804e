"""What a sweep of expectation propagation says of the noise of PX and of PY.

For PX that is the r and the N of a Kalman smoother, in the model that the sites make Gaussian. For
PY it is where each observation falls in its cavity: its predictive law given all the other rows.
"""

from typing import NamedTuple

import numpy as np

from ssm_dcc._engines.guided.gaussian_filter import GaussianForecasts, new_forecasts, predictors_at
from ssm_dcc._engines.guided.sites import Sites, site_gradient
from ssm_dcc._engines.guided.stages import Model
from ssm_dcc._engines.guided.update import Update
from ssm_dcc._engines.plan import (
    EMISSION,
    NORMALS,
    PREDICTORS,
    TRANSITION,
)
from ssm_dcc._numerics.matrices import (
    LANES,
    LEFT_TRANSPOSED,
    PLAIN,
    RIGHT_TRANSPOSED,
    add,
    add_product,
    cholesky,
    copy,
    multiply,
    solve,
)
from ssm_dcc._runtime.jit import jit_no_refcount
from ssm_dcc._types import Array, Floats2, Floats3, Floats4

CERTAIN_SD = 0.01
"""A predictor that is certain gets this relative spread, or else its site could not be fitted."""


class Disturbances(NamedTuple):
    scores: Floats3
    """(stage, state, lane): r, the score for a shift of the state."""
    information: Floats3
    """(stage, state, lane): the diagonal of N, which is the variance of r."""
    noise_variance: Floats3
    """(stage, state, lane)."""
    cavities: GaussianForecasts
    log_mass: Floats2
    """(stage, lane): the log density of the observation under its cavity."""
    predictor_scores: Floats4
    """(stage, predictor, 1, lane): the score for a shift of each linear predictor."""


def new_disturbances(n_stages: int, n_states: int, n_predictors: int) -> Disturbances:
    scores, information, noise_variance = np.zeros((3, n_stages, n_states, LANES))
    cavities = new_forecasts(n_stages, n_states, n_predictors)
    of_py = np.zeros((n_stages, LANES)), np.zeros((n_stages, n_predictors, 1, LANES))
    return Disturbances(scores, information, noise_variance, cavities, *of_py)


@jit_no_refcount
def record_scores(
    model: Model, stage: int, sites: Sites, look_ahead: tuple[Array, Array],
    smoothed: tuple[Array, Array, Array], by_noise: Array, record: Disturbances, predictors: Array,
    work: Array,
) -> None:  # fmt: skip
    """With P the precision that the data from here on give the state, N is P - P covariance P.

    The `smoothed` state has a mean, its change from the look-ahead's centre, and a covariance.
    """
    mean, change, covariance = smoothed
    n = model.n
    d = model.n_states
    r = model.n_predictors
    score = work[0]
    precision = work[1]
    pull = work[2]
    jacobian = work[3]
    product = work[4]
    copy(n, score, look_ahead[0], d, 1)
    copy(n, precision, look_ahead[1], d, d)
    add_product(n, score, -1.0, precision, change, d, d, 1, PLAIN)
    if model.plan[stage, EMISSION, PREDICTORS]:
        predictors_at(model, stage, mean, predictors, jacobian)
        site_gradient(n, r, sites, stage, predictors, pull)
        add_product(n, score, 1.0, jacobian, pull, d, r, 1, LEFT_TRANSPOSED)
        multiply(n, product, sites.precision[stage], jacobian, r, r, d, PLAIN)
        add_product(n, precision, 1.0, jacobian, product, d, r, d, LEFT_TRANSPOSED)
    multiply(n, product, precision, covariance, d, d, d, PLAIN)
    for i in range(d):
        for lane in range(n):
            information = precision[i, i, lane]
            for k in range(d):
                information -= product[i, k, lane] * precision[k, i, lane]
            variance = 0.0
            for k in range(model.plan[stage, TRANSITION, NORMALS]):
                variance += by_noise[i, k, lane] ** 2
            record.scores[stage, i, lane] = score[i, 0, lane]
            record.information[stage, i, lane] = information
            record.noise_variance[stage, i, lane] = variance


@jit_no_refcount
def record_cavity(
    model: Model,
    stage: int,
    mean: Array,
    update: Update,
    record: Disturbances,
    gap: Array,
    work: Array,
) -> None:
    """Finds states that have the cavity's predictors, by the pseudo-inverse of their Jacobian."""
    n = model.n
    d = model.n_states
    r = model.n_predictors
    inverse = work[0]
    square = work[1]
    factor = work[2]
    predictors_at(model, stage, mean, gap, inverse)
    add(n, gap, -1.0, update.centre, r, 1)
    multiply(n, square, inverse, inverse, r, d, r, RIGHT_TRANSPOSED)
    cholesky(n, factor, square, r, 0.0)
    solve(n, factor, inverse, r, d, PLAIN)
    solve(n, factor, inverse, r, d, LEFT_TRANSPOSED)
    copy(n, record.cavities.mean[stage], mean, d, 1)
    add_product(n, record.cavities.mean[stage], -1.0, inverse, gap, d, r, 1, LEFT_TRANSPOSED)
    multiply(n, record.cavities.loading[stage], update.factor, inverse, r, r, d, LEFT_TRANSPOSED)


@jit_no_refcount
def widen_if_certain(n: int, r: int, update: Update) -> None:
    for i in range(r):
        for lane in range(n):
            is_certain = True
            for j in range(i + 1):
                is_certain &= update.factor[i, j, lane] == 0.0
            if is_certain:
                update.factor[i, i, lane] = CERTAIN_SD * max(abs(update.centre[i, 0, lane]), 1.0)


@jit_no_refcount
def record_update(
    n: int, r: int, stage: int, update: Update, sites: Sites, record: Disturbances
) -> None:
    copy(n, record.predictor_scores[stage], sites.gradient[stage], r, 1)
    copy(n, record.cavities.posterior_mean[stage], update.mean, r, 1)
    cholesky(n, record.cavities.posterior_factor[stage], update.covariance, r, 0.0)
    for lane in range(n):
        record.log_mass[stage, lane] = update.log_mass[lane]
