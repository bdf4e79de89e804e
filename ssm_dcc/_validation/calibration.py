"""Calibration: the whole procedure, repeated on data sets from the fitted class.

A replicate is refitted by a short chain that starts at the parameters which made it, and is
assessed on a small budget. The observed data go through the same steps as replicate 0, so that
its Monte Carlo noise is that of the others. They go through them a few more times at the end, only
to measure that noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from ssm_dcc._errors import ModelError
from ssm_dcc._fitting.refit import refit
from ssm_dcc._fitting.target import Target
from ssm_dcc._inputs.draws import draw_at, evenly_spaced
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.parallel import Pool
from ssm_dcc._runtime.progress import progress_bar
from ssm_dcc._runtime.streams import ReplicateStream, key_for
from ssm_dcc._types import Array
from ssm_dcc._validation.criterion import NoReferenceError
from ssm_dcc._validation.definition import MonteCarloTest
from ssm_dcc._validation.monte_carlo_test import run_test

REPLICATES_PER_TASK = 5
"""The MCMC chains of one task run in lockstep, and share the Python overhead of each step."""
DRAWS = 16
SETS_PER_DRAW = 100
OBSERVED_REPEATS = 5
FEWEST_REPLICATES = 19


@dataclass(frozen=True)
class _Progress:
    n_done: int
    p_values: Array
    """(replicate, statistic): the marginal p-values so far."""


@dataclass(frozen=True)
class Replicator:
    """Called with some replicates' numbers, it returns each one's p-values, or None."""

    test: MonteCarloTest
    target: Target
    truths: Array
    """(replicate, coordinate): what makes each one, or where the observed data's chain starts."""
    pool: Array
    """(point, coordinate): points that show the shape of the posterior."""
    seed: int

    def __call__(self, numbers: range) -> list[Array | None]:
        unconstrained = self.truths[list(numbers)]
        draws = self.target.prior.constrain(unconstrained)[0]
        datasets = np.array([self._dataset(r, draw_at(draws, i)) for i, r in enumerate(numbers)])
        target = replace(self.target, datasets=datasets)
        seed = key_for(self.seed, numbers[0], ReplicateStream.FITTING)
        refitted = refit(target, unconstrained, self.pool, DRAWS, seed)
        return [
            self._assess(*replicate) for replicate in zip(numbers, datasets, refitted, strict=True)
        ]

    def _is_observed(self, number: int) -> bool:
        return number == 0 or number >= len(self.truths) - OBSERVED_REPEATS

    def _dataset(self, number: int, theta: dict[str, Array]) -> Array:
        if self._is_observed(number):
            return self.test.observed
        model = self.target.engine.at(theta)
        key = key_for(self.seed, number, ReplicateStream.SIMULATING)
        return self.test.simulate(model, 1, key)[0]

    def _assess(self, number: int, data: Array, unconstrained: Array) -> Array | None:
        if np.isnan(unconstrained).any():
            if not self._is_observed(number):
                return None
            unconstrained = np.where(np.isnan(unconstrained), self.truths[0], unconstrained)
        full = self.test.sizes
        sizes = replace(
            full,
            n_draws=DRAWS,
            n_reference=min(full.n_reference, SETS_PER_DRAW),
            n_test=min(full.n_test, SETS_PER_DRAW),
        )
        seed = key_for(self.seed, number, ReplicateStream.TESTING)
        test = replace(self.test, observed=data, sizes=sizes, seed=seed, displayed=False)
        try:
            outcome = run_test(test, self.target.prior.constrain(unconstrained)[0])
        except (ModelError, NoReferenceError):
            if self._is_observed(number):
                raise
            return None  # A wild replicate may overflow.
        return outcome.ranking.marginals[0]


def truths_for(unconstrained: Array, n_replicates: int) -> Array:
    replicates = unconstrained[evenly_spaced(len(unconstrained), n_replicates)]
    repeats = unconstrained[evenly_spaced(len(unconstrained), OBSERVED_REPEATS)]
    return np.vstack([unconstrained[len(unconstrained) // 2], replicates, repeats])


def replicate_all(
    replicator: Replicator, pool: Pool, checkpoint: Checkpoint, progress: bool
) -> tuple[Array, Array]:
    """The uncalibrated p-values of the replicates that did not fail, and those of the repeats."""
    state = checkpoint.get("calibration", _Progress) or _Progress(0, np.empty(0))
    engine = replicator.target.engine
    count = len(replicator.truths)
    size = REPLICATES_PER_TASK
    if not engine.has_noisy_likelihood and engine.is_vectorised:
        size *= 4
    end = count - OBSERVED_REPEATS
    tasks = [range(start, min(start + size, end)) for start in range(state.n_done, end, size)]
    if state.n_done < count:
        tasks.append(range(end, count))
    with progress_bar(progress, "Calibrating", "replicates", count, state.n_done) as bar:
        for rows in pool.map(replicator, tasks):
            kept = [*state.p_values, *(row for row in rows if row is not None)]
            state = checkpoint.put(
                "calibration", _Progress(state.n_done + len(rows), np.array(kept))
            )
            bar.update(len(rows))
    return state.p_values[:-OBSERVED_REPEATS], state.p_values[-OBSERVED_REPEATS:]


def calibration_notes(n_replicates: int, p_values: Array) -> list[str]:
    notes = []
    if failed := 1 + n_replicates - len(p_values):
        notes.append(
            f"The model overflowed, or had no finite likelihood, on {failed} calibration "
            "replicates, which were left out. The calibrated p-values are less reliable."
        )
    if len(p_values) <= FEWEST_REPLICATES:
        notes.append(
            f"With under {FEWEST_REPLICATES} replicates no p-value can reach 5%, so this run "
            "could not have rejected the model. Set calibrate=100."
        )
    return notes
