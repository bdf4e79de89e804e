"""Draws from the posterior with no tuning: search, warm up, then run until the chains agree."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssm_dcc._fitting import labels
from ssm_dcc._fitting.crew import Crew
from ssm_dcc._fitting.diagnostics import diagnose
from ssm_dcc._fitting.metropolis import FREE, LOG_LIKELIHOOD, Proposal, Target
from ssm_dcc._fitting.posterior import Posterior
from ssm_dcc._fitting.search import search, why_undefined
from ssm_dcc._inputs.draws import Draws, flatten, scalars, spread
from ssm_dcc._runtime.checkpoint import Checkpoint, State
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


def _tune_particles(target: Target, crew: Crew, points: Array, *path: int) -> tuple[int, float]:
    """The count, and the variance of the log-likelihood with it, at a central point."""
    free = points[:, FREE]
    distances = (((free - np.median(free, axis=0)) / (free.std(axis=0) + 1e-300)) ** 2).sum(axis=1)
    centre = np.repeat(free[distances.argmin()][None], 32, axis=0)
    for attempt in range(4):
        n = target.n_particles
        totals = crew.evaluate(target, centre, TUNE, *path, attempt)[:, LOG_LIKELIHOOD]
        variance = float(totals.var(ddof=1)) if np.isfinite(totals).all() else np.inf
        factor = np.clip(variance / WANTED_VARIANCE, 1 / 4, 8)
        better = int(np.clip(n * factor, FEWEST_PARTICLES, MOST_PARTICLES))
        if 0.7 < better / n < 1.4 or attempt == 3:
            break
        target = replace(target, n_particles=better)
    return n, variance


def _warm_up(target: Target, crew: Crew, state: State, tune: bool) -> State:
    """One round: refit the proposal and the particle count to where the chains have been."""
    pool, points, round_ = state["pool"], state["points"], state["round"]
    variance = state.get("variance", 0.0)
    if tune and round_ != 1:
        n, variance = _tune_particles(target, crew, pool, round_)
        target = replace(target, n_particles=n)
    fresh = crew.evaluate(target, points[:, FREE], WARM_UP, round_)
    points = np.where(np.isfinite(fresh[:, LOG_LIKELIHOOD:]), fresh, points)
    n_steps = (20 + 10 * target.prior.size) * (round_ + 1)
    proposal = Proposal(pool[:, FREE], 0.5, smallest_step=0.4 if round_ else 0.1)
    walked = crew.walk(target, points, proposal, n_steps, WARM_UP, round_, 1)
    rate = walked.accepted[walked.jumped].mean()
    visited = walked.path[n_steps // 4 :].reshape(-1, points.shape[1])
    return {
        "pool": np.vstack([pool[spread(len(pool), len(visited) // 4)], visited]),
        "points": walked.path[-1],
        "round": round_ + 1,
        "n_particles": target.n_particles,
        "variance": variance,
        "jump_share": 0.8 if rate > 0.2 else 0.5 if rate > 0.07 else 0.2,
    }


def _diagnostics(target: Target, chains: Array) -> tuple[Array, Array, bool]:
    """Each scalar's ESS and R-hat, and whether they had to ignore the labels of states."""
    n = chains.shape[0] * chains.shape[1]
    values = flatten(target.prior.constrain(chains[..., FREE].reshape(n, -1))[0], n)
    ess, r_hat = np.array([diagnose(v.reshape(chains.shape[:2])) for v in values.T]).T
    if r_hat.max() > GOOD_R_HAT:
        thinned = chains[:, spread(chains.shape[1], min(chains.shape[1], 125))]
        if (quantities := labels.invariants(target, thinned)) is not None:
            sizes, ratios = np.array([diagnose(q) for q in np.moveaxis(quantities, 2, 0)]).T
            if ratios.max() < r_hat.max():
                return np.maximum(ess, sizes.min()), np.minimum(r_hat, ratios.max()), True
    return ess, r_hat, False


