"""Where a fit starts: the prior's best draws, the engine's guesses, and the user's values."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ssm_dcc._engines.interface import Starts
from ssm_dcc._fitting.optimise.bfgs import BfgsState, ascend
from ssm_dcc._fitting.optimise.climb import climb
from ssm_dcc._fitting.optimise.scan import scan
from ssm_dcc._fitting.target import (
    LOG_LIKELIHOOD,
    UNCONSTRAINED,
    Target,
    log_posterior_of,
    no_possible_draw,
)
from ssm_dcc._inputs.draws import draw_at
from ssm_dcc._types import Array

SCREENING_COST = 2e7
"""Nanoseconds of likelihoods for the prior's draws."""
STEP_COST = 1e6
"""Nanoseconds of likelihoods for one step of a round's starts."""
FEWEST_STARTS = 3
MOST_STARTS = 12
SHORT_ASCENT = 15
LEAST_RISE = 2e-3
PRIOR_ROUNDS = 24
STARTED_SHARE = 16
"""One in so many of the prior's draws has the user's starting values."""


def possible_draws(target: Target, size: int, rng: np.random.Generator) -> Array:
    """Points from the prior at which the data are possible."""
    points = np.empty((0, target.prior.size + 2))
    for _ in range(PRIOR_ROUNDS):
        unconstrained = target.prior.sample(size, rng)
        if target.start:
            some = slice(size // STARTED_SHARE)
            unconstrained[some] = target.prior.with_values(unconstrained[some], target.start, rng)
        tried = target.evaluate(unconstrained, rng)
        points = np.vstack([points, tried[np.isfinite(tried[:, LOG_LIKELIHOOD])]])
        if len(points) >= size // 2:
            break
    if not len(points):
        raise no_possible_draw(target, tried, size * PRIOR_ROUNDS)
    return points[np.arange(size) % len(points)]


class InitialPoints:
    """For the rounds of one search. All of a round's starts ascend a little, and the best go on."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self._target = target
        self._rng = rng
        self._n_screened = int(np.clip(SCREENING_COST / target.engine.cost, 16, 1000))
        self._count = int(np.clip(STEP_COST / target.engine.cost, FEWEST_STARTS, MOST_STARTS))

    def guesses(self, best: Array | None) -> tuple[list[Array], list[Array]]:
        """New guesses at a chain's states: rearrangements of the best mode's, and fresh ones."""
        if self._pooled is None:
            return [], []
        starts = self._pooled[0]
        count = max(self._count, starts.n_laws + 2)
        rearranged = []
        if best is not None:
            theta = draw_at(self._target.draws_at(best), 0)
            rearranged = starts.from_mode(theta, max(2 * count // 3, starts.n_laws))
        return rearranged, starts.from_data(count - len(rearranged))

    def draw(
        self, guesses: tuple[list[Array], list[Array]], is_first: bool, rng: np.random.Generator
    ) -> BfgsState:
        target = self._target
        if self._pooled is None:
            bfgs = self._from_prior(target, self._count, rng)
        else:
            bfgs = self._from_guesses(*guesses)
            if is_first:
                bfgs = bfgs.joined(self._from_prior(target, max(self._count // 4, 1), rng))
        bfgs = bfgs.best_first().only(slice(max(self._count // 3, 2)))
        if is_first and target.start:
            bfgs = bfgs.joined(self._from_prior(target, FEWEST_STARTS, rng, True).only(slice(1)))
        return bfgs

    def _screened(self, count: int, rng: np.random.Generator, with_start: bool) -> Array:
        """The best of many draws, taken in turn from three groups.

        A vague prior's own draws are wild, so two groups lie around zero and around its median, at
        distances of all sizes. A wild draw may have the better likelihood, but the longer way.
        """
        target = self._target
        prior = target.prior
        groups = prior.sample(self._n_screened // 3 * 3, rng).reshape(3, -1, prior.size)
        groups[1] = np.median(groups, axis=(0, 1))
        groups[0] = 0.0
        shrinking = 10 ** rng.uniform(-3, 0, (2, groups.shape[1], 1))
        sizes = prior.widths * np.where(prior.is_logarithmic, shrinking**0.3, shrinking)
        groups[:2] += sizes * rng.normal(size=sizes.shape)
        unconstrained = groups.reshape(-1, prior.size)
        unconstrained[:, ~target.is_free] = prior.centre[~target.is_free]
        if with_start:
            unconstrained = prior.with_values(unconstrained, target.start, rng)
        log_densities = log_posterior_of(target.evaluate(unconstrained, rng))
        if log_densities.max() == -np.inf:
            return possible_draws(target, max(self._n_screened, 64), rng)[:count, UNCONSTRAINED]
        ranks = (-log_densities.reshape(3, -1)).argsort(axis=1).argsort(axis=1).ravel()
        return unconstrained[np.lexsort([ranks, log_densities == -np.inf])[:count]]

    def _from_prior(
        self, target: Target, count: int, rng: np.random.Generator, with_start: bool = False
    ) -> BfgsState:
        """A short ascent from far away, where the first step must be short."""
        points = self._screened(count, rng, with_start)
        if not with_start:
            points = np.array([scan(self._target, point, target.thresholds) for point in points])
        widths = target.prior.widths
        bfgs = BfgsState.starting(target, points, np.diag(widths**2))
        steepest = np.abs(bfgs.gradients * widths).max(axis=1)
        bfgs.inverse_hessians /= np.maximum(steepest, 1.0)[:, None, None]
        return ascend(target, bfgs, SHORT_ASCENT, LEAST_RISE).best_first()

    def _expected(self, starts: Starts, guesses: list[Array]) -> Target:
        """EM's objective, whose data sets are guesses at the states."""
        held = (*self._target.held, *self._target.thresholds)
        datasets = np.stack(guesses)
        return replace(
            self._target, engine=starts.engine, datasets=datasets, held=held, thresholds=()
        )

    @cached_property
    def _pooled(self) -> tuple[Starts, BfgsState] | None:
        """The engine's guesses at the states, and the fit at which all the states are alike."""
        target = self._target
        if not target.engine.n_states:
            return None
        theta = draw_at(target.draws_at(self._screened(1, self._rng, False)), 0)
        starts = target.engine.starts(theta, target.datasets[0], self._rng)
        # A guess can place only states that have parameters of their own.
        if starts is None or starts.n_laws > target.prior.size + 1:
            return None
        expected = self._expected(starts, [starts.even()])
        first = self._from_prior(expected, FEWEST_STARTS, self._rng)
        if not len(first.points):
            return None
        return starts, climb(expected, first.unconstrained[0], first.inverse_hessians[0])[0]

    def _from_guesses(self, rearranged: list[Array], fresh: list[Array]) -> BfgsState:
        assert self._pooled is not None
        starts, pooled = self._pooled
        expected = self._expected(starts, rearranged + fresh)
        points = pooled.unconstrained.repeat(len(expected.datasets), axis=0)
        fitted = BfgsState.starting(expected, points, pooled.inverse_hessians[0])
        ascend(expected, fitted, SHORT_ASCENT, 0.1)
        bfgs = BfgsState.starting(self._target, fitted.unconstrained, fitted.inverse_hessians)
        bfgs.is_independent[: len(rearranged)] = False
        return ascend(self._target, bfgs, SHORT_ASCENT, LEAST_RISE)
