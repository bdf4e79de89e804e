"""Finds the main mode of an exact likelihood, with no starting values.

Rounds of starts climb a little, and the better ones climb on to their modes. For a finite chain
most starts come from guesses at the states: first from the data, and then by rearranging the best
mode so far. One search ends when some rounds in a row have found nothing better. Further,
independent searches follow until the best mode has been reached twice.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssm_dcc._engines.finite.engine import ForwardEngine, ForwardFilter
from ssm_dcc._engines.finite.state_guesses import Labeller
from ssm_dcc._engines.finite.structure import Structure
from ssm_dcc._engines.interface import SmoothingOptions
from ssm_dcc._errors import ModelError
from ssm_dcc._fitting.optimise.bfgs import Climbers, Objective, climb, laplace_covariance
from ssm_dcc._fitting.optimise.degeneracy import climb_to_the_end
from ssm_dcc._fitting.optimise.line_scan import higher_point
from ssm_dcc._fitting.target import Slopes, Target, Weights, heights_of
from ssm_dcc._fitting.thresholds import scan
from ssm_dcc._inputs.draws import draw_at
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._types import Array

SEARCH = 4
SCREENING_COST, ROUND_COST = 2e7, 1e7
"""Nanoseconds of likelihoods: for the prior's draws, and for one step of a round's starts."""
FEWEST_STARTS, MOST_STARTS = 3, 12
MOST_SEARCHES, MOST_ROUNDS, MOST_RESTARTS = 3, 10, 6
LABEL_STEPS, TRIAL_STEPS, LAST_STEPS = 12, 15, 150
TOLERANCE = 2e-3
SAME_MODE = 0.05
"""Modes whose heights differ by less are taken for one, or for its mirror image."""
AS_GOOD = 0.1
"""A climb that ends lower by less has reached the best mode too."""
UNSURE = (
    "The search is unsure: it reached its best mode only once, so a better one may exist, and a "
    "misfit may be the fit's. Try other seeds, or give values that you believe as `start`."
)


@dataclass(frozen=True)
class Goal:
    climbed: Weights
    judged: Weights
    """A mode is degenerate if this sum has no bound beside it."""


@dataclass(frozen=True)
class Modes:
    sound: Climbers
    """The highest first. One mode may stand here several times."""
    degenerate: Climbers

    @property
    def best(self) -> Climbers:
        """The distinct sound modes, or the degenerate ones if there are none."""
        found = self.sound if len(self.sound.heights) else self.degenerate
        return found.only(np.diff(found.heights, prepend=np.inf) < -SAME_MODE)

    @property
    def is_sure(self) -> bool:
        """Whether two independent starts reached the best mode. A collapse needs no second."""
        is_as_good = self.sound.heights > self.sound.heights.max(initial=-np.inf) - AS_GOOD
        return not len(is_as_good) or (is_as_good & self.sound.is_independent).sum() > 1

    def joined(self, other: "Modes") -> "Modes":
        return Modes(
            self.sound.joined(other.sound).best_first(),
            self.degenerate.joined(other.degenerate).best_first(),
        )


def can_search(target: Target) -> bool:
    """A finite chain needs the search so much that differences may stand in for its gradient."""
    is_chain = isinstance(target.engine, ForwardEngine)
    return target.has_gradient or (is_chain and target.prior.is_continuous)


def find_modes(target: Target, goal: Goal, seed: int, bar: Any) -> Modes:
    modes = Search(target, goal, stream(seed, SEARCH), bar).run()
    for number in range(1, MOST_SEARCHES):
        if modes.is_sure:
            break
        search = Search(replace(target, start={}), goal, stream(seed, SEARCH, 0, number), bar)
        modes = modes.joined(search.run())
    return modes


def _are_alike(chances: Array, others: Array) -> bool:
    """Whatever their labels."""
    sizes = np.sort([chances.sum(axis=0), others.sum(axis=0)], axis=1)
    return bool(np.abs(sizes[0] - sizes[1]).max() < 1.0)


class Search:
    def __init__(self, target: Target, goal: Goal, rng: np.random.Generator, bar: Any) -> None:
        self.target = replace(target, held=(*target.held, *target.thresholds))
        self.goal, self.weights, self.rng, self.bar = goal, goal.climbed, rng, bar
        self.prior, self.data, cost = target.prior, target.datasets[0], target.engine.cost
        self.n_screened = int(np.clip(SCREENING_COST / cost, 16, 1000))
        self.n_starts = int(np.clip(ROUND_COST / cost / 10, FEWEST_STARTS, MOST_STARTS))
        self._at_centre = list(target.held)
        self._n_guesses = self._n_rearranged = 0
        self._rearranged_from: Array | None = None

    def objective(self, free: Array, starts: Array) -> Slopes:
        self.bar.update(len(free))
        return self.target.slopes(free, None, self.weights)

    def _labelled(self, labels: Array) -> Objective:
        return lambda free, starts: self.target.slopes(free, None, self.weights, labels[starts])

    def _climb(self, objective: Objective, climbers: Climbers, n_steps: int) -> Climbers:
        return climb(objective, climbers, self.prior.is_logarithmic, n_steps, TOLERANCE)

    def _from_prior(self, count: int, with_start: bool = False) -> Array:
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
        free[:, self._at_centre] = self.prior.centre[self._at_centre]
        if with_start:
            free = self.prior.with_values(free, self.target.start, self.rng)
        heights = heights_of(self.target.evaluate(free, self.rng))
        ranks = (-heights.reshape(3, -1)).argsort(axis=1).argsort(axis=1).ravel()
        return free[np.lexsort([ranks, heights == -np.inf])[:count]]

    def _first_climb(self, objective: Objective, free: Array) -> Climbers:
        """From far away, where the first step must be short."""
        climbers = Climbers.starting(objective, free, np.diag(self.prior.widths**2))
        slopes = np.abs(climbers.gradients * self.prior.widths).max(axis=1)
        climbers.inverses /= np.maximum(slopes, 1.0)[:, None, None]
        return self._climb(objective, climbers, TRIAL_STEPS).best_first()

    def _chain_at(self, free: Array) -> ForwardFilter:
        assert isinstance(self.target.engine, ForwardEngine)
        return self.target.engine.at(draw_at(self.prior.constrain(free[None])[0], 0))

    def _states(self, free: Array) -> tuple[Array, Array]:
        """Their smoothed chances and their log emissions, both (row, state)."""
        model = self._chain_at(free)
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
            structure = Structure.of(self._chain_at(free[0]), self.data)
        except ModelError:
            return None
        # A guess can place only states that overlap, and that have parameters of their own.
        if structure.possible.sum(axis=1).max() < 2 or structure.n_laws > self.prior.size + 1:
            return None
        labeller = Labeller(self.data, structure, self.rng)
        objective = self._labelled(np.stack([labeller.even()] * len(free)))
        climbers = self._settled(objective, self._first_climb(objective, free).only(slice(1)))
        return (labeller, climbers.free[0], climbers.inverses[0]) if len(climbers.heights) else None

    def _settled(self, objective: Objective, climbers: Climbers) -> Climbers:
        """BFGS may stall with a wrong curvature, so it starts afresh while that gains much."""
        for _ in range(MOST_RESTARTS):
            before = climbers.heights.max(initial=-np.inf)
            for k, free in enumerate(climbers.free):
                climbers.inverses[k] = laplace_covariance(
                    objective, free, self.prior.widths, self.target.held
                )
            climbers = self._climb(objective, climbers, 2 * TRIAL_STEPS).best_first()
            if climbers.heights.max(initial=-np.inf) < before + 1:
                break
        return climbers

    def _from_labels(self, best: Array | None) -> Climbers:
        assert self._pooled is not None
        labeller, pooled, covariance = self._pooled
        n_laws = labeller.structure.n_laws
        guesses, count = [], max(self.n_starts, n_laws + 2)
        if best is not None and labeller.suits((states := self._states(best))[0]):
            if self._rearranged_from is None or not _are_alike(states[0], self._rearranged_from):
                self._rearranged_from, self._n_rearranged = states[0], 0
            for _ in range(max(2 * count // 3, n_laws)):
                guesses.append(labeller.rearranged(*states, self._n_rearranged))
                self._n_rearranged += 1
        n_rearranged = len(guesses)
        while len(guesses) < count:
            guesses.append(labeller.guess(self._n_guesses))
            self._n_guesses += 1
        objective = self._labelled(np.stack(guesses))
        fitted = Climbers.starting(objective, np.tile(pooled, (len(guesses), 1)), covariance)
        climb(objective, fitted, self.prior.is_logarithmic, LABEL_STEPS, 0.1)
        climbers = Climbers.starting(self.objective, fitted.free, fitted.inverses)
        climbers.is_independent[:n_rearranged] = False
        return self._climb(self.objective, climbers, TRIAL_STEPS).best_first()

    def _scanned(self, free: Array) -> Array:
        if not self.target.thresholds or not len(free):
            return free
        return np.array([scan(self.target, self.weights, own, self.rng) for own in free])

    def _climb_and_scan(self, climbers: Climbers) -> Climbers:
        """To their modes. Thresholds and the other coordinates take turns."""
        climbers = self._climb(self.objective, climbers, LAST_STEPS)
        for _ in range(MOST_RESTARTS if self.target.thresholds else 0):
            before = climbers
            climbers = Climbers.starting(
                self.objective, self._scanned(before.free), before.inverses
            )
            climbers.is_independent = before.is_independent
            climbers = self._climb(self.objective, climbers, LAST_STEPS)
            if (climbers.heights < before.heights + SAME_MODE).all():
                break
        return climbers

    def _round(self, number: int, best: Array | None) -> Climbers:
        if self._pooled is None:
            free = self._scanned(self._from_prior(self.n_starts))
            climbers = self._first_climb(self.objective, free)
        else:
            climbers = self._from_labels(best)
            if number == 0:
                free = self._from_prior(max(self.n_starts // 4, 1))
                climbers = climbers.joined(self._first_climb(self.objective, free)).best_first()
        climbers = climbers.only(np.arange(min(len(climbers.heights), max(self.n_starts // 3, 2))))
        if number == 0 and self.target.start:
            free = self._from_prior(FEWEST_STARTS, with_start=True)
            climbers = climbers.joined(self._first_climb(self.objective, free).only(slice(1)))
        return self._climb_and_scan(climbers).best_first()

    def _judged(self, new: Climbers, best: float) -> Modes:
        """Only a mode that would become the best is worth the test for a collapse."""
        n_degenerate = 0
        for height, free, inverse in zip(new.heights, new.free, new.inverses, strict=True):
            is_lower = height < best + SAME_MODE
            if is_lower or not climb_to_the_end(self.target, self.goal.judged, free, inverse)[1]:
                break
            n_degenerate += 1
        return Modes(new.only(slice(n_degenerate, None)), new.only(slice(n_degenerate)))

    def run(self) -> Modes:
        modes, n_idle = Modes(Climbers.none(self.prior.size), Climbers.none(self.prior.size)), 0
        for number in range(MOST_ROUNDS):
            before = modes.sound.heights.max(initial=-np.inf)
            new = self._round(number, modes.sound.free[0] if before > -np.inf else None)
            modes = modes.joined(self._judged(new, before))
            heights = modes.sound.heights
            if not len(heights):
                continue
            n_idle = 0 if heights[0] > before + SAME_MODE else n_idle + 1
            if self._is_settled(heights, n_idle):
                break
        sound = modes.sound
        if len(sound.heights) and self._pooled is None:
            settled = self._settled(self.objective, sound.only(np.arange(1)))
            sound = sound.only(slice(1, None)).joined(settled).best_first()
        modes = self._beyond_other_peaks(Modes(sound, modes.degenerate))
        sound = modes.sound
        # The best mode is this search's own find, even if it came from rearranging another.
        is_as_good = sound.heights > sound.heights.max(initial=-np.inf) - AS_GOOD
        sound.is_independent[:1] |= not (is_as_good & sound.is_independent).any()
        return Modes(sound, modes.degenerate)

    def _beyond_other_peaks(self, modes: Modes) -> Modes:
        for _ in range(MOST_RESTARTS):
            if not len(modes.sound.heights):
                break
            mode, best = modes.sound.free[0], modes.sound.heights[0]
            higher = higher_point(self.target, self.weights, mode, best + AS_GOOD)
            if higher is None:
                break
            started = Climbers.starting(self.objective, higher[None], modes.sound.inverses[0])
            found = self._climb_and_scan(self._settled(self.objective, started))
            modes = modes.joined(self._judged(found, best))
            if modes.sound.heights[0] == best:
                break
        return modes

    def _is_settled(self, heights: Array, n_idle: int) -> bool:
        """The more the starts disagree, the longer we go on."""
        n_agreeing = int((heights > heights[0] - SAME_MODE).sum())
        if n_agreeing == len(heights) > 1:
            return n_idle >= (self._pooled is not None)
        return n_idle >= (2 if n_agreeing > 2 else 3)
