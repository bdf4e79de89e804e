"""What a finite chain rules out or ties together, whatever its parameters are."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.sparse import csgraph

from ssm_dcc._engines.finite.filter import ForwardFilter
from ssm_dcc._types import Array

MOST_SWAPPED = 12
"""With more laws, an order is not improved by swaps: they would cost more than the fit."""


@dataclass(frozen=True)
class ChainStructure:
    """Several states may share one law of the observations, as the stages of a dwell time do."""

    laws: Array
    """(state,): the number of its law."""
    possible: Array
    """(row, law): whether it can give that row's observation at all."""
    allowed: Array
    """(1 + state, state): the states that a series can start in, then the possible transitions."""
    t: Array
    """(row,): its place in its series."""

    @classmethod
    def of(cls, model: ForwardFilter, data: Array) -> "ChainStructure":
        """The structure of a chain, read at parameters that are in no way special."""
        with np.errstate(all="ignore"):
            emissions = model.log_emissions(data)
            transitions = model.transition_matrices(data)
        numbers: dict[bytes, int] = {}
        fingerprints = [column.tobytes() for column in emissions.T]
        laws = np.array([numbers.setdefault(key, len(numbers)) for key in fingerprints])
        possible = emissions[:, np.unique(laws, return_index=True)[1]] > -np.inf
        can_start = (transitions[0][:, 0] > 0).any(axis=0)
        can_follow = (transitions[1] > 0).any(axis=0)
        allowed = np.vstack([can_start, can_follow])
        return cls(laws, possible, allowed, model.spec.panel.t)

    @property
    def n_laws(self) -> int:
        return self.possible.shape[1]

    @cached_property
    def members(self) -> Array:
        """(state, law): 1 where the state has the law."""
        return np.eye(self.n_laws)[self.laws]

    @cached_property
    def copies(self) -> Array:
        """(state,): how many earlier states have its law."""
        return (self.members.cumsum(axis=0) * self.members).sum(axis=1).astype(int) - 1

    @cached_property
    def detours(self) -> Array:
        """(1 + law, law): the further steps that a transition takes, from the start or a law."""
        starts = self.allowed[0] @ self.members
        transitions = self.members.T @ self.allowed[1:] @ self.members
        links = np.column_stack([np.zeros(self.n_laws + 1), np.vstack([starts, transitions]) > 0])
        steps = csgraph.shortest_path(links, unweighted=True)[:, 1:]
        return np.clip(steps - 1, 0, self.n_laws)

    def best_order(self, probabilities: Array, rng: np.random.Generator) -> Array:
        """The order of the columns of a guess (row, law) with the fewest forbidden transitions."""
        later = np.flatnonzero(self.t > 0)
        initial_counts = probabilities[self.t == 0].sum(axis=0)
        transition_counts = probabilities[later - 1].T @ probabilities[later]
        counts = np.vstack([initial_counts, transition_counts])

        def cost(order: Array) -> float:
            return float((counts[np.r_[0, order + 1]][:, order] * self.detours).sum())

        by_time = np.argsort(self.t @ probabilities / (probabilities.sum(axis=0) + 1e-300))
        orders = [rng.permutation(self.n_laws), np.arange(self.n_laws), by_time]
        if self.n_laws <= MOST_SWAPPED:
            orders = [_improved_by_swaps(order, cost) for order in orders]
        return min(orders, key=cost)


def _improved_by_swaps(order: Array, cost: Callable[[Array], float]) -> Array:
    for i, j in combinations(range(len(order)), 2):
        swapped = order.copy()
        swapped[[i, j]] = order[[j, i]]
        if cost(swapped) < cost(order):
            return _improved_by_swaps(swapped, cost)
    return order
