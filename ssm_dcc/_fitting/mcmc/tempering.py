"""Finds the bulk of the posterior from a wide prior, by tempering a population of points."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ssm_dcc._fitting.mcmc.metropolis import Proposal
from ssm_dcc._fitting.optimise.starts import possible_draws
from ssm_dcc._fitting.runner import Runner
from ssm_dcc._fitting.target import LOG_LIKELIHOOD, UNCONSTRAINED, Target, log_posterior_of
from ssm_dcc._numerics.resampling import systematic_sample
from ssm_dcc._runtime.progress import expect, start_stage
from ssm_dcc._runtime.streams import FitStream, stream
from ssm_dcc._types import Array

MAX_STAGES = 300
LEVEL_RISE = 0.5


@dataclass(frozen=True)
class Population:
    points: Array
    """(point, column)."""
    inverse_temperature: float = 0.0
    stage: int = 0
    is_level: bool = False


def population_size(target: Target) -> int:
    return max(64, 16 * target.prior.size)


def _next_power(log_likelihoods: Array, inverse_temperature: float) -> float:
    """The highest inverse temperature that keeps the population's effective size at a half."""
    gaps = log_likelihoods - log_likelihoods.max()

    def surplus(log_rise: float) -> float:
        weights = np.exp(np.exp(log_rise) * gaps)
        return float(weights.sum() ** 2 / (weights @ weights) - len(gaps) / 2)

    most = np.log(max(1 - inverse_temperature, 1e-300))
    if surplus(most) >= 0:
        return 1.0
    return inverse_temperature + np.exp(optimize.bisect(surplus, -750, most, xtol=0.05))


def _move(target: Target, runner: Runner, points: Array, power: float, stage: int) -> Array:
    mean_accepted = 0.0
    for round_ in range(4):
        pool = points[:, UNCONSTRAINED]
        if not np.ptp(pool[:, 0]):  # A population of copies has no spread to propose from.
            pool = target.prior.sample(len(points), stream(stage)) * 0.1
        proposal = Proposal(target.prior.centred(pool), jump_share=1 / 3, smallest_step=0.08)
        path = FitStream.TEMPERING, stage, round_
        walked = runner.walk(target, points, proposal, 3, *path, inverse_temperature=power)
        points = walked.path[-1]
        mean_accepted += walked.accepted.sum() / len(points)
        if mean_accepted > 1.5:
            break
    return points


def _next_stage(target: Target, runner: Runner, before: Population) -> Population:
    """Reweight to a lower temperature, resample, and move."""
    stage = before.stage + 1
    log_likelihoods = before.points[:, LOG_LIKELIHOOD]
    is_last = stage == MAX_STAGES
    power = 1.0 if is_last else _next_power(log_likelihoods, before.inverse_temperature)
    log_weights = (power - before.inverse_temperature) * (log_likelihoods - log_likelihoods.max())
    offset = stream(runner.seed, FitStream.TEMPERING, stage).random()
    resampled = before.points[systematic_sample(log_weights, offset, len(log_weights))]
    points = _move(target, runner, resampled, power, stage)
    rise = log_posterior_of(points).mean() - log_posterior_of(resampled).mean()
    is_level = before.inverse_temperature == 1.0 and bool(rise < LEVEL_RISE)
    return Population(points, power, stage, is_level or is_last)


def temper(target: Target, runner: Runner) -> Iterator[Population]:
    """Each stage in turn. It may lag in a funnel, so it goes on at the posterior until level."""
    start_stage(runner.bar, "Tempering")
    population = runner.saved.get("tempering", Population)
    if population is None:
        rng = stream(runner.seed, FitStream.TEMPERING)
        population = Population(possible_draws(target, population_size(target), rng))
    yield population
    while not population.is_level:
        population = runner.saved.put("tempering", _next_stage(target, runner, population))
        # The inverse temperature about doubles in a stage.
        n_left = 1 - np.log2(max(population.inverse_temperature, 1e-9)) - population.is_level
        expect(runner.bar, population.stage / (population.stage + n_left))
        yield population
