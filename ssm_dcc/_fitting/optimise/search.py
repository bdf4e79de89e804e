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
from ssm_dcc._engines.finite.state_guesses import StateGuesser
from ssm_dcc._engines.finite.structure import Structure
from ssm_dcc._engines.interface import SmoothingOptions
from ssm_dcc._errors import ModelError
from ssm_dcc._fitting.optimise.bfgs import BfgsState, Objective, laplace_covariance, maximise
from ssm_dcc._fitting.optimise.degeneracy import maximise_fully
from ssm_dcc._fitting.optimise.line_scan import higher_point
from ssm_dcc._fitting.target import PriorWeights, Target, ValueAndGradient, log_posterior_of
from ssm_dcc._fitting.thresholds import scan
from ssm_dcc._inputs.draws import draw_at
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._types import Array

SEARCH = 4
SCREENING_COST, ROUND_COST = 2e7, 1e7
"""Nanoseconds of likelihoods: for the prior's draws, and for one step of a round's starts."""
FEWEST_STARTS = 3
MOST_STARTS = 12
MOST_SEARCHES = 3
MOST_ROUNDS = 10
MOST_RESTARTS = 6
LABEL_STEPS = 12
TRIAL_STEPS = 15
LAST_STEPS = 150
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
    maximised: PriorWeights
    judged: PriorWeights
    """A mode is degenerate if this sum has no bound beside it."""


@dataclass(frozen=True)
class Modes:
    sound: BfgsState
    """The highest first. One mode may stand here several times."""
    degenerate: BfgsState

    @property
    def best(self) -> BfgsState:
        """The distinct sound modes, or the degenerate ones if there are none."""
        found = self.sound if len(self.sound.log_densities) else self.degenerate
        return found.only(np.diff(found.log_densities, prepend=np.inf) < -SAME_MODE)

    @property
    def is_sure(self) -> bool:
        """Whether two independent starts reached the best mode. A collapse needs no second."""
        is_as_good = (
            self.sound.log_densities > self.sound.log_densities.max(initial=-np.inf) - AS_GOOD
        )
        return not len(is_as_good) or (is_as_good & self.sound.is_independent).sum() > 1

    def joined(self, other: "Modes") -> "Modes":
        return Modes(
            self.sound.joined(other.sound).best_first(),
            self.degenerate.joined(other.degenerate).best_first(),
        )


def can_search(target: Target) -> bool:
    """A finite chain needs the search so much that differences may stand in for its gradient."""
    is_finite_state = isinstance(target.engine, ForwardEngine)
    return target.has_gradient or (is_finite_state and target.prior.is_continuous)


def find_modes(target: Target, goal: Goal, seed: int, bar: Any) -> Modes:
    modes = Search(target, goal, stream(seed, SEARCH), bar).run()
    for number in range(1, MOST_SEARCHES):
        if modes.is_sure:
            break
        search = Search(replace(target, start={}), goal, stream(seed, SEARCH, 0, number), bar)
        modes = modes.joined(search.run())
    return modes


