"""Quick fits of many data sets, each from the parameters that made it."""

from dataclasses import replace

import numpy as np

from ssm_dcc._fitting.mcmc.metropolis import Proposal, walk
from ssm_dcc._fitting.mcmc.nuts_adaptation import Tuning, advance, first_step
from ssm_dcc._fitting.optimise.bfgs import BfgsState, ascend
from ssm_dcc._fitting.optimise.climb import ASCENT_STEPS, climb, tolerance_for
from ssm_dcc._fitting.posterior import uses_nuts
from ssm_dcc._fitting.target import LOG_LIKELIHOOD, POSTERIOR, UNCONSTRAINED, Target
from ssm_dcc._runtime.streams import stream
from ssm_dcc._types import Array

ADAPTING_DRAWS = 8


def refit(target: Target, truths: Array, pool: Array, n_draws: int, seed: int) -> Array:
    """(data set, draw, coordinate), with NaN where none has a finite likelihood.

    `pool` shows the shape of the posterior for the observed data. Under a noisy likelihood, a short
    chain stands in for a maximum too: any fit will do, if every data set gets the same.
    """
    proposal = Proposal(pool, 0.0)
    rng = stream(seed)
    size = target.prior.size
    if target.weights != POSTERIOR and not target.engine.has_noisy_likelihood:
        maxima = _maxima(target, truths, proposal.cholesky @ proposal.cholesky.T)
        return np.repeat(maxima[:, None], n_draws, axis=1)
    points = target.evaluate(truths, rng)
    points[np.isnan(points[:, LOG_LIKELIHOOD]), LOG_LIKELIHOOD] = -np.inf
    if uses_nuts(target):
        # The truth is itself a draw from its data set's posterior, so only the step needs tuning.
        tuning = Tuning(points, proposal.cholesky, first_step(size) / 2)
        window = advance(target, tuning, ADAPTING_DRAWS, True, seed, 0)
        tuning = replace(tuning, points=window.path[-1], step=window.step)
        kept = advance(target, tuning, n_draws, False, seed, 1).path.swapaxes(0, 1)
    else:
        burn_in = 10 * size
        thinning = 3 * size + 2
        path = walk(target, proposal, burn_in + n_draws * thinning, points, rng).path
        kept = path[burn_in + thinning - 1 :: thinning].swapaxes(0, 1)
    return np.where(np.isfinite(kept[..., LOG_LIKELIHOOD:]), kept[..., UNCONSTRAINED], np.nan)


def _maxima(target: Target, truths: Array, covariance: Array) -> Array:
    if not target.thresholds:
        bfgs = BfgsState.starting(target, truths, covariance)
        return ascend(target, bfgs, 2 * ASCENT_STEPS, tolerance_for(target)).unconstrained
    pairs = zip(target.datasets, truths, strict=True)
    tops = [climb(replace(target, datasets=y[None]), truth, covariance)[0] for y, truth in pairs]
    return np.vstack([top.unconstrained for top in tops])
