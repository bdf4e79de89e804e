"""The tails, the spread and the level of the observations in each state of a finite chain."""

import numpy as np

from ssm_dcc._numerics.normal_scores import score_moments
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.by_state import ByStateCheck, sums_by_state
from ssm_dcc._validation.checks.interface import Batch, Statistic, Symptom
from ssm_dcc._validation.residuals import TINY, chi_square_score

GROSS = 3.5
"""A residual this large, under the decoded state, fits no state."""
_WRONG_LAW = "a wrong law for that state, or a missing state"

STATE_TAILS = Statistic(
    "state tails",
    "score of a state's kurtosis",
    high=Symptom(
        "In {}, the observations have heavier tails than the model's",
        "outliers in that state, which may need a Student law",
    ),
    needs_fixed_design=True,
)
STATE_SPREAD = Statistic(
    "state spread",
    "score of a state's spread",
    high=Symptom("In {}, the observations spread more widely than the model says", _WRONG_LAW),
    low=Symptom("In {}, the observations spread less than the model says", _WRONG_LAW),
    needs_fixed_design=True,
)
STATE_LEVEL = Statistic(
    "state level",
    "score of a state's mean",
    high=Symptom("In {}, the observations are higher than the model says", _WRONG_LAW),
    low=Symptom("In {}, the observations are lower than the model says", _WRONG_LAW),
    needs_fixed_design=True,
)


class States(ByStateCheck):
    name = "states"
    statistics = STATE_TAILS, STATE_SPREAD, STATE_LEVEL

    def state_scores(self, batch: Batch) -> dict[Statistic, Array]:
        states = batch.decoding.states
        t = self.design.panel.t[: states.shape[1]]
        by_component = [
            moment_scores(bounds, states, batch.decoding.n_states, t)
            for bounds in np.moveaxis(batch.state_bounds, 3, 0)
        ]
        tails, spread, level = np.stack(by_component, axis=2)
        return {STATE_TAILS: tails, STATE_SPREAD: spread, STATE_LEVEL: level}


def with_outliers_in_their_stays(states: Array, scores: Array, n_states: int, t: Array) -> Array:
    """The states, where a gross outlier that interrupts a stay has the state of that stay.

    The decoded path sends it to the state that it fits least badly, which would get the blame.
    That visit is believed only of a state whose stays are short anyway.
    """
    rows = sums_by_state(np.ones(states.shape), states, n_states)
    arrivals = sums_by_state(np.diff(states, prepend=-1) != 0, states, n_states)
    is_lasting = np.take_along_axis(rows > 3 * arrivals, states, axis=1)
    before = states[:, :-2]
    after = states[:, 2:]
    is_inside = (before == after) & (t[1:-1] > 0) & (t[2:] > 0)
    interrupts = is_inside & (is_lasting & (np.abs(scores) > GROSS))[:, 1:-1]
    mended = states.copy()
    mended[:, 1:-1][interrupts] = before[interrupts]
    return mended


def moment_scores(cdf_bounds: Array, states: Array, n_states: int, t: Array) -> Array:
    """(3, data set, state): the tails, the spread and the level, from one component's bounds."""
    present = ~np.isnan(cdf_bounds[0])
    lower, upper = np.where(present, cdf_bounds, 0.5)
    m1, m2, _, m4 = score_moments(lower, upper, 4)
    states = with_outliers_in_their_stays(states, m1, n_states, t)
    n, first, second, fourth = (
        sums_by_state(values, states, n_states) for values in (present, m1, m2, m4)
    )
    kurtosis = n * fourth / (second**2 + TINY)
    tails = np.where(n > 3, (kurtosis - 3) * np.sqrt(n / 24), 0.0)
    return np.stack([tails, chi_square_score(second, n), first / np.sqrt(np.maximum(n, 1))])
