"""The Kalman filter at one value of the parameters, with its residuals and its states."""

import numpy as np
from scipy import special

from ssm_dcc._engines.gaussian import kalman, kalman_smoother
from ssm_dcc._engines.gaussian.linear_system import LinearSystem
from ssm_dcc._engines.interface import (
    CHUNK_NUMBERS,
    AuxiliaryResiduals,
    Conditioning,
    Filtered,
    FilterOptions,
    LawScores,
    Smoothed,
    SmoothingOptions,
)
from ssm_dcc._engines.state_space import StateSpaceEngine, StateSpaceFilter
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._model.dry_run import check_row
from ssm_dcc._runtime.streams import FilterStream, stream
from ssm_dcc._types import Array

NOT_KEPT = np.empty((0, 0, 0))
Pair = tuple[Array, Array]


def _side_by_side(datasets: Array) -> Array:
    """As one case for the kernel, which then finds their common covariances only once."""
    return datasets.transpose(1, 2, 0)[None].copy()


class KalmanFilter(StateSpaceFilter):
    def __init__(self, engine: StateSpaceEngine, theta: Theta, system: LinearSystem) -> None:
        super().__init__(engine, theta)
        self.system = system
        self.layouts = self.system.layouts
        self._last_matrices: Pair | None = None

    def _matrices(self, datasets: Array) -> Pair:
        if self._last_matrices and not self.system.reads_data:
            return self._last_matrices
        transitions, observations, is_finite = self.system.matrices(self.parameters, datasets)
        if not is_finite.all():
            case = is_finite.argmin()
            order = self.system.order
            is_sound = np.isfinite(observations[case]).all(axis=2)[order[:, 1]] | self.spec.gaps
            has_finite_transition = np.isfinite(transitions[case]).all(axis=(1, 2))[order[:, 0]]
            is_sound = is_sound.all(axis=1) & has_finite_transition
            check_row(self.spec, self.theta, int(is_sound.argmin()), datasets[case])
            raise ModelError("A mean or a scale of the model is infinite. Keep them finite.")
        self._last_matrices = transitions, observations
        return self._last_matrices

    def _run(self, datasets: Array) -> tuple[Array, Array]:
        """z and the standardised errors, for data sets with the same gaps."""
        matrices = self._matrices(datasets)
        if self.system.reads_data:  # Each data set has its own matrices.
            z, errors = self._filter(matrices, datasets[..., None], self.spec.spans)
            return z[..., 0], errors[..., 0]
        z, errors = self._filter(matrices, _side_by_side(datasets), self.spec.spans)
        return z[0].T, errors[0].transpose(2, 0, 1)

    def _filter(
        self,
        matrices: Pair,
        y: Array,
        spans: Array,
        history: Array = NOT_KEPT,
        gains: Array = NOT_KEPT,
    ) -> Pair:
        """z and the standardised errors, for y as (case, row, component, data set)."""
        z = np.zeros(y[:, :, 0].shape)
        errors = np.full(y.shape, np.nan)
        kalman.run(*matrices, self.system.order, spans, y, z, errors, history, gains)
        return z, errors

    def chunk_size(self, n_particles: int) -> int:
        matrix_numbers = self.system.size if self.system.reads_data else 0
        return CHUNK_NUMBERS // (self.spec.gaps.size + matrix_numbers)

    def run_chunk(self, datasets: Array, options: FilterOptions, first: int) -> Filtered:
        gaps = np.isnan(datasets).reshape(len(datasets), -1)
        if (gaps == gaps[0]).all():
            z, errors = self._run(datasets)
        else:
            z = np.empty(datasets.shape[:2])
            errors = np.empty(datasets.shape)
            pattern = np.unique(gaps, axis=0, return_inverse=True)[1].reshape(-1)
            for members in (pattern == k for k in range(pattern.max() + 1)):
                z[members], errors[members] = self._run(datasets[members])
        if not options.n_with_cdf:
            return Filtered(z)
        below = special.ndtr(errors[: options.n_with_cdf])  # NaN for a value that was certain.
        return Filtered(z, None, np.stack([np.fmax(below, 0.0), np.fmin(below, 1.0)]))

    def _history(self, data: Array, matrices: Pair, spans: Array) -> Pair:
        """What a smoother needs of each row, and the standardised errors."""
        width = self.layouts.width
        history = np.zeros((len(data), data.shape[1] + 2 * width + 1, width))
        return history, self._filter(matrices, _side_by_side(data[None]), spans, history)[1][0]

    def normal_forecasts(self, data: Array) -> Array:
        width = self.layouts.width
        (transitions,), (observations,) = matrices = self._matrices(data[None])
        history, _ = self._history(data, matrices, self.spec.spans)
        is_later = self.spec.panel.t > 0
        filtered = np.roll(history[:, -width - 1 :], 1, axis=0) * is_later[:, None, None]
        mean = filtered[:, -1, :, None]
        factor = filtered[:, :-1]
        order = self.system.order
        for steps in (transitions[order[:, 0]], observations[order[:, 1]]):
            coefficients = steps[..., 1 : 1 + width]
            mean = steps[..., :1] + coefficients @ mean
            factor = np.concatenate([coefficients @ factor, steps[..., 1 + width :]], axis=2)
        moments = np.stack([mean[..., 0], np.linalg.norm(factor, axis=2)])
        return np.where(self.spec.gaps, np.nan, moments)

    def smooth(self, data: Array, options: SmoothingOptions) -> Smoothed:
        history, errors = self._history(data, self._matrices(data[None]), self.spec.spans)
        drawn = np.full((len(data), self.layouts.width, 1 + options.n_paths), np.nan)
        kalman_smoother.sample_backwards(history, errors, self.spec.spans, options.key, drawn)
        paths = drawn[..., 1:].transpose(2, 0, 1)
        return Smoothed(drawn[..., 0], self.layouts.distinct[0].names, paths)

    def auxiliary(self, datasets: Array, options: FilterOptions) -> AuxiliaryResiduals:
        groups = datasets[:, None] if self.system.reads_data else datasets[None]
        parts = zip(*map(self._disturbances, groups), strict=True)
        *joint, states = map(np.concatenate, parts)
        width = self.layouts.width
        return AuxiliaryResiduals(
            LawScores(*(values[..., :width] for values in joint)),
            LawScores(*(values[..., width:] for values in joint)),
            states,
            self.layouts.distinct[0].names,
        )

    def _disturbances(self, datasets: Array) -> tuple[Array, Array, Array, Array]:
        """The arrays of `LawScores` for PX and PY side by side, and the smoothed states."""
        n_sets, n_rows, n_components = datasets.shape
        width = self.layouts.width
        order = self.system.order
        by_case = self._matrices(datasets[:1])
        matrices = [steps[0] for steps in by_case]
        gains = np.zeros((n_rows, n_components, width + n_components + 1))
        _, (errors,) = self._filter(by_case, _side_by_side(datasets), self.spec.spans, gains=gains)
        scores = np.zeros((n_rows, width + n_components, n_sets))
        information = np.zeros(scores.shape[:2])
        states = np.zeros((n_rows, width, n_sets))
        for start, stop in self.spec.spans:
            kalman_smoother.smooth_disturbances(
                *matrices, order, start, stop, errors, gains, scores, information, states
            )
        by_law = [(steps[..., 1 + width :] ** 2).sum(axis=2) for steps in matrices]
        variances = np.nan_to_num(np.hstack([by_law[0][order[:, 0]], by_law[1][order[:, 1]]]))
        shape = n_sets, *information.shape
        return (
            scores.transpose(2, 0, 1),
            np.broadcast_to(information, shape),
            np.broadcast_to(variances, shape),
            states.transpose(2, 0, 1),
        )

    def filtered_states(
        self, given: Conditioning, spans: Array, n_sets: int, key: int
    ) -> list[Array]:
        # The other rows are not filtered, but their matrices may read a past that is still NaN.
        observed = np.nan_to_num(given.observed, nan=1.0)
        for start, stop in spans:
            observed[start:stop] = given.observed[start:stop]
        history, _ = self._history(given.observed, self._matrices(observed[None]), spans)
        width = self.layouts.width
        rng = stream(key, FilterStream.FIRST_STATES)
        drawn = []
        for row in spans[:, 1] - 1:
            mean, cholesky = history[row, -1, :, None], history[row, -width - 1 : -1]
            drawn.append(self.layouts.pack(row, mean + cholesky @ rng.normal(size=(width, n_sets))))
        return drawn
