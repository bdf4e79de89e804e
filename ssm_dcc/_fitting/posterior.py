"""Draws from the posterior with no tuning: search, warm up, then run until the chains agree."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssm_dcc._fitting.maximum import GUARD
from ssm_dcc._fitting.mcmc import importance, metropolis_adaptation, nuts_adaptation
from ssm_dcc._fitting.mcmc.chain_runner import ChainRunner
from ssm_dcc._fitting.mcmc.chains import FEWEST_EFFECTIVE, Chains, Limits, run_chains
from ssm_dcc._fitting.mcmc.noisy_tails import noisy_tail_notes
from ssm_dcc._fitting.mcmc.summary import summarise
from ssm_dcc._fitting.mcmc.tempering import temper
from ssm_dcc._fitting.optimise.bfgs import laplace_covariance
from ssm_dcc._fitting.optimise.search import UNSURE, Goal, can_search, find_modes
from ssm_dcc._fitting.target import POSTERIOR, UNCONSTRAINED, Target, log_posterior_of
from ssm_dcc._results.notes import Note, NoteKind, find_note
from ssm_dcc._results.posterior import PosteriorData
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.progress import progress_bar
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._runtime.streams import FitStream
from ssm_dcc._types import Array

FEWEST_FOR_NUTS = 4
"""With fewer coordinates, independent jumps are cheaper, and they cross between modes."""
MISSED_MODE = 5.0
"""Log units by which the search must beat the tempering to overrule it."""
APPROXIMATE_ESS = 1000
"""Chains on an approximate likelihood run longer, since their correction loses a part."""
TEMPERING_COST = 1e5
"""Where an approximate likelihood takes more nanoseconds, the search alone finds the start."""
MOST_GRADIENTS = 100_000
GOAL = Goal(POSTERIOR, GUARD)


@dataclass(frozen=True)
class Peak:
    point: Array | None = None
    """(column,): the best mode, or None if no start had a finite likelihood."""
    covariance: Array | None = None
    """(coordinate, coordinate): the covariance of the Laplace approximation."""
    is_sure: bool = True


def uses_nuts(target: Target) -> bool:
    return target.prior.size >= FEWEST_FOR_NUTS and target.is_smooth


def _peak(target: Target, seed: int, saved: Checkpoint, bar: Any) -> Peak:
    if not can_search(target):
        return Peak()
    if known := saved.get("search", Peak):
        return known
    # The search would end in the neck of a funnel, so what only shapes one is left to the warm-up.
    prior = target.prior
    usage = target.engine.spec.build.usage
    names = [name for name in prior.funnels if uses_nuts(target) and not usage.mentions(name)]
    held = np.flatnonzero(np.isin(prior.owners, names))
    modes = find_modes(replace(target, held=tuple(held.tolist())), GOAL, seed, bar)
    if not len(modes.best.log_densities):
        return saved.put("search", Peak())
    best = modes.best.points[0]
    covariance = laplace_covariance(
        lambda unconstrained, starts: target.value_and_gradient(unconstrained),
        best[UNCONSTRAINED],
        prior.widths,
        target.thresholds,
    )
    return saved.put("search", Peak(best, covariance, bool(modes.is_sure)))


def sample_posterior(
    target: Target, runner: ChainRunner, n_draws: int, tune: bool, progress: bool,
    saved: Checkpoint, unbiased: Target | None = None,
) -> PosteriorData:  # fmt: skip
    """If `target` has only an approximate likelihood, the `unbiased` one corrects the draws."""
    with progress_bar(progress, "Searching for the mode", "likelihoods") as bar:
        peak = _peak(target, runner.seed, saved, bar)
        variance = 0.0
        if peak.point is not None and uses_nuts(target):
            chains = _by_nuts(target, peak, runner.seed, n_draws, saved, bar)
        else:
            start: Callable[[], Array] = partial(_population, target, peak, runner, saved, bar)
            if unbiased:
                population = start()
                target = importance.tilted(target, unbiased, runner, population, 0)
                start = partial(np.copy, population)
            warm = metropolis_adaptation.warm_up(target, runner, start, tune, saved, bar)
            target = replace(target, n_particles=warm.n_particles)
            if unbiased:  # The first tilt has moved the chains, to where the error may differ.
                target = importance.tilted(target, unbiased, runner, warm.pool, 1)
                points = runner.evaluate(target, warm.points[:, UNCONSTRAINED], FitStream.TILT)
                warm = replace(warm, points=points)
            variance = warm.variance
            wanted = max(n_draws, APPROXIMATE_ESS) if unbiased else n_draws
            chains = metropolis_adaptation.sample(target, runner, warm, wanted, saved, bar)
        if unbiased:
            chains, weights = importance.correct(
                unbiased, runner, chains, n_draws, tune, saved, bar
            )
    posterior = summarise(target, chains, n_draws, variance, peak.point)
    if unbiased:
        posterior = replace(posterior, n_particles=weights.n_particles)
        if failure := importance.why_failed(weights):
            posterior.notes.insert(0, Note(NoteKind.FAILED_FIT, failure))
    if target.engine.has_noisy_likelihood and not find_note(posterior.notes, NoteKind.FAILED_FIT):
        posterior.notes.extend(noisy_tail_notes(target, runner, chains))
    if not peak.is_sure:
        posterior.notes.append(UNSURE)
    return posterior


def _by_nuts(
    target: Target, peak: Peak, seed: int, n_draws: int, saved: Checkpoint, bar: Any
) -> Chains:
    assert peak.point is not None and peak.covariance is not None
    tuning = nuts_adaptation.warm_up(
        target, peak.point[UNCONSTRAINED], peak.covariance, seed, saved, bar
    )
    fewest = max(-(-n_draws // nuts_adaptation.CHAINS), 100)
    limits = Limits(
        max(FEWEST_EFFECTIVE, 0.55 * n_draws), fewest, max(2000, 4 * fewest), MOST_GRADIENTS
    )
    extend = partial(nuts_adaptation.extend, target, tuning, seed)
    return run_chains(target, tuning.points, extend, limits, saved, bar)


def _population(
    target: Target, peak: Peak, runner: ChainRunner, saved: Checkpoint, bar: Any
) -> Array:
    """Tempering weighs the modes rightly, but may miss a narrow one that the search has found."""
    if peak.point is None or peak.covariance is None:
        return temper(target, runner, saved, bar)
    is_cheap = target.engine.is_exact or target.engine.cost < TEMPERING_COST
    if (target.prior.size < FEWEST_FOR_NUTS and is_cheap) or target.thresholds:
        points = temper(target, runner, saved, bar)
        if log_posterior_of(points).max() > log_posterior_of(peak.point) - MISSED_MODE:
            return points
    rng = stream(runner.seed, FitStream.SEARCH, 1)
    size = target.prior.size
    shifts = rng.normal(size=(max(64, 16 * size), size)) @ np.linalg.cholesky(peak.covariance).T
    points = target.evaluate(peak.point[UNCONSTRAINED] + shifts, rng)
    is_near = log_posterior_of(points) > log_posterior_of(peak.point) - 2 * size - MISSED_MODE
    near = target.evaluate(peak.point[UNCONSTRAINED] + 1e-3 * shifts, rng)
    near = np.where(np.isfinite(log_posterior_of(near))[:, None], near, peak.point)
    return np.where(is_near[:, None], points, near)
