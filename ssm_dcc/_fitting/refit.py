"""Quick fits of many data sets, each from the parameters that made it."""

from dataclasses import replace

import numpy as np

from ssm_dcc._fitting.maximum import METHODS, polish
from ssm_dcc._fitting.mcmc import nuts_adaptation
from ssm_dcc._fitting.mcmc.metropolis import Proposal, walk
from ssm_dcc._fitting.optimise.nelder_mead import simplex_maximum
from ssm_dcc._fitting.posterior import uses_nuts
from ssm_dcc._fitting.target import LOG_LIKELIHOOD, UNCONSTRAINED, Target
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._types import Array

ADAPTING_DRAWS = 8


def refit(
    target: Target, truths: Array, pool: Array, method: str | None, n_draws: int, seed: int
) -> Array:
    """(data set, draw, coordinate), with NaN where none has a finite likelihood.

    `pool` shows the shape of the posterior for the observed data.
    """
    proposal = Proposal(pool, 0.0)
    rng = stream(seed)
    size = target.prior.size
    if method:
        return np.repeat(_maxima(target, truths, proposal, method)[:, None], n_draws, axis=1)
    points = target.evaluate(truths, rng)
    points[np.isnan(points[:, LOG_LIKELIHOOD]), LOG_LIKELIHOOD] = -np.inf
    if uses_nuts(target):
        # The truth is itself a draw from its data set's posterior, so only the step needs tuning.
        tuning = nuts_adaptation.Tuning(
            points, proposal.cholesky, nuts_adaptation.first_step(size) / 2
        )
        window = nuts_adaptation.advance(target, tuning, ADAPTING_DRAWS, True, seed, 0)
        tuning = replace(tuning, points=window.path[-1], step=window.step)
        kept = nuts_adaptation.advance(target, tuning, n_draws, False, seed, 1).path.swapaxes(0, 1)
    else:
        burn_in = 10 * size
        thinning = 3 * size + 2
        path = walk(target, points, proposal, burn_in + n_draws * thinning, rng).path
        kept = path[burn_in + thinning - 1 :: thinning].swapaxes(0, 1)
    return np.where(np.isfinite(kept[..., LOG_LIKELIHOOD:]), kept[..., UNCONSTRAINED], np.nan)


def _maxima(target: Target, truths: Array, proposal: Proposal, method: str) -> Array:
    if target.is_smooth:
        return polish(target, method, truths, proposal.cholesky @ proposal.cholesky.T).unconstrained
    scales = proposal.pool.std(axis=0) + 1e-9
    maxima = [
        simplex_maximum(replace(target, datasets=data[None]), METHODS[method], truth, scales)
        for data, truth in zip(target.datasets, truths, strict=True)
    ]
    return np.array(maxima)
