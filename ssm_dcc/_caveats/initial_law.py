"""Works out how many first observations to hold, if the start hides what the dynamics do."""

from dataclasses import dataclass, replace

import numpy as np

from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Draws, count, draw_at, evenly_spaced
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._results.display import Display
from ssm_dcc._results.notes import Note, NoteKind
from ssm_dcc._results.words import LEVEL, probability
from ssm_dcc._runtime.randomness import key_for
from ssm_dcc._runtime.streams import Trial
from ssm_dcc._types import Array
from ssm_dcc._validation.criterion import NoReferenceError
from ssm_dcc._validation.definition import MonteCarloTest
from ssm_dcc._validation.monte_carlo_test import run_test

VAGUE_RATIO = 5
VAGUE_DROP = 2.0
"""A forecast is still vague while its mean z lies this far below that of the later rows."""
MANY_DIE_OUT = 0.15
FEW_DIE_OUT = 0.01
FEW_REVIVE = 0.02
FIZZLE = 0.1
"""An outbreak died out if it ends at zero, and never reached this share of the observed peak."""
TRIAL_DRAWS = 8
TRIAL_SETS = 25


@dataclass(frozen=True)
class Advice:
    condition_on: int
    finding: str
    aim: str


def _vague_start(display: Display, condition_on: int) -> Advice | None:
    t = display.panel.t
    if not _spreads_widely(display):
        return None
    times = np.unique(t[display.counted])
    rows_by_time = (display.counted & (t == time) for time in times[:200])
    mean_z = np.array([display.mean_z[rows].mean() for rows in rows_by_time])
    is_vague = mean_z < np.median(mean_z[len(mean_z) // 2 :]) - VAGUE_DROP
    n_vague = max(int(is_vague.argmin()), 0 if condition_on else 1)
    if not n_vague or n_vague >= len(times):
        return None
    finding = (
        "The simulated first observations spread far wider than the whole observed series, so the "
        "checks may mostly measure the vague initial law."
    )
    return Advice(int(times[n_vague - 1]) + 1, finding, "the dynamics")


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


def _share_dying_out(observed: Array, simulated: Array) -> float:
    """The share of one series' simulations, (data set, row, component), that die out."""
    sizes = np.nansum(simulated, axis=2)
    peak = np.nansum(observed, axis=1).max()
    last = np.flatnonzero(~np.isnan(observed).all(axis=1))[-1]
    return float(np.mean((sizes.max(axis=1) < FIZZLE * peak) & (sizes[:, last] == 0)))


def _is_extinction_final(observed: Array, simulated: Array) -> bool:
    """Whether simulated series that stay small, and then silent for a while, stay silent."""
    sizes = np.nansum(simulated, axis=2)
    peak = np.nansum(observed, axis=1).max()
    half = len(observed) // 2
    last_quarter = 3 * len(observed) // 4
    is_small = sizes[:, :last_quarter].max(axis=1, initial=0.0) < FIZZLE * peak
    is_silent = is_small & ~sizes[:, half:last_quarter].any(axis=1)
    n_revived = sizes[is_silent, last_quarter:].any(axis=1).sum()
    return bool(n_revived <= FEW_REVIVE * is_silent.sum())


def _dying_out(test: MonteCarloTest, display: Display, draws: Draws) -> Advice | None:
    view = display.views()[0]
    held = test.sizes.condition_on
    sizes = np.nansum(view.observed, axis=1)
    are_counts = not np.nan_to_num(display.observed % 1).any() and not (display.observed < 0).any()
    if not are_counts:
        return None
    share = _share_dying_out(view.observed, view.trajectories)
    if share < MANY_DIE_OUT:
        return None
    if sizes.argmax() <= held or not _is_extinction_final(view.observed, view.trajectories):
        return None
    indices = evenly_spaced(count(draws), TRIAL_DRAWS)
    models = [test.engine.at(draw_at(draws, index)) for index in indices]

    def is_enough(condition_on: int) -> bool:
        trial = replace(test, sizes=replace(test.sizes, condition_on=condition_on))
        keys = (key_for(test.seed, Trial.CONDITIONING, k) for k in range(TRIAL_DRAWS))
        sets = [
            trial.simulate(model, TRIAL_SETS, key) for model, key in zip(models, keys, strict=True)
        ]
        simulated = np.concatenate([datasets[:, view.rows] for datasets in sets])
        simulated[:, : condition_on - 1] = 0.0  # What is held says nothing on what follows.
        return _share_dying_out(view.observed, simulated) <= FEW_DIE_OUT

    low = held
    high = int(sizes.argmax()) + 1
    while high - low > 1:
        middle = (low + high) // 2
        if is_enough(middle):
            high = middle
        else:
            low = middle
    finding = (
        f"{share:.0%} of the simulated series die out early, and the observed one did not. The "
        "checks then compare an outbreak with series that mostly have none."
    )
    return Advice(high, finding, "the outbreak itself")


def _p_value_given(test: MonteCarloTest, draws: Draws, condition_on: int) -> float:
    n_draws = min(test.sizes.n_draws, TRIAL_DRAWS)
    sizes = replace(test.sizes, condition_on=condition_on, n_draws=n_draws)
    return run_test(replace(test, sizes=sizes, displayed=False), draws).p_value()


def start_notes(
    test: MonteCarloTest, display: Display, draws: Draws, is_rejected: bool
) -> list[str]:
    """If the model is rejected, a short run tells whether the advice would lift that."""
    if not is_state_space(test.engine.spec.example):
        return []
    advice = _vague_start(display, test.sizes.condition_on)
    try:
        advice = advice or _dying_out(test, display, draws)
        if advice is None or not (display.counted & (display.panel.t >= advice.condition_on)).any():
            return []
        p_value = _p_value_given(test, draws, advice.condition_on) if is_rejected else None
    except (ModelError, NoReferenceError):  # The filter cannot follow the start.
        p_value = None
    if advice is None:
        return []
    note = f"{advice.finding} To judge {advice.aim}, set condition_on={advice.condition_on}."
    if p_value is None:
        return [note]
    if p_value <= LEVEL:
        return [f"{note} A short run with that rejects too (p = {probability(p_value)})."]
    note += f" A short run with that gives p = {probability(p_value)}."
    return [Note(NoteKind.START_EXPLAINS, note)]
