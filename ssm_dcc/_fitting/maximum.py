"""The maximum of the likelihood, or of the posterior density, within the prior's support."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm_dcc._fitting.mcmc.chain_runner import ChainRunner
from ssm_dcc._fitting.mcmc.tempering import temper
from ssm_dcc._fitting.optimise.bfgs import BfgsState, laplace_covariance, maximise
from ssm_dcc._fitting.optimise.degeneracy import is_at_rounding_limit, maximise_fully
from ssm_dcc._fitting.optimise.nelder_mead import simplex_maximum
from ssm_dcc._fitting.optimise.search import (
    AS_GOOD,
    Goal,
    Modes,
    Search,
    can_search,
    find_modes,
)
from ssm_dcc._fitting.target import (
    LOG_LIKELIHOOD,
    UNCONSTRAINED,
    PriorWeights,
    Target,
    ValueAndGradient,
)
from ssm_dcc._fitting.thresholds import scan
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.randomness import key_for, stream
from ssm_dcc._runtime.streams import FitStream
from ssm_dcc._types import Array

METHODS = {"mle": PriorWeights(0.0, 0.0), "map": PriorWeights(1.0, 0.0)}
GUARD = PriorWeights(0.1, 0.1)
"""While it searches, this much of the prior keeps it off the flat edges of the coordinates."""
MOST_POLISHED = 3
RIVAL_GAP = 3.0
POLISH_STEPS = 300
TOLERANCE = 1e-7
SIMPLEX_ROUNDING = 1e-9
"""Nelder and Mead's ascent cannot tell a stationary point, but it follows a collapse this far."""
POOL_SIZE = 200
COLLAPSE = (
    "The likelihood has no bound at each maximum that the search found: a spread collapses to "
    "zero around a single value. Leave `draws` out, and give the spreads a prior that keeps them "
    "from zero; or use fewer states."
)


@dataclass(frozen=True)
class Estimate:
    unconstrained: Array
    """(coordinate,): the maximiser."""
    pool: Array
    """(point, coordinate): points that show how wide the peak is."""
    log_density: float
    is_degenerate: bool = False
    is_sure: bool = True
    """False if the search reached it only once."""


def _goal(target: Target, method: str) -> Goal:
    """A prior may bound a collapse of the likelihood, and a hierarchy has a collapse of its own."""
    if method == "mle":
        return Goal(GUARD, METHODS["mle"])
    return Goal(
        PriorWeights(1.0, GUARD.jacobian), METHODS["map"] if target.prior.hyperparameters else GUARD
    )


def polish(target: Target, method: str, unconstrained: Array, inverse_hessians: Array) -> BfgsState:
    """Maximises from each start, on its own data set, or on the only one."""

    def objective(unconstrained: Array, starts: Array) -> ValueAndGradient:
        return target.value_and_gradient(unconstrained, starts, METHODS[method])

    bfgs = BfgsState.starting(objective, unconstrained, inverse_hessians)
    tolerance = TOLERANCE if target.has_gradient else 1000 * TOLERANCE
    return maximise(objective, bfgs, target.prior.is_logarithmic, POLISH_STEPS, tolerance)


def estimate(
    target: Target, method: str, runner: ChainRunner, saved: Checkpoint, bar: Any
) -> Estimate:
    if known := saved.get("estimate", Estimate):
        return known
    found = None
    if can_search(target):
        modes = find_modes(target, _goal(target, method), runner.seed, bar)
        found = _best_of(modes, target, method, runner.seed)
    return saved.put("estimate", found or _by_tempering(target, method, runner, saved, bar))


def search_again(
    target: Target, method: str, runner: ChainRunner, known: Estimate, number: int, bar: Any
) -> Estimate:
    """The better of the `known` maximum and that of one more search, which knows nothing of it."""
    target = replace(target, start={})
    seed = key_for(runner.seed, FitStream.SEARCH, number)
    found = None
    if can_search(target):
        modes = Search(target, _goal(target, method), stream(seed), bar).run()
        found = _best_of(modes, target, method, seed)
    found = found or _by_tempering(target, method, replace(runner, seed=seed), Checkpoint(), bar)
    if found.is_degenerate or found.log_density < known.log_density - AS_GOOD:
        return known if can_search(target) else replace(known, is_sure=False)
    if found.log_density > known.log_density + AS_GOOD:
        return found
    return replace(known, is_sure=True)


def _by_tempering(
    target: Target, method: str, runner: ChainRunner, saved: Checkpoint, bar: Any
) -> Estimate:
    points = temper(target, runner, saved, bar)
    weights = METHODS[method]
    start = points[points[:, LOG_LIKELIHOOD].argmax(), UNCONSTRAINED]
    pool = target.prior.near(points[:, UNCONSTRAINED], start)
    starts = [start]
    if target.start:
        starts += list(target.prior.with_values(start[None], target.start, stream(runner.seed)))
    maxima = np.array(
        [simplex_maximum(target, weights, point, pool.std(axis=0) + 1e-9) for point in starts]
    )
    log_densities = target.log_density(maxima, weights)
    best = maxima[log_densities.argmax()]
    is_degenerate = is_at_rounding_limit(target, weights, best, SIMPLEX_ROUNDING)
    return Estimate(best, pool, float(log_densities.max()), is_degenerate)


def _best_of(modes: Modes, target: Target, method: str, seed: int) -> Estimate | None:
    """None if no start had a finite likelihood."""
    found = modes.best
    weights = METHODS[method]
    rng = stream(seed, FitStream.SEARCH, 1)
    if not len(found.log_densities):
        return None
    target = replace(target, held=target.thresholds)
    rivals = found.only(np.flatnonzero(found.log_densities > found.log_densities[0] - RIVAL_GAP))
    maxima = []
    for unconstrained, inverse in zip(
        rivals.unconstrained[:MOST_POLISHED], rivals.inverse_hessians, strict=False
    ):
        top, is_unbounded = maximise_fully(target, weights, unconstrained, inverse)
        if target.thresholds and not is_unbounded:
            scanned = scan(target, weights, top.unconstrained[0], rng)
            top, is_unbounded = maximise_fully(target, weights, scanned, top.inverse_hessians[0])
        if not is_unbounded:
            maxima.append(top)
    best = max(maxima, key=lambda top: top.log_densities[0], default=rivals)

    def guarded(unconstrained: Array, starts: Array) -> ValueAndGradient:
        return target.value_and_gradient(unconstrained, None, _goal(target, method).maximised)

    covariance = laplace_covariance(
        guarded, rivals.unconstrained[0], target.prior.widths, target.held
    )
    noise = rng.normal(size=(POOL_SIZE, target.prior.size)) * np.sqrt(np.diag(covariance))
    pool = best.unconstrained[0] + noise
    log_density = float(best.log_densities[0])
    return Estimate(best.unconstrained[0], pool, log_density, not maxima, bool(modes.is_sure))
