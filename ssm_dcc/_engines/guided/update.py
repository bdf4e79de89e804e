"""Weighs a normal law of the linear predictors by one observation, and matches the moments.

The predictors are centre + factor u, with standard normal u. Newton's method finds the mode of u
given the observation, and quadrature around that mode gives its mass, mean and covariance.
"""

import math
from typing import NamedTuple

import numpy as np

from ssm_dcc._engines.guided.stages import Model, Rule, evaluate
from ssm_dcc._engines.plan import (
    DERIVATIVES,
    VALUE,
)
from ssm_dcc._numerics.elementary import exp, log, log_add_exp
from ssm_dcc._numerics.matrices import (
    LANES,
    LEFT_TRANSPOSED,
    PLAIN,
    add_product,
    cholesky,
    copy,
    fill,
    identity,
    multiply,
    solve,
)
from ssm_dcc._runtime.jit import jit, jit_no_refcount
from ssm_dcc._types import Array, Floats1, Floats2, Floats3, Floats4

MOST_NEWTON_STEPS = 60
CONVERGED = 1e-9
"""The squared length of a Newton step, in posterior standard deviations. It is this small so that
the log-likelihood is smooth enough for differences."""
LEAST_CURVATURE = 0.5
"""Where PY is not log-concave, the curvature is kept to at least this share of the prior's."""
NUDGE = 1e-9
"""Newton starts beside zero, where formulas built from `abs` and `min` have no derivative."""

# The rows of `Update.matrices`, of `Update.vectors` and of `Update.numbers`.
HESSIAN, PRODUCT, CURVATURE, TRIAL_CHOLESKY, CHOLESKY, SPREAD = range(6)
PREDICTORS, GRADIENT, MODE, STEP, TRIAL, TRIAL_STEP = range(6)
DENSITY, BEST, LENGTH, ACCEPTED, DECREMENT, LOG_DETERMINANT, PEAK, TOTAL = range(8)
NEAR_MODE, NEAR_PRIOR, WHITENED = range(8, 11)


class Update(NamedTuple):
    """The input, the output and the working space of `match_moments`. Lanes are the last axis."""

    centre: Floats3
    """(predictor, 1, lane)."""
    factor: Floats3
    """(predictor, predictor, lane): the Cholesky factor of the predictors' covariance."""
    log_mass: Floats1
    """(lane,): the log predictive density. If it is not finite, the law of u stays as it was."""
    mean: Floats3
    """(predictor, 1, lane): the mean of u given the observation."""
    covariance: Floats3
    """(predictor, predictor, lane): its covariance."""
    points: Floats3
    """(node, predictor, lane): the values of u."""
    log_terms: Floats2
    """(node, lane)."""
    matrices: Floats4
    vectors: Floats4
    numbers: Floats2


def new_update(size: int, rule: Rule) -> Update:
    factor, covariance = np.zeros((2, size, size, LANES))
    centre, mean = np.zeros((2, size, 1, LANES))
    return Update(
        centre, factor, np.zeros(LANES), mean, covariance,
        points=np.zeros((*rule.nodes.shape, LANES)),
        log_terms=np.zeros((len(rule.nodes), LANES)),
        matrices=np.zeros((6, size, size, LANES)),
        vectors=np.zeros((6, size, 1, LANES)),
        numbers=np.zeros((11, LANES)),
    )  # fmt: skip


@jit_no_refcount
def match_moments(model: Model, step: Array, rule: Rule, update: Update) -> None:
    n = model.n
    r = model.n_predictors
    mode = update.vectors[MODE]
    best = update.numbers[BEST]
    fill(n, mode, NUDGE, r, 1)
    best[:] = -np.inf
    for node in range(rule.n_around_prior):  # The best of these is where Newton starts.
        for i in range(r):
            update.points[node, i, :] = rule.nodes[node, i] + NUDGE
        _weigh_node(model, step, update, node)
        for lane in range(n):
            if update.log_terms[node, lane] > best[lane]:
                best[lane] = update.log_terms[node, lane]
                for i in range(r):
                    mode[i, 0, lane] = update.points[node, i, lane]

    _find_mode(model, step, update)
    spread = update.matrices[SPREAD]
    identity(n, spread, r)
    solve(n, update.matrices[CHOLESKY], spread, r, r, LEFT_TRANSPOSED)
    for node in range(rule.n_around_prior, len(rule.nodes)):
        for i in range(r):
            for lane in range(n):
                update.points[node, i, lane] = mode[i, 0, lane]
            for j in range(i, r):
                for lane in range(n):
                    update.points[node, i, lane] += spread[i, j, lane] * rule.nodes[node, j]
        _weigh_node(model, step, update, node)
    _divide_by_proposal(n, r, rule, update)
    _moments(n, r, update)


