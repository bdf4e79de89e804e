"""Draws from the posterior with no tuning: search, warm up, then run until the chains agree."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm_dcc._fitting import label_switching
from ssm_dcc._fitting.chain_runner import ChainRunner
from ssm_dcc._fitting.diagnostics import diagnose
from ssm_dcc._fitting.metropolis import FREE, LOG_LIKELIHOOD, Proposal, Target
from ssm_dcc._fitting.tempering import temper, why_undefined
from ssm_dcc._inputs.draws import Draws, evenly_spaced, flatten, scalars
from ssm_dcc._results.posterior import PosteriorData
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.progress import progress_bar
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._types import Array

CHAINS = 8
TUNE, WARM_UP, SAMPLE = 1, 2, 3
SEARCH_PARTICLES, FEWEST_PARTICLES, MOST_PARTICLES = 200, 50, 20_000
WANTED_VARIANCE = 0.7
"""Of the log-likelihood estimate. About 1 costs least (Doucet et al. 2015); less is safer."""
WARM_UP_ROUNDS = 3
SEGMENT = 25
FEWEST_EFFECTIVE = 400
GOOD_R_HAT, POOR_R_HAT, POOR_ESS = 1.02, 1.05, 100


@dataclass(frozen=True)
class WarmUp:
    pool: Array
    """Points that the chains have visited, to which the proposal is fitted."""
    points: Array
    n_particles: int
    n_rounds: int = 0
    variance: float = 0.0
    """Of the log-likelihood estimate."""
    jump_share: float = 0.5


@dataclass(frozen=True)
class Chains:
    path: Array
    """(step, chain, column)."""
    goal: int
    """The length at which to look at the diagnostics next."""
    undefined_example: Array
    n_accepted: int = 0
    n_undefined: int = 0


def _tune_particles(
    target: Target, runner: ChainRunner, points: Array, *path: int
) -> tuple[int, float]:
    """The count, and the variance of the log-likelihood with it, at a central point."""
    free = points[:, FREE]
    distances = (((free - np.median(free, axis=0)) / (free.std(axis=0) + 1e-300)) ** 2).sum(axis=1)
    centre = np.repeat(free[distances.argmin()][None], 32, axis=0)
    for attempt in range(4):
        n = target.n_particles
        totals = runner.evaluate(target, centre, TUNE, *path, attempt)[:, LOG_LIKELIHOOD]
        variance = float(totals.var(ddof=1)) if np.isfinite(totals).all() else np.inf
        factor = np.clip(variance / WANTED_VARIANCE, 1 / 4, 8)
        better = int(np.clip(n * factor, FEWEST_PARTICLES, MOST_PARTICLES))
        if 0.7 < better / n < 1.4 or attempt == 3:
            break
        target = replace(target, n_particles=better)
    return n, variance


def _warm_up(target: Target, runner: ChainRunner, state: WarmUp, tune: bool) -> WarmUp:
    """One round: refit the proposal and the particle count to where the chains have been."""
    pool, points, round_, variance = state.pool, state.points, state.n_rounds, state.variance
    target = replace(target, n_particles=state.n_particles)
    if tune and round_ != 1:
        n, variance = _tune_particles(target, runner, pool, round_)
        target = replace(target, n_particles=n)
    fresh = runner.evaluate(target, points[:, FREE], WARM_UP, round_)
    points = np.where(np.isfinite(fresh[:, LOG_LIKELIHOOD:]), fresh, points)
    n_steps = (20 + 10 * target.prior.size) * (round_ + 1)
    proposal = Proposal(pool[:, FREE], 0.5, smallest_step=0.4 if round_ else 0.1)
    walked = runner.walk(target, points, proposal, n_steps, WARM_UP, round_, 1)
    rate = walked.accepted[walked.jumped].mean()
    visited = walked.path[n_steps // 4 :].reshape(-1, points.shape[1])
    return WarmUp(
        pool=np.vstack([pool[evenly_spaced(len(pool), len(visited) // 4)], visited]),
        points=walked.path[-1],
        n_particles=target.n_particles,
        n_rounds=round_ + 1,
        variance=variance,
        jump_share=0.8 if rate > 0.2 else 0.5 if rate > 0.07 else 0.2,
    )


def _diagnostics(target: Target, chains: Array) -> tuple[Array, Array, bool]:
    """Each scalar's ESS and R-hat, and whether they had to ignore the labels of states."""
    n = chains.shape[0] * chains.shape[1]
    values = flatten(target.prior.constrain(chains[..., FREE].reshape(n, -1))[0], n)
    ess, r_hat = np.array([diagnose(v.reshape(chains.shape[:2])) for v in values.T]).T
    if r_hat.max() > GOOD_R_HAT:
        thinned = chains[:, evenly_spaced(chains.shape[1], min(chains.shape[1], 125))]
        if (quantities := label_switching.invariants(target, thinned)) is not None:
            sizes, ratios = np.array([diagnose(q) for q in np.moveaxis(quantities, 2, 0)]).T
            if ratios.max() < r_hat.max():
                return np.maximum(ess, sizes.min()), np.minimum(r_hat, ratios.max()), True
    return ess, r_hat, False


