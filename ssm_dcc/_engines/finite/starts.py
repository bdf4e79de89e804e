"""The starts that a finite chain offers to a search: guesses in turn, each of them only once."""

from collections.abc import Callable

import numpy as np

from ssm_dcc._engines.finite.filter import ForwardFilter
from ssm_dcc._engines.finite.labels import closest_order
from ssm_dcc._engines.finite.state_guesses import StateGuesser
from ssm_dcc._engines.interface import Engine, SmoothingOptions, Starts
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._types import Array


class HmmStarts(Starts):
    def __init__(
        self,
        engine: Engine,
        guesser: StateGuesser,
        filter_at: Callable[[Theta], ForwardFilter],
        data: Array,
    ) -> None:
        self.engine = engine
        self.n_laws = guesser.n_laws
        self._guesser = guesser
        self._filter_at = filter_at
        self._data = data
        self._n_guessed = 0
        self._n_rearranged = 0
        self._rearranged_from: Array | None = None

    def even(self) -> Array:
        return self._guesser.even()

    def from_data(self, count: int) -> list[Array]:
        numbers = range(self._n_guessed, self._n_guessed + count)
        self._n_guessed += len(numbers)
        return [self._guesser.guess(number) for number in numbers]

    def from_mode(self, theta: Theta, count: int) -> list[Array]:
        model = self._filter_at(theta)
        with np.errstate(all="ignore"):
            probabilities = np.nan_to_num(model.smooth(self._data, SmoothingOptions(0, 0)).values)
            log_emissions = model.log_emissions(self._data)
        if not self._guesser.suits(probabilities):
            return []
        if not self._is_last_mode(probabilities):
            self._rearranged_from = probabilities
            self._n_rearranged = 0
        numbers = range(self._n_rearranged, self._n_rearranged + count)
        self._n_rearranged += count
        return [self._guesser.rearranged(probabilities, log_emissions, k) for k in numbers]

    def _is_last_mode(self, probabilities: Array) -> bool:
        """Whether each state holds as many rows as before, whatever its label."""
        if self._rearranged_from is None:
            return False
        matched = probabilities[:, closest_order(self._rearranged_from, probabilities)]
        return bool(np.abs((matched - self._rearranged_from).sum(axis=0)).max() < 1.0)
