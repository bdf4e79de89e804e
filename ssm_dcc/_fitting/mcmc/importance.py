"""Corrects chains that ran on an approximate likelihood (Vihola, Helske and Franks 2020).

Each of some points gets the weight (unbiased estimate of the likelihood) / (approximation), and the
points are resampled by it. That converges to the exact posterior for any number of particles, as
PMMH does. But it spends the particle filter only on nearly independent points, and cannot stick.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm_dcc._fitting.mcmc.chain_runner import ChainRunner
from ssm_dcc._fitting.mcmc.chains import FEWEST_EFFECTIVE, Chains, mixing_of
from ssm_dcc._fitting.target import LOG_LIKELIHOOD, UNCONSTRAINED, Target, Tilt
from ssm_dcc._inputs.draws import evenly_spaced
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.progress import start_stage
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._runtime.streams import FitStream
from ssm_dcc._types import Array

WANTED_VARIANCE = 0.2
"""The variance of the log-likelihood estimate. It is low, as the twist itself costs much."""
FEWEST_PARTICLES = 16
MOST_PARTICLES = 4096
PILOT_PARTICLES = 64
PILOT_POINTS = 32
OUTLYING = 8.0
"""In median absolute deviations."""
TILT_REACH = 6.0
"""In standard deviations of the approximate posterior."""
FEWEST_ROUNDS = 4
MOST_ROUNDS = 16
MARGIN = 1.2
"""Thinning to the draws that the user gets loses a little of the effective size."""
FEWEST_EFFECTIVE_WEIGHTS = 40


@dataclass(frozen=True)
class Weights:
    n_particles: int
    log_weights: Array
    """(round, step, chain). Each round weighs other steps of the chains."""

    @property
    def effective_size(self) -> float:
        weights = _normalised(self.log_weights)
        return float(1 / (weights**2).sum()) if weights.any() else 0.0


def _normalised(log_weights: Array) -> Array:
    logs = np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf)
    if logs.max() == -np.inf:
        return np.zeros(logs.shape)
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def tilted(
    approximate: Target, unbiased: Target, runner: ChainRunner, points: Array, number: int
) -> Target:
    """The approximation, plus a linear estimate of its error at `points` from its posterior.

    Chains that allow for it get more even weights. Any tilt leaves the corrected draws right.
    """
    unconstrained = points[evenly_spaced(len(points), _n_tilt_points(unbiased)), UNCONSTRAINED]
    pilots = replace(unbiased, n_particles=PILOT_PARTICLES), replace(approximate, tilt=None)
    right, rough = (runner.evaluate(t, unconstrained, FitStream.TILT, number) for t in pilots)
    errors = right[:, LOG_LIKELIHOOD] - rough[:, LOG_LIKELIHOOD]
    return replace(approximate, tilt=_regression(unconstrained, errors, unbiased.prior.is_angle))


def _n_tilt_points(target: Target) -> int:
    return max(64, 16 * target.prior.size)


def _regression(unconstrained: Array, errors: Array, is_angle: Array) -> Tilt:
    is_finite = np.isfinite(errors)
    centre = unconstrained.mean(axis=0)
    spreads = unconstrained.std(axis=0) + 1e-300
    slopes = np.zeros(len(centre))
    n_spare = is_finite.sum() - len(centre) - 1
    if n_spare > len(centre):
        errors = errors[is_finite] - np.median(errors[is_finite])
        most = OUTLYING * np.median(np.abs(errors))  # A few wild points must not decide.
        errors = np.clip(errors, -most, most)
        design = (unconstrained[is_finite] - centre) / spreads * ~is_angle
        slopes = np.linalg.lstsq(design, errors - errors.mean(), rcond=None)[0]
        explained = ((design @ slopes) ** 2).sum() + 1e-300
        noise = (errors - design @ slopes).var() * len(errors) / n_spare
        slopes *= max(1 - len(centre) * noise / explained, 0.0)  # James and Stein's shrinkage.
    return Tilt(centre, slopes / spreads, TILT_REACH * spreads)


def _particle_count(target: Target, runner: ChainRunner, path: Array) -> int:
    """From pairs of estimates across the posterior. The variance falls as 1 / n."""
    points = path.reshape(-1, path.shape[2])
    points = points[evenly_spaced(len(points), PILOT_POINTS), UNCONSTRAINED]
    pilot = replace(target, n_particles=PILOT_PARTICLES)
    first, second = (
        runner.evaluate(pilot, points, FitStream.PARTICLE_COUNT, k)[:, LOG_LIKELIHOOD]
        for k in range(2)
    )
    is_finite = np.isfinite(first) & np.isfinite(second)
    variance = (
        np.mean((first[is_finite] - second[is_finite]) ** 2) / 2 if is_finite.any() else np.inf
    )
    count = np.clip(PILOT_PARTICLES * variance / WANTED_VARIANCE, FEWEST_PARTICLES, MOST_PARTICLES)
    return int(np.ceil(count / FEWEST_PARTICLES)) * FEWEST_PARTICLES


def correct(
    target: Target, runner: ChainRunner, chains: Chains, n_draws: int, tune: bool,
    saved: Checkpoint, bar: Any,
) -> tuple[Chains, Weights]:  # fmt: skip
    """`target` has the unbiased likelihood, and the `chains` hold the approximate one."""
    path = chains.path[1:]
    n_chains = path.shape[1]
    n_steps = -(-max(n_draws, 2 * FEWEST_EFFECTIVE) // (n_chains * FEWEST_ROUNDS))
    steps = evenly_spaced(len(path), n_steps * MOST_ROUNDS).reshape(n_steps, MOST_ROUNDS).T
    # The first rounds lie evenly spread over the chains.
    rounds = np.arange(MOST_ROUNDS).reshape(FEWEST_ROUNDS, -1).T.ravel()
    weights = saved.get("weights", Weights)
    if weights is None:
        n_particles = _particle_count(target, runner, path) if tune else target.n_particles
        weights = Weights(n_particles, np.empty((0, n_steps, n_chains)))
    target = replace(target, n_particles=weights.n_particles)
    while True:
        n_rounds = len(weights.log_weights)
        if n_rounds >= FEWEST_ROUNDS:
            order = np.argsort(rounds[:n_rounds])
            weighed = path[steps[rounds[order]]]
            resampled = _resampled(weighed, weights.log_weights[order], runner.seed)
            ess = mixing_of(target, resampled.swapaxes(0, 1)).ess.min()
            is_hopeless = weights.effective_size < FEWEST_EFFECTIVE_WEIGHTS / FEWEST_ROUNDS
            if ess >= MARGIN * FEWEST_EFFECTIVE or n_rounds == MOST_ROUNDS or is_hopeless:
                break
        if n_rounds == 0 or n_rounds >= FEWEST_ROUNDS:
            n_points = n_steps * n_chains * max(FEWEST_ROUNDS - n_rounds, 1)
            start_stage(bar, "Weighting by the twisted filter", n_points)
        log_weights = []
        for part, some in enumerate(np.array_split(steps[rounds[n_rounds]], -(-n_steps // 16))):
            points = path[some].reshape(-1, path.shape[2])
            found = runner.evaluate(
                target, points[:, UNCONSTRAINED], FitStream.WEIGHTS, n_rounds, part
            )
            log_weights.append(found[:, LOG_LIKELIHOOD] - points[:, LOG_LIKELIHOOD])
            bar.update(len(points))
        new = np.concatenate(log_weights).reshape(1, n_steps, n_chains)
        weights = saved.put(
            "weights", replace(weights, log_weights=np.vstack([weights.log_weights, new]))
        )
    shrinking = len(resampled) / len(path)
    return replace(
        chains,
        path=np.concatenate([resampled[:1], resampled]),
        accepted=chains.accepted * shrinking,
        n_undefined=round(chains.n_undefined * shrinking),
    ), weights


def _resampled(points: Array, log_weights: Array, seed: int) -> Array:
    """(step, chain, column), from `points` (round, step, chain, column).

    Systematic resampling keeps the order of the chains, so that their diagnostics see its repeats.
    """
    n_chains = points.shape[2]
    in_order = points.transpose(2, 1, 0, 3).reshape(-1, points.shape[3])
    weights = _normalised(log_weights).T.ravel()
    if weights.any():
        positions = (np.arange(len(weights)) + stream(seed, FitStream.WEIGHTS).random()) / len(
            weights
        )
        in_order = in_order[np.minimum(weights.cumsum().searchsorted(positions), len(weights) - 1)]
    return in_order.reshape(n_chains, -1, points.shape[3]).swapaxes(0, 1)


def why_failed(weights: Weights) -> str:
    if weights.effective_size >= FEWEST_EFFECTIVE_WEIGHTS:
        return ""
    return (
        "The Gaussian and the twisted filter disagree on which parameters are likely: the "
        f"importance weights have an effective size of {weights.effective_size:.0f}. The state's "
        'law may have several modes. Try engine="compiled".'
    )
