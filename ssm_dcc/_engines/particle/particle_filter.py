"""What the two particle engines share. Both reweight and resample by `_numerics.resampling`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssm_dcc._engines.genealogy import History, draw_paths, fixed_lag_pairs
from ssm_dcc._engines.interface import (
    AuxiliaryResiduals,
    Conditioning,
    Filtered,
    FilterOptions,
    LawScores,
    Smoothed,
    SmoothingOptions,
)
from ssm_dcc._engines.state_space import StateSpaceFilter
from ssm_dcc._inputs.draws import evenly_spaced
from ssm_dcc._runtime.streams import FilterStream, key_for, stream
from ssm_dcc._types import Array

CONDITIONING_FACTOR = 10
"""The filter that simulations start from runs once, so it can afford more particles."""
SMOOTHED_PAIRS = 32
CDF_PAIRS = 8
"""A CDF costs far more than a move, so only some of the smoothed pairs get one."""


class ParticleFilter(StateSpaceFilter):
    state_names: tuple[str, ...]
    """They are known once a history has been made."""

    def filter(
        self, datasets: Array, options: FilterOptions, first: int, rows: range
    ) -> tuple[Filtered, Array, Array]:
        """The outputs at these rows; the first data set's last particles, and their log weights."""
        raise NotImplementedError

    def histories(
        self, data: Array, options: FilterOptions, n_filters: int
    ) -> Iterator[tuple[History, Filtered]]:
        """Independent filters of one data set. Each history holds one or more of them."""
        raise NotImplementedError

    def move_each_row(self, data: Array, before: Array, key: int) -> Array:
        """A draw of each row's state from each of the states `before` (row, column, particle)."""
        raise NotImplementedError

    def smooth(self, data: Array, options: SmoothingOptions) -> Smoothed:
        count = -(-options.n_paths // options.n_filters)
        filter_options = FilterOptions(options.n_particles, options.key)
        parts: list[Array] = []
        for history, filtered in self.histories(data, filter_options, options.n_filters):
            n = history.parents.shape[1] // len(filtered.z)
            for first in range(0, history.parents.shape[1], n):
                key = key_for(options.key, FilterStream.PATHS, len(parts))
                parts.append(draw_paths(history, first, n, self.spec.spans, count, key))
        paths = np.concatenate(parts, axis=2).transpose(2, 0, 1)
        return Smoothed(paths.mean(axis=0), self.state_names, paths)

    def auxiliary(self, datasets: Array, options: FilterOptions) -> AuxiliaryResiduals:
        """The noise of PX is how far a smoothed state lies from fresh draws after its parent."""
        shifts = []
        variances = []
        samples = []
        least_ess = np.inf
        for b, data in enumerate(datasets):
            key = key_for(options.key, b)
            history, filtered = next(self.histories(data, replace(options, key=key), 1))
            if b == 0 and filtered.ess is not None:
                least_ess = filtered.ess[self.spec.weighed].min()
            before, present = fixed_lag_pairs(history, self.spec.spans, SMOOTHED_PAIRS, key)
            first, second = (
                self.move_each_row(data, before, key_for(key, FilterStream.PATHS, k))
                for k in range(2)
            )
            shifts.append((present - (first + second) / 2).mean(axis=2))
            variances.append(((first - second) ** 2).mean(axis=2) / 2)
            some = evenly_spaced(SMOOTHED_PAIRS, CDF_PAIRS)
            samples.append(np.hstack([before, present])[..., some].swapaxes(0, 1))
        states = np.array(samples)
        weights = np.full(states[:, 0].shape, 1 / CDF_PAIRS)
        py = self.emission_scores(datasets, states, weights, options.key)
        sds = np.sqrt(np.nan_to_num(variances))
        px = np.divide(shifts, sds, out=np.zeros(sds.shape), where=sds > 0)
        return AuxiliaryResiduals(
            LawScores(px, None, 1.0 * (sds > 0)),
            LawScores(py, None, np.ones(py.shape)),
            states[:, len(self.state_names) :].mean(axis=3).swapaxes(1, 2),
            self.state_names,
            least_ess,
        )

    def run_chunk(self, datasets: Array, options: FilterOptions, first: int) -> Filtered:
        return self.filter(datasets, options, first, range(self.spec.n_rows))[0]

    def filtered_states(
        self, given: Conditioning, spans: Array, n_sets: int, key: int
    ) -> list[Array]:
        options = FilterOptions(CONDITIONING_FACTOR * given.n_particles, key)
        rng = stream(key, FilterStream.FIRST_STATES)
        observed = given.observed[None]
        drawn = []
        for series, span in enumerate(spans):
            _, x, log_weights = self.filter(observed, options, series, range(*span))
            weights = np.exp(log_weights - log_weights.max())
            drawn.append(x[rng.choice(len(weights), n_sets, p=weights / weights.sum())])
        return drawn
