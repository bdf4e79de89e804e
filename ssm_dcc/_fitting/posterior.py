"""Draws from the posterior with no tuning: start, warm up, sample, and reweight if need be."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm_dcc._fitting.mcmc import importance
from ssm_dcc._fitting.mcmc.chains import GOOD_R_HAT, LEAST_ACCEPTANCE, Chains, mixing_of
from ssm_dcc._fitting.mcmc.metropolis_adaptation import Metropolis, central
from ssm_dcc._fitting.mcmc.nuts_adaptation import NUTS_CHAINS, Nuts
from ssm_dcc._fitting.mcmc.summary import summarise
from ssm_dcc._fitting.mcmc.tempering import population_size, temper
from ssm_dcc._fitting.optimise.search import Peak, maximise
from ssm_dcc._fitting.runner import Runner
from ssm_dcc._fitting.target import (
    LOG_LIKELIHOOD,
    POSTERIOR,
    UNCONSTRAINED,
    Target,
    log_posterior_of,
)
from ssm_dcc._priors.centring import better_form
from ssm_dcc._results.fit_summary import PosteriorData
from ssm_dcc._runtime.progress import expect, start_stage
from ssm_dcc._runtime.streams import FitStream, key_for, stream
from ssm_dcc._types import Array

FEWEST_FOR_NUTS = 4
"""With fewer coordinates, independent jumps are cheaper, and they cross between modes."""
MISSED_MODE = 5.0
"""Log units by which the search must beat the tempering to overrule it."""
APPROXIMATE_ESS = 1000
"""Chains on an approximate likelihood run longer, since their correction loses a part."""
TEMPERING_COST = 1e5
"""Where an approximate likelihood takes more nanoseconds, the search alone finds the start."""
MayStop = Callable[[Array], bool] | None


@dataclass(frozen=True)
class FitStart:
    points: Array
    """(point, column): a population in the bulk of the posterior. A maximum may need none."""
    peak: Peak
    """After tempering alone, it is the population's best point."""
    is_cut_short: bool = False


def uses_nuts(target: Target) -> bool:
    return target.prior.size >= FEWEST_FOR_NUTS and target.has_gradient and not target.thresholds


def initial_points(target: Target, runner: Runner, may_stop: MayStop = None) -> FitStart:
    """Tempering weighs the modes rightly, but may miss a narrow one that a search finds.

    It ends early if `may_stop` says so of its best point.
    """
    if not target.is_worth_searching:
        return _tempered(target, runner, may_stop)
    if target.weights != POSTERIOR:
        return FitStart(np.empty((0, target.prior.size + 2)), maximise(target, runner))
    # The search would end in the neck of a funnel, so what only shapes one is left to the warm-up.
    prior, usage = target.prior, target.engine.spec.build.usage
    names = [name for name in prior.funnels if uses_nuts(target) and not usage.mentions(name)]
    held = tuple(np.flatnonzero(np.isin(prior.owners, names)).tolist())
    peak = maximise(replace(target, held=held), runner)
    rng = stream(runner.seed, FitStream.POPULATION)
    mode = target.evaluate(peak.unconstrained[None], rng)
    is_cheap = target.engine.is_exact or target.engine.cost < TEMPERING_COST
    if (prior.size < FEWEST_FOR_NUTS and is_cheap) or target.thresholds:
        points = _tempered(target, runner).points
        if log_posterior_of(points).max() > log_posterior_of(mode)[0] - MISSED_MODE:
            return FitStart(points, peak)
    # Draws from the Laplace approximation, drawn in until they are not far too low.
    size = NUTS_CHAINS if uses_nuts(target) else population_size(target)
    shifts = rng.normal(size=(size, prior.size)) @ np.linalg.cholesky(peak.covariance).T
    points, left = mode.repeat(size, axis=0), np.arange(size)
    for share in 0.5 ** np.arange(8):
        found = target.evaluate(peak.unconstrained + share * shifts[left], rng)
        is_near = log_posterior_of(found) > log_posterior_of(mode) - prior.size - MISSED_MODE
        points[left[is_near]], left = found[is_near], left[~is_near]
    return FitStart(points, peak)


