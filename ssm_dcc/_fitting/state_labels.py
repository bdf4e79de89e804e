"""Guesses at which state a chain was in at each row, from which a search can start.

We do not know which parameter is a mean or a scale. But given a guess, one step of EM finds the
parameters that suit it. A guess is (row, state), with chances that sum to one.
"""

import numpy as np
from scipy import ndimage, stats

from ssm_dcc._types import Array

DOUBT = 0.002
"""The share that the other states keep, so that none is empty."""
WINDOW = 7
LLOYD_STEPS = 4


class Labeller:
    def __init__(self, data: Array, possible: Array, rng: np.random.Generator) -> None:
        """`possible` (row, state) says where a state can emit the observation at all."""
        self.rng, self.n_states = rng, possible.shape[1]
        self.possible = possible | ~possible.any(axis=1, keepdims=True)
        middles = [np.median(y[np.isfinite(y)]) if np.isfinite(y).any() else 0.0 for y in data.T]
        self.levels = np.where(np.isfinite(data), data, middles)
        self.ranks = stats.rankdata(self.levels, axis=0) / len(data)
        changes = np.diff(self.levels, axis=0, prepend=self.levels[:1])
        sizes = [self.levels, np.abs(self.levels - middles), changes, np.abs(changes)]
        ranks = stats.rankdata(np.hstack(sizes), axis=0)
        self.features = np.hstack([ranks, ndimage.uniform_filter1d(ranks, WINDOW, axis=0)])

    def _soft(self, chances: Array) -> Array:
        chances = (chances + DOUBT / self.n_states) * self.possible
        return chances / chances.sum(axis=1, keepdims=True)

    def _from(self, states: Array) -> Array:
        return self._soft(self.rng.permutation(np.eye(self.n_states))[states])

    def even(self) -> Array:
        return self._soft(np.ones(self.possible.shape))

    def _feature(self) -> Array:
        """The values themselves, half of the time."""
        count = self.levels.shape[1] if self.rng.random() < 0.5 else self.features.shape[1]
        return self.features[:, self.rng.integers(count)] + 1e-3 * self.rng.random(len(self.ranks))

    def guess(self, number: int) -> Array:
        """Equal shares of each component come first; then clusters and random shares take turns."""
        width, shares = self.levels.shape[1], np.ones(self.n_states) / self.n_states
        if number < min(width, 2):
            feature = self.ranks[:, number]
        elif number % 2 == 0:
            return self._from(self._clusters(self.levels if number % 4 == 2 else self.ranks))
        else:
            feature, shares = self._feature(), self.rng.dirichlet(np.full(self.n_states, 3.0))
        return self._from(np.searchsorted(np.quantile(feature, shares.cumsum()[:-1]), feature))

    def _clusters(self, values: Array) -> Array:
        """A few steps of k-means, from centres that are drawn far apart (k-means++)."""
        values = values / (np.abs(values).max(axis=0) + 1e-300)
        values = (
            values / (values.std(axis=0) + 1e-300) * self.rng.dirichlet(np.ones(values.shape[1]))
        )
        centres = values[self.rng.integers(len(values), size=1)]

        def distances() -> Array:
            return ((values[:, None] - centres) ** 2).sum(axis=2)

        while len(centres) < self.n_states:
            weights = distances().min(axis=1) + 1e-300
            centres = np.vstack([centres, self.rng.choice(values, p=weights / weights.sum())])
        for _ in range(LLOYD_STEPS):
            states = distances().argmin(axis=1)
            for state in np.unique(states):
                centres[state] = values[states == state].mean(axis=0)
        return states

    def rearranged(self, chances: Array, is_first: bool) -> Array:
        """One state gives up its rows, and takes a part of another's (Ueda et al. 2000).

        The first try revives the emptiest state with half of the fullest.
        """
        sizes = chances.sum(axis=0) + 1.0
        if is_first:
            freed, *_, split = np.argsort(sizes, kind="stable")
        else:
            freed = self.rng.choice(self.n_states, p=sizes**-0.5 / (sizes**-0.5).sum())
            others = np.sqrt(sizes) * (np.arange(self.n_states) != freed)
            split = self.rng.choice(self.n_states, p=others / others.sum())
        chances, overlaps = chances.copy(), chances[:, freed] @ chances
        centres = self.ranks.T @ chances / sizes
        overlaps = overlaps + np.exp(-np.abs(centres - centres[:, [freed]]).sum(axis=0))
        overlaps[freed] = -1.0
        chances[:, overlaps.argmax()] += chances[:, freed]
        feature = self._feature() * self.rng.choice([-1, 1])
        order = np.argsort(feature)
        share = 0.5 if is_first else self.rng.uniform(0.1, 0.5)
        taken = order[chances[order, split].cumsum() < share * chances[:, split].sum()]
        chances[:, freed] = 0.0
        chances[taken, freed], chances[taken, split] = chances[taken, split], 0.0
        return self._soft(chances)
