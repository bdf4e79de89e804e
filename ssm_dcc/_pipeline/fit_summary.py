"""Summarises a run's parameters: their estimates, and their log-likelihood, whole and by row."""

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from ssm_dcc._engines.choice import Choice
from ssm_dcc._engines.interface import CHUNK_NUMBERS
from ssm_dcc._engines.noisy_likelihood import Estimate, NoisyLikelihood
from ssm_dcc._fitting import standard_errors
from ssm_dcc._inputs.draws import Draws, count, evenly_spaced, flatten, scalars, select
from ssm_dcc._pipeline.fitting import Fit
from ssm_dcc._results.fit_summary import FitSummary, posterior_estimates, sums_by_unit
from ssm_dcc._results.maximum import MaximumData
from ssm_dcc._results.notes import Note, NoteKind
from ssm_dcc._results.words import number
from ssm_dcc._runtime.parallel import Pool
from ssm_dcc._runtime.streams import Stage, key_for, stream
from ssm_dcc._types import Array
from ssm_dcc._validation.definition import MonteCarloTest

SAMPLING_DRAWS = 128
LEAST_REACH = 2 / 3
"""Of the way to an interval's end. Under a quadratic log-likelihood, some draws go beyond it."""
FEWEST_POINTWISE_DRAWS = 400
TEST_FILTERS_PER_DRAW = 10
"""Where a filter is costly, the user's own draws are thinned to one for so many of the test's."""
DRAWS_PER_TASK = 128
WANTED_ERROR = 0.08
MOST_VARIANCE = 0.5
"""Of one filter. With more, the mean of a few would be too low by more than can be made good."""
NOISY_SD = 2.0
"""A log-likelihood estimate is low by half its variance, which from here on exceeds its sd."""
MOST_ADVISED = 10**7
SAME_MAXIMUM = 5.0
"""In standard errors of the difference."""
_NO_ERROR = {
    standard_errors.BOUNDARY: (
        "the maximum lies at the end of the range, and the other errors take that value as known, "
        "as any forecast does. The `profile` of `maximum_likelihood` gives an interval"
    ),
    standard_errors.NOT_IDENTIFIED: "the likelihood is flat, so the data do not identify the value",
    standard_errors.JUMP: "the likelihood jumps there, so the other errors take the value as known",
}
NAMED_IN_A_NOTE = 6


def of_maximum(fit: Fit) -> tuple[FitSummary, list[str]]:
    """The summary, and a note on each standard error that is NaN."""
    assert fit.top is not None and fit.target is not None
    size, names = fit.target.prior.size, list(scalars(fit.draws))
    if (errors := fit.top.errors) is None:
        table = np.full((len(names), 4), np.nan)
        table[:, 0] = flatten(fit.draws, 1)[0]
        return FitSummary(size, names, table, leaves_out_held_rows=True), []
    notes = []
    for reason, cause in _NO_ERROR.items():
        if quoted := [f"`{name}`" for name in compress(names, errors.reasons == reason)]:
            listed = ", ".join(quoted[:NAMED_IN_A_NOTE])
            n_more = len(quoted) - NAMED_IN_A_NOTE
            more = f" and {n_more} more" if n_more > 0 else ""
            notes.append(f"There is no standard error for {listed}{more}: {cause}.")
    return FitSummary(
        size,
        names,
        errors.table,
        on_boundary=list(compress(names, errors.reasons == standard_errors.BOUNDARY)),
        not_identified=list(compress(names, errors.reasons == standard_errors.NOT_IDENTIFIED)),
        leaves_out_held_rows=True,
    ), notes


def uncertain_draws(fit: Fit, seed: int) -> Draws:
    """Draws that stand for the uncertainty of the parameters."""
    if fit.top is None or fit.top.errors is None:
        return fit.draws
    return standard_errors.sampling_draws(fit.top.errors, SAMPLING_DRAWS, stream(seed))


def narrow_forecast_notes(fit: Fit, draws: Draws) -> list[str]:
    """If the `draws` of a maximum's normal law stop well short of an interval of its profiles."""
    if fit.top is None or (errors := fit.top.errors) is None:
        return []
    shifts = flatten(draws, count(draws)) - flatten(fit.draws, 1)
    below, above = (errors.table[:, 2:] - errors.table[:, :1]).T
    is_short = (shifts.min(axis=0) > LEAST_REACH * below) | (
        shifts.max(axis=0) < LEAST_REACH * above
    )
    names = [f"`{name}`" for name in compress(scalars(draws), is_short)][:NAMED_IN_A_NOTE]
    note = (
        "The forecasts may be too narrow. They draw the parameters from a normal law around the "
        f"maximum, which does not span the interval of {', '.join(names)}. Draw from the posterior."
    )
    return [note] if names else []


