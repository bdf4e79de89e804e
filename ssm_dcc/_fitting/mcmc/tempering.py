"""Finds the bulk of the posterior from a wide prior, by tempering a population of points."""

import bisect
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm_dcc._engines.interface import FilterOptions
from ssm_dcc._errors import ModelError, column_order_advice, number_text
from ssm_dcc._fitting.mcmc.chain_runner import ChainRunner
from ssm_dcc._fitting.mcmc.metropolis import Proposal
from ssm_dcc._fitting.target import (
    LOG_LIKELIHOOD,
    UNCONSTRAINED,
    Target,
    log_posterior_of,
)
from ssm_dcc._inputs.draws import describe, draw_at
from ssm_dcc._numerics.resampling import systematic_sample
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.progress import start_stage
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._runtime.streams import FitStream
from ssm_dcc._types import Array

MAX_STAGES = 300
PRIOR_ROUNDS = 24
STARTED_SHARE = 16
"""One in so many of the first points has the user's starting values."""
LEVEL_RISE = 0.5
_EDGE = "Give a value on the edge of its range a point mass of its own, or move it just inside."


@dataclass(frozen=True)
class Population:
    points: Array
    """(point, column)."""
    inverse_temperature: float = 0.0
    stage: int = 0
    is_level: bool = False


def _from_prior(target: Target, runner: ChainRunner, size: int) -> Array:
    points = np.empty((0, target.prior.size + 2))
    for attempt in range(PRIOR_ROUNDS):
        unconstrained = target.prior.sample(
            size, stream(runner.seed, FitStream.TEMPERING, 0, attempt)
        )
        if target.start:
            started = slice(size // STARTED_SHARE)
            unconstrained[started] = target.prior.with_values(
                unconstrained[started], target.start, stream(runner.seed, FitStream.TEMPERING)
            )
        tried = runner.evaluate(target, unconstrained, FitStream.TEMPERING, 0, attempt)
        points = np.vstack([points, tried[np.isfinite(tried[:, LOG_LIKELIHOOD])]])
        if len(points) >= size // 2:
            break
    if not len(points):
        cause = why_undefined(
            target, tried[np.argmax(tried[:, LOG_LIKELIHOOD] == -np.inf), UNCONSTRAINED]
        )
        undefined = tried[np.isnan(tried[:, LOG_LIKELIHOOD]), UNCONSTRAINED]
        if len(undefined):
            other = why_undefined(target, undefined[0])
            cause = other if _EDGE in other else cause
        raise ModelError(
            f"The data are impossible, or the model undefined, under all {size * PRIOR_ROUNDS:,} "
            f"draws from the prior. {cause} Check the data, and move or narrow the prior."
        )
    return points[np.arange(size) % len(points)]


def why_undefined(target: Target, unconstrained: Array) -> str:
    theta = draw_at(target.prior.constrain(unconstrained[None])[0], 0)
    try:
        model = target.engine.at(theta)
        z = model.run(target.datasets[:1], FilterOptions(target.n_particles, 0)).z[0]
    except ModelError as error:
        return f"With {describe(theta)}: {error}"
    if not np.isfinite(z).all():
        t = int(np.isfinite(z).argmin())
        observed = ", ".join(map(number_text, target.datasets[0, t]))
        when = target.engine.spec.panel.describe(t)
        where = f"The observation {observed} at {when}"
        under = f"That is with {describe(theta)}."
        if z[t] == np.inf:
            return f"{where} has an infinite density. {_EDGE} {under}"
        unreached = ", or no particle reached it" if target.engine.has_noisy_likelihood else ""
        order = column_order_advice(target.engine.spec.n_components)
        return f"{where} is impossible{unreached}.{order} {under}"
    return f"One such value is {describe(theta)}."


def _next_inverse_temperature(log_likelihoods: Array, inverse_temperature: float) -> float:
    """The largest of a ladder of rises that keeps the population's effective size above a half."""
    rises = (1 - inverse_temperature) * 0.8 ** np.arange(3000)  # Down to the smallest floats.
    gaps = log_likelihoods - log_likelihoods.max()

    def keeps_half(rise: float) -> bool:
        weights = np.exp(rise * gaps)
        return weights.sum() ** 2 >= 0.5 * len(gaps) * (weights @ weights)

    first = bisect.bisect_left(rises, True, hi=len(rises) - 1, key=keeps_half)
    return inverse_temperature + rises[first] if first else 1.0


def _move(
    target: Target,
    runner: ChainRunner,
    points: Array,
    inverse_temperature: float,
    stage: int,
    bar: Any,
) -> Array:
    mean_accepted = 0.0
    for round_ in range(4):
        # A population of copies has no spread of its own to propose from.
        distinct = len(np.unique(points[:, 0])) > 1
        if distinct:
            pool = points[:, UNCONSTRAINED]
        else:
            pool = target.prior.sample(len(points), stream(stage)) * 0.1
        proposal = Proposal(target.prior.centred(pool), jump_share=1 / 3, smallest_step=0.08)
        walked = runner.walk(
            target,
            points,
            proposal,
            3,
            FitStream.TEMPERING,
            stage,
            round_,
            inverse_temperature=inverse_temperature,
        )
        points = walked.path[-1]
        mean_accepted += walked.accepted.sum() / len(points)
        bar.update(walked.accepted.size)
        if mean_accepted > 1.5:
            break
    return points


def _next_stage(target: Target, runner: ChainRunner, before: Population, bar: Any) -> Population:
    """Reweight to a lower temperature, resample, and move."""
    stage = before.stage + 1
    log_likelihoods = before.points[:, LOG_LIKELIHOOD]
    is_last = stage == MAX_STAGES
    rng = stream(runner.seed, FitStream.TEMPERING, stage)
    inverse_temperature = (
        1.0 if is_last else _next_inverse_temperature(log_likelihoods, before.inverse_temperature)
    )
    rise = inverse_temperature - before.inverse_temperature
    log_weights = rise * (log_likelihoods - log_likelihoods.max())
    resampled = before.points[systematic_sample(log_weights, rng.random(), len(log_weights))]
    points = _move(target, runner, resampled, inverse_temperature, stage, bar)
    if before.inverse_temperature < 1.0:
        return Population(points, inverse_temperature, stage, is_last)
    is_level = is_last or bool(
        log_posterior_of(points).mean() < log_posterior_of(resampled).mean() + LEVEL_RISE
    )
    return Population(points, 1.0, stage, is_level)


def temper(target: Target, runner: ChainRunner, checkpoint: Checkpoint, bar: Any) -> Array:
    """Tempering can lag behind in a funnel, so it goes on at the posterior until it is level."""
    start_stage(bar, "Tempering")
    population = checkpoint.get("tempering", Population)
    if population is None:
        population = Population(_from_prior(target, runner, max(64, 16 * target.prior.size)))
    while not population.is_level:
        points = population.points
        best = points[log_posterior_of(points).argmax(), UNCONSTRAINED]
        target.reconsider_engine(best, is_early=True)
        population = checkpoint.put("tempering", _next_stage(target, runner, population, bar))
    return population.points
