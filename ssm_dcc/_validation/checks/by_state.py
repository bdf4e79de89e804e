"""What the checks of a finite chain share. They follow each data set's local decoding.

The states are inferred, so no score of theirs is exactly normal. The simulated data sets, whose
states are inferred in the same way, give the null distribution.
"""

import numpy as np

from ssm_dcc._results.result import CheckResult
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.interface import Batch, Check, Details, Output, Statistic, Values

MOST_STATES = 12
MOST_DECODED_ROWS = 20_000
"""These checks have ample power from the first rows of longer data."""


class ByStateCheck(Check):
    """Each statistic is the most extreme of the states' scores, and its subject is that state."""

    needs = Output.DECODING

    def state_scores(self, batch: Batch) -> dict[Statistic, Array]:
        """For each statistic: (data set, component or 1, state)."""
        raise NotImplementedError

    def compute(self, batch: Batch) -> Values:
        values = {}
        worst_states = {}
        for statistic, scores in self.state_scores(batch).items():
            worst = (np.abs(scores) if statistic.is_two_sided else scores).argmax(axis=2)
            values[statistic] = np.take_along_axis(scores, worst[..., None], axis=2)[..., 0]
            worst_states[statistic.name] = worst[0]
        if batch.is_observed:
            self._details = {"decoding": batch.decoding.states[0].astype(np.int8), **worst_states}
        return values

    def details(self) -> Details:
        return self._details

    def subject(self, found: CheckResult, details: Details, states: Array | None) -> str:
        """Labels differ between the draws, so it is the state that holds the worst states' rows."""
        if states is None:
            return ""
        worst = details[found.statistic][:, found.component]
        n_draws_as_worst = (details["decoding"] == worst[:, None]).sum(axis=0)
        probabilities = np.nan_to_num(states[: len(n_draws_as_worst)])
        overlaps = n_draws_as_worst @ probabilities / (probabilities.sum(axis=0) + 1)
        return f"state {overlaps.argmax()}"


def sums_by_state(values: Array, states: Array, n_states: int) -> Array:
    """(data set, row) -> (data set, state): the sums."""
    bins = states + n_states * np.arange(len(states))[:, None]
    return np.bincount(bins.ravel(), values.ravel(), len(states) * n_states).reshape(-1, n_states)
