"""Finds the main mode of a noiseless likelihood, with no starting values.

A search takes rounds of starts to their modes until some rounds in a row have found nothing better,
and then scans each coordinate. Independent searches follow until the best mode was reached twice.
"""

from dataclasses import dataclass, replace

import numpy as np

from ssm_dcc._fitting.coordinates import MOST_ENTRIES, jumping
from ssm_dcc._fitting.optimise.bfgs import BfgsState, ascend
from ssm_dcc._fitting.optimise.climb import ASCENT_STEPS, MOST_RESTARTS, climb, is_degenerate
from ssm_dcc._fitting.optimise.scan import scan
from ssm_dcc._fitting.optimise.starts import LEAST_RISE, InitialPoints
from ssm_dcc._fitting.runner import Runner
from ssm_dcc._fitting.target import LIKELIHOOD, POSTERIOR, PriorWeights, Target
from ssm_dcc._results.notes import Note, NoteKind
from ssm_dcc._runtime.progress import expect, start_stage
from ssm_dcc._runtime.streams import FitStream, key_for, stream
from ssm_dcc._types import Array

GUARD = PriorWeights(0.1, 0.1)
"""While it searches, this much of the prior keeps it off the flat edges of the coordinates."""
MOST_SEARCHES = 3
ROUNDS_PER_SEARCH = 10
SAME_MODE = 0.1
"""Modes whose log densities differ by less are taken for one, or for its mirror image."""
SAME_ROUGH_MODE = 10.0
"""The same for an approximation with jumps of its own, as under heavy tails. They make many local
modes, which only the filters that follow the search can rank."""
THRESHOLD_MOVES = np.array([-0.3, -0.1, -0.03, 0.03, 0.1, 0.3])
"""Moves of a threshold, in the prior's standard deviations."""
MOST_RIVALS = 3
RIVAL_GAP = 3.0
"""Without the guard, a mode that is lower by less may turn out to be the highest."""
UNSURE = Note(
    NoteKind.UNSURE_SEARCH,
    "it reached its best mode only once, so a better one may exist, and a misfit may be the fit's. "
    "Try other seeds, or give values that you believe as `start`.",
)


@dataclass(frozen=True)
class Peak:
    unconstrained: Array
    covariance: Array
    """(coordinate, coordinate): that of the Laplace approximation."""
    is_degenerate: bool = False
    is_sure: bool = True


def maximise(target: Target, runner: Runner) -> Peak:
    start_stage(runner.bar, "Searching", unit="rounds")
    return runner.saved.get("peak", Peak) or runner.saved.put("peak", _Search(target, runner).run())


def _sound(modes: BfgsState) -> BfgsState:
    return modes.only(~modes.is_degenerate).best_first()


