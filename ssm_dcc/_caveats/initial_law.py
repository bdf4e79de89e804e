"""Works out how many first observations to hold, if the start hides what the dynamics do."""

from dataclasses import replace

import numpy as np

from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Draws
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._results.display import Display
from ssm_dcc._results.notes import Note, NoteKind
from ssm_dcc._results.words import LEVEL, probability
from ssm_dcc._validation.criterion import NoReferenceError
from ssm_dcc._validation.definition import MonteCarloTest
from ssm_dcc._validation.monte_carlo_test import run_test

VAGUE_RATIO = 5
VAGUE_DROP = 2.0
"""A forecast is still vague while its mean z lies this far below that of the later rows."""
MANY_DIE_OUT = 0.15
FEW_REVIVE = 0.02
TAKE_OFF = 0.1
"""An outbreak has taken off once it reaches this share of the observed peak."""
SHORT_RUN_DRAWS = 8


def _n_vague_rows(display: Display, condition_on: int) -> int:
    """How many first rows to hold, so that no forecast is vague. Zero if that would not help."""
    t = display.panel.t
    if not _spreads_widely(display):
        return 0
    times = np.unique(t[display.counted])
    rows_by_time = (display.counted & (t == time) for time in times[:200])
    mean_z = np.array([display.mean_z[rows].mean() for rows in rows_by_time])
    is_vague = mean_z < np.median(mean_z[len(mean_z) // 2 :]) - VAGUE_DROP
    n_vague = max(int(is_vague.argmin()), 0 if condition_on else 1)
    return int(times[n_vague - 1]) + 1 if 0 < n_vague < len(times) else 0


def _spreads_widely(display: Display) -> bool:
    for view in display.views():
        for j, column in enumerate(view.observed.T):
            everything = display.observed[~np.isnan(display.observed[:, j]), j]
            seen = np.flatnonzero(~np.isnan(column) & display.counted[view.rows])
            if len(seen) and len(everything) > 4 and (extent := np.ptp(everything)):
                simulated = view.trajectories[:, seen[0], j]
                low, high = np.quantile(simulated, [0.025, 0.975], method="nearest")
                if high > low + VAGUE_RATIO * extent:
                    return True
    return False


def _outbreak_notes(display: Display, condition_on: int) -> list[str]:
    """For counts that took off, where many of the simulated series die out for good."""
    if np.nan_to_num(display.observed % 1).any() or (display.observed < 0).any():
        return []
    view = display.views()[0]
    observed = np.nansum(view.observed, axis=1)
    simulated = np.nansum(view.trajectories, axis=2)  # (data set, row)
    threshold = TAKE_OFF * observed.max()
    has_taken_off = display.panel.sums(1.0 * (np.nansum(display.observed, axis=1) >= threshold))
    is_seen = display.panel.sums(1.0 * display.counted) > 0
    if not has_taken_off[is_seen].all():  # The data keep such series too, as empty sites.
        return []
    last = np.flatnonzero(~np.isnan(view.observed).all(axis=1))[-1]
    share = np.mean((simulated.max(axis=1) < threshold) & (simulated[:, last] == 0))
    n_held = int((observed >= threshold).argmax()) + 1
    if share < MANY_DIE_OUT or not condition_on < n_held <= last:
        return []

    # Bursts that recur are no outbreak: there, a series that has long been silent may revive.
    half, last_quarter = len(observed) // 2, 3 * len(observed) // 4
    is_small = simulated[:, :last_quarter].max(axis=1, initial=0.0) < threshold
    is_silent = is_small & ~simulated[:, half:last_quarter].any(axis=1)
    if simulated[is_silent, last_quarter:].any(axis=1).sum() > FEW_REVIVE * is_silent.sum():
        return []
    return [
        f"{share:.0%} of the simulated series die out early, and the observed one did not. The "
        "checks then compare an outbreak with series that mostly have none. To judge the outbreak "
        f"itself, set condition_on={n_held}."
    ]


def start_notes(
    test: MonteCarloTest, display: Display, draws: Draws, is_rejected: bool, has_repair: bool
) -> list[str]:
    """If a model with a vague start is rejected, a short run tells whether that is the cause.

    It is not the only cause if the model `has_repair`: one of PX or of PY that would pay.
    """
    sizes = test.sizes
    if not is_state_space(test.engine.spec.example):
        return []
    if not (n_held := _n_vague_rows(display, sizes.condition_on)):
        return _outbreak_notes(display, sizes.condition_on)
    note = (
        "The simulated first observations spread far wider than the whole observed series, so the "
        "checks may mostly measure the vague initial law. To judge the dynamics, set "
        f"condition_on={n_held}."
    )
    if not is_rejected:
        return [note]
    sizes = replace(sizes, condition_on=n_held, n_draws=min(sizes.n_draws, SHORT_RUN_DRAWS))
    try:
        p_value = run_test(replace(test, sizes=sizes, displayed=False), draws).p_value()
    except (ModelError, NoReferenceError):  # The filter cannot follow the start.
        return [note]
    if p_value <= LEVEL:
        return [f"{note} A short run with that rejects too (p = {probability(p_value)})."]
    note += f" A short run with that gives p = {probability(p_value)}."
    return [note if has_repair else Note(NoteKind.START_EXPLAINS, note)]
