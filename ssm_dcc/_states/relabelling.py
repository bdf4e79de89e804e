"""Gives the states of a finite chain the same labels under every draw.

Each draw's labels are matched to the mean of the draws before it (Stephens 2000), but only among
the labels that the model cannot tell apart.
"""

from collections import Counter

import numpy as np

from ssm_dcc._engines.finite.engine import ForwardEngine
from ssm_dcc._engines.finite.state_guesses import closest_order
from ssm_dcc._engines.finite.tables import MOST_LABELS
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._priors.prior import Prior
from ssm_dcc._states.label_symmetry import LabelSymmetry
from ssm_dcc._types import Array


class Relabeller:
    def __init__(self, engine: ForwardEngine, data: Array, prior: Prior | None) -> None:
        self._symmetry = LabelSymmetry(engine, data, prior)
        self._total = np.zeros((len(data), 0))
        self._first: Theta | None = None
        self.orders: list[tuple[int, ...]] = []
        """For each draw so far, the order that its states were put in."""

    def add(self, theta: Theta, probabilities: Array) -> Array:
        """One more draw's smoothed `probabilities` (row, state). Returns them, relabelled."""
        size = max(self._total.shape[1], probabilities.shape[1])  # A draw may reach more states.
        self._total = _padded(self._total, size)
        probabilities = _padded(probabilities, size)
        order = np.arange(size)
        if self._first is None:
            self._first = theta
        elif size <= MOST_LABELS:
            closest = closest_order(self._total, probabilities)
            if self._symmetry.holds(closest, theta, near=self._first):
                order = closest
        self.orders.append(tuple(order))
        self._total += probabilities[:, order]
        return probabilities[:, order]

    @property
    def commonest_order(self) -> tuple[int, ...]:
        counts = Counter(self.orders)
        return max(counts, key=lambda order: (len(order), counts[order]))

    @property
    def has_commonest_order(self) -> Array:
        """(draw,)."""
        commonest = self.commonest_order
        return np.array([order == commonest[: len(order)] for order in self.orders])

    def relabelled(self, number: int, states: Array) -> Array:
        """The `states` of one draw, under the labels of `mean`. A -1 stays."""
        labels = np.array(self.commonest_order)[np.argsort(self.orders[number])]
        return np.where(states < 0, -1, labels[states])

    def mean(self) -> Array:
        """(row, state), under the labels that most of the draws use."""
        return self._total[:, np.argsort(self.commonest_order)] / len(self.orders)


def _padded(probabilities: Array, size: int) -> Array:
    return np.pad(probabilities, [(0, 0), (0, size - probabilities.shape[1])])