class _Search:
    def __init__(self, target: Target, runner: Runner) -> None:
        self._final = target
        self._runner = runner
        guarded = PriorWeights(*np.maximum(target.weights, GUARD))
        self._target = replace(target, weights=guarded)
        # A prior may bound a collapse, which is still no mode. A hierarchy has one of its own.
        is_joint = target.weights != POSTERIOR and target.prior.hyperparameters
        is_judged_as_it_is = target.weights == LIKELIHOOD or is_joint
        self._judged = target if is_judged_as_it_is else replace(target, weights=GUARD)
        self._same = SAME_MODE
        self._climbed: dict[tuple[PriorWeights, bytes], BfgsState] = {}

    def run(self) -> Peak:
        modes = self._one_search(0)
        for number in range(1, MOST_SEARCHES):
            if not self._is_sure(modes):
                modes = modes.joined(self._one_search(number))
        found = _sound(modes) if not modes.is_degenerate.all() else modes.best_first()
        found = found.only(np.diff(found.log_densities, prepend=np.inf) < -self._same / 2)
        n_rivals = int((found.log_densities > found.log_densities[0] - RIVAL_GAP).sum())
        n_rivals = 1 if self._final.weights == POSTERIOR else min(n_rivals, MOST_RIVALS)
        tops = [self._top(self._final, found, k) for k in range(n_rivals)]
        best = max(tops, key=lambda top: (not top.is_degenerate[0], top.log_densities[0]))
        best = self._along_thresholds(best)
        has_no_bound = bool(best.is_degenerate[0])
        point = (found if has_no_bound else best).unconstrained[0]
        return Peak(point, best.inverse_hessians[0], has_no_bound, self._is_sure(modes))

    def _along_thresholds(self, top: BfgsState) -> BfgsState:
        """A threshold may gain only if the others move with it, as a count of trials with its p."""
        target = self._final
        if not target.thresholds or target.weights == POSTERIOR or top.is_degenerate[0]:
            return top
        axes = np.diag(target.prior.widths)[list(target.thresholds)]
        moves = np.vstack([share * axes for share in THRESHOLD_MOVES])
        for _ in range(MOST_RESTARTS):
            near = BfgsState.starting(target, top.unconstrained + moves, top.inverse_hessians[0])
            near = ascend(target, near, ASCENT_STEPS, LEAST_RISE).best_first()
            if not (near.log_densities > top.log_densities[0] + LEAST_RISE).any():
                break
            if (higher := self._top(target, near, 0)).is_degenerate[0]:
                break
            top = higher
        return top

    def _is_best(self, modes: BfgsState) -> Array:
        return modes.log_densities > modes.log_densities.max(initial=-np.inf) - self._same

    def _idle_rounds(self, sound: BfgsState, has_guesses: bool) -> int:
        """The more the starts disagree, the longer we go on."""
        may_be_rough = not self._target.engine.is_exact and self._same == SAME_MODE
        if may_be_rough and not self._is_best(sound).all():
            first, last = sound.unconstrained[:1], sound.unconstrained[self._is_best(sound).sum()]
            last = np.where(self._target.is_free, last, first)
            if len(jumping(self._target, (first + last) / 2, (first - last) / 2)):
                self._same = SAME_ROUGH_MODE
        n_agreeing = int(self._is_best(sound).sum())
        if n_agreeing == len(sound.points) > 1:
            return int(has_guesses)
        return 2 if n_agreeing > 2 else 3

    def _is_sure(self, modes: BfgsState) -> bool:
        """Whether two independent starts reached the best mode. A collapse needs no second."""
        sound = _sound(modes)
        gaps = sound.log_densities[:1] - sound.log_densities
        # Among crowded modes, two of about one height are no sign of the same mode.
        spacing = gaps[gaps >= self._same].min(initial=np.inf)
        tie = np.clip(spacing / 20, SAME_MODE / 10, SAME_MODE)
        is_tied = gaps < (tie if self._same == SAME_MODE else self._same)
        return not len(gaps) or bool((is_tied & sound.is_independent).sum() > 1)

    def _top(self, target: Target, modes: BfgsState, k: int) -> BfgsState:
        point = modes.unconstrained[k]
        key = target.weights, point.tobytes()
        if key not in self._climbed:
            top, is_stationary = climb(target, point, modes.inverse_hessians[k])
            top.is_degenerate[0] = is_degenerate(target, top.unconstrained[0], is_stationary)
            self._climbed[key] = top
        return self._climbed[key]

    def _modes_from(self, starts: BfgsState, best: float) -> BfgsState:
        """Only a mode that would become the best is worth the test for a collapse."""
        modes = ascend(self._target, starts, ASCENT_STEPS, LEAST_RISE).best_first()
        for k in range(len(modes.points) if self._target.thresholds else 0):
            top = self._top(self._target, modes, k)
            modes.points[k], modes.log_densities[k] = top.points[0], top.log_densities[0]
        modes = modes.best_first()
        for k in np.flatnonzero(modes.log_densities > best + self._same / 2):
            modes.is_degenerate[k] = self._top(self._judged, modes, k).is_degenerate[0]
            if not modes.is_degenerate[k]:
                break
        return modes

    def _one_search(self, number: int) -> BfgsState:
        seed, saved, bar = self._runner.seed, self._runner.saved, self._runner.bar
        target = replace(self._target, start={}) if number else self._target
        initial = InitialPoints(target, stream(seed, FitStream.SEARCH, number))
        modes = None
        best, point, n_idle = -np.inf, None, 0
        for round_ in range(ROUNDS_PER_SEARCH):
            guesses = initial.guesses(point)
            section = f"search {number}.{round_}"
            if not (new := saved.get(section, BfgsState)):
                rng = stream(seed, FitStream.SEARCH, number, round_)
                new = self._modes_from(initial.draw(guesses, round_ == 0, rng), best)
                saved.put(section, new)
            modes = modes.joined(new) if modes else new
            sound = _sound(modes)
            bar.update()
            if not len(sound.points):
                continue
            n_idle = 0 if sound.log_densities[0] > best + self._same / 2 else n_idle + 1
            best, point = sound.log_densities[0], sound.unconstrained[0]
            n_left = self._idle_rounds(sound, has_guesses=any(guesses)) - n_idle
            expect(bar, bar.n / (bar.n + max(n_left, 0) + 1))
            if n_left <= 0:
                break
        assert modes is not None
        modes = self._beyond_other_peaks(modes, key_for(seed, number)).best_first()
        # The best mode is this search's own find, even if it came from rearranging another.
        if not ((sound := _sound(modes)).is_independent & self._is_best(sound)).any():
            modes.is_independent[modes.is_degenerate.argmin()] = True
        return modes

    def _beyond_other_peaks(self, modes: BfgsState, seed: int) -> BfgsState:
        target = self._target
        names, counts = np.unique(target.prior.owners, return_counts=True)
        is_scanned = target.is_free & np.isin(target.prior.owners, names[counts <= MOST_ENTRIES])
        for _ in range(MOST_RESTARTS if len(_sound(modes).points) else 0):
            top = _sound(modes)
            best = top.log_densities[0]
            point = scan(target, top.unconstrained[0], np.flatnonzero(is_scanned), seed)
            if target.log_density(point[None])[0] < best + self._same:
                break
            higher = climb(target, point, top.inverse_hessians[0])[0]
            modes = modes.joined(self._modes_from(higher, best))
            if _sound(modes).log_densities[0] == best:
                break
        return modes
