"""What the two particle engines share. Both reweight and resample by `_numerics.resampling`."""

import numpy as np

from ssm_dcc._engines.interface import (
    Conditioning,
    Filtered,
    FilterOptions,
    Smoothed,
    SmoothingOptions,
)
from ssm_dcc._engines.particle.smoother import Recorder, Smoother
from ssm_dcc._engines.state_space import StateSpaceFilter
from ssm_dcc._errors import ModelError
from ssm_dcc._laws.layout import Layout, as_matrix
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._runtime.streams import FilterStream
from ssm_dcc._types import Array

CONDITIONING_FACTOR = 10
"""The filter that simulations start from runs once, so it can afford more particles."""


class ParticleFilter(StateSpaceFilter):
    def filter(
        self,
        datasets: Array,
        options: FilterOptions,
        first: int,
        rows: range,
        record: Recorder | None = None,
    ) -> tuple[Filtered, Array, Array]:
        """The outputs at these rows; the first data set's last particles, and their log weights.

        For a single data set, `record` is called with the particles after each row. A filter that
        must start again calls it again from the first row.
        """
        raise NotImplementedError

    def smooth(self, data: Array, options: SmoothingOptions) -> Smoothed:
        names: list[str] = []

        def features(x: Array) -> Array:
            if options.n_states:
                return as_matrix(x) == np.arange(options.n_states)
            names[:] = names or Layout.of(x).names
            if Layout.of(x).width != len(names):
                raise ModelError("The size of the state changes over time.")
            return as_matrix(x)

        means = []
        filter_options = FilterOptions(options.n_particles, options.key)
        for series, (start, stop) in enumerate(self.spec.spans):
            if start < stop:
                smoother = Smoother(range(start, stop), features)
                self.filter(data[None].copy(), filter_options, series, smoother.rows, smoother.add)
                means.append(smoother.means())
        values = np.full((len(data), means[0].shape[1]), np.nan)
        values[self.spec.moved] = np.vstack(means)
        return Smoothed(values, tuple(names))

    def run_chunk(self, datasets: Array, options: FilterOptions, first: int) -> Filtered:
        return self.filter(datasets, options, first, range(self.spec.n_rows))[0]

    def filtered_states(
        self, given: Conditioning, spans: Array, n_sets: int, key: int
    ) -> list[Array]:
        options = FilterOptions(CONDITIONING_FACTOR * given.n_particles, key)
        rng = stream(key, FilterStream.FIRST_STATES)
        drawn = []
        for series, span in enumerate(spans):
            _, x, log_weights = self.filter(given.observed[None], options, series, range(*span))
            weights = np.exp(log_weights - log_weights.max())
            drawn.append(x[rng.choice(len(weights), n_sets, p=weights / weights.sum())])
        return drawn
