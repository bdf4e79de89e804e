"""What a user should know before trusting a result."""

from collections.abc import Iterator

import numpy as np

from ssm_dcc._output.words import list_times
from ssm_dcc._runtime.checkpoint import State
from ssm_dcc._types import Array
from ssm_dcc._workflows.assessment import Assessor

DEGENERATE_ESS, HEALTHY_ESS = 5, 25
VAGUE_RATIO = 5
MOST_PARTICLES = 10**6


def _filter_notes(assessor: Assessor, totals: State, times: Array) -> Iterator[str]:
    sizes, exact = assessor.sizes, assessor.engine.exact
    if (impossible := totals["impossible"] > 0).any():
        share = totals["impossible"].max() / sizes.n_draws
        yield (
            f"The observation at {list_times(np.flatnonzero(impossible), times)} is impossible "
            f"under {share:.0%} of the draws, which makes T infinite. Check it for an error"
            + ("." if exact else ", or raise `n_particles` in case no particle came near it.")
        )
    if "ess" in totals:
        ess = totals["ess"] / sizes.n_draws
        limit = min(DEGENERATE_ESS, sizes.n_particles / 4)
        if (weak := (ess < limit) & (ess > 0)).any():
            # An ESS of one says only that more are needed, not how many.
            needed = sizes.n_particles * HEALTHY_ESS / max(ess[weak].min() - 1, 0.25)
            suggested = min(float(f"{needed:.0e}"), max(MOST_PARTICLES, 2 * sizes.n_particles))
            order = np.flatnonzero(weak)[np.argsort(ess[weak])]
            yield (
                f"The filter degenerated on the observed data at {list_times(order, times)}: the "
                f"effective sample size fell to {ess[weak].min():.1f} of {sizes.n_particles:,} "
                f"particles. That overstates the misfit there. Try n_particles={suggested:.0f}."
            )
    if totals["dead"]:
        n_sets = sizes.n_draws * (sizes.n_reference + sizes.n_test)
        yield (
            f"The filter died on {totals['dead']:,} of {n_sets:,} simulated data sets. They were "
            "left out of the mean and variance of z, and count as infinite T."
            + ("" if exact else " More particles make that rarer.")
        )


def _starts_vaguely(observed: Array, trajectories: Array) -> bool:
    for column, simulated in zip(observed.T, trajectories.transpose(2, 1, 0), strict=True):
        seen = np.flatnonzero(~np.isnan(column))
        if len(seen) > 4 and (extent := np.ptp(column[seen])):
            low, high = np.quantile(simulated[seen[0]], [0.025, 0.975], method="nearest")
            if high > low + VAGUE_RATIO * extent:
                return True
    return False


def run_notes(assessor: Assessor, totals: State, times: Array, has_state: bool) -> Iterator[str]:
    yield from _filter_notes(assessor, totals, times)
    for j in np.flatnonzero(~assessor.present.any(axis=0)):
        yield f"Column {j} of the data, counting from 0, is all missing, so it was not checked."
    unconditional = has_state and not assessor.sizes.condition_on
    if unconditional and _starts_vaguely(assessor.observed, totals["trajectories"]):
        first = np.flatnonzero(assessor.present.any(axis=1))[0]
        yield (
            "The simulated first observations spread far wider than the whole observed series, "
            "so the criterion may mostly measure the vague initial law. To judge the dynamics, "
            f"set condition_on={first + 1}."
        )
    if "interval" not in totals:
        yield (
            "The model has no `residuals` method, so only the criterion was checked, and that "
            "does not see the order of the observations."
        )
