"""Runs NUTS from a mode: a warm-up that learns the mass matrix and the step, and then the draws."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm_dcc._fitting.mcmc import nuts
from ssm_dcc._fitting.mcmc.chains import FEWEST_EFFECTIVE, Chains, Limits
from ssm_dcc._fitting.runner import Runner
from ssm_dcc._fitting.target import LOG_LIKELIHOOD, UNCONSTRAINED, Target
from ssm_dcc._runtime.streams import FitStream, stream
from ssm_dcc._types import Array

NUTS_CHAINS = 4
WINDOWS = (12, 25, 50, 25)
"""The draws of each chain. After each but the last, the mass matrix is learnt anew."""
SEGMENT_DRAWS = 50
MOST_GRADIENTS = 100_000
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
        nuts.chain(state, tuning.step, n_draws, adapts, stream(seed, *path, number))
        for number, state in enumerate(map(nuts.IntegratorState._make, starts))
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


@dataclass
class Nuts:
    target: Target
    runner: Runner
    covariance: Array
    """That of the Laplace approximation, which is the first inverse mass matrix."""
    tuning_type: type[Tuning] = Tuning

    def start(self, points: Array) -> Tuning:
        size = self.target.prior.size
        return Tuning(points[:NUTS_CHAINS], np.linalg.cholesky(self.covariance), first_step(size))

    def share_done(self, tuning: Tuning) -> float:
        return sum(WINDOWS[: tuning.n_windows]) / sum(WINDOWS)

    def _advance(self, tuning: Tuning, n_draws: int, adapts: bool, *path: int) -> Window:
        window = advance(self.target, tuning, n_draws, adapts, self.runner.seed, *path)
        self.runner.bar.update(sum(transition.n_steps for transition in window.transitions))
        return window

    def adapt(self, tuning: Tuning) -> Tuning:
        number = tuning.n_windows
        window = self._advance(tuning, WINDOWS[number], True, FitStream.WARM_UP, number)
        factor = tuning.covariance_factor
        if number < len(WINDOWS) - 1:
            factor = _adapted_factor(self.target, factor, window)
        return Tuning(window.path[-1], factor, window.step, number + 1)

    def limits(self, tuning: Tuning, n_draws: int) -> Limits:
        fewest = max(-(-n_draws // NUTS_CHAINS), 100)
        wanted = max(FEWEST_EFFECTIVE, 0.55 * n_draws)
        return Limits(wanted, fewest, max(2000, 4 * fewest), MOST_GRADIENTS)

    def extend(self, tuning: Tuning, chains: Chains) -> Chains:
        n_draws = min(SEGMENT_DRAWS, max(chains.goal - len(chains.path), 10))
        tuning = replace(tuning, points=chains.path[-1])
        window = self._advance(tuning, n_draws, False, FitStream.SAMPLING, len(chains.path))
        moves = window.transitions
        ends = [move.divergent_point for move in moves if move.divergent_point is not None]
        undefined = [point[UNCONSTRAINED] for point in ends if np.isnan(point[LOG_LIKELIHOOD])]
        return Chains(
            window.path,
            accepted=sum(move.acceptance for move in moves),
            n_evaluations=sum(move.n_steps for move in moves),
            undefined=np.reshape(undefined, (-1, self.target.prior.size)),
            n_divergent=len(ends) - len(undefined),
        )
