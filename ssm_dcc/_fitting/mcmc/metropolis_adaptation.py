"""Runs Metropolis-Hastings: a warm-up that fits the proposal and the particle count, then draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm_dcc._fitting.mcmc import label_switching
from ssm_dcc._fitting.mcmc.chain_runner import ChainRunner
from ssm_dcc._fitting.mcmc.chains import FEWEST_EFFECTIVE, Chains, Limits, run_chains
from ssm_dcc._fitting.mcmc.failure import is_hopeless
from ssm_dcc._fitting.mcmc.metropolis import Proposal
from ssm_dcc._fitting.mcmc.warping import Warp, straightening
from ssm_dcc._fitting.target import LOG_LIKELIHOOD, UNCONSTRAINED, Target
from ssm_dcc._inputs.draws import evenly_spaced
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.progress import start_stage
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._runtime.streams import FitStream
from ssm_dcc._types import Array

CHAINS = 8
SEARCH_PARTICLES = 200
FEWEST_PARTICLES = 50
MOST_PARTICLES = 20_000
WANTED_VARIANCE = 0.7
"""The log-likelihood estimate's variance. About 1 costs least (Doucet et al. 2015); less is
safer."""
WARM_UP_ROUNDS = 3
ROUNDS_ON_A_RIDGE = 5
"""Each round reaches further along a curved ridge, and the warp must know its ends."""
SEGMENT = 25
HOPELESS_STEPS = 4


@dataclass(frozen=True)
class WarmUp:
    pool: Array
    """(point, column): points that the chains have visited, to which the proposal is fitted."""
    points: Array
    """(chain, column): each chain's current point."""
    n_particles: int
    n_rounds: int = 0
    variance: float = 0.0
    """The variance of the log-likelihood estimate."""
    jump_share: float = 0.5


def _variance_with_most(fewer: int, larger_variance: float, n: int, variance: float) -> float:
    """The variance falls as 1 / n, or at the faster rate seen while a filter left its collapse."""
    rate = np.log(larger_variance / variance) / np.log(n / fewer) if 0 < variance < np.inf else 1.0
    return float(variance * (n / MOST_PARTICLES) ** max(rate, 1.0))


def _tune_particles(
    target: Target, runner: ChainRunner, points: Array, may_change: bool, *path: int
) -> tuple[int, float]:
    """The count, and the variance of the log-likelihood with it, at a central point."""
    unconstrained = target.prior.centred(points[:, UNCONSTRAINED])
    deviations = unconstrained - np.median(unconstrained, axis=0)
    distances = ((deviations / (unconstrained.std(axis=0) + 1e-300)) ** 2).sum(axis=1)
    centre = np.repeat(unconstrained[distances.argmin()][None], 32, axis=0)
    target.reconsider_engine(centre[0])
    before: tuple[int, float] | None = None
    for attempt in range(4):
        n = target.n_particles
        repeats = runner.evaluate(target, centre, FitStream.PARTICLE_COUNT, *path, attempt)
        totals = repeats[:, LOG_LIKELIHOOD]
        variance = float(totals.var(ddof=1)) if np.isfinite(totals).all() else np.inf
        factor = np.clip(variance / WANTED_VARIANCE, 1 / 4, 8)
        better = int(np.clip(n * factor, FEWEST_PARTICLES, MOST_PARTICLES))
        is_in_vain = before is not None and is_hopeless(_variance_with_most(*before, n, variance))
        before = (n, variance) if better > n else None
        if 0.7 < better / n < 1.4 or attempt == 3 or is_in_vain or not may_change:
            break
        target = replace(target, n_particles=better)
    return n, variance


def _warp(target: Target, points: Array) -> Warp:
    """A circle has no quantiles, so a model with an angle is not warped."""
    return Warp() if target.prior.periods else straightening(points[:, UNCONSTRAINED])


def _proposal(target: Target, points: Array, jump_share: float, **options: Any) -> Proposal:
    pool = target.prior.centred(points[:, UNCONSTRAINED])
    warp = _warp(target, points)
    return Proposal(warp.apply(pool)[0], jump_share, warp=warp, **options)


