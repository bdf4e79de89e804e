"""Finds the main mode of an exact likelihood, with no starting values.

In each round all the starts ascend a little, and the better ones go on to their modes. For a finite
chain most starts come from guesses at the states: first from the data, and then by rearranging the
best mode so far. One search ends when some rounds in a row have found nothing better. Further,
independent searches follow until the best mode has been reached twice.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ssm_dcc._engines.interface import Starts
from ssm_dcc._fitting.optimise.bfgs import BfgsState, Objective, laplace_covariance, maximise
from ssm_dcc._fitting.optimise.degeneracy import maximise_fully
from ssm_dcc._fitting.optimise.line_scan import higher_point
from ssm_dcc._fitting.optimise.modes import AS_GOOD, SAME_MODE, Modes
from ssm_dcc._fitting.target import PriorWeights, Target, ValueAndGradient, log_posterior_of
from ssm_dcc._fitting.thresholds import scan
from ssm_dcc._inputs.draws import Theta, draw_at
from ssm_dcc._results.notes import Note, NoteKind
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._runtime.streams import FitStream
from ssm_dcc._types import Array

SCREENING_COST = 2e7
"""Nanoseconds of likelihoods for the prior's draws."""
ROUND_COST = 1e7
"""Nanoseconds of likelihoods for one step of a round's starts."""
FEWEST_STARTS = 3
MOST_STARTS = 12
MOST_SEARCHES = 3
MOST_ROUNDS = 10
MOST_RESTARTS = 6
EM_STEPS = 12
TRIAL_STEPS = 15
LAST_STEPS = 150
TOLERANCE = 2e-3
UNSURE = Note(
    NoteKind.UNSURE_SEARCH,
    "it reached its best mode only once, so a better one may exist, and a misfit may be the fit's. "
    "Try other seeds, or give values that you believe as `start`.",
)


@dataclass(frozen=True)
class Goal:
    maximised: PriorWeights
    judged: PriorWeights
    """A mode is degenerate if this sum has no bound beside it."""


def can_search(target: Target) -> bool:
    """A finite chain needs the search so much that differences may stand in for its gradient."""
    takes_differences = target.engine.n_states > 0 or target.engine.has_cheap_differences
    return target.has_gradient or (takes_differences and target.prior.is_continuous)


def find_modes(target: Target, goal: Goal, seed: int, bar: Any) -> Modes:
    modes = Search(target, goal, stream(seed, FitStream.SEARCH), bar).run()
    for number in range(1, MOST_SEARCHES):
        if modes.is_sure:
            break
        search = Search(
            replace(target, start={}), goal, stream(seed, FitStream.SEARCH, 0, number), bar
        )
        modes = modes.joined(search.run())
    return modes


