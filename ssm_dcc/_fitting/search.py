"""Finds the main mode of an exact likelihood, with no starting values.

Rounds of starts climb a little, and the better ones climb on to their modes. For a finite chain
most starts come from guesses at the states: first from the data, and then by rearranging the best
mode so far. The search ends when some rounds in a row have found nothing better.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssm_dcc._engines.exact.forward import ForwardEngine
from ssm_dcc._engines.interface import SmoothingOptions
from ssm_dcc._errors import ModelError
from ssm_dcc._fitting.quasi_newton import Climbers, Objective, climb, laplace_covariance
from ssm_dcc._fitting.spikes import is_spike
from ssm_dcc._fitting.state_labels import Labeller
from ssm_dcc._fitting.target import Slopes, Target, Weights, heights_of
from ssm_dcc._inputs.draws import draw_at
from ssm_dcc._types import Array

SCREENING_COST, ROUND_COST = 2e7, 1e7
"""Nanoseconds of likelihoods: for the prior's draws, and for one step of a round's starts."""
FEWEST_STARTS, MOST_STARTS = 3, 12
MOST_ROUNDS, MOST_RESTARTS = 10, 6
LABEL_STEPS, TRIAL_STEPS, LAST_STEPS = 12, 15, 150
TOLERANCE = 2e-3
SAME_MODE = 0.05
"""Modes whose heights differ by less are taken for one, or for its mirror image."""


@dataclass(frozen=True)
class Modes:
    climbers: Climbers
    """The distinct modes that are no spikes, the highest first."""
    spikes: Climbers


def _are_alike(chances: Array, others: Array) -> bool:
    """Whatever their labels."""
    sizes = np.sort([chances.sum(axis=0), others.sum(axis=0)], axis=1)
    return bool(np.abs(sizes[0] - sizes[1]).max() < 1.0)


class Search:
    def __init__(
        self, target: Target, weights: Weights, rng: np.random.Generator, bar: Any
    ) -> None:
        self.target, self.weights, self.rng, self.bar = target, weights, rng, bar
        self.prior, self.data, cost = target.prior, target.datasets[0], target.engine.cost
        self.n_screened = int(np.clip(SCREENING_COST / cost, 16, 1000))
        self.n_starts = int(np.clip(ROUND_COST / cost / 10, FEWEST_STARTS, MOST_STARTS))
        self._n_guesses = self._n_rearranged = 0
        self._rearranged_from: Array | None = None

    def objective(self, free: Array, starts: Array) -> Slopes:
        self.bar.update(len(free))
        return self.target.slopes(free, None, self.weights)

    def _labelled(self, labels: Array) -> Objective:
        return lambda free, starts: self.target.slopes(free, None, self.weights, labels[starts])

    def _climb(self, objective: Objective, climbers: Climbers, n_steps: int) -> Climbers:
        return climb(objective, climbers, self.prior.is_logarithmic, n_steps, TOLERANCE)

    def _from_prior(self, count: int) -> Array:
        """The best of many draws, taken in turn from three groups.

        A vague prior's own draws are wild, so two groups lie around zero and around its median, at
        distances of all sizes. A wild draw may have the better likelihood, but the longer way.
        """
        groups = self.prior.sample(self.n_screened // 3 * 3, self.rng).reshape(
            3, -1, self.prior.size
        )
        groups[1] = np.median(groups, axis=(0, 1))
        groups[0] = 0.0
        shrinking = 10 ** self.rng.uniform(-3, 0, (2, groups.shape[1], 1))
        sizes = self.prior.widths * np.where(self.prior.is_logarithmic, shrinking**0.3, shrinking)
        groups[:2] += sizes * self.rng.normal(size=sizes.shape)
        free = groups.reshape(-1, self.prior.size)
        heights = heights_of(self.target.evaluate(free, self.rng))
        ranks = (-heights.reshape(3, -1)).argsort(axis=1).argsort(axis=1).ravel()
        return free[np.lexsort([ranks, heights == -np.inf])[:count]]

    def _first_climb(self, objective: Objective, free: Array) -> Climbers:
        """From far away, where the first step must be short."""
        climbers = Climbers.starting(objective, free, np.diag(self.prior.widths**2))
        slopes = np.abs(climbers.gradients * self.prior.widths).max(axis=1)
        climbers.inverses /= np.maximum(slopes, 1.0)[:, None, None]
        return self._climb(objective, climbers, TRIAL_STEPS).best_first()

    def _states(self, free: Array) -> tuple[Array, Array]:
        """Their smoothed chances and their log emissions, both (row, state)."""
        assert isinstance(self.target.engine, ForwardEngine)
        model = self.target.engine.at(draw_at(self.prior.constrain(free[None])[0], 0))
        with np.errstate(all="ignore"):
            chances = model.smooth(self.data, SmoothingOptions(0, 0)).values
            return np.nan_to_num(chances), model.log_emissions(self.data)

    @cached_property
    def _pooled(self) -> tuple[Labeller, Array, Array] | None:
        """For a chain: the fit at which all its states are alike, and the covariance there."""
        if not isinstance(self.target.engine, ForwardEngine):
            return None
        free = self._from_prior(FEWEST_STARTS)
        try:
            possible = self._states(free[0])[1] > -np.inf
        except ModelError:
            return None
        if possible.sum(axis=1).max() < 2:
            return None
        labeller = Labeller(self.data, possible, self.rng)
        objective = self._labelled(np.stack([labeller.even()] * len(free)))
        climbers = self._settled(objective, self._first_climb(objective, free))
        return (labeller, climbers.free[0], climbers.inverses[0]) if len(climbers.heights) else None

    def _settled(self, objective: Objective, climbers: Climbers) -> Climbers:
        """BFGS may stall with a wrong curvature, so it starts afresh while that gains much."""
        for _ in range(MOST_RESTARTS):
            before = climbers.heights.max(initial=-np.inf)
            for k, free in enumerate(climbers.free):
                climbers.inverses[k] = laplace_covariance(objective, free, self.prior.widths)
            climbers = self._climb(objective, climbers, 2 * TRIAL_STEPS).best_first()
            climbers = climbers.only(np.arange(min(len(climbers.heights), 1)))
            if climbers.heights.max(initial=-np.inf) < before + 1:
                break
        return climbers

    def _from_labels(self, best: Array | None) -> Climbers:
        assert self._pooled is not None
        labeller, pooled, covariance = self._pooled
        guesses, count = [], max(self.n_starts, labeller.n_states + 2)
        if best is not None and (states := self._states(best))[0].shape == labeller.possible.shape:
            if self._rearranged_from is None or not _are_alike(states[0], self._rearranged_from):
                self._rearranged_from, self._n_rearranged = states[0], 0
            for _ in range(max(2 * count // 3, labeller.n_states)):
                guesses.append(labeller.rearranged(*states, self._n_rearranged))
                self._n_rearranged += 1
        while len(guesses) < count:
            guesses.append(labeller.guess(self._n_guesses))
            self._n_guesses += 1
        objective = self._labelled(np.stack(guesses))
        fitted = Climbers.starting(objective, np.tile(pooled, (len(guesses), 1)), covariance)
        climb(objective, fitted, self.prior.is_logarithmic, LABEL_STEPS, 0.1)
        climbers = Climbers.starting(self.objective, fitted.free, fitted.inverses)
        return self._climb(self.objective, climbers, TRIAL_STEPS).best_first()

    def _round(self, number: int, best: Array | None) -> Climbers:
        if self._pooled is None:
            climbers = self._first_climb(self.objective, self._from_prior(self.n_starts))
        else:
            climbers = self._from_labels(best)
            if number == 0:
                free = self._from_prior(max(self.n_starts // 4, 1))
                climbers = climbers.joined(self._first_climb(self.objective, free)).best_first()
        kept = np.arange(min(len(climbers.heights), max(self.n_starts // 3, 2)))
        return self._climb(self.objective, climbers.only(kept), LAST_STEPS)

    def is_spike(self, free: Array) -> bool:
        if not isinstance(self.target.engine, ForwardEngine):
            return False
        return is_spike(self.data, *self._states(free))

    def run(self) -> Modes:
        found = spikes = Climbers.none(self.prior.size)
        n_idle = 0
        for number in range(MOST_ROUNDS):
            before = found.heights.max(initial=-np.inf)
            new = self._round(number, found.free[0] if len(found.heights) else None)
            are_spikes = np.array([self.is_spike(free) for free in new.free], bool)
            found = found.joined(new.only(~are_spikes)).best_first()
            spikes = spikes.joined(new.only(are_spikes)).best_first()
            if not len(found.heights):
                continue
            n_idle = 0 if found.heights[0] > before + SAME_MODE else n_idle + 1
            if self._is_settled(found.heights, n_idle):
                break
        if len(found.heights) and self._pooled is None:
            found = found.joined(
                self._settled(self.objective, found.only(np.arange(1)))
            ).best_first()
        is_distinct = np.diff(found.heights, prepend=np.inf) < -SAME_MODE
        return Modes(found.only(is_distinct), spikes)

    def _is_settled(self, heights: Array, n_idle: int) -> bool:
        """The more the starts disagree, the longer we go on."""
        n_agreeing = int((heights > heights[0] - SAME_MODE).sum())
        if n_agreeing == len(heights) > 1:
            return n_idle >= (self._pooled is not None)
        return n_idle >= (2 if n_agreeing > 2 else 3)
