"""What a user should know before trusting a result."""

from collections.abc import Iterator

import numpy as np

from ssm_dcc._caveats.zero_density import MOST_PARTICLES, ZeroDensityDiagnosis
from ssm_dcc._errors import column_order_advice
from ssm_dcc._inputs.data import Observations
from ssm_dcc._results.display import Display
from ssm_dcc._results.words import list_times, number
from ssm_dcc._types import Array
from ssm_dcc._validation.definition import MonteCarloTest
from ssm_dcc._validation.totals import Totals

DEGENERATE_ESS = 5
HEALTHY_ESS = 25
MANY_SETS = 500
HEADROOM = 10
"""A filter that survived once with some count may well die with it under another seed."""
_ROUNDING = "Some draws round to a value of zero density, or the sampler and the density disagree."


def _zero_density_note(
    test: MonteCarloTest, totals: Totals, diagnosis: ZeroDensityDiagnosis, display: Display
) -> str:
    rows = np.flatnonzero(totals.filter.zero_density) if diagnosis.rows is None else diagnosis.rows
    where = f"The observation at {list_times(rows, display)}"
    share = f"{totals.filter.n_fatal_draws / test.sizes.n_draws:.0%} of the draws"
    advice = "Check it for an error." + column_order_advice(test.engine.spec.n_components)
    if test.engine.is_exact:
        return f"{where} is impossible under {share}, which makes T infinite. {advice}"
    if diagnosis.impossible:
        return (
            f"{where} is impossible: far more particles cannot explain it either, and at most "
            f"{diagnosis.p_value:.1%} of the model's own data sets fare as badly. {advice}"
        )
    ran_out = f"{where} was out of every particle's reach under {share}, which makes T infinite."
    if diagnosis.enough_particles:
        return (
            f"{ran_out} The model can produce it, but the filter ran out of particles. "
            f"Try n_particles={HEADROOM * diagnosis.enough_particles}."
        )
    return (
        f"{ran_out} The filter may have run out of particles, so the criterion cannot judge it. "
        f"Check it for an error, or try n_particles={10 * test.sizes.n_particles}."
    )


def _edge_notes(test: MonteCarloTest, totals: Totals, display: Display) -> Iterator[str]:
    if totals.filter.infinite_density.any():
        rows = np.flatnonzero(totals.filter.infinite_density)
        yield (
            f"The observation at {list_times(rows, display)} has an "
            "infinite density, as it lies on the edge of the model's range, so it was left out of "
            "the checks. If such values are exact, give them a point mass of their own."
        )
    elif totals.filter.n_rounded_sets:
        yield (
            f"In {totals.filter.n_rounded_sets:,} simulated data sets some value rounded onto the "
            "edge of its range, where it has an infinite density. Those values were left out."
        )


def _degenerate_rows(test: MonteCarloTest, totals: Totals) -> Array:
    """Where the filter's effective sample size on the checked rows was tiny, the worst first."""
    if totals.filter.ess is None:
        return np.empty(0, int)
    ess = totals.filter.ess / test.sizes.n_draws
    is_tiny = (ess < min(DEGENERATE_ESS, test.sizes.n_particles / 4)) & (ess > 0)
    rows = np.flatnonzero(is_tiny & test.present.any(axis=1))
    return rows[np.argsort(ess[rows])]


def advised_particles(test: MonteCarloTest, totals: Totals) -> int:
    """One count for all the notes of a run."""
    sizes = test.sizes
    rows = _degenerate_rows(test, totals)
    needed = HEADROOM * sizes.n_particles
    if totals.filter.ess is not None and len(rows):
        # An ESS of one says only that more are needed, not how many.
        excess = max(totals.filter.ess[rows[0]] / sizes.n_draws - 1, 0.25)
        needed = max(needed, int(float(f"{sizes.n_particles * HEALTHY_ESS / excess:.0e}")))
    return min(needed, max(MOST_PARTICLES, 2 * sizes.n_particles))


def _filter_notes(test: MonteCarloTest, totals: Totals, display: Display) -> Iterator[str]:
    sizes = test.sizes
    exact = test.engine.is_exact
    rows = _degenerate_rows(test, totals)
    if totals.filter.ess is not None and len(rows):
        yield (
            f"The filter degenerated on the observed data at {list_times(rows, display)}: the "
            f"effective sample size fell to {totals.filter.ess[rows[0]] / sizes.n_draws:.1f} of "
            f"{sizes.n_particles:,} particles. That overstates the misfit there. "
            f"Try n_particles={advised_particles(test, totals)}."
        )
    if totals.filter.n_zero_density_sets:
        yield (
            f"The filter died on {totals.filter.n_zero_density_sets:,} of {sizes.n_filters:,} "
            "simulated data sets, which count as infinite T and so weaken the criterion. "
            + (_ROUNDING if exact else "More particles make that rarer.")
        )


def user_law_notes(totals: Totals, display: Display, observations: Observations) -> Iterator[str]:
    """A `logpdf` may accept values that its `rvs` never draws, and the checks trust `rvs`."""
    if not observations.has_own_law:
        return
    n_sets = totals.checks.values[:, 1:, 0].size
    values = observations.values
    lows = np.fmin.reduce(totals.plots.ranges[:, 0])
    highs = np.fmax.reduce(totals.plots.ranges[:, 1])
    for j, name in enumerate(display.names):
        rows = np.flatnonzero((values[:, j] < lows[j]) | (values[:, j] > highs[j]))
        if len(rows) > (0 if n_sets >= MANY_SETS else 1):
            yield (
                f"The values of `{name}` at {list_times(rows, display)} lie outside everything "
                f"that the model drew ({number(lows[j])} to {number(highs[j])}). Make sure that "
                "your own `rvs` draws in the data's range and units. For angles, use "
                "ssm_dcc.distributions.VonMises, which takes any range."
            )


def run_notes(
    test: MonteCarloTest, totals: Totals, diagnosis: ZeroDensityDiagnosis, display: Display
) -> Iterator[str]:
    if totals.filter.n_fatal_draws:
        yield _zero_density_note(test, totals, diagnosis, display)
    yield from _edge_notes(test, totals, display)
    yield from _filter_notes(test, totals, display)
    for j in np.flatnonzero(~test.present.any(axis=0)):
        yield f"Column {j} of the data, counting from 0, is all missing, so it was not checked."
    for column, n_undefined in zip(test.columns, totals.checks.n_undefined, strict=True):
        if n_undefined:
            yield (
                f"A statistic of the check {column.check!r} was NaN for "
                f"{n_undefined:,} simulated data sets, which count as ties with the observed data "
                "and so weaken that check."
            )
    if totals.plots.cdf_bounds is None:
        yield (
            "The model has no `residuals` method, so only the criterion was checked, and that "
            "does not see the order of the observations."
        )