def _extend(target: Target, runner: ChainRunner, proposal: Proposal, state: Chains) -> Chains:
    n_steps = max(SEGMENT, len(state.path) // 20)
    walked = runner.walk(target, state.path[-1], proposal, n_steps, SAMPLE, len(state.path))
    return replace(
        state,
        path=np.concatenate([state.path, walked.path]),
        n_accepted=state.n_accepted + int(walked.accepted.sum()),
        n_undefined=state.n_undefined + len(walked.undefined),
        undefined_example=np.vstack([state.undefined_example, walked.undefined])[:1],
    )


def _start(target: Target, runner: ChainRunner, checkpoint: Checkpoint, bar: Any) -> WarmUp:
    population = temper(target, runner, checkpoint, bar)
    alike = label_switching.commonest_labelling(target, population)
    chosen = stream(runner.seed, WARM_UP).permutation(max(len(alike), CHAINS))[:CHAINS] % len(alike)
    return WarmUp(alike if len(alike) > 1 else population, alike[chosen], target.n_particles)


def sample_posterior(
    target: Target,
    runner: ChainRunner,
    n_draws: int,
    tune: bool,
    progress: bool,
    checkpoint: Checkpoint,
) -> PosteriorData:
    with progress_bar(progress, "Fitting", "likelihoods") as bar:
        warm = checkpoint.get("warm_up", WarmUp) or _start(target, runner, checkpoint, bar)
        while warm.n_rounds < WARM_UP_ROUNDS:
            warm = checkpoint.put("warm_up", _warm_up(target, runner, warm, tune))
            bar.update(len(warm.pool))
        target = replace(target, n_particles=warm.n_particles)
        state = _run_chains(target, runner, warm, n_draws, checkpoint, bar)
    return _summarise(target, state, n_draws, warm.variance)


def _run_chains(
    target: Target,
    runner: ChainRunner,
    warm: WarmUp,
    n_draws: int,
    checkpoint: Checkpoint,
    bar: Any,
) -> Chains:
    proposal = Proposal(warm.pool[:, FREE], warm.jump_share)
    wanted = max(FEWEST_EFFECTIVE, n_draws)
    longest = max(1500, 2 * n_draws) * (1 + target.prior.size / 5)
    state = checkpoint.get("chains", Chains) or Chains(
        warm.points[None], max(100, 3 * wanted // CHAINS), np.empty((0, target.prior.size))
    )
    while len(state.path) < state.goal:
        before, state = len(state.path), _extend(target, runner, proposal, state)
        bar.update((len(state.path) - before) * CHAINS)
        if len(state.path) >= state.goal:
            ess, r_hat, _ = _diagnostics(target, state.path.swapaxes(0, 1))
            if ess.min() < wanted or r_hat.max() > GOOD_R_HAT:
                growth = np.clip(1.1 * wanted / ess.min(), 1.3, 3.0)
                state = replace(state, goal=int(min(len(state.path) * growth, longest)))
        checkpoint.put("chains", state)
    return state


def _by_name(values: Array, draws: Draws) -> dict[str, Any]:
    ends = np.cumsum([array[0].size for array in draws.values()])
    parts = zip(draws.items(), np.split(values, ends[:-1]), strict=True)
    return {
        k: part.reshape(v.shape[1:]) if v.ndim > 1 else float(part[0]) for (k, v), part in parts
    }


def _summarise(target: Target, state: Chains, n_draws: int, variance: float) -> PosteriorData:
    chains = state.path[1:].swapaxes(0, 1)
    n_proposals = chains.shape[0] * chains.shape[1]
    ess, r_hat, relabelled = _diagnostics(target, chains)
    kept = evenly_spaced(n_proposals, n_draws)
    draws = target.prior.constrain(chains.reshape(n_proposals, -1)[kept, FREE])[0]
    notes = []
    if ess.min() < POOR_ESS or r_hat.max() > POOR_R_HAT or not state.n_accepted:
        worst = list(scalars(draws))[r_hat.argmax() if r_hat.max() > POOR_R_HAT else ess.argmin()]
        notes.append(
            f"The chains mixed poorly, above all for `{worst}` (ESS down to {ess.min():.0f}, R-hat "
            f"up to {r_hat.max():.2f}), so the draws may not be the posterior. Narrow the prior, "
            "fix a parameter that the data cannot tell, or ask for more draws."
        )
    if relabelled:
        notes.append(
            "The hidden states may swap labels between draws, which leaves the model the same. "
            "ESS and R-hat ignore the labels; sort the states before you average the draws."
        )
    if variance > 4:
        notes.append(
            f"The log-likelihood is still noisy with {target.n_particles:,} particles (variance "
            f"{variance:.3g}). Outliers or very precise observations usually cause that."
        )
    if state.n_undefined > 0.01 * n_proposals:
        notes.append(
            f"The model was undefined at {state.n_undefined / n_proposals:.0%} of the proposals, "
            f"which got zero prior mass. {why_undefined(target, state.undefined_example[0])}"
        )
    # A chain with exponentially fading memory, thinned to n_draws, keeps this effective size.
    thinned = n_draws * np.tanh(ess / n_draws)
    return PosteriorData(
        draws=draws,
        ess=_by_name(thinned, draws),
        r_hat=_by_name(r_hat, draws),
        acceptance_rate=state.n_accepted / n_proposals,
        engine=target.engine.name,
        n_particles=None if target.engine.is_exact else target.n_particles,
        notes=notes,
        _chain=kept // chains.shape[1],
    )
