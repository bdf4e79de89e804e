"""Finds the bulk of the posterior from a wide prior, by tempering a population of points."""

from typing import Any

import numpy as np

from ssm_dcc._engines.base import Job
from ssm_dcc._errors import ModelError, number_text
from ssm_dcc._fitting.crew import Crew
from ssm_dcc._fitting.metropolis import FREE, LOG_LIKELIHOOD, LOG_PRIOR, Proposal, Target
from ssm_dcc._fitting.optimum import maximise
from ssm_dcc._inputs.draws import describe, one
from ssm_dcc._kernels.weights import choose
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._types import Array

SEARCH = 0
MAX_STAGES = 300
PRIOR_ROUNDS = 24
LEVEL_RISE = 0.5
_EDGE = "Give a value on the edge of its range a point mass of its own, or move it just inside."


def _from_prior(target: Target, crew: Crew, size: int) -> Array:
    points = np.empty((0, target.prior.size + 2))
    for attempt in range(PRIOR_ROUNDS):
        free = target.prior.sample(size, stream(crew.seed, SEARCH, 0, attempt))
        tried = crew.evaluate(target, free, SEARCH, 0, attempt)
        points = np.vstack([points, tried[np.isfinite(tried[:, LOG_LIKELIHOOD])]])
        if len(points) >= size // 2:
            break
    if not len(points):
        cause = why_undefined(target, tried[np.argmax(tried[:, LOG_LIKELIHOOD] == -np.inf), FREE])
        for row in tried[np.isnan(tried[:, LOG_LIKELIHOOD])][:1]:
            other = why_undefined(target, row[FREE])
            cause = other if _EDGE in other else cause
        raise ModelError(
            f"The data are impossible, or the model undefined, under all {size * PRIOR_ROUNDS:,} "
            f"draws from the prior. {cause} Check the data, and move or narrow the prior."
        )
    return points[np.arange(size) % len(points)]


def why_undefined(target: Target, free: Array) -> str:
    theta = one(target.prior.constrain(free[None])[0], 0)
    try:
        z = target.engine.at(theta).run(target.datasets[:1], Job(target.n_particles, 0)).z[0]
    except ModelError as error:
        return f"With {describe(theta)}: {error}"
    for t in np.flatnonzero(~np.isfinite(z))[:1]:
        observed = ", ".join(map(number_text, target.datasets[0, t]))
        where = f"With {describe(theta)}, the observation {observed} at t={t}"
        if z[t] == np.inf:
            return f"{where} has an infinite density. {_EDGE}"
        return f"{where} is impossible" + (
            "." if target.engine.exact else ", or no particle reached it."
        )
    return f"One such value is {describe(theta)}."


def _next_heat(log_likelihoods: Array, heat: float) -> float:
    """The largest rise that keeps the effective size of the population above a half."""
    rises = (1 - heat) * 0.8 ** np.arange(3000)
    gaps = log_likelihoods - log_likelihoods.max()
    for rise in rises:
        weights = np.exp(rise * gaps)
        if weights.sum() ** 2 >= 0.5 * len(gaps) * (weights @ weights):
            break
    return 1.0 if rise == rises[0] else heat + rise


def _move(target: Target, crew: Crew, points: Array, heat: float, stage: int, bar: Any) -> Array:
    moves = 0.0
    for round_ in range(4):
        # A population of copies has no spread of its own to propose from.
        distinct = len(np.unique(points[:, 0])) > 1
        pool = (
            points[:, FREE] if distinct else target.prior.sample(len(points), stream(stage)) * 0.1
        )
        proposal = Proposal(pool, jump_share=1 / 3, smallest_step=0.08)
        walked = crew.walk(target, points, proposal, 3, SEARCH, stage, round_, heat=heat)
        points, moves = walked.path[-1], moves + walked.accepted.sum() / len(points)
        bar.update(walked.accepted.size)
        if moves > 1.5:
            break
    return points


def _heights(points: Array) -> Array:
    return points[:, LOG_PRIOR:].sum(axis=1)


def _around_peak(target: Target, points: Array, rng: np.random.Generator) -> Array:
    """A new population at the top of the slope, as wide along each axis as the peak is."""
    free, heights = points[:, FREE], _heights(points)
    peak = maximise(target, "peak", free[heights.argmax()], free.std(axis=0) + 1e-12)
    top, scales = _heights(target.evaluate(peak[None], rng))[0], 0.5 ** np.arange(40)
    axes = Proposal(free, 0.0).root.T.copy()
    for axis in axes:
        near = _heights(target.evaluate(peak + np.outer(scales, axis), rng)) > top - 1
        axis *= scales[near.argmax()]
    new = target.evaluate(peak + rng.normal(size=free.shape) @ axes, rng)
    better = _heights(new) > heights
    return np.resize(new[better], points.shape) if better.mean() > 0.5 else points


def search(target: Target, crew: Crew, checkpoint: Checkpoint, bar: Any) -> Array:
    """Tempering can lag far behind in a funnel, so it goes on at full heat until it is level."""
    size = max(64, 16 * target.prior.size)
    state = checkpoint.get("search") or {"points": _from_prior(target, crew, size), "heat": 0.0}
    while not state.get("level"):
        before, stage = state["points"], state.get("stage", 0) + 1
        heat = _next_heat(before[:, LOG_LIKELIHOOD], state["heat"]) if stage < MAX_STAGES else 1.0
        gaps = before[:, LOG_LIKELIHOOD] - before[:, LOG_LIKELIHOOD].max()
        rng = stream(crew.seed, SEARCH, stage)
        before = before[choose((heat - state["heat"]) * gaps, rng.random(), size)]
        points, level = _move(target, crew, before, heat, stage, bar), stage == MAX_STAGES
        if state["heat"] == 1.0:
            level |= bool(_heights(points).mean() < _heights(before).mean() + LEVEL_RISE)
            points = (
                points if level or not target.engine.exact else _around_peak(target, points, rng)
            )
        state = {"points": points, "heat": heat, "stage": stage, "level": level}
        checkpoint.put("search", state)
    return state["points"]
