"""Finds the twist that draws particles towards all the data to come.

The model is linearised along a path, with each observation replaced by its site. A backward pass
then gives a quadratic look-ahead, close to ln p(later data | x), and the normal law of each stage's
noise given x and the data from there on. A forward pass moves the path to the smoothed means, and
refits the sites there. Together they are one sweep of expectation propagation.
"""

from typing import NamedTuple

import numpy as np

from ssm_dcc._engines.guided.auxiliary import (
    Disturbances,
    record_cavity,
    record_scores,
    record_update,
    widen_if_certain,
)
from ssm_dcc._engines.guided.gaussian_filter import linearise, predictors_at
from ssm_dcc._engines.guided.sites import Sites, fit_site, site_gradient
from ssm_dcc._engines.guided.stages import Model, Rule
from ssm_dcc._engines.guided.update import LEAST_CURVATURE, Update, match_moments
from ssm_dcc._engines.plan import (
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
    add,
    add_product,
    cholesky,
    copy,
    fill,
    identity,
    multiply,
    solve,
)
from ssm_dcc._runtime.jit import jit, jit_no_refcount
from ssm_dcc._types import Array, Floats4

LEAST_CAVITY_PRECISION = 1e-12
LARGEST_LOG_FACTOR = 1e12
"""A twist that has diverged gives factors whose sum is only rounding error, of either sign."""


class Twist(NamedTuple):
    """With d = x - path, the look-ahead after a stage is gradient' d - d' precision d / 2.

    The stage's noise is shift + gain d + spread e, for the d before it and standard normal e.
    All the arrays are (stage, row, column, lane).
    """

    path: Floats4
    noise: Floats4
    """The noise at which the stage is linearised."""
    gradient: Floats4
    precision: Floats4
    shift: Floats4
    gain: Floats4
    spread: Floats4
    """It is upper triangular."""


def new_twist(n_stages: int, n_states: int, n_normals: int) -> Twist:
    def empty(rows: int, columns: int) -> Array:
        return np.empty((n_stages, rows, columns, LANES))

    return Twist(
        path=empty(n_states, 1),
        noise=np.zeros((n_stages, n_normals, 1, LANES)),
        gradient=empty(n_states, 1),
        precision=empty(n_states, n_states),
        shift=empty(n_normals, 1),
        gain=empty(n_normals, n_states),
        spread=empty(n_normals, n_normals),
    )


@jit()
def look_ahead(model: Model, sites: Sites, twist: Twist) -> None:
    """The backward pass, which is the Riccati recursion of optimal control."""
    n = model.n
    d = model.n_states
    r = model.n_predictors
    vectors = np.zeros((4, model.size, 1, LANES))
    gradient = vectors[0]
    offset = vectors[1]
    predictors = vectors[2]
    pull = vectors[3]
    matrices = np.zeros((7, model.size, model.size, LANES))
    precision = matrices[0]
    by_state = matrices[1]
    by_noise = matrices[2]
    jacobian = matrices[3]
    product = matrices[4]
    coupling = matrices[5]
    factor = matrices[6]
    for stage in range(len(model.plan) - 1, -1, -1):
        copy(n, twist.gradient[stage], gradient, d, 1)
        copy(n, twist.precision[stage], precision, d, d)
        if model.plan[stage, EMISSION, PREDICTORS]:
            predictors_at(model, stage, twist.path[stage], predictors, jacobian)
            site_gradient(n, r, sites, stage, predictors, pull)
            add_product(n, gradient, 1.0, jacobian, pull, d, r, 1, LEFT_TRANSPOSED)
            multiply(n, product, sites.precision[stage], jacobian, r, r, d, PLAIN)
            add_product(n, precision, 1.0, jacobian, product, d, r, d, LEFT_TRANSPOSED)

        # The new d is offset + by_state d + by_noise e.
        q = model.plan[stage, TRANSITION, NORMALS]
        before = twist.path[max(stage - 1, 0)]
        linearise(model, stage, before, twist.noise[stage], offset, by_state, by_noise)
        add_product(n, offset, -1.0, by_noise, twist.noise[stage], d, q, 1, PLAIN)
        add(n, offset, -1.0, twist.path[stage], d, 1)
        add_product(n, gradient, -1.0, precision, offset, d, d, 1, PLAIN)

        # The noise has the precision I + by_noise' precision by_noise.
        multiply(n, coupling, by_noise, precision, q, d, d, LEFT_TRANSPOSED)
        identity(n, product, q)
        add_product(n, product, 1.0, coupling, by_noise, q, d, q, PLAIN)
        cholesky(n, factor, product, q, LEAST_CURVATURE)
        identity(n, twist.spread[stage], q)
        solve(n, factor, twist.spread[stage], q, q, LEFT_TRANSPOSED)
        multiply(n, pull, by_noise, gradient, q, d, 1, LEFT_TRANSPOSED)
        solve(n, factor, pull, q, 1, PLAIN)
        solve(n, factor, coupling, q, d, PLAIN)
        multiply(n, twist.shift[stage], twist.spread[stage], pull, q, q, 1, PLAIN)
        multiply(n, product, coupling, by_state, q, d, d, PLAIN)
        fill(n, twist.gain[stage], 0.0, q, d)
        add_product(n, twist.gain[stage], -1.0, twist.spread[stage], product, q, q, d, PLAIN)

        if model.plan[stage, TRANSITION, IS_FIRST]:
            fill(n, gradient, 0.0, d, 1)
            fill(n, precision, 0.0, d, d)
            continue
        # Integrate the noise out, and go back through the move.
        add_product(n, gradient, -1.0, coupling, pull, d, q, 1, LEFT_TRANSPOSED)
        add_product(n, precision, -1.0, coupling, coupling, d, q, d, LEFT_TRANSPOSED)
        copy(n, pull, gradient, d, 1)
        multiply(n, gradient, by_state, pull, d, d, 1, LEFT_TRANSPOSED)
        multiply(n, product, by_state, precision, d, d, d, LEFT_TRANSPOSED)
        for i in range(d):
            for j in range(d):
                for lane in range(n):
                    factor[i, j, lane] = product[j, i, lane]
        multiply(n, precision, by_state, factor, d, d, d, LEFT_TRANSPOSED)