def _tempered(target: Target, runner: Runner, may_stop: MayStop = None) -> FitStart:
    for population in temper(target, runner):
        points = population.points
        best = points[log_posterior_of(points).argmax(), UNCONSTRAINED]
        if not population.is_level and may_stop and may_stop(best):
            break
    # The half around the best point, which keeps to one mode.
    shifts = target.prior.near(points[:, UNCONSTRAINED], best) - best
    distances = ((shifts / (shifts.std(axis=0) + 1e-300)) ** 2).sum(axis=1)
    shifts = shifts[distances <= np.median(distances)]
    covariance = shifts.T @ shifts / len(shifts) + np.diag((1e-3 * target.prior.widths) ** 2)
    return FitStart(points, Peak(best, covariance), not population.is_level)


def sample(kernel: Nuts | Metropolis, points: Array, n_draws: int) -> tuple[Chains, Any]:
    """Warms up from `points` in the bulk, and draws until the chains agree or reach a limit."""
    saved, bar = kernel.runner.saved, kernel.runner.bar
    start_stage(bar, "Warming up")
    tuning: Any = saved.get("warm_up", kernel.tuning_type) or kernel.start(points)
    while kernel.share_done(tuning) < 1:
        tuning = saved.put("warm_up", kernel.adapt(tuning))
        expect(bar, kernel.share_done(tuning))

    limits = kernel.limits(tuning, n_draws)
    state = Chains(tuning.points[None], points[:0, UNCONSTRAINED], goal=limits.fewest_steps + 1)
    state = saved.get("chains", Chains) or state
    start_stage(bar, "Sampling")
    first = len(state.path)
    while len(state.path) < state.goal:
        state = state.joined(kernel.extend(tuning, state))
        if len(state.path) > limits.fewest_steps and state.n_evaluations > limits.most_evaluations:
            state = replace(state, goal=len(state.path))
        elif len(state.path) >= state.goal:
            mixing = mixing_of(kernel.target, state.path[1:].swapaxes(0, 1))
            is_unmixed = mixing.r_hat.max() > GOOD_R_HAT
            is_stuck = is_unmixed and state.accepted < LEAST_ACCEPTANCE * state.n_moves
            if (is_unmixed or mixing.ess.min() < limits.wanted_ess) and not is_stuck:
                growth = np.clip(1.1 * limits.wanted_ess / mixing.ess.min(), 1.2, 2.0)
                state = replace(state, goal=int(min(len(state.path) * growth, limits.most_steps)))
        expect(bar, (len(state.path) - first) / max(state.goal - first, 1))
        saved.put("chains", state)
    return state, tuning


def sample_posterior(
    target: Target, approximate: Target | None, start: FitStart, n_draws: int, runner: Runner
) -> PosteriorData:
    """The chains run on the `approximate` likelihood, if there is one and it is good enough."""
    points, peak = start.points, start.peak
    if approximate:
        wanted = importance.WEIGHT_VARIANCE if runner.tunes_particles else None
        key = key_for(runner.seed, FitStream.PARTICLE_COUNT)
        target, variance = target.tuned(central(target, points), wanted, key)
        rough, points = importance.corrected(approximate, target, points, variance, runner)
        chains = sample(Metropolis(rough, runner), points, max(n_draws, APPROXIMATE_ESS))[0]
        chains, has_weight = importance.reweight(target, chains, n_draws, runner)
        if has_weight:
            return summarise(target, chains, n_draws, 0.0, _at_peak(rough, peak))
        runner.saved.prefix += "unbiased."
        points = _tempered(target, runner).points
    if uses_nuts(target):
        prior, shape = better_form(target.prior, target.falls, peak.unconstrained, peak.covariance)
        formed = replace(target, prior=prior)
        if prior is not target.prior:
            moved = prior.points_of(target.prior, points[:, UNCONSTRAINED])
            points = formed.evaluate(moved, stream(0))
        chains = sample(Nuts(formed, runner, shape), points, n_draws)[0]
        return summarise(formed, chains, n_draws, 0.0, _at_peak(target, peak))
    chains, warm = sample(Metropolis(target, runner), points, n_draws)
    target = replace(target, n_particles=warm.n_particles)
    at_peak = _at_peak(target, peak) if target.is_worth_searching else -np.inf
    posterior = summarise(target, chains, n_draws, warm.variance, at_peak)
    if approximate:
        posterior.notes.append("The Gaussian filter was too far off to guide the chains: PMMH ran.")
    return posterior


def _at_peak(target: Target, peak: Peak) -> float:
    return target.evaluate(peak.unconstrained[None], stream(0))[0, LOG_LIKELIHOOD]
