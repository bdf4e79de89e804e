"""Guesses at which state a chain was in at each row, from which a search can start.

We do not know which parameter is a mean or a scale. But given a guess, one step of EM finds the
parameters that suit it. A guess is (row, state), with probabilities that sum to one. It is made for
the distinct laws of the observations, and then shared out among the states that have each law.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, optimize, stats
from scipy.cluster import vq

from ssm_dcc._engines.finite.filter import ForwardFilter
from ssm_dcc._engines.finite.structure import ChainStructure
from ssm_dcc._engines.interface import Engine, SmoothingOptions, Starts
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._types import Array

DOUBT = 0.002
"""The share that the other states keep, so that none is empty."""
WINDOW = 7


class StateGuesser(Starts):
    """Offers its guesses in turn, each of them only once."""

    def __init__(
        self,
        engine: Engine,
        filter_at: Callable[[Theta], ForwardFilter],
        data: Array,
        structure: ChainStructure,
        rng: np.random.Generator,
    ) -> None:
        self.engine = engine
        self._filter_at = filter_at
        self._data = data
        self._n_guessed = 0
        self._n_rearranged = 0
        self._rearranged_from: Array | None = None
        self.rng = rng
        self.structure = structure
        self.n_laws = structure.n_laws
        self.possible = structure.possible | ~structure.possible.any(axis=1, keepdims=True)
        self.is_ordered = bool(structure.detours[1:].any())
        """Whether some transitions are ruled out, so that the labels' order matters."""
        self._series = np.cumsum(structure.t == 0) - 1
        middles = [np.median(y[np.isfinite(y)]) if np.isfinite(y).any() else 0.0 for y in data.T]
        self.levels = np.where(np.isfinite(data), data, middles)
        self.ranks = stats.rankdata(self.levels, axis=0) / len(data)
        changes = np.diff(self.levels, axis=0, prepend=self.levels[:1])
        sizes = [self.levels, np.abs(self.levels - middles), changes, np.abs(changes)]
        ranks = stats.rankdata(np.hstack(sizes), axis=0)
        self.features = np.hstack([ranks, ndimage.uniform_filter1d(ranks, WINDOW, axis=0)])

    def from_data(self, count: int) -> list[Array]:
        numbers = range(self._n_guessed, self._n_guessed + count)
        self._n_guessed += len(numbers)
        return [self._guess(number) for number in numbers]

    def from_mode(self, theta: Theta, count: int) -> list[Array]:
        model = self._filter_at(theta)
        with np.errstate(all="ignore"):
            probabilities = np.nan_to_num(model.smooth(self._data, SmoothingOptions(0, 0)).values)
            log_emissions = model.log_emissions(self._data)
        if probabilities.shape[1] != len(self.structure.laws):
            return []
        if not self._is_last_mode(probabilities):
            self._rearranged_from = probabilities
            self._n_rearranged = 0
        numbers = range(self._n_rearranged, self._n_rearranged + count)
        self._n_rearranged += count
        return [self._rearranged(probabilities, log_emissions, k) for k in numbers]

    def _is_last_mode(self, probabilities: Array) -> bool:
        """Whether each state holds as many rows as before, whatever its label."""
        if self._rearranged_from is None:
            return False
        matched = probabilities[:, closest_order(self._rearranged_from, probabilities)]
        return bool(np.abs((matched - self._rearranged_from).sum(axis=0)).max() < 1.0)

    def _for_states(self, probabilities: Array, shares: Array) -> Array:
        """A guess, from the laws' `probabilities` and their states' `shares` (row, copy)."""
        structure = self.structure
        probabilities = (probabilities + DOUBT / self.n_laws) * self.possible
        weights = shares[:, structure.copies] + DOUBT
        weights /= (weights @ structure.members)[:, structure.laws]
        normalised = probabilities / probabilities.sum(axis=1, keepdims=True)
        return normalised[:, structure.laws] * weights

    def _random_shares(self) -> Array:
        """The shares are constant within a series, since the copies may be types of series."""
        n_series = self._series[-1] + 1
        n_copies = self.structure.copies.max() + 1
        concentration = np.full(n_copies, 0.5 if n_series > 1 else 100.0)
        return self.rng.dirichlet(concentration, n_series)[self._series]

    def _from(self, groups: Array) -> Array:
        probabilities = np.eye(self.n_laws)[groups]
        order = self.rng.permutation(self.n_laws)
        if self.structure.detours.any():
            order = self.structure.best_order(probabilities, self.rng)
        return self._for_states(probabilities[:, order], self._random_shares())

    def even(self) -> Array:
        shares = np.ones((len(self.possible), self.structure.copies.max() + 1))
        return self._for_states(np.ones(self.possible.shape), shares)

    def _feature(self) -> Array:
        """The values themselves, half of the time. In an ordered chain it may be the time."""
        if self.is_ordered and self.rng.random() < 1 / 3:
            return self.structure.t + 0.5 * self.rng.random(len(self.ranks))
        count = self.levels.shape[1] if self.rng.random() < 0.5 else self.features.shape[1]
        return self.features[:, self.rng.integers(count)] + 1e-3 * self.rng.random(len(self.ranks))

    def _guess(self, number: int) -> Array:
        """Equal shares of each component come first; then clusters and random shares take turns."""
        width = self.levels.shape[1]
        shares = np.ones(self.n_laws) / self.n_laws
        if number < min(width, 2):
            feature = self.ranks[:, number]
        elif number % 2 == 0:
            values = self.levels if number % 4 == 2 else self.ranks
            if self.is_ordered:  # Its states follow each other in time.
                values = np.column_stack([values, self.structure.t])
            return self._from(self._clusters(values))
        else:
            feature = self._feature()
            shares = self.rng.dirichlet(np.full(self.n_laws, 3.0))
        return self._from(np.searchsorted(np.quantile(feature, shares.cumsum()[:-1]), feature))

    def _clusters(self, values: Array) -> Array:
        """The clusters of k-means, from centres that are drawn far apart (k-means++)."""
        values = values / (np.abs(values).max(axis=0) + 1e-300)
        spreads = values.std(axis=0)
        weights = self.rng.dirichlet(np.ones(values.shape[1]))
        values = values / np.where(spreads > 0, spreads, 1.0) * weights
        values += 1e-6 * self.rng.random(values.shape)  # k-means++ needs enough distinct values.
        if len(values) <= self.n_laws:
            return np.arange(len(values))
        centres = vq.kmeans2(values, self.n_laws, iter=1, minit="++", seed=self.rng)[0]
        # Unlike `kmeans2`, this drops a cluster that empties, and gives no warning.
        return vq.vq(values, vq.kmeans(values, centres, thresh=1e-2 * values.std())[0])[0]

    def _rearranged(self, probabilities: Array, log_emissions: Array, number: int) -> Array:
        """One state gives up its rows, and takes a part of another's (Ueda et al. 2000).

        The state that would be missed least, such as an empty one, is freed most often. Each of
        the others is split in turn, at first into equal halves by the value of a component.
        """
        structure = self.structure
        shares = probabilities @ np.eye(structure.copies.max() + 1)[structure.copies]
        probabilities = probabilities @ structure.members
        if shares.shape[1] > 1 and self._series[-1] and self.rng.random() < 0.5:
            # The laws keep their rows, but some series change their type.
            is_moved = self.rng.random(self._series[-1] + 1) < self.rng.uniform(0.1, 1.0)
            shares = np.where(is_moved[self._series, None], self._random_shares(), shares)
            return self._for_states(probabilities, shares)
        log_emissions = log_emissions[:, structure.members.argmax(axis=0)]
        n_turns = self.levels.shape[1] * (2 if self.is_ordered else 1)
        turn = number // self.n_laws
        is_random = number >= self.n_laws * n_turns
        split = number % self.n_laws
        emissions = np.nan_to_num(log_emissions, nan=-np.inf)
        ranked = np.argsort(emissions, axis=1)
        heirs = np.where(ranked[:, -1:] == np.arange(self.n_laws), ranked[:, -2:-1], ranked[:, -1:])
        with np.errstate(over="ignore"):
            losses = np.clip(emissions - np.take_along_axis(emissions, heirs, axis=1), -1e3, 1e3)
        spare = [k for k in np.argsort((probabilities * losses).sum(axis=0)) if k != split]
        rank = min(self.rng.geometric(0.5) - 1, len(spare) - 1) if is_random else 0
        freed = spare[rank]
        probabilities[np.arange(len(probabilities)), heirs[:, freed]] += probabilities[:, freed]
        feature = self.ranks[:, turn % self.levels.shape[1]]
        share = 0.5
        if is_random:
            feature = self._feature() * self.rng.choice([-1, 1])
            share = self.rng.uniform(0.1, 0.5)
        elif self.is_ordered and turn % 2:
            feature = structure.t
        order = np.argsort(feature, kind="stable")
        taken = order[probabilities[order, split].cumsum() < share * probabilities[:, split].sum()]
        probabilities[:, freed] = 0.0
        probabilities[taken, freed] = probabilities[taken, split]
        probabilities[taken, split] = 0.0
        if self.is_ordered:
            probabilities = probabilities[:, structure.best_order(probabilities, self.rng)]
        return self._for_states(probabilities, shares)


def closest_order(reference: Array, probabilities: Array) -> Array:
    """The order of the columns that brings `probabilities` (row, state) closest to `reference`."""
    overlaps = np.nan_to_num(reference).T @ np.nan_to_num(probabilities)
    return optimize.linear_sum_assignment(overlaps, maximize=True)[1]
