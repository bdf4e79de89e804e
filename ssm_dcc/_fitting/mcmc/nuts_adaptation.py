"""Runs NUTS from a mode: a warm-up that learns the mass matrix and the step, and then the draws."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm_dcc._fitting.mcmc import nuts
from ssm_dcc._fitting.mcmc.chains import Chains
from ssm_dcc._fitting.target import LOG_LIKELIHOOD, UNCONSTRAINED, Target
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.progress import start_stage
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._runtime.streams import FitStream
from ssm_dcc._types import Array

CHAINS = 4
WINDOWS = (12, 25, 50, 25)
"""The draws of each chain. After each but the last, the mass matrix is learnt anew."""
SEGMENT = 50
PRIOR_DRAWS = 10
"""The last mass matrix counts for this many draws, and for one more with each coordinate."""


@dataclass(frozen=True)
class Tuning:
    points: Array
    """(chain, column): each chain's current point."""
    covariance_factor: Array
    """(coordinate, coordinate): a factor L of the inverse mass matrix L L'."""
    step: float
    n_windows: int = 0


@dataclass(frozen=True)
class Window:
    """What the chains did in one window of draws."""

    path: Array
    """(draw, chain, column)."""
    gradients: Array
    """(draw, chain, coordinate), in the whitened positions."""
    transitions: list[nuts.Transition]
    step: float


def first_step(size: int) -> float:
    return 0.9 / size**0.25


def advance(
    target: Target, tuning: Tuning, n_draws: int, adapts: bool, seed: int, *path: int
) -> Window:
    """Each chain runs on its own data set, or on the only one."""
    origins = tuning.points[:, UNCONSTRAINED]
    covariance_factor = tuning.covariance_factor

    def answer(positions: Array, chains: Array) -> Any:
        points, log_densities, gradients = target.value_and_gradient(
            origins[chains] + positions @ covariance_factor.T, chains
        )
        return log_densities, gradients @ covariance_factor, points

    zeros = np.zeros(origins.shape)
    starts = zip(zeros, zeros, *answer(zeros, np.arange(len(origins))), strict=True)
    chains = [
        nuts.chain(
            nuts.IntegratorState(*start), tuning.step, n_draws, adapts, stream(seed, *path, number)
        )
        for number, start in enumerate(starts)
    ]
    transitions, steps = zip(*nuts.run_together(chains, answer), strict=True)
    by_draw = list(zip(*transitions, strict=True))
    return Window(
        path=np.array([[transition.state.point for transition in row] for row in by_draw]),
        gradients=np.array([[transition.state.gradient for transition in row] for row in by_draw]),
        transitions=[transition for row in by_draw for transition in row],
        step=float(np.exp(np.mean(np.log(steps)))),
    )


def _matrix_power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-300) ** power) @ vectors.T


def _adapted_factor(target: Target, covariance_factor: Array, window: Window) -> Array:
    """The geometric mean of the draws' covariance and the inverse of the gradients'.

    For a normal posterior that is exact from few draws (Seyboldt, Carlson and Carpenter, nutpie).
    """
    size = len(covariance_factor)
    kept = slice(len(window.path) // 4, None)
    unconstrained = target.prior.centred(window.path[kept][..., UNCONSTRAINED].reshape(-1, size))
    positions = np.linalg.solve(covariance_factor, (unconstrained - unconstrained.mean(axis=0)).T).T
    gradients = window.gradients[kept].reshape(-1, size)
    gradients = gradients - gradients.mean(axis=0)
    weight = PRIOR_DRAWS + size
    # The last matrix is first rescaled along each axis, which few draws can already tell.
    variance_ratios = (positions.var(axis=0) + 1e-12) / (gradients.var(axis=0) + 1e-12)
    scales = np.clip(variance_ratios, 1e-8, 1e8) ** 0.25
    position_covariance, gradient_covariance = (
        (values.T @ values + weight * np.diag(values.var(axis=0) + 1e-12)) / (len(values) + weight)
        for values in (positions / scales, gradients * scales)
    )
    half = _matrix_power(gradient_covariance, 0.5)
    inverse_half = _matrix_power(gradient_covariance, -0.5)
    covariance = inverse_half @ _matrix_power(half @ position_covariance @ half, 0.5) @ inverse_half
    return (covariance_factor * scales) @ _matrix_power(covariance, 0.5)


def _start(target: Target, mode: Array, covariance: Array, seed: int) -> Tuning:
    """The chains start apart, at draws from the normal approximation that are not far too low."""
    covariance_factor = np.linalg.cholesky(covariance)
    rng = stream(seed, FitStream.NUTS_START)
    top = target.value_and_gradient(mode[None])
    points = top.points.repeat(CHAINS, axis=0)
    shifts = rng.normal(size=(CHAINS, len(mode))) @ covariance_factor.T
    is_placed = np.zeros(CHAINS, bool)
    for share in 0.5 ** np.arange(8):
        found = target.value_and_gradient(mode + share * shifts)
        is_new = ~is_placed & (found.log_densities > top.log_densities[0] - len(mode) - 3)
        points[is_new] = found.points[is_new]
        is_placed = is_placed | is_new
    return Tuning(points, covariance_factor, first_step(len(mode)))


def warm_up(
    target: Target, mode: Array, covariance: Array, seed: int, saved: Checkpoint, bar: Any
) -> Tuning:
    start_stage(bar, "Warming up")
    tuning = saved.get("tuning", Tuning) or _start(target, mode, covariance, seed)
    while (number := tuning.n_windows) < len(WINDOWS):
        window = advance(
            target, tuning, WINDOWS[number], True, seed, FitStream.NUTS_WARM_UP, number
        )
        is_last = number == len(WINDOWS) - 1
        covariance_factor = tuning.covariance_factor
        if not is_last:
            covariance_factor = _adapted_factor(target, covariance_factor, window)
        tuning = saved.put(
            "tuning", Tuning(window.path[-1], covariance_factor, window.step, number + 1)
        )
        bar.update(sum(transition.n_steps for transition in window.transitions))
    return tuning


def extend(target: Target, tuning: Tuning, seed: int, state: Chains) -> Chains:
    n_draws = min(SEGMENT, max(state.goal - len(state.path), 10))
    tuning = replace(tuning, points=state.path[-1])
    window = advance(target, tuning, n_draws, False, seed, FitStream.NUTS_SAMPLING, len(state.path))
    ends = [
        transition.divergent_point
        for transition in window.transitions
        if transition.divergent_point is not None
    ]
    undefined = [point[UNCONSTRAINED] for point in ends if np.isnan(point[LOG_LIKELIHOOD])]
    return state.extended(
        window.path,
        accepted=sum(transition.acceptance for transition in window.transitions),
        n_evaluations=sum(transition.n_steps for transition in window.transitions),
        undefined=np.reshape(undefined, (-1, target.prior.size)),
        n_divergent=len(ends) - len(undefined),
    )
