"""The maximum of the likelihood, or of the posterior density, within the prior's support."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm_dcc._engines.exact.forward import ForwardEngine
from ssm_dcc._fitting.chain_runner import ChainRunner
from ssm_dcc._fitting.quasi_newton import Climbers, climb, laplace_covariance
from ssm_dcc._fitting.search import Search
from ssm_dcc._fitting.simplex import maximise
from ssm_dcc._fitting.target import FREE, LOG_LIKELIHOOD, Slopes, Target, Weights
from ssm_dcc._fitting.tempering import temper
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._types import Array

METHODS = {"mle": Weights(0.0, 0.0), "map": Weights(1.0, 0.0)}
GUARD = 0.1
"""While it searches, this much of the prior keeps it off the flat edges of the coordinates."""
SEARCH = 4
MOST_POLISHED, RIVAL_GAP = 3, 3.0
POLISH_STEPS, TOLERANCE = 300, 1e-7
POOL_SIZE = 200


@dataclass(frozen=True)
class Estimate:
    free: Array
    pool: Array
    """Points that show how wide the peak is."""
    failure: str = ""


def can_search(target: Target) -> bool:
    """A finite chain needs the search so much that differences may stand in for its gradient."""
    is_chain = isinstance(target.engine, ForwardEngine)
    return target.has_gradient or (is_chain and target.prior.is_continuous)


def polish(target: Target, method: str, free: Array, inverses: Array) -> Climbers:
    """Each start climbs on its own data set, or on the only one."""

    def objective(free: Array, starts: Array) -> Slopes:
        return target.slopes(free, starts, METHODS[method])

    climbers = Climbers.starting(objective, free, inverses)
    tolerance = TOLERANCE if target.has_gradient else 1000 * TOLERANCE
    return climb(objective, climbers, target.prior.is_logarithmic, POLISH_STEPS, tolerance)


def estimate(
    target: Target, method: str, runner: ChainRunner, saved: Checkpoint, bar: Any
) -> Estimate:
    if known := saved.get("estimate", Estimate):
        return known
    found = _by_search(target, method, runner.seed, bar) if can_search(target) else None
    return saved.put("estimate", found or _by_tempering(target, method, runner, saved, bar))


def _by_tempering(
    target: Target, method: str, runner: ChainRunner, saved: Checkpoint, bar: Any
) -> Estimate:
    points = temper(target, runner, saved, bar)
    start = points[points[:, LOG_LIKELIHOOD].argmax(), FREE]
    pool = target.prior.near(points[:, FREE], start)
    return Estimate(maximise(target, METHODS[method], start, pool.std(axis=0) + 1e-9), pool)


def _by_search(target: Target, method: str, seed: int, bar: Any) -> Estimate | None:
    """None if no start had a finite gradient."""
    guarded = Weights(max(METHODS[method].density, GUARD), GUARD)
    search = Search(target, guarded, stream(seed, SEARCH), bar)
    modes = search.run()
    found = modes.climbers if len(modes.climbers.heights) else modes.spikes
    if not len(found.heights):
        return None
    rivals = found.only(
        np.flatnonzero(found.heights > found.heights[0] - RIVAL_GAP)[:MOST_POLISHED]
    )
    polished = polish(target, method, rivals.free, rivals.inverses).best_first()
    sound = [free for free in polished.free if not search.is_spike(free)]
    best = sound[0] if sound else rivals.free[0]
    covariance = laplace_covariance(search.objective, rivals.free[0], target.prior.widths)
    noise = search.rng.normal(size=(POOL_SIZE, len(best))) * np.sqrt(np.diag(covariance))
    return Estimate(best, best + noise, "" if sound else _COLLAPSE)


_COLLAPSE = (
    "At each maximum that it found, the spread of one state collapses onto a single value, so the "
    "likelihood has no bound. Leave `draws` out, and give the spreads a prior that keeps them from "
    "zero; or use fewer states."
)
