"""The guided filters at one value of the parameters.

The Gaussian filter gives z and the residuals of every data set. The data sets are simulated from
the model itself, so its bias cannot hurt the test's size. The twisted filter gives the likelihood.
"""

import numpy as np

from ssm_dcc._engines import predictive
from ssm_dcc._engines.guided.auxiliary import Disturbances
from ssm_dcc._engines.guided.batch import GuidedBatch
from ssm_dcc._engines.guided.gaussian_filter import GaussianForecasts
from ssm_dcc._engines.guided.program import GuidedProgram
from ssm_dcc._engines.guided.quadrature import N_POINTS, predictive_nodes
from ssm_dcc._engines.interface import (
    CHUNK_NUMBERS,
    RANK_DRAWS,
    AuxiliaryResiduals,
    Conditioning,
    Filtered,
    FilterOptions,
    LawScores,
    Smoothed,
    SmoothingOptions,
)
from ssm_dcc._engines.predictive import Prediction
from ssm_dcc._engines.state_space import StateSpaceEngine, StateSpaceFilter
from ssm_dcc._errors import ModelError, NoCdfError
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._laws.noise import Noise
from ssm_dcc._model import roles
from ssm_dcc._numerics.matrices import LANES
from ssm_dcc._numerics.normal_scores import EDGE, score_moments
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._runtime.streams import FilterStream, key_for, stream
from ssm_dcc._types import Array

FAR_RESIDUAL = 2.0
N_CHORDS = 16
FAR_CHORD = 4.0
"""In standard deviations of the Gaussian filter's forecast."""


