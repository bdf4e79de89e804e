"""Finds a tail of the posterior that PMMH has missed, because the filter is too noisy there.

The chains avoid such a region without any sign in their ESS or R-hat. An observation noise that may
be near zero is the usual case.
"""

import numpy as np
from scipy import special

from ssm_dcc._fitting.mcmc.chain_runner import ChainRunner
from ssm_dcc._fitting.mcmc.chains import Chains
from ssm_dcc._fitting.mcmc.failure import HOPELESS_VARIANCE
from ssm_dcc._fitting.target import UNCONSTRAINED, Target, log_posterior_of
from ssm_dcc._runtime.streams import FitStream
from ssm_dcc._types import Array

N_FILTERS = 16
BEYOND = 0.5
"""A probe lies past a coordinate's most extreme draw, by this share of its way from the median."""
STEEP = 2.0
"""A normal tail loses over 5 log units on that step. One that loses less than this goes on."""
NOISY_VARIANCE = 4.0


def _estimate(target: Target, runner: ChainRunner, point: Array, *path: int) -> tuple[float, float]:
    """The log posterior at one point, and the variance of one filter's estimate of it."""
    repeated = np.tile(point, (N_FILTERS, 1))
    values = log_posterior_of(runner.evaluate(target, repeated, FitStream.TAILS, *path))
    if not np.isfinite(values).all():
        return -np.inf, 0.0
    return float(special.logsumexp(values)), float(values.var(ddof=1))


def noisy_tail_notes(target: Target, runner: ChainRunner, chains: Chains) -> list[str]:
    """If the guided filters do better in such a tail, the work starts again on them."""
    prior = target.prior
    visited = chains.path[..., UNCONSTRAINED].reshape(-1, prior.size)
    median = np.median(visited, axis=0)
    for k in np.flatnonzero(~prior.is_angle & ~prior.is_discrete):
        for side, edge in enumerate(visited[[visited[:, k].argmin(), visited[:, k].argmax()]]):
            probe = edge.copy()
            probe[k] += BEYOND * (edge[k] - median[k])
            at_edge, edge_variance = _estimate(target, runner, edge, k, side, 0)
            at_probe, variance = _estimate(target, runner, probe, k, side, 1)
            goes_on = variance > NOISY_VARIANCE and at_probe > at_edge - STEEP
            if goes_on or (edge_variance > HOPELESS_VARIANCE and variance > edge_variance):
                target.reconsider_engine(probe if goes_on else edge)
                name = prior.owners[k]
                return [
                    f"The posterior of `{name}` seems to go on where the filter is too noisy for "
                    "the chains to follow, so its interval may be too narrow. Try `fit` with "
                    f"n_particles={10 * target.n_particles}, or a prior that excludes that tail."
                ]
    return []