@jit(_nrt=False, forceinline=True)
def _weigh_node(model: Model, step: Array, update: Update, node: int) -> None:
    """The node's term: ln p(y | u) - |u|² / 2, or -inf where the model is not defined."""
    predictors = update.vectors[PREDICTORS]
    u = update.points[node]
    terms = update.log_terms[node]
    for i in range(model.n_predictors):
        for lane in range(model.n):
            predictors[i, 0, lane] = update.centre[i, 0, lane]
        for j in range(i + 1):
            for lane in range(model.n):
                predictors[i, 0, lane] += update.factor[i, j, lane] * u[j, lane]
    evaluate(model, step, VALUE, predictors, predictors, terms, terms, terms)
    for i in range(model.n_predictors):
        for lane in range(model.n):
            term = terms[lane] - 0.5 * u[i, lane] * u[i, lane]
            terms[lane] = term if term == term else -np.inf


@jit_no_refcount
def _find_mode(model: Model, step: Array, update: Update) -> None:
    """Newton's method with backtracking. A lane that has converged stays where it is."""
    n = model.n
    r = model.n_predictors
    mode = update.vectors[MODE]
    direction = update.vectors[STEP]
    trial = update.vectors[TRIAL]
    numbers = update.numbers
    fill(n, direction, 0.0, r, 1)
    fill(n, update.vectors[GRADIENT], 0.0, r, 1)
    fill(n, update.matrices[HESSIAN], 0.0, r, r)
    identity(n, update.matrices[CHOLESKY], r)
    numbers[BEST, :] = -np.inf
    numbers[LENGTH, :] = 1.0
    for _ in range(MOST_NEWTON_STEPS):
        for i in range(r):
            for lane in range(n):
                trial[i, 0, lane] = mode[i, 0, lane] + numbers[LENGTH, lane] * direction[i, 0, lane]
        _newton_step(model, step, update)
        n_active = 0
        for lane in range(n):
            length = numbers[LENGTH, lane]
            decrement = numbers[DECREMENT, lane]
            best = numbers[BEST, lane]
            is_better = (numbers[DENSITY, lane] > best) & (decrement < np.inf) & (length > 0.0)
            has_ended = decrement < CONVERGED if is_better else (length < 1e-8) | (best == -np.inf)
            numbers[ACCEPTED, lane] = 1.0 if is_better else 0.0
            numbers[BEST, lane] = numbers[DENSITY, lane] if is_better else best
            numbers[LENGTH, lane] = 0.0 if has_ended else (1.0 if is_better else 0.25 * length)
            n_active += not has_ended
        _keep_accepted(n, numbers[ACCEPTED], mode, trial, r, 1)
        _keep_accepted(n, numbers[ACCEPTED], direction, update.vectors[TRIAL_STEP], r, 1)
        _keep_accepted(
            n, numbers[ACCEPTED], update.matrices[CHOLESKY], update.matrices[TRIAL_CHOLESKY], r, r
        )
        if not n_active:
            break


@jit(_nrt=False, forceinline=True)
def _newton_step(model: Model, step: Array, update: Update) -> None:
    """At the trial point: the log posterior, the curvature's factor, and the next step."""
    n = model.n
    r = model.n_predictors
    trial = update.vectors[TRIAL]
    predictors = update.vectors[PREDICTORS]
    gradient = update.vectors[GRADIENT]
    hessian = update.matrices[HESSIAN]
    density = update.numbers[DENSITY]
    copy(n, predictors, update.centre, r, 1)
    add_product(n, predictors, 1.0, update.factor, trial, r, r, 1, PLAIN)
    evaluate(model, step, DERIVATIVES, predictors, predictors, density, gradient, hessian)

    curvature = update.matrices[CURVATURE]
    factor = update.matrices[TRIAL_CHOLESKY]
    multiply(n, update.matrices[PRODUCT], hessian, update.factor, r, r, r, PLAIN)
    identity(n, curvature, r)
    add_product(
        n, curvature, -1.0, update.factor, update.matrices[PRODUCT], r, r, r, LEFT_TRANSPOSED
    )
    cholesky(n, factor, curvature, r, LEAST_CURVATURE)

    direction = update.vectors[TRIAL_STEP]
    decrement = update.numbers[DECREMENT]
    for i in range(r):
        for lane in range(n):
            direction[i, 0, lane] = -trial[i, 0, lane]
            density[lane] -= 0.5 * trial[i, 0, lane] * trial[i, 0, lane]
    add_product(n, direction, 1.0, update.factor, gradient, r, r, 1, LEFT_TRANSPOSED)
    solve(n, factor, direction, r, 1, PLAIN)
    decrement[:] = 0.0
    for i in range(r):
        for lane in range(n):
            decrement[lane] += direction[i, 0, lane] * direction[i, 0, lane]
    solve(n, factor, direction, r, 1, LEFT_TRANSPOSED)