class Search:
    def __init__(self, target: Target, goal: Goal, rng: np.random.Generator, bar: Any) -> None:
        self.target = replace(target, held=(*target.held, *target.thresholds))
        self.goal = goal
        self.weights = goal.maximised
        self.rng = rng
        self.bar = bar
        self.prior = target.prior
        self.data = target.datasets[0]
        cost = target.engine.cost
        self.n_screened = int(np.clip(SCREENING_COST / cost, 16, 1000))
        self.n_starts = int(np.clip(ROUND_COST / cost / 10, FEWEST_STARTS, MOST_STARTS))
        self._at_centre = list(target.held)

    def objective(self, unconstrained: Array, starts: Array) -> ValueAndGradient:
        self.bar.update(len(unconstrained))
        return self.target.value_and_gradient(unconstrained, None, self.weights)

    def _expected(self, starts: Starts, guesses: list[Array]) -> Objective:
        """EM's objective, with one guess at the hidden states for each start."""
        target = replace(self.target, engine=starts.engine, datasets=np.stack(guesses))
        return partial(target.value_and_gradient, weights=self.weights)

    def _theta(self, unconstrained: Array) -> Theta:
        return draw_at(self.prior.constrain(unconstrained[None])[0], 0)

    def _maximise(self, objective: Objective, bfgs: BfgsState, n_steps: int) -> BfgsState:
        return maximise(objective, bfgs, self.prior.is_logarithmic, n_steps, TOLERANCE)

    def _from_prior(self, count: int, with_start: bool = False) -> Array:
        """The best of many draws, taken in turn from three groups.

        A vague prior's own draws are wild, so two groups lie around zero and around its median, at
        distances of all sizes. A wild draw may have the better likelihood, but the longer way.
        """
        drawn = self.prior.sample(self.n_screened // 3 * 3, self.rng)
        groups = drawn.reshape(3, -1, self.prior.size)
        groups[1] = np.median(groups, axis=(0, 1))
        groups[0] = 0.0
        shrinking = 10 ** self.rng.uniform(-3, 0, (2, groups.shape[1], 1))
        sizes = self.prior.widths * np.where(self.prior.is_logarithmic, shrinking**0.3, shrinking)
        groups[:2] += sizes * self.rng.normal(size=sizes.shape)
        unconstrained = groups.reshape(-1, self.prior.size)
        unconstrained[:, self._at_centre] = self.prior.centre[self._at_centre]
        if with_start:
            unconstrained = self.prior.with_values(unconstrained, self.target.start, self.rng)
        log_densities = log_posterior_of(self.target.evaluate(unconstrained, self.rng))
        ranks = (-log_densities.reshape(3, -1)).argsort(axis=1).argsort(axis=1).ravel()
        return unconstrained[np.lexsort([ranks, log_densities == -np.inf])[:count]]

    def _first_steps(self, objective: Objective, unconstrained: Array) -> BfgsState:
        """A short ascent from far away, where the first step must be short."""
        bfgs = BfgsState.starting(objective, unconstrained, np.diag(self.prior.widths**2))
        steepest = np.abs(bfgs.gradients * self.prior.widths).max(axis=1)
        bfgs.inverse_hessians /= np.maximum(steepest, 1.0)[:, None, None]
        return self._maximise(objective, bfgs, TRIAL_STEPS).best_first()

    @cached_property
    def _pooled(self) -> tuple[Starts, BfgsState] | None:
        """The engine's guesses at the states, and the fit at which all the states are alike."""
        if not self.target.engine.n_states:
            return None
        points = self._from_prior(FEWEST_STARTS)
        starts = self.target.engine.starts(self._theta(points[0]), self.data, self.rng)
        # A guess can place only states that have parameters of their own.
        if starts is None or starts.n_laws > self.prior.size + 1:
            return None
        objective = self._expected(starts, [starts.even()] * len(points))
        pooled = self._settled(objective, self._first_steps(objective, points).only(slice(1)))
        return (starts, pooled) if len(pooled.log_densities) else None

    def _settled(self, objective: Objective, bfgs: BfgsState) -> BfgsState:
        """BFGS may stall with a wrong curvature, so it starts afresh while that gains much."""
        for _ in range(MOST_RESTARTS):
            before = bfgs.log_densities.max(initial=-np.inf)
            for k, unconstrained in enumerate(bfgs.unconstrained):
                bfgs.inverse_hessians[k] = laplace_covariance(
                    objective, unconstrained, self.prior.widths, self.target.held
                )
            bfgs = self._maximise(objective, bfgs, 2 * TRIAL_STEPS).best_first()
            if bfgs.log_densities.max(initial=-np.inf) < before + 1:
                break
        return bfgs

    def _from_guesses(self, best: Array | None) -> BfgsState:
        assert self._pooled is not None
        starts, pooled = self._pooled
        count = max(self.n_starts, starts.n_laws + 2)
        guesses = []
        if best is not None:
            guesses = starts.from_mode(self._theta(best), max(2 * count // 3, starts.n_laws))
        n_rearranged = len(guesses)
        guesses += starts.from_data(count - n_rearranged)
        objective = self._expected(starts, guesses)
        points = np.tile(pooled.unconstrained[0], (len(guesses), 1))
        fitted = BfgsState.starting(objective, points, pooled.inverse_hessians[0])
        maximise(objective, fitted, self.prior.is_logarithmic, EM_STEPS, 0.1)
        bfgs = BfgsState.starting(self.objective, fitted.unconstrained, fitted.inverse_hessians)
        bfgs.is_independent[:n_rearranged] = False
        return self._maximise(self.objective, bfgs, TRIAL_STEPS).best_first()

    def _scanned(self, unconstrained: Array) -> Array:
        if not self.target.thresholds or not len(unconstrained):
            return unconstrained
        return np.array([scan(self.target, self.weights, row, self.rng) for row in unconstrained])

    def _maximise_and_scan(self, bfgs: BfgsState) -> BfgsState:
        """Takes the starts to their modes. Thresholds and the other coordinates take turns."""
        bfgs = self._maximise(self.objective, bfgs, LAST_STEPS)
        if not self.target.thresholds:
            return bfgs
        for _ in range(MOST_RESTARTS):
            before = bfgs
            bfgs = BfgsState.starting(
                self.objective, self._scanned(before.unconstrained), before.inverse_hessians
            )
            bfgs.is_independent = before.is_independent
            bfgs = self._maximise(self.objective, bfgs, LAST_STEPS)
            if (bfgs.log_densities < before.log_densities + SAME_MODE).all():
                break
        return bfgs

    def _round(self, number: int, best: Array | None) -> BfgsState:
        if self._pooled is None:
            unconstrained = self._scanned(self._from_prior(self.n_starts))
            bfgs = self._first_steps(self.objective, unconstrained)
        else:
            bfgs = self._from_guesses(best)
            if number == 0:
                unconstrained = self._from_prior(max(self.n_starts // 4, 1))
                bfgs = bfgs.joined(self._first_steps(self.objective, unconstrained)).best_first()
        bfgs = bfgs.only(np.arange(min(len(bfgs.log_densities), max(self.n_starts // 3, 2))))
        if number == 0 and self.target.start:
            unconstrained = self._from_prior(FEWEST_STARTS, with_start=True)
            bfgs = bfgs.joined(self._first_steps(self.objective, unconstrained).only(slice(1)))
        return self._maximise_and_scan(bfgs).best_first()

    def _judged(self, new: BfgsState, best: float) -> Modes:
        """Only a mode that would become the best is worth the test for a collapse."""
        n_degenerate = 0
        for log_density, unconstrained, inverse in zip(
            new.log_densities, new.unconstrained, new.inverse_hessians, strict=True
        ):
            if log_density < best + SAME_MODE:
                break
            _, is_unbounded = maximise_fully(self.target, self.goal.judged, unconstrained, inverse)
            if not is_unbounded:
                break
            n_degenerate += 1
        return Modes(new.only(slice(n_degenerate, None)), new.only(slice(n_degenerate)))

    def run(self) -> Modes:
        modes = Modes(BfgsState.none(self.prior.size), BfgsState.none(self.prior.size))
        n_idle = 0
        for number in range(MOST_ROUNDS):
            before = modes.sound.log_densities.max(initial=-np.inf)
            new = self._round(number, modes.sound.unconstrained[0] if before > -np.inf else None)
            modes = modes.joined(self._judged(new, before))
            log_densities = modes.sound.log_densities
            if not len(log_densities):
                continue
            n_idle = 0 if log_densities[0] > before + SAME_MODE else n_idle + 1
            if self._is_settled(log_densities, n_idle):
                break
        sound = modes.sound
        if len(sound.log_densities) and self._pooled is None:
            settled = self._settled(self.objective, sound.only(np.arange(1)))
            sound = sound.only(slice(1, None)).joined(settled).best_first()
        modes = self._beyond_other_peaks(Modes(sound, modes.degenerate))
        sound = modes.sound
        # The best mode is this search's own find, even if it came from rearranging another.
        is_as_good = sound.log_densities > sound.log_densities.max(initial=-np.inf) - AS_GOOD
        sound.is_independent[:1] |= not (is_as_good & sound.is_independent).any()
        return Modes(sound, modes.degenerate)

    def _beyond_other_peaks(self, modes: Modes) -> Modes:
        for _ in range(MOST_RESTARTS):
            if not len(modes.sound.log_densities):
                break
            mode = modes.sound.unconstrained[0]
            best = modes.sound.log_densities[0]
            higher = higher_point(self.target, self.weights, mode, best + AS_GOOD)
            if higher is None:
                break
            started = BfgsState.starting(
                self.objective, higher[None], modes.sound.inverse_hessians[0]
            )
            found = self._maximise_and_scan(self._settled(self.objective, started))
            modes = modes.joined(self._judged(found, best))
            if modes.sound.log_densities[0] == best:
                break
        return modes

    def _is_settled(self, log_densities: Array, n_idle: int) -> bool:
        """The more the starts disagree, the longer we go on."""
        n_agreeing = int((log_densities > log_densities[0] - SAME_MODE).sum())
        if n_agreeing == len(log_densities) > 1:
            return n_idle >= (0 if self._pooled is None else 1)
        return n_idle >= (2 if n_agreeing > 2 else 3)