def _wanted_rounds(target: Target, warm: WarmUp) -> int:
    return WARM_UP_ROUNDS if _warp(target, warm.pool).knots is None else ROUNDS_ON_A_RIDGE


def _warm_up(target: Target, runner: ChainRunner, state: WarmUp, tune: bool) -> WarmUp:
    """One round: refit the proposal and the particle count to where the chains have been."""
    pool = state.pool
    points = state.points
    round_ = state.n_rounds
    variance = state.variance
    target = replace(target, n_particles=state.n_particles)
    if target.engine.has_noisy_likelihood and round_ != 1:
        n, variance = _tune_particles(target, runner, pool, tune, round_)
        target = replace(target, n_particles=n)
        if is_hopeless(variance):
            return replace(state, n_particles=n, variance=variance)
    fresh = runner.evaluate(target, points[:, UNCONSTRAINED], FitStream.WARM_UP, round_)
    points = np.where(np.isfinite(fresh[:, LOG_LIKELIHOOD:]), fresh, points)
    n_steps = (20 + 10 * target.prior.size) * (round_ + 1) * CHAINS // len(points)
    proposal = _proposal(target, pool, 0.5, smallest_step=0.4 if round_ else 0.1)
    walked = runner.walk(target, points, proposal, n_steps, FitStream.WARM_UP, round_, 1)
    rate = walked.accepted[walked.jumped].mean()
    visited = walked.path[n_steps // 4 :].reshape(-1, points.shape[1])
    return WarmUp(
        pool=np.vstack([pool[evenly_spaced(len(pool), len(visited) // 4)], visited]),
        points=walked.path[-1],
        n_particles=target.n_particles,
        n_rounds=round_ + 1,
        variance=variance,
        jump_share=_jump_share(rate),
    )


def _jump_share(jump_acceptance: float) -> float:
    if jump_acceptance > 0.2:
        return 0.8
    return 0.5 if jump_acceptance > 0.07 else 0.2


def warm_up(
    target: Target, runner: ChainRunner, start: Callable[[], Array], tune: bool, saved: Checkpoint,
    bar: Any,
) -> WarmUp:  # fmt: skip
    """`start` gives a population from the bulk of the posterior."""
    warm = saved.get("warm_up", WarmUp)
    if warm is None:
        population = start()
        alike = label_switching.commonest_labelling(target, population)
        rng = stream(runner.seed, FitStream.WARM_UP)
        n_chains = max(CHAINS, target.engine.batch_size)
        chosen = rng.permutation(max(len(alike), n_chains))[:n_chains]
        pool = alike if len(alike) > 1 else population
        warm = WarmUp(pool, alike[chosen % len(alike)], target.n_particles)
    start_stage(bar, "Warming up")
    while warm.n_rounds < _wanted_rounds(target, warm) and not is_hopeless(warm.variance):
        warm = saved.put("warm_up", _warm_up(target, runner, warm, tune))
        bar.update(len(warm.pool))
    return warm


def sample(
    target: Target, runner: ChainRunner, warm: WarmUp, n_draws: int, saved: Checkpoint, bar: Any
) -> Chains:
    proposal = _proposal(
        target, warm.pool, warm.jump_share, screens=target.engine.has_noisy_likelihood
    )

    def extend(state: Chains) -> Chains:
        n_steps = (
            HOPELESS_STEPS if is_hopeless(warm.variance) else max(SEGMENT, len(state.path) // 20)
        )
        walked = runner.walk(
            target, state.path[-1], proposal, n_steps, FitStream.SAMPLING, len(state.path)
        )
        accepted = walked.accepted
        return state.extended(walked.path, int(accepted.sum()), accepted.size, walked.undefined)

    wanted = max(FEWEST_EFFECTIVE, n_draws)
    longest = max(1500, 2 * n_draws)
    limits = Limits(
        wanted, max(100, 3 * wanted // len(warm.points)), longest + longest * target.prior.size // 5
    )
    if is_hopeless(warm.variance):  # The user still gets draws, with the note that they are void.
        limits = Limits(0, HOPELESS_STEPS, HOPELESS_STEPS)
    return run_chains(target, warm.points, extend, limits, saved, bar)
