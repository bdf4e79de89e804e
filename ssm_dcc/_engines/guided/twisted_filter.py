"""The twisted particle filter (Guarniero, Johansen and Lee 2017; Vihola, Helske and Franks 2020).

Each stage's noise is drawn from the twist's normal law, and the weight corrects for that. Particles
are resampled by their look-ahead too, which cancels over the stages. So the estimate of the
likelihood is unbiased, however poor the twist is, and exact if the model is linear and Gaussian.

The particles stand in blocks, as (block, component, lane).
"""

import math

import numpy as np

from ssm_dcc._engines.genealogy import History
from ssm_dcc._engines.guided.stages import Model
from ssm_dcc._engines.guided.twist import Twist
from ssm_dcc._engines.plan import (
    EMISSION,
    FIXED,
    IS_FIRST,
    N_FIXED,
    N_VARYING,
    NORMALS,
    PREDICTORS,
    TRANSITION,
    VALUE,
    VARYING,
)
from ssm_dcc._numerics.elementary import log_add_exp
from ssm_dcc._numerics.intrinsics import call
from ssm_dcc._numerics.matrices import LANES
from ssm_dcc._numerics.random_bits import fill_normal, subkey, uniform
from ssm_dcc._numerics.resampling import RUN, reweight_and_resample
from ssm_dcc._runtime.jit import jit, jit_no_refcount
from ssm_dcc._types import Array, Floats1, Floats3


@jit()
def run(
    model: Model, twist: Twist, case: int, untwisted_share: float, key: int,
    x: Floats3, log_weights: Floats1, history: History,
) -> Array:  # fmt: skip
    """Filters the model's lane `case`. Returns each stage's factor of the likelihood, in logs.

    It leaves the last particles in `x`, with their `log_weights`, and fills the `history` unless
    that is empty. A share of the particles may take the model's own noise, which bounds the weights
    under heavy tails (Hesterberg 1995).
    """
    n_blocks = len(x)
    n = len(log_weights)
    z = np.zeros(len(model.plan))
    constants = np.empty((model.most_constants, LANES))
    standard = np.empty(twist.noise.shape[1] * n)
    noise = np.empty((n_blocks, twist.noise.shape[1], LANES))
    moved = np.zeros(x.shape)
    deviations = np.zeros(x.shape)
    work = np.zeros((model.size, LANES))
    unused = np.empty((model.size**2, LANES))
    predictors = np.zeros((n_blocks, model.n_predictors, LANES))
    densities = np.empty((n_blocks, 1, LANES))
    ahead = np.zeros((n_blocks, LANES))
    increments = np.empty(n)
    by_block = increments.reshape((n_blocks, LANES))
    weights = np.empty(n, np.float32)
    shares = np.empty(n, np.int64)
    parents = np.empty(n + RUN, np.uint32)
    mass = float(n)
    for stage in range(len(model.plan)):
        step = model.plan[stage, TRANSITION]
        now = subkey(key, stage)
        q = step[NORMALS]
        if step[IS_FIRST]:
            log_weights[:] = 0.0
            ahead[:] = 0.0
            deviations[:] = 0.0
            mass = float(n)
        fill_normal(standard[: q * n], now)
        _propose(twist, stage, case, q, deviations, standard, noise, ahead, by_block)
        if untwisted_share > 0.0 and q:
            mixing = untwisted_share, subkey(now, -1)
            _mix(twist, stage, case, q, *mixing, standard, noise, ahead, by_block, work)
        _evaluate(model, step, VALUE, case, x, noise, moved, constants, unused)

        step = model.plan[stage, EMISSION]
        densities[:] = 0.0
        if step[PREDICTORS]:
            _evaluate(model, step, PREDICTORS, case, moved, noise, predictors, constants, unused)
            _evaluate(model, step, VALUE, case, predictors, noise, densities, constants, unused)
        _look_ahead(twist, stage, case, moved, deviations, ahead, work)
        for b in range(n_blocks):
            for i in range(LANES):
                increment = by_block[b, i] + ahead[b, i] + densities[b, 0, i]
                by_block[b, i] = increment if increment == increment else -np.inf

        z[stage], _, mass, is_resampled = reweight_and_resample(
            increments, log_weights, mass, uniform(now, -2), weights, shares, parents
        )
        if len(history.parents):
            _record(history, stage, is_resampled, parents, moved, log_weights)
        elif not math.isfinite(z[stage]):
            break
        _descend(is_resampled, parents, moved, x)
        if is_resampled:
            _look_ahead(twist, stage, case, x, deviations, ahead, work)
    return z