@jit()
def refit(
    model: Model, rule: Rule, update: Update, sites: Sites, twist: Twist, record: Disturbances
) -> None:
    """The forward pass. It fills the `record`, unless that is empty."""
    n = model.n
    d = model.n_states
    is_recorded = len(record.scores) > 0
    work = np.zeros((5, model.size, model.size, LANES))
    vectors = np.zeros((5, model.size, 1, LANES))
    old = vectors[0]
    change = vectors[1]
    mean = vectors[2]
    matrices = np.zeros((7, model.size, model.size, LANES))
    covariance = matrices[0]
    by_state = matrices[1]
    by_noise = matrices[2]
    closed_loop = matrices[3]
    product = matrices[4]
    for stage in range(len(model.plan)):
        if model.plan[stage, TRANSITION, IS_FIRST]:
            fill(n, covariance, 0.0, d, d)
            fill(n, change, 0.0, d, 1)
        q = model.plan[stage, TRANSITION, NORMALS]
        noise = twist.noise[stage]
        linearise(model, stage, old, noise, mean, by_state, by_noise)
        add_product(n, mean, 1.0, by_state, change, d, d, 1, PLAIN)
        add_product(n, mean, -1.0, by_noise, noise, d, q, 1, PLAIN)
        copy(n, noise, twist.shift[stage], q, 1)
        add_product(n, noise, 1.0, twist.gain[stage], change, q, d, 1, PLAIN)
        add_product(n, mean, 1.0, by_noise, noise, d, q, 1, PLAIN)
        copy(n, old, twist.path[stage], d, 1)
        copy(n, twist.path[stage], mean, d, 1)
        copy(n, change, mean, d, 1)
        add(n, change, -1.0, old, d, 1)

        copy(n, closed_loop, by_state, d, d)
        add_product(n, closed_loop, 1.0, by_noise, twist.gain[stage], d, q, d, PLAIN)
        multiply(n, product, closed_loop, covariance, d, d, d, PLAIN)
        multiply(n, covariance, closed_loop, product, d, d, d, RIGHT_TRANSPOSED)
        multiply(n, product, by_noise, twist.spread[stage], d, q, q, PLAIN)
        add_product(n, covariance, 1.0, product, product, d, q, d, RIGHT_TRANSPOSED)
        if is_recorded:
            look = twist.gradient[stage], twist.precision[stage]
            smoothed = mean, change, covariance
            record_scores(model, stage, sites, look, smoothed, by_noise, record, vectors[4], work)

        if model.plan[stage, EMISSION, PREDICTORS]:
            _cavity(model, stage, sites, mean, covariance, update, vectors[3], matrices[3:])
            if is_recorded:
                record_cavity(model, stage, mean, update, record, vectors[4], work)
                widen_if_certain(n, model.n_predictors, update)
            match_moments(model, model.plan[stage, EMISSION], rule, update)
            fit_site(n, model.n_predictors, update, sites, stage)
            if is_recorded:
                record_update(n, model.n_predictors, stage, update, sites, record)


@jit_no_refcount
def _cavity(
    model: Model, stage: int, sites: Sites, mean: Array, covariance: Array, update: Update,
    pull: Array, matrices: Array,
) -> None:  # fmt: skip
    """Sets `update` to the predictors' law given all the other observations."""
    n = model.n
    d = model.n_states
    r = model.n_predictors
    jacobian = matrices[0]
    product = matrices[1]
    square = matrices[2]
    factor = matrices[3]
    predictors_at(model, stage, mean, update.centre, jacobian)
    multiply(n, product, jacobian, covariance, r, d, d, PLAIN)
    multiply(n, square, jacobian, product, r, d, r, RIGHT_TRANSPOSED)
    cholesky(n, update.factor, square, r, 0.0)

    # With that factor R, the covariance without the site is R (I - R' precision R)⁻¹ R'.
    multiply(n, product, sites.precision[stage], update.factor, r, r, r, PLAIN)
    identity(n, square, r)
    add_product(n, square, -1.0, update.factor, product, r, r, r, LEFT_TRANSPOSED)
    cholesky(n, factor, square, r, LEAST_CAVITY_PRECISION)
    identity(n, square, r)
    multiply(n, product, square, update.factor, r, r, r, RIGHT_TRANSPOSED)
    solve(n, factor, product, r, r, PLAIN)
    multiply(n, square, product, product, r, r, r, LEFT_TRANSPOSED)
    site_gradient(n, r, sites, stage, update.centre, pull)
    add_product(n, update.centre, -1.0, square, pull, r, r, 1, PLAIN)
    cholesky(n, update.factor, square, r, 0.0)