def _extend(target: Target, crew: Crew, proposal: Proposal, state: State) -> State:
    path = state["path"]
    n_steps = max(SEGMENT, len(path) // 20)
    walked = crew.walk(target, path[-1], proposal, n_steps, SAMPLE, len(path))
    return state | {
        "path": np.concatenate([path, walked.path]),
        "accepted": state["accepted"] + int(walked.accepted.sum()),
        "undefined": state["undefined"] + len(walked.undefined),
        "example": np.vstack([state["example"], walked.undefined])[:1],
    }


def sample_posterior(
    target: Target, crew: Crew, n_draws: int, tune: bool, progress: bool, checkpoint: Checkpoint
) -> Posterior:
    with progress_bar(progress, "Fitting", "likelihoods") as bar:
        warm = checkpoint.get("warm_up")
        if not warm:
            pool = labels.commonest_labelling(target, search(target, crew, checkpoint, bar))
            points = pool[
                stream(crew.seed, WARM_UP).permutation(max(len(pool), CHAINS)) % len(pool)
            ]
            pool = pool if len(pool) > 1 else checkpoint.get("search")["points"]
            warm = {"pool": pool, "points": points[:CHAINS], "round": 0}
        while True:
            target = replace(target, n_particles=warm.get("n_particles", target.n_particles))
            if warm["round"] == WARM_UP_ROUNDS:
                break
            warm = checkpoint.put("warm_up", _warm_up(target, crew, warm, tune))
            bar.update(len(warm["pool"]))
        state = _run_chains(target, crew, warm, n_draws, checkpoint, bar)
    return _summarise(target, state, n_draws, warm["variance"])


def _run_chains(
    target: Target, crew: Crew, warm: State, n_draws: int, checkpoint: Checkpoint, bar: Any
) -> State:
    proposal = Proposal(warm["pool"][:, FREE], warm["jump_share"])
    wanted = max(FEWEST_EFFECTIVE, n_draws)
    longest = max(1500, 2 * n_draws) * (1 + target.prior.size / 5)
    state = checkpoint.get("chains") or {
        "path": warm["points"][None],
        "accepted": 0,
        "undefined": 0,
        "example": np.empty((0, target.prior.size)),
        "goal": max(100, 3 * wanted // CHAINS),
    }
    while (length := len(state["path"])) < state["goal"]:
        state = _extend(target, crew, proposal, state)
        bar.update((len(state["path"]) - length) * CHAINS)
        if (length := len(state["path"])) >= state["goal"]:
            ess, r_hat, _ = _diagnostics(target, state["path"].swapaxes(0, 1))
            if ess.min() < wanted or r_hat.max() > GOOD_R_HAT:
                growth = np.clip(1.1 * wanted / ess.min(), 1.3, 3.0)
                state = state | {"goal": int(min(length * growth, longest))}
        checkpoint.put("chains", state)
    return state


def _by_name(values: Array, draws: Draws) -> dict[str, Any]:
    ends = np.cumsum([array[0].size for array in draws.values()])
    parts = zip(draws.items(), np.split(values, ends[:-1]), strict=True)
    return {
        k: part.reshape(v.shape[1:]) if v.ndim > 1 else float(part[0]) for (k, v), part in parts
    }


def _summarise(target: Target, state: State, n_draws: int, variance: float) -> Posterior:
    chains = state["path"][1:].swapaxes(0, 1)
    n_proposals = chains.shape[0] * chains.shape[1]
    ess, r_hat, relabelled = _diagnostics(target, chains)
    kept = spread(n_proposals, n_draws)
    draws = target.prior.constrain(chains.reshape(n_proposals, -1)[kept, FREE])[0]
    notes = []
    if ess.min() < POOR_ESS or r_hat.max() > POOR_R_HAT or not state["accepted"]:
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
    if state["undefined"] > 0.01 * n_proposals:
        notes.append(
            f"The model was undefined at {state['undefined'] / n_proposals:.0%} of the proposals, "
            f"which got zero prior mass. {why_undefined(target, state['example'][0])}"
        )
    # A chain with exponentially fading memory, thinned to n_draws, keeps this effective size.
    thinned = n_draws * np.tanh(ess / n_draws)
    return Posterior(
        draws=draws,
        ess=_by_name(thinned, draws),
        r_hat=_by_name(r_hat, draws),
        acceptance_rate=state["accepted"] / n_proposals,
        engine=target.engine.name,
        n_particles=None if target.engine.exact else target.n_particles,
        notes=notes,
        _chain=kept // chains.shape[1],
    )