def of_draws(fit: Fit, test: MonteCarloTest, seed: int, pool: Pool) -> FitSummary:
    """For a posterior, the user's own draws, or one fixed model."""
    draws = fit.draws
    posterior = fit.posterior
    estimates = posterior_estimates(fit.aligned or draws, posterior._periods if posterior else {})
    n_parameters = fit.target.prior.size if fit.target else _n_free(draws)
    names = list(scalars(draws))
    if not draws:
        return FitSummary(0, names, estimates)
    sizes = test.sizes
    if not posterior and (test.engine.has_noisy_z or not test.engine.is_vectorised):
        n_filters = sizes.n_filters
        most = max(n_filters // TEST_FILTERS_PER_DRAW, FEWEST_POINTWISE_DRAWS)
        draws = select(draws, evenly_spaced(count(draws), min(count(draws), most)))
    keys = stream(seed).integers(2**63, size=count(draws))
    size = int(np.clip(CHUNK_NUMBERS // len(test.observed), 1, DRAWS_PER_TASK))
    parts = (slice(first, first + size) for first in range(0, len(keys), size))
    tasks = [(select(draws, part), keys[part]) for part in parts]
    pointwise = np.vstack(list(pool.map(partial(_pointwise, test), tasks)))
    users_draws = {} if posterior else draws
    return FitSummary(n_parameters, names, estimates, pointwise=pointwise, draws=users_draws)


def _pointwise(test: MonteCarloTest, task: tuple[Draws, Array]) -> Array:
    z = test.engine.z_by_draw(task[0], test.observed, test.sizes.n_particles, task[1])
    return sums_by_unit(z, test.engine.spec.panel, test.present.any(axis=1))


def _n_free(draws: Draws) -> int:
    """The dimension that the draws fill, which leaves out constants and sums to one."""
    if not draws:
        return 0
    values = flatten(draws, count(draws))
    if len(values) <= values.shape[1]:
        return values.shape[1]
    varying = values[:, np.ptp(values, axis=0) > 0]
    if not varying.size:
        return 0
    standardised = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    return int(np.linalg.matrix_rank(standardised, tol=1e-4 * np.sqrt(len(values))))


def precise_estimate(
    choice: Choice,
    draws: Draws,
    data: Array,
    seed: int,
    n_particles: int,
    *,
    budget: float = np.inf,
    is_conditional: bool = False,
) -> Estimate:
    """It takes as many particles as it needs, if it can afford them or `n_particles` allows them.

    Its filters get more than they start with only within a `budget` of particles for them all.
    """
    if all((values == values[0]).all() for values in draws.values()):
        draws = {name: values[:1] for name, values in draws.items()}
    key = key_for(seed, Stage.LIKELIHOOD)
    noisy = NoisyLikelihood(choice.likelihood, draws, data, key, is_conditional)
    variance = min(WANTED_ERROR**2 * noisy.n_filters, MOST_VARIANCE)
    most = int(min(noisy.most_particles(n_particles), budget / noisy.n_filters))
    count = noisy.engine.first_particles or n_particles
    if known := choice.estimate_by(noisy.engine):
        count = int(np.clip(known.particles_for(variance), count, max(count, known.n_particles)))
    estimate = noisy.refined(noisy.measure(count), variance, most)
    return replace(estimate, shortfall=known.shortfall) if known else estimate


def noise_notes(estimate: Estimate) -> list[str]:
    if not NOISY_SD**2 < estimate.variance < np.inf:
        return []
    needed = float(f"{min(2 * estimate.particles_for(1.0), MOST_ADVISED):.0e}")
    detail = (
        f"with {estimate.n_particles:,} particles, one filter's log-likelihood has a standard "
        f"deviation of {number(estimate.variance**0.5)}. So noisy an estimate is also too low, "
        "which `log_likelihood_standard_error` does not cover. Before you compare it with another "
        f"model's, try n_particles={needed:.0f}."
    )
    return [Note(NoteKind.APPROXIMATE, detail)]


def as_plain_draws(fit: Fit, maximum: MaximumData, here: float, error: float) -> Fit | None:
    """None if the maximum is that of this run's likelihood, whose value at it is `here`."""
    noise = np.hypot(error, maximum.log_likelihood_standard_error)
    tolerance = SAME_MAXIMUM * noise + 1e-6 * (1 + abs(here))
    if abs(here - maximum.log_likelihood) <= tolerance < np.inf:
        return None
    note = (
        f"The maximum in `draws` had a log-likelihood of {maximum.log_likelihood:.6g}, and has "
        f"{here:.6g} here, so the data, the model, `fixed` or `condition_on` differ. Its estimates "
        "were checked as if they were known values."
    )
    return replace(fit, top=None, notes=[*fit.notes, note])