class GuidedFilter(StateSpaceFilter):
    def __init__(
        self,
        engine: StateSpaceEngine,
        theta: Theta,
        program: GuidedProgram,
        batch_type: type[GuidedBatch],
    ) -> None:
        super().__init__(engine, theta)
        self.program, self._batch_type = program, batch_type
        self.layouts = program.layouts

    def _batch(self, datasets: Array) -> GuidedBatch:
        return self._batch_type(self.program, self.parameters, datasets)

    def chunk_size(self, n_particles: int) -> int:
        return LANES

    def run_chunk(self, datasets: Array, options: FilterOptions, first: int) -> Filtered:
        z, forecasts = self._batch(datasets).gaussian(with_forecasts=options.n_with_cdf > 0)
        z[np.isnan(datasets).all(axis=2) & (np.abs(z) < 1e-12)] = 0.0  # Not merely up to rounding.
        filtered = Filtered(z)
        if forecasts is not None:
            checked = datasets[: options.n_with_cdf]
            filtered.cdf_bounds, filtered.forecasts = self._predict(
                checked, forecasts, options, first
            )
        return filtered

    def _predict(
        self, datasets: Array, forecasts: GaussianForecasts, options: FilterOptions, first: int
    ) -> tuple[Array, Array | None]:
        """The `cdf_bounds` and the `forecasts` of `Filtered`."""
        bounds = np.empty((2, *datasets.shape))
        drawn = []
        n_nodes = max(N_POINTS, options.n_forecasts)
        size = max(CHUNK_NUMBERS // (len(datasets) * n_nodes * self.program.size), 1)
        for start in range(0, self.spec.n_rows, size):
            rows = slice(start, start + size)
            part = GaussianForecasts(*(values[rows] for values in forecasts))
            key = key_for(options.key, FilterStream.PREDICTIVE, first, start)
            bounds[:, :, rows] = self._cdf_bounds(datasets, part, start, key)
            if options.n_forecasts:
                shape = (self.program.n_predictors, 1, len(part.mean), options.n_forecasts)
                states = self._states(part, stream(key).standard_normal(shape))
                drawn.append(self.forecasts(datasets[0], start, states[0], key))
        return bounds, np.hstack(drawn) if drawn else None

    def _states(self, forecasts: GaussianForecasts, nodes: Array) -> Array:
        """(data set, column, row, node): the columns of xp and then of x, at values of u."""
        n_sets = nodes.shape[1]
        x = forecasts.mean[:, :, 0, :n_sets].transpose(1, 2, 0)[..., None]
        for loading, u in zip(
            forecasts.loading[..., :n_sets].transpose(1, 2, 3, 0), nodes, strict=True
        ):
            x = x + loading[..., None] * u
        before, present = self.program.model_states(x)
        return np.ascontiguousarray(np.concatenate([before, present]).swapaxes(0, 1))

    def _cdf_bounds(
        self, datasets: Array, forecasts: GaussianForecasts, start: int, key: int
    ) -> Array:
        try:
            return self._mixture(roles.EMISSION_CDF, 0, datasets, forecasts, start, key)
        except NoCdfError:
            return self._mixture(roles.EMISSION_RANK, RANK_DRAWS, datasets, forecasts, start, key)

    def _mixture(
        self,
        role: roles.Role,
        n_ranks: int,
        datasets: Array,
        forecasts: GaussianForecasts,
        start: int,
        key: int,
    ) -> Array:
        nodes, weights = predictive_nodes(forecasts, len(datasets), n_ranks)
        at = Prediction(start, self._states(forecasts, nodes), weights)
        terms = self.terms(role, datasets, at, key)
        # A far node may lie where the model is not defined, as the normal law has no bounds.
        is_observed = ~np.isnan(datasets[:, start : start + weights.shape[1]]).swapaxes(1, 2)
        is_undefined = np.isnan(terms) & is_observed.repeat(3, axis=1)[..., None]
        weights = np.where(is_undefined.any(axis=1), 0.0, weights)
        return predictive.mixed(role, terms, weights)

    def unbiased_z(self, datasets: Array, options: FilterOptions, offset: int = 0) -> Array:
        z = np.empty(datasets.shape[:2])
        for first in range(0, len(datasets), LANES):
            batch = self._batch(datasets[first : first + LANES])
            for case, gaussian in enumerate(batch.gaussian()[0]):
                data = datasets[first + case]
                z[first + case] = self._corrected(
                    batch, case, gaussian, data, options.n_particles, options.key
                )
        return z

    def repeat(self, data: Array, options: FilterOptions, n_filters: int) -> Array:
        batch = self._batch(data[None])
        gaussian = batch.gaussian()[0][0]
        keys = (key_for(options.key, k) for k in range(n_filters))
        return np.array(
            [self._corrected(batch, 0, gaussian, data, options.n_particles, key) for key in keys]
        )

    def _corrected(
        self,
        batch: GuidedBatch,
        case: int,
        gaussian: Array,
        data: Array,
        n_particles: int,
        key: int,
    ) -> Array:
        """The Gaussian z, moved evenly so that each series sums to the twisted estimate."""
        stop_if_cancelled()
        is_observed = ~np.isnan(data).all(axis=1)
        z = np.where(is_observed | (np.abs(gaussian) >= 1e-12), gaussian, 0.0)
        if not np.isfinite(z).all():  # Such a value is passed over, and the sum is not finite.
            return z
        panel = self.spec.panel
        totals = batch.twisted_by_series(case, n_particles, key)
        parts = np.array([~self.spec.is_free, self.spec.is_free])
        shortfalls = np.where(np.isnan(totals), -np.inf, totals) - panel.sums(parts * z)
        shifts = shortfalls / np.maximum(panel.sums(1.0 * (parts & is_observed)), 1)
        return np.where(is_observed, z + shifts[1 * self.spec.is_free, panel.series], z)

    def has_one_mode(self, data: Array) -> bool:
        """Whether the states' law given the data is log-concave, so that it has no second mode.

        It is so if the moves are linear in the state and the noise, and PY is log-concave. The
        latter is tried on random chords, far across each row's forecast.
        """
        if not self.program.smooth.is_linear:
            return False
        forecasts = self._batch(data[None]).gaussian(with_forecasts=True)[1]
        assert forecasts is not None
        rng = stream(0)
        shape = (self.spec.n_rows, self.program.n_predictors, N_CHORDS)
        middles, halves = rng.normal(0, rng.uniform(0, FAR_CHORD, (2, *shape)))
        u = np.concatenate([middles - halves, middles, middles + halves], axis=2)
        x = forecasts.mean[..., 0] + forecasts.loading[..., 0].swapaxes(1, 2) @ u
        with np.errstate(all="ignore"):
            logs = self.program.smooth.log_emissions(self.parameters[0], data, x)
            left, middle, right = np.split(logs, 3, axis=1)
            return not ((left + right) / 2 > middle + 1e-6 * (1 + np.abs(middle))).any()

    def smooth(self, data: Array, options: SmoothingOptions) -> Smoothed:
        batch = self._batch(data[None])
        count = -(-options.n_paths // options.n_filters)
        keys = (key_for(options.key, k) for k in range(options.n_filters))
        drawn = np.dstack([batch.paths(count, options.n_particles, key) for key in keys])
        paths = self.program.model_states(drawn.swapaxes(0, 1))[1].T
        paths[:, ~self.spec.moved] = np.nan
        return Smoothed(paths.mean(axis=0), self.layouts.distinct[0].names, paths)

    def auxiliary(self, datasets: Array, options: FilterOptions) -> AuxiliaryResiduals:
        """For at most `LANES` data sets."""
        states, record = self._batch(datasets).smoothed()

        def by_set(values: Array) -> Array:
            return values[:, : self.program.smooth.width, : len(datasets)].transpose(2, 0, 1)

        px = LawScores(*map(by_set, record[:3]))
        py = self._cavity_scores(datasets, record, options)
        states = self.program.model_states(states.swapaxes(0, 1))[1][:, :, : len(datasets)]
        return AuxiliaryResiduals(px, py, states.T, self.layouts.distinct[0].names)

    def _cavity_scores(
        self, datasets: Array, record: Disturbances, options: FilterOptions
    ) -> LawScores:
        lower, upper = self._predict(datasets, record.cavities, options, 0)[0]
        is_observed = ~np.isnan(datasets)
        residuals = np.where(is_observed, score_moments(lower, upper, 1)[0], 0.0)

        # Where a CDF has run out of digits or of draws, the density tells how far out y lies.
        log_mass = np.where(is_observed.any(axis=2), record.log_mass[:, : len(datasets)].T, np.nan)
        by_density = np.sqrt(2 * np.fmax(np.nanmedian(log_mass, axis=1)[:, None] - log_mass, 0.0))
        sizes = np.abs(residuals)
        is_cut_off = (np.minimum(lower, 1 - upper) <= EDGE) & (sizes > FAR_RESIDUAL)
        is_cut_off &= sizes == sizes.max(axis=2, keepdims=True)
        farther = np.sign(residuals) * np.maximum(sizes, by_density[..., None])
        residuals = np.where(is_cut_off, farther, residuals)

        # In a Gaussian model, the variance that u keeps is the share of y's noise that shows.
        factors = record.cavities.posterior_factor[..., : len(datasets)]
        kept = np.minimum((factors**2).sum(axis=2).mean(axis=1), 1.0).T
        shares = is_observed * kept[..., None]
        of_predictors = record.predictor_scores[:, :, 0, : len(datasets)].transpose(2, 0, 1)
        return LawScores(residuals * np.sqrt(shares), shares, 1.0 * is_observed, of_predictors)

    def filtered_states(
        self, given: Conditioning, spans: Array, n_sets: int, key: int
    ) -> list[Array]:
        rng = stream(key, FilterStream.FIRST_STATES)
        whole = self._batch(given.observed[None])
        rows = np.arange(self.spec.n_rows)
        drawn = []
        for series, (start, stop) in enumerate(spans):
            batch = whole.only((rows >= start) & (rows < stop))
            z, x, log_weights = batch.twisted(
                0, given.n_particles, key_for(key, FilterStream.PARTICLES, series)
            )
            if not np.isfinite(z).all():
                raise ModelError(
                    "The guided filter cannot follow the observations that `condition_on` holds, "
                    f"up to {self.spec.panel.describe(stop - 1)}. Check them, or use "
                    'engine="compiled".'
                )
            weights = np.exp(log_weights - log_weights.max())
            chosen = x[:, rng.choice(len(weights), n_sets, p=weights / weights.sum())]
            columns = self.program.model_states(chosen)[1]
            drawn.append(self.layouts[stop - 1].pack(columns, Noise(n_sets, None)))
        return drawn
