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

    def rearranged(self, chances: Array, log_emissions: Array, number: int) -> Array:
        """One state gives up its rows, and takes a part of another's (Ueda et al. 2000).

        The state that would be missed least, such as an empty one, is freed most often. Each of
        the others is split in turn, at first into equal halves by the value of a component.
        """
        turn, is_random = number // self.n_states, number >= self.n_states * self.levels.shape[1]
        split, emissions = number % self.n_states, np.nan_to_num(log_emissions, nan=-np.inf)
        ranked = np.argsort(emissions, axis=1)
        heirs = np.where(
            ranked[:, -1:] == np.arange(self.n_states), ranked[:, -2:-1], ranked[:, -1:]
        )
        with np.errstate(over="ignore"):
            losses = np.clip(emissions - np.take_along_axis(emissions, heirs, axis=1), -1e3, 1e3)
        spare = [k for k in np.argsort((chances * losses).sum(axis=0)) if k != split]
        freed = spare[min(self.rng.geometric(0.5) - 1, len(spare) - 1) if is_random else 0]
        chances = chances.copy()
        chances[np.arange(len(chances)), heirs[:, freed]] += chances[:, freed]
        feature, share = self.ranks[:, turn % self.levels.shape[1]], 0.5
        if is_random:
            feature, share = self._feature() * self.rng.choice([-1, 1]), self.rng.uniform(0.1, 0.5)
        order = np.argsort(feature, kind="stable")
        taken = order[chances[order, split].cumsum() < share * chances[:, split].sum()]
        chances[:, freed] = 0.0
        chances[taken, freed], chances[taken, split] = chances[taken, split], 0.0
        return self._soft(chances)
