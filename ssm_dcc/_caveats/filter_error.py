"""Measures how much of the variance of z, which the checks work with, is a filter's own error."""

from dataclasses import dataclass

import numpy as np

from ssm_dcc._caveats.notes import advised_particles
from ssm_dcc._engines.interface import FilterOptions
from ssm_dcc._engines.noisy_likelihood import Estimate, NoisyLikelihood
from ssm_dcc._inputs.draws import Draws, count, draw_at, evenly_spaced, select
from ssm_dcc._results.notes import Note, NoteKind
from ssm_dcc._runtime.streams import TestStream, key_for
from ssm_dcc._types import Array
from ssm_dcc._validation.definition import MonteCarloTest
from ssm_dcc._validation.monte_carlo_test import Outcome

PILOT_DRAWS = 4
PILOT_SETS = 16
"""The pilot's simulated data sets, which are shared out among the draws."""
LONG_DATA = 2000
"""Data with more rows get a pilot of one draw and `LONG_SETS` data sets."""
LONG_SETS = 4
MOST_NOISE = 1 / 3
"""The share of the variance of z that may be the filter's own, if a pass is to count."""
GAUSSIAN_VARIANCE = 0.5
"""The variance of z, for each component of a Gaussian forecast."""


@dataclass(frozen=True)
class Pilot:
    """Two independent filters of the observed data, and of a few simulated sets."""

    z: Array
    """(filter, draw, data set, row), with the observed data first."""
    ess: Array
    """(row,): the mean effective sample size on the observed data."""
    n_components: int

    @property
    def variances(self) -> Array:
        """(draw, data set, row): the filter's variance in each z, or NaN where one filter died."""
        with np.errstate(all="ignore"):
            differences = self.z[0] - self.z[1]
            return np.where(np.isfinite(differences), differences**2 / 2, np.nan)

    def share_of(self, variances: Array) -> float:
        """A filter's `variances` (..., row) over that of z itself, at most 1, averaged over rows.

        A collapsed filter inflates the variance of z too, so that counts only up to a Gaussian
        forecast's. It counts for at least a tenth of that: less noise hides nothing.
        """
        simulated = np.ma.masked_invalid(self.z[:, :, 1:])
        with np.errstate(all="ignore"):
            noise = np.ma.masked_invalid(variances.reshape(-1, variances.shape[-1])).mean(axis=0)
            total = simulated.var(axis=2, ddof=1).mean(axis=(0, 1))
            total = np.ma.clip(total, GAUSSIAN_VARIANCE / 10, GAUSSIAN_VARIANCE * self.n_components)
            return float(np.ma.minimum(noise / total, 1.0).filled(1.0).mean())


def _pilot_draws(test: MonteCarloTest, draws: Draws) -> Draws:
    n_draws = PILOT_DRAWS if count(draws) > 1 and len(test.observed) <= LONG_DATA else 1
    return select(draws, evenly_spaced(count(draws), n_draws))


def run_pilot(test: MonteCarloTest, draws: Draws, n_particles: int) -> Pilot:
    counted = test.present.any(axis=1)
    z = []
    ess = []
    some = _pilot_draws(test, draws)
    models = [test.engine.at(draw_at(some, k)) for k in range(max(count(some), 1))]
    n_sets = PILOT_SETS // len(models) if len(test.observed) <= LONG_DATA else LONG_SETS
    for number, model in enumerate(models):
        key = key_for(test.seed, TestStream.PILOT, number)
        simulated = test.simulate(model, n_sets, key)
        datasets = np.concatenate([test.observed[None], simulated])
        runs = [model.run(datasets, FilterOptions(n_particles, key_for(key, k))) for k in range(2)]
        z.append([run.z[:, counted] for run in runs])
        ess += [np.asarray(run.ess) for run in runs]
    return Pilot(np.swapaxes(z, 0, 1), np.mean(ess, axis=0), test.observed.shape[1])


def _bootstrap_noise_share(test: MonteCarloTest, draws: Draws) -> float:
    """The larger of `Pilot.share_of` for the observed and for the simulated data."""
    n_particles = test.sizes.n_particles
    key = key_for(test.seed, TestStream.REPEATED_FILTER)
    noisy = NoisyLikelihood(test.engine, _pilot_draws(test, draws), test.observed, key)
    on_observed = noisy.measure(n_particles).row_variances[test.present.any(axis=1)]
    pilot = run_pilot(test, draws, n_particles)
    return max(pilot.share_of(on_observed), pilot.share_of(pilot.variances[:, 1:]))


def error_and_correction(z: Array, estimate: Estimate | None) -> tuple[float, Array]:
    """The log-likelihood's standard error, and what takes the bias out of the checks' own z."""
    if estimate is None:
        return 0.0, np.zeros(len(z))
    if estimate.variance == np.inf or (z == -np.inf).any():
        return np.inf, np.zeros(len(z))
    return estimate.standard_error, np.where(np.isfinite(z), estimate.z - z, 0.0)


def _gaussian_noise_share(test: MonteCarloTest, estimate: Estimate, z: Array) -> float:
    """A mean loss of b in log density goes with a mean squared error of 2 b in z."""
    error, correction = error_and_correction(z, estimate)
    if error == np.inf and np.isfinite(z).all():  # Only the twisted filter died.
        return 1.0
    return 2 * abs(correction.sum()) / np.isfinite(test.observed).sum() / GAUSSIAN_VARIANCE


def poor_filter_note(outcome: Outcome, draws: Draws, estimate: Estimate, z: Array) -> str | None:
    """Why the filter, which gave this `z` (row,), could not have seen a fault, if that is so."""
    test, totals = outcome.test, outcome.totals
    if not test.engine.has_noisy_z:
        if test.engine.approximation and _gaussian_noise_share(test, estimate, z) > MOST_NOISE:
            return Note(
                NoteKind.POOR_FILTER,
                "The Gaussian filter disagrees with the particle filters, as it does where the "
                'state\'s law has several modes. Try engine="compiled".',
            )
        return None
    if (share := _bootstrap_noise_share(test, draws)) > MOST_NOISE:
        cause = (
            f"With {test.sizes.n_particles:,} particles, its own noise is at least {share:.0%} of "
            "the variance that the checks work with."
        )
    elif 2 * totals.filter.n_fatal_draws > totals.n_draws:
        cause = "It died on the observed data, so it could not judge them."
    else:
        return None
    return Note(
        NoteKind.POOR_FILTER,
        f"{cause} Try n_particles={advised_particles(test, totals)}. If that does not help, look "
        "for a state that hardly moves, a vague initial law, or observations far more precise than "
        "the dynamics.",
    )