@jit_no_refcount
def _evaluate(
    model: Model, step: Array, field: int, case: int, x: Array, noise: Array, value: Array,
    constants: Array, unused: Array,
) -> None:  # fmt: skip
    """One of a step's functions for all the particles, with this case's constants in every lane."""
    n_fixed = step[N_FIXED]
    for k in range(n_fixed + step[N_VARYING]):
        place = step[FIXED] + k if k < n_fixed else step[VARYING] + k - n_fixed
        for lane in range(LANES):
            constants[k, lane] = model.constants[place, case]
    for b in range(len(x)):
        call(
            step[field],
            LANES,
            0,
            0,
            0,
            n_fixed,
            constants,
            x[b],
            noise[b],
            value[b],
            unused,
            unused,
        )


@jit(_nrt=False, fastmath={"contract"})
def _propose(
    twist: Twist, stage: int, case: int, q: int, deviations: Array, standard: Array,
    noise: Array, ahead: Array, increments: Array,
) -> None:  # fmt: skip
    """Draws the noise. Each increment is ln(prior / proposal) of it, less the old look-ahead."""
    n_blocks, d, width = deviations.shape
    log_determinant = 0.0
    for j in range(q):
        log_determinant += math.log(twist.spread[stage, j, j, case])
    for b in range(n_blocks):
        for i in range(width):
            increments[b, i] = log_determinant - ahead[b, i]
        for j in range(q):
            noise[b, j, :] = twist.shift[stage, j, 0, case]
            for k in range(d):
                gain = twist.gain[stage, j, k, case]
                for i in range(width):
                    noise[b, j, i] += gain * deviations[b, k, i]
            for k in range(j, q):
                spread = twist.spread[stage, j, k, case]
                e = standard[(b * q + k) * LANES :]
                for i in range(width):
                    noise[b, j, i] += spread * e[i]
            e = standard[(b * q + j) * LANES :]
            for i in range(width):
                increments[b, i] += 0.5 * (e[i] * e[i] - noise[b, j, i] * noise[b, j, i])


@jit_no_refcount
def _mix(
    twist: Twist, stage: int, case: int, q: int, share: float, key: int, standard: Array,
    noise: Array, ahead: Array, increments: Array, work: Array,
) -> None:  # fmt: skip
    """Gives a random share of the particles the model's own noise, and all the mixture's weight."""
    spread = twist.spread[stage]
    for b in range(len(noise)):
        for i in range(LANES):
            log_ratio = increments[b, i] + ahead[b, i]
            if uniform(key, b * LANES + i) < share:
                # The standard normals that would have given this noise, by back substitution.
                for j in range(q - 1, -1, -1):
                    e = standard[(b * q + j) * LANES + i]
                    change = e - noise[b, j, i]
                    for k in range(j + 1, q):
                        change -= spread[j, k, case] * work[k, 0]
                    work[j, 0] = change / spread[j, j, case]
                    log_ratio += 0.5 * ((e + work[j, 0]) ** 2 - 2 * e**2 + noise[b, j, i] ** 2)
                    noise[b, j, i] = e
            increments[b, i] = log_ratio
    log_share = math.log(share)
    log_rest = math.log1p(-share)
    for b in range(len(noise)):
        for i in range(increments.shape[1]):
            increments[b, i] = -log_add_exp(log_rest - increments[b, i], log_share) - ahead[b, i]


@jit(_nrt=False, fastmath={"contract"})
def _look_ahead(
    twist: Twist, stage: int, case: int, x: Array, deviations: Array, ahead: Array, work: Array
) -> None:
    n_blocks, d, width = x.shape
    for b in range(n_blocks):
        ahead[b, :] = 0.0
        for j in range(d):
            centre = twist.path[stage, j, 0, case]
            gradient = twist.gradient[stage, j, 0, case]
            half = 0.5 * twist.precision[stage, j, j, case]
            for i in range(width):
                deviations[b, j, i] = x[b, j, i] - centre
                work[0, i] = gradient - half * deviations[b, j, i]
            for k in range(j):
                precision = twist.precision[stage, j, k, case]
                for i in range(width):
                    work[0, i] -= precision * deviations[b, k, i]
            for i in range(width):
                ahead[b, i] += work[0, i] * deviations[b, j, i]


@jit_no_refcount
def _record(
    history: History, stage: int, is_resampled: bool, parents: Array, x: Array, log_weights: Array
) -> None:
    for i in range(len(log_weights)):
        history.parents[stage, i] = parents[i] if is_resampled else i
        history.log_weights[stage, i] = log_weights[i]
        for j in range(x.shape[1]):
            history.particles[stage, j, i] = x[i // LANES, j, i % LANES]


@jit_no_refcount
def _descend(is_resampled: bool, parents: Array, moved: Array, x: Array) -> None:
    n_blocks, d, width = x.shape
    for b in range(n_blocks):
        for j in range(d):
            if is_resampled:
                for i in range(width):
                    parent = parents[b * LANES + i]
                    x[b, j, i] = moved[parent // LANES, j, parent % LANES]
            else:
                for i in range(width):
                    x[b, j, i] = moved[b, j, i]
