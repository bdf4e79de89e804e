"""Whether the dwell times of a finite chain are geometric."""

import numpy as np

from ssm_dcc._types import Array
from ssm_dcc._validation.checks.by_state import ByStateCheck, sums_by_state
from ssm_dcc._validation.checks.interface import Batch, Statistic, Symptom
from ssm_dcc._validation.residuals import TINY

STAYS = Statistic(
    "stays",
    "score of the time stayed",
    high=Symptom(
        "The stays in {} are more alike in length than geometric ones",
        "a schedule or a set duration; split the state into stages",
    ),
    low=Symptom(
        "The stays in {} vary more in length than geometric ones",
        "two kinds of stay, or a missing covariate of the transitions",
    ),
    by_component=False,
    needs_fixed_design=True,
)


class Stays(ByStateCheck):
    name = "stays"
    statistics = (STAYS,)

    def state_scores(self, batch: Batch) -> dict[Statistic, Array]:
        states = batch.decoding.states
        rows = slice(states.shape[1])
        counted = self.design.present[rows].any(axis=1)
        scores = dwell_time_scores(
            states, batch.decoding.n_states, self.design.panel.t[rows], counted
        )
        return {STAYS: scores[:, None]}


def dwell_time_scores(states: Array, n_states: int, t: Array, counted: Array) -> Array:
    """(data set, state): the score test of whether the hazard grows with the dwell time.

    A geometric dwell time has a constant hazard. `states` is (data set, row).
    """
    rows = np.arange(states.shape[1])
    arrives = (np.diff(states, prepend=-1) != 0) | (t == 0)
    stayed = np.log1p(rows - np.maximum.accumulate(np.where(arrives, rows, 0), axis=1))[:, :-1]
    at_risk = np.broadcast_to((t[1:] > 0) & counted[1:], stayed.shape)
    stayed = stayed * at_risk
    leaves = arrives[:, 1:] * at_risk
    n, x, xx, y, xy = (
        sums_by_state(values, states[:, :-1], n_states)
        for values in (at_risk, stayed, stayed**2, leaves, stayed * leaves)
    )
    n = np.maximum(n, 1)
    variance = np.maximum(xx - x * x / n, 0) * (y / n) * (1 - y / n)
    return np.where(variance > 1e-9, (xy - x * y / n) / np.sqrt(variance + TINY), 0.0)
