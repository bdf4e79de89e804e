"""Corrects chains that ran on an approximate likelihood (Vihola, Helske and Franks 2020).

Each of some points gets the weight (unbiased estimate of the likelihood) / (approximation), and the
points are resampled by it. That converges to the exact posterior for any number of particles, as
PMMH does. But it spends the particle filter only on nearly independent points, and cannot stick.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from ssm_dcc._fitting.mcmc.chains import FEWEST_EFFECTIVE, Chains, mixing_of
from ssm_dcc._fitting.mcmc.metropolis_adaptation import fitted_proposal
from ssm_dcc._fitting.runner import Runner
from ssm_dcc._fitting.surface import RADIUS, NoisyValues, kriging
from ssm_dcc._fitting.target import LOG_LIKELIHOOD, UNCONSTRAINED, Target
from ssm_dcc._inputs.draws import evenly_spaced
from ssm_dcc._numerics.resampling import systematic_sample
from ssm_dcc._runtime.progress import start_stage
from ssm_dcc._runtime.streams import FitStream, stream
from ssm_dcc._types import Array

WEIGHT_VARIANCE = 0.2
"""Of the log-likelihood estimate. It is low, as the twist itself costs much."""
MOST_SURFACES = 3
LARGE_MISS = 2.0
"""A surface's errors with this sd move the posterior by about as many of its own."""
MOVES = 4
FEWEST_BATCHES = 4
MOST_BATCHES = 16
MARGIN = 1.2
"""Thinning to the draws that the user gets loses a little of the effective size."""
FEWEST_WEIGHTS = 100
"""Their effective number."""


def _effective_size(log_weights: Array) -> float:
    has_weight = np.isfinite(log_weights).any()
    return float(1 / (special.softmax(log_weights) ** 2).sum()) if has_weight else 0.0


def corrected(
    approximate: Target, unbiased: Target, points: Array, variance: float, runner: Runner
) -> tuple[Target, Array]:
    """The approximation plus a surface through its errors, and the `points` under that.

    Chains that allow for it get more even weights. Any surface leaves the weighted draws right.
    Large errors move the posterior away from the points, which then follow it for another round.
    """
    rough, prior = approximate, unbiased.prior
    variance = np.clip(variance, WEIGHT_VARIANCE / 10, 1 / WEIGHT_VARIANCE)
    known = np.empty((0, prior.size + 1))
    for round_ in range(MOST_SURFACES):
        unconstrained = prior.centred(points[:, UNCONSTRAINED])
        found = runner.evaluate(unbiased, unconstrained, FitStream.SURFACE, round_)
        misses = found[:, LOG_LIKELIHOOD] - points[:, LOG_LIKELIHOOD]
        is_finite = np.isfinite(misses)
        if is_finite.sum() < 2 * prior.size + 2:
            break
        errors = misses + (rough.surface(unconstrained) if rough.surface else 0.0)
        known = np.vstack([known, np.column_stack([unconstrained, errors])[is_finite]])
        sample = NoisyValues(known[:, :-1], known[:, -1], np.full(len(known), variance))
        axes = np.diag(unconstrained.std(axis=0) + 1e-300)
        fitted = kriging(sample, unconstrained.mean(axis=0), axes)
        # A slope that went on beyond the points could raise a false mode in a flat tail.
        rough = replace(approximate, surface=replace(fitted, reach=RADIUS))
        points = runner.evaluate(rough, unconstrained, FitStream.POPULATION, round_)
        if misses[is_finite].var() < variance + LARGE_MISS**2:
            break
        for move in range(MOVES):
            proposal = fitted_proposal(rough, points, 0.5)
            path = FitStream.SURFACE, round_, move
            points = runner.walk(rough, points, proposal, 2 * prior.size, *path).path[-1]
    return rough, points


def reweight(target: Target, chains: Chains, n_draws: int, runner: Runner) -> tuple[Chains, bool]:
    """The resampled chains, and whether enough of their points had any weight.

    `target` has the unbiased likelihood, and the `chains` hold the approximate one.
    """
    path = chains.path[1:]
    n_chains = path.shape[1]
    n_steps = -(-max(n_draws, 2 * FEWEST_EFFECTIVE) // (n_chains * FEWEST_BATCHES))
    steps = evenly_spaced(len(path), n_steps * MOST_BATCHES).reshape(n_steps, MOST_BATCHES).T
    # The first batches lie evenly spread over the chains.
    batches = np.arange(MOST_BATCHES).reshape(FEWEST_BATCHES, -1).T.ravel()
    log_weights = np.empty((MOST_BATCHES, n_steps, n_chains))
    for n_done, batch in enumerate(batches):
        if n_done == 0 or n_done >= FEWEST_BATCHES:
            n_points = n_steps * n_chains * max(FEWEST_BATCHES - n_done, 1)
            start_stage(runner.bar, "Weighting by the twisted filter", n_points)
        for part, some in enumerate(np.array_split(np.arange(n_steps), -(-n_steps // 16))):
            points = np.vstack(path[steps[batch, some]])
            found = runner.evaluate(
                target, points[:, UNCONSTRAINED], FitStream.WEIGHTS, n_done, part
            )
            ratios = found[:, LOG_LIKELIHOOD] - points[:, LOG_LIKELIHOOD]
            log_weights[batch, some] = np.fmax(ratios, -np.inf).reshape(-1, n_chains)
        if len(done := np.sort(batches[: n_done + 1])) >= FEWEST_BATCHES:
            resampled = _resampled(path[steps[done]], log_weights[done], runner.seed)
            n_effective = _effective_size(log_weights[done])
            ess = mixing_of(target, resampled.swapaxes(0, 1)).ess.min()
            if ess >= MARGIN * FEWEST_EFFECTIVE or n_effective * FEWEST_BATCHES < FEWEST_WEIGHTS:
                break
    path = np.concatenate([resampled[:1], resampled])
    return replace(chains, path=path), n_effective >= FEWEST_WEIGHTS


def _resampled(points: Array, log_weights: Array, seed: int) -> Array:
    """(step, chain, column), from `points` (batch, step, chain, column).

    Systematic resampling keeps the order of the chains, so that their diagnostics see its repeats.
    """
    n_chains = points.shape[2]
    in_order = points.transpose(2, 1, 0, 3).reshape(-1, points.shape[3])
    if np.isfinite(log_weights).any():
        offset = stream(seed, FitStream.WEIGHTS).random()
        scaled = log_weights.T.ravel() - log_weights.max()
        in_order = in_order[systematic_sample(scaled, offset, len(in_order))]
    return in_order.reshape(n_chains, -1, points.shape[3]).swapaxes(0, 1)