def _are_alike(probabilities: Array, others: Array) -> bool:
    """Whatever their labels."""
    sizes = np.sort([probabilities.sum(axis=0), others.sum(axis=0)], axis=1)
    return bool(np.abs(sizes[0] - sizes[1]).max() < 1.0)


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
        self._n_guesses = self._n_rearranged = 0
        self._rearranged_from: Array | None = None

    def objective(self, unconstrained: Array, starts: Array) -> ValueAndGradient:
        self.bar.update(len(unconstrained))
        return self.target.value_and_gradient(unconstrained, None, self.weights)

    def _labelled(self, labels: Array) -> Objective:
        return lambda unconstrained, starts: self.target.value_and_gradient(
            unconstrained, None, self.weights, labels[starts]
        )

    def _maximise(self, objective: Objective, bfgs: BfgsState, n_steps: int) -> BfgsState:
        return maximise(objective, bfgs, self.prior.is_logarithmic, n_steps, TOLERANCE)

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
        unconstrained = groups.reshape(-1, self.prior.size)
        unconstrained[:, self._at_centre] = self.prior.centre[self._at_centre]
        if with_start:
            unconstrained = self.prior.with_values(unconstrained, self.target.start, self.rng)
        log_densities = log_posterior_of(self.target.evaluate(unconstrained, self.rng))
        ranks = (-log_densities.reshape(3, -1)).argsort(axis=1).argsort(axis=1).ravel()
        return unconstrained[np.lexsort([ranks, log_densities == -np.inf])[:count]]

    def _first_steps(self, objective: Objective, unconstrained: Array) -> BfgsState:
        """From far away, where the first step must be short."""
        bfgs = BfgsState.starting(objective, unconstrained, np.diag(self.prior.widths**2))
        slopes = np.abs(bfgs.gradients * self.prior.widths).max(axis=1)
        bfgs.inverse_hessians /= np.maximum(slopes, 1.0)[:, None, None]
        return self._maximise(objective, bfgs, TRIAL_STEPS).best_first()

    def _chain_at(self, unconstrained: Array) -> ForwardFilter:
        assert isinstance(self.target.engine, ForwardEngine)
        return self.target.engine.at(draw_at(self.prior.constrain(unconstrained[None])[0], 0))

    def _states(self, unconstrained: Array) -> tuple[Array, Array]:
        """Their smoothed chances and their log emissions, both (row, state)."""
        model = self._chain_at(unconstrained)
        with np.errstate(all="ignore"):
            probabilities = model.smooth(self.data, SmoothingOptions(0, 0)).values
            return np.nan_to_num(probabilities), model.log_emissions(self.data)

    @cached_property
    def _pooled(self) -> tuple[StateGuesser, Array, Array] | None:
        """For a chain: the fit at which all its states are alike, and the covariance there."""
        if not isinstance(self.target.engine, ForwardEngine):
            return None
        unconstrained = self._from_prior(FEWEST_STARTS)
        try:
            structure = Structure.of(self._chain_at(unconstrained[0]), self.data)
        except ModelError:
            return None
        # A guess can place only states that overlap, and that have parameters of their own.
        if structure.possible.sum(axis=1).max() < 2 or structure.n_laws > self.prior.size + 1:
            return None
        guesser = StateGuesser(self.data, structure, self.rng)
        objective = self._labelled(np.stack([guesser.even()] * len(unconstrained)))
        bfgs = self._settled(objective, self._first_steps(objective, unconstrained).only(slice(1)))
        return (
            (guesser, bfgs.unconstrained[0], bfgs.inverse_hessians[0])
            if len(bfgs.log_densities)
            else None
        )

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

    def _from_labels(self, best: Array | None) -> BfgsState:
        assert self._pooled is not None
        guesser, pooled, covariance = self._pooled
        n_laws = guesser.structure.n_laws
        guesses = []
        count = max(self.n_starts, n_laws + 2)
        if best is not None and guesser.suits((states := self._states(best))[0]):
            if self._rearranged_from is None or not _are_alike(states[0], self._rearranged_from):
                self._rearranged_from = states[0]
                self._n_rearranged = 0
            for _ in range(max(2 * count // 3, n_laws)):
                guesses.append(guesser.rearranged(*states, self._n_rearranged))
                self._n_rearranged += 1
        n_rearranged = len(guesses)
        while len(guesses) < count:
            guesses.append(guesser.guess(self._n_guesses))
            self._n_guesses += 1
        objective = self._labelled(np.stack(guesses))
        fitted = BfgsState.starting(objective, np.tile(pooled, (len(guesses), 1)), covariance)
        maximise(objective, fitted, self.prior.is_logarithmic, LABEL_STEPS, 0.1)
        bfgs = BfgsState.starting(self.objective, fitted.unconstrained, fitted.inverse_hessians)
        bfgs.is_independent[:n_rearranged] = False
        return self._maximise(self.objective, bfgs, TRIAL_STEPS).best_first()

    def _scanned(self, unconstrained: Array) -> Array:
        if not self.target.thresholds or not len(unconstrained):
            return unconstrained
        return np.array([scan(self.target, self.weights, own, self.rng) for own in unconstrained])

    def _maximise_and_scan(self, bfgs: BfgsState) -> BfgsState:
        """To their modes. Thresholds and the other coordinates take turns."""
        bfgs = self._maximise(self.objective, bfgs, LAST_STEPS)
        for _ in range(MOST_RESTARTS if self.target.thresholds else 0):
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
            bfgs = self._from_labels(best)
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
            is_lower = log_density < best + SAME_MODE
            if (
                is_lower
                or not maximise_fully(self.target, self.goal.judged, unconstrained, inverse)[1]
            ):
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
            return n_idle >= (self._pooled is not None)
        return n_idle >= (2 if n_agreeing > 2 else 3)
