"""The Gaussian filter: assumed-density filtering with a normal law (Maybeck 1982).

It predicts as the extended Kalman filter does, and after each observation it matches the state's
mean and covariance by quadrature. So z has no noise, and only a small bias. Each lane is one data
set or one draw of the parameters.
"""

from typing import NamedTuple

import numpy as np

from ssm_dcc._engines.guided.sites import Sites, fit_site
from ssm_dcc._engines.guided.stages import Model, Rule, evaluate
from ssm_dcc._engines.guided.update import Update, match_moments
from ssm_dcc._engines.plan import (
    DERIVATIVES,
    EMISSION,
    IS_FIRST,
    NORMALS,
    PREDICTORS,
    TRANSITION,
)
from ssm_dcc._numerics.matrices import (
    LANES,
    LEFT_TRANSPOSED,
    PLAIN,
    RIGHT_TRANSPOSED,
    add_product,
    cholesky,
    copy,
    fill,
    multiply,
    solve,
)
from ssm_dcc._runtime.jit import jit, jit_no_refcount
from ssm_dcc._types import Array, Floats2, Floats4


class GaussianForecasts(NamedTuple):
    """At each observed stage, the state is mean + loading u, as far as PY can tell.

    The u are standard normal before the observation. Lanes are the last axis.
    """

    mean: Floats4
    """(stage, state, 1, lane)."""
    loading: Floats4
    """(stage, predictor, state, lane), which is the transpose."""
    posterior_mean: Floats4
    """(stage, predictor, 1, lane): the mean of u given the observation."""
    posterior_factor: Floats4
    """(stage, predictor, predictor, lane): the Cholesky factor of its covariance."""


def new_forecasts(n_stages: int, n_states: int, n_predictors: int) -> GaussianForecasts:
    shapes = (n_states, 1), (n_predictors, n_states), (n_predictors, 1), (n_predictors,) * 2
    return GaussianForecasts(*(np.zeros((n_stages, *shape, LANES)) for shape in shapes))


@jit_no_refcount
def linearise(
    model: Model,
    stage: int,
    x: Array,
    normal: Array,
    value: Array,
    by_state: Array,
    by_noise: Array,
) -> None:
    """The stage's new state, and its Jacobians. Neighbouring stages mostly share their zeros."""
    step = model.plan[stage, TRANSITION]
    is_like_last = stage > 0 and model.plan[stage - 1, TRANSITION, DERIVATIVES] == step[DERIVATIVES]
    is_last = stage == len(model.plan) - 1
    if (
        not is_like_last
        or is_last
        or model.plan[stage + 1, TRANSITION, DERIVATIVES] != step[DERIVATIVES]
    ):
        fill(model.n, by_state, 0.0, model.size, model.size)
        fill(model.n, by_noise, 0.0, model.size, model.size)
    evaluate(model, step, DERIVATIVES, x, normal, value, by_state, by_noise)


@jit_no_refcount
def predictors_at(model: Model, stage: int, x: Array, value: Array, jacobian: Array) -> None:
    fill(model.n, value, 0.0, model.n_predictors, 1)
    fill(model.n, jacobian, 0.0, model.n_predictors, model.n_states)
    evaluate(model, model.plan[stage, EMISSION], PREDICTORS, x, x, value, jacobian, jacobian)


@jit()
def run(
    model: Model,
    rule: Rule,
    update: Update,
    z: Floats2,
    forecasts: GaussianForecasts,
    path: Floats4,
    sites: Sites,
) -> None:
    """Fills `z` (stage, lane) at the observed stages, and each later argument that is not empty.

    `path` (stage, state, 1, lane) receives the filtered means.
    """
    n = model.n
    d = model.n_states
    r = model.n_predictors
    vectors = np.zeros((3, model.size, 1, LANES))
    mean = vectors[0]
    moved = vectors[1]
    no_noise = vectors[2]
    matrices = np.zeros((7, model.size, model.size, LANES))
    covariance = matrices[0]
    by_state = matrices[1]
    by_noise = matrices[2]
    jacobian = matrices[3]
    loading = matrices[4]
    product = matrices[5]
    predictors_covariance = matrices[6]
    for stage in range(len(model.plan)):
        if model.plan[stage, TRANSITION, IS_FIRST]:
            fill(n, covariance, 0.0, d, d)
        q = model.plan[stage, TRANSITION, NORMALS]
        linearise(model, stage, mean, no_noise, moved, by_state, by_noise)
        copy(n, mean, moved, d, 1)
        multiply(n, product, by_state, covariance, d, d, d, PLAIN)
        multiply(n, covariance, by_state, product, d, d, d, RIGHT_TRANSPOSED)
        add_product(n, covariance, 1.0, by_noise, by_noise, d, q, d, RIGHT_TRANSPOSED)

        if model.plan[stage, EMISSION, PREDICTORS]:
            predictors_at(model, stage, mean, update.centre, jacobian)
            multiply(n, loading, jacobian, covariance, r, d, d, PLAIN)
            multiply(n, predictors_covariance, jacobian, loading, r, d, r, RIGHT_TRANSPOSED)
            cholesky(n, update.factor, predictors_covariance, r, 0.0)
            solve(n, update.factor, loading, r, d, PLAIN)
            match_moments(model, model.plan[stage, EMISSION], rule, update)
            for lane in range(n):
                z[stage, lane] = update.log_mass[lane]
            if len(forecasts.mean):
                copy(n, forecasts.mean[stage], mean, d, 1)
                copy(n, forecasts.loading[stage], loading, r, d)
                copy(n, forecasts.posterior_mean[stage], update.mean, r, 1)
                cholesky(n, forecasts.posterior_factor[stage], update.covariance, r, 0.0)
            if len(path):
                fit_site(n, r, update, sites, stage)
            add_product(n, mean, 1.0, loading, update.mean, d, r, 1, LEFT_TRANSPOSED)
            # The covariance changes by loading' (cov(u) - I) loading.
            for i in range(r):
                for lane in range(n):
                    update.covariance[i, i, lane] -= 1.0
            multiply(n, product, update.covariance, loading, r, r, d, PLAIN)
            add_product(n, covariance, 1.0, loading, product, d, r, d, LEFT_TRANSPOSED)
        if len(path):
            copy(n, path[stage], mean, d, 1)