@jit_no_refcount
def _keep_accepted(
    n: int, accepted: Array, out: Array, new: Array, rows: int, columns: int
) -> None:
    for i in range(rows):
        for j in range(columns):
            for lane in range(n):
                out[i, j, lane] = new[i, j, lane] if accepted[lane] != 0.0 else out[i, j, lane]


@jit_no_refcount
def _divide_by_proposal(n: int, r: int, rule: Rule, update: Update) -> None:
    """Each rule integrates its share of the integrand, by the balance heuristic (Veach 1997)."""
    factor = update.matrices[CHOLESKY]
    mode = update.vectors[MODE]
    log_determinant = update.numbers[LOG_DETERMINANT]
    log_determinant[:] = 0.0
    for i in range(r):
        for lane in range(n):
            log_determinant[lane] += log(factor[i, i, lane])
    if not rule.n_around_prior:
        for node in range(len(rule.nodes)):
            constant = rule.log_weights[node]
            for i in range(r):
                constant += 0.5 * rule.nodes[node, i] ** 2
            for lane in range(n):
                update.log_terms[node, lane] += constant - log_determinant[lane]
        return
    near_mode = update.numbers[NEAR_MODE]
    near_prior = update.numbers[NEAR_PRIOR]
    whitened = update.numbers[WHITENED]
    for node in range(len(rule.nodes)):
        u = update.points[node]
        for lane in range(n):
            near_mode[lane] = log_determinant[lane]
            near_prior[lane] = 0.0
        for j in range(r):
            whitened[:] = 0.0
            for i in range(j, r):
                for lane in range(n):
                    whitened[lane] += factor[i, j, lane] * (u[i, lane] - mode[i, 0, lane])
            for lane in range(n):
                near_mode[lane] -= 0.5 * whitened[lane] * whitened[lane]
                near_prior[lane] -= 0.5 * u[j, lane] * u[j, lane]
        for lane in range(n):
            both = log_add_exp(near_mode[lane], near_prior[lane])
            update.log_terms[node, lane] += rule.log_weights[node] - both


@jit_no_refcount
def _moments(n: int, r: int, update: Update) -> None:
    weights = update.log_terms
    peak = update.numbers[PEAK]
    total = update.numbers[TOTAL]
    mean = update.mean
    peak[:] = -np.inf
    total[:] = 0.0
    fill(n, mean, 0.0, r, 1)
    fill(n, update.covariance, 0.0, r, r)
    for node in range(len(weights)):
        for lane in range(n):
            peak[lane] = weights[node, lane] if weights[node, lane] > peak[lane] else peak[lane]
    for node in range(len(weights)):
        for lane in range(n):
            weights[node, lane] = exp(weights[node, lane] - peak[lane])
            total[lane] += weights[node, lane]
    for node in range(len(weights)):
        for lane in range(n):
            weights[node, lane] /= total[lane]
        for i in range(r):
            for lane in range(n):
                mean[i, 0, lane] += weights[node, lane] * update.points[node, i, lane]
    for node in range(len(weights)):
        u = update.points[node]
        for i in range(r):
            for lane in range(n):
                u[i, lane] -= mean[i, 0, lane]
            for j in range(i + 1):
                for lane in range(n):
                    update.covariance[i, j, lane] += weights[node, lane] * u[i, lane] * u[j, lane]
    for lane in range(n):
        update.log_mass[lane] = (
            peak[lane] + log(total[lane]) if abs(peak[lane]) < np.inf else peak[lane]
        )
    for i in range(r):
        for j in range(i):
            for lane in range(n):
                update.covariance[j, i, lane] = update.covariance[i, j, lane]
    for lane in range(n):
        if not math.isfinite(update.log_mass[lane]):  # The observation is passed over.
            for i in range(r):
                mean[i, 0, lane] = 0.0
                for j in range(r):
                    update.covariance[i, j, lane] = 1.0 if i == j else 0.0
