"""The forward filter at one value of the parameters, with its residuals and its states."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np

from ssm_dcc._engines import predictive, predictive_kernel
from ssm_dcc._engines.finite import backward, forward, paths, tables
from ssm_dcc._engines.finite.tables import CalledHmm, Hmm
from ssm_dcc._engines.interface import (
    CHUNK_NUMBERS,
    RANK_DRAWS,
    AuxiliaryResiduals,
    Conditioning,
    Filtered,
    FilterOptions,
    LawScores,
    LocalDecoding,
    Smoothed,
    SmoothingOptions,
)
from ssm_dcc._engines.predictive import Prediction
from ssm_dcc._engines.simulation import FirstStates
from ssm_dcc._engines.state_space import StateSpaceEngine, StateSpaceFilter
from ssm_dcc._errors import NoCdfError
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._laws.noise import Noise
from ssm_dcc._model import roles
from ssm_dcc._model.methods import Methods
from ssm_dcc._model.nan_causes import unexplained_nan
from ssm_dcc._runtime.streams import FilterStream, key_for, stream
from ssm_dcc._tracing.step_functions import Layouts
from ssm_dcc._types import Array

SCORED_OUTCOMES = 8
"""The noise of PY is averaged over this many of each row's likeliest outcomes."""


class ForwardPass(NamedTuple):
    transitions: Array
    emissions: Array
    z: Array
    predicted: Array
    """(case, row, outcome): the probabilities before each observation, for the first cases."""
    last: Array
    """(span, state): the filtered probabilities at the end of each span."""


def run_forward(
    hmm: Hmm, parameters: Array, datasets: Array, spans: Array, n_predicted: int = 0
) -> ForwardPass:
    transitions, emissions = hmm.tables(parameters, datasets)
    n_cases, n_outcomes, n_rows = emissions.shape
    z = np.empty((n_cases, n_rows))
    last = np.empty((len(spans), hmm.size))
    predicted = np.zeros((n_predicted, n_rows, n_outcomes))
    forward.run(transitions, hmm.columns, emissions, spans, z, predicted, last)
    return ForwardPass(transitions, emissions, z, predicted, last)


class ForwardFilter(StateSpaceFilter):
    def __init__(
        self, engine: StateSpaceEngine, theta: Theta, hmm_for: Callable[[Methods], Hmm]
    ) -> None:
        super().__init__(engine, theta)
        self.layouts = Layouts(self.spec.n_rows, tables.STATE)
        self.hmm = hmm_for(self.methods)

    def _run(self, datasets: Array, spans: Array, n_predicted: int = 0) -> ForwardPass:
        found = run_forward(self.hmm, self.parameters, datasets, spans, n_predicted)
        if np.isnan(found.z).any():
            b, row = np.argwhere(np.isnan(found.z))[0]
            self._explain_nan(datasets[b], row)
        found.z[:, ~self.spec.weighed] = 0.0  # Not merely zero up to rounding.
        if self.spec.has_other_gaps:
            found.z[~found.emissions.any(axis=1)] = 0.0
        return found

    def _explain_nan(self, data: Array, row: int) -> NoReturn:
        """The called form of the tables raises an error that says more."""
        CalledHmm(self.methods.reading(data), self.hmm.cut).tables(self.parameters, data[None])
        raise unexplained_nan(self.spec.panel.describe(row))

    def chunk_size(self, n_particles: int) -> int:
        return self.hmm.chunk_numbers // (self.spec.n_rows * self.hmm.n_outcomes)

    def run_chunk(self, datasets: Array, options: FilterOptions, first: int) -> Filtered:
        n_sets = options.n_with_cdf
        n_rows = options.n_state_rows
        transitions, emissions, z, predicted, _ = self._run(datasets, self.spec.spans, n_sets)
        if not n_sets:
            return Filtered(z)
        checked = datasets[:n_sets]
        count = max(options.n_predictive, RANK_DRAWS)
        outcomes = self._decoded_outcomes(transitions, emissions[:n_sets], n_rows)
        size = max(CHUNK_NUMBERS // (8 * n_sets * max(count, self.hmm.n_outcomes)), 1)
        bounds = np.empty((2, *checked.shape))
        decoded_bounds = np.empty((2, *checked[:, :n_rows].shape))
        for start in range(0, self.spec.n_rows, size):
            rows = slice(start, start + size)
            key = key_for(options.key, FilterStream.PREDICTIVE, first, start)
            bounds[:, :, rows], decoded_bounds[:, :, rows] = self._bounds(
                checked, start, predicted[:, rows], outcomes[:, rows], count, key
            )
        filtered = Filtered(z, None, bounds)
        if n_rows:
            states = outcomes % self.hmm.size
            filtered.decoding = LocalDecoding(self.hmm.size, states, decoded_bounds)
        if options.n_forecasts:
            drawn = self._drawn_states(predicted[:1], options.n_forecasts, options.key)
            filtered.forecasts = self.forecasts(datasets[0], 0, drawn[0], options.key)
        return filtered

    def _smoothed_outcomes(self, transitions: Array, emissions: Array, spans: Array) -> Array:
        """(data set, outcome, row). The gradient of a log emission is its smoothed probability."""
        probabilities = np.zeros(emissions.shape)
        transitions = transitions[np.arange(len(emissions)) % len(transitions)]
        unused = np.zeros(transitions.shape)
        backward.likelihoods(transitions, self.hmm.columns, emissions, spans, unused, probabilities)
        return probabilities

    def _decoded_outcomes(self, transitions: Array, emissions: Array, n_rows: int) -> Array:
        """(data set, row): the local decoding, which is each row's most probable outcome."""
        if not n_rows:
            return np.empty((len(emissions), 0), np.int64)
        spans = np.minimum(self.spec.spans[self.spec.spans[:, 0] < n_rows], n_rows)
        return self._smoothed_outcomes(transitions, emissions, spans)[:, :, :n_rows].argmax(axis=1)

    @cached_property
    def _pairs(self) -> Array:
        """(2, outcome): the previous and the present state."""
        size = self.hmm.size
        return np.array(tables.outcomes(size, self.hmm.n_outcomes > size), float)

    def _drawn_states(self, weights: Array, count: int, key: int) -> Array:
        positions = stream(key).random((*weights.shape[:2], count))
        chosen = predictive_kernel.draw_outcomes(np.ascontiguousarray(weights), positions)
        return np.stack([self._pairs[0][chosen], self._pairs[1][chosen]], axis=1)

    def _bounds(
        self, datasets: Array, start: int, weights: Array, outcomes: Array, count: int, key: int
    ) -> tuple[Array, Array]:
        """The CDF bounds, predictive and under the `outcomes`. With no CDF, a rank among draws."""
        states = np.repeat(self._pairs[None, :, None], weights.shape[1], axis=2)
        at = Prediction(start, states, weights)
        try:
            terms = self.terms(roles.EMISSION_CDF, datasets, at, key)
        except NoCdfError:
            states = self._drawn_states(weights, count, key)
            at = Prediction(start, states, np.ones(states[:, 0].shape))
            unknown = np.array([0.0, 1.0]).reshape(2, 1, 1, 1)
            return self.cdf_bounds(roles.EMISSION_RANK, datasets, at, key), unknown
        chosen = outcomes[:, None, :, None]
        decoded_terms = np.take_along_axis(terms[:, :, : outcomes.shape[1]], chosen, axis=3)[..., 0]
        bounds = np.stack([decoded_terms[:, 0::3], decoded_terms[:, 1::3]]).swapaxes(2, 3)
        return predictive.mixed(roles.EMISSION_CDF, terms, weights), bounds

    def smooth(self, data: Array, options: SmoothingOptions) -> Smoothed:
        transitions, emissions, *_ = self._run(data[None], self.spec.spans)
        outcomes = self._smoothed_outcomes(transitions, emissions, self.spec.spans)[0]
        probabilities = outcomes.reshape(-1, self.hmm.size, len(data)).sum(axis=0).T
        probabilities[~self.spec.moved] = np.nan
        drawn = np.full((len(data), options.n_paths), -1)
        arguments = self.hmm.columns, emissions[0], self.spec.spans
        if options.n_paths:
            paths.sample_backwards(transitions[0], *arguments, options.key, drawn)
        if self.hmm.cut:  # As a particle filter would give them.
            means = probabilities @ np.arange(self.hmm.size)[:, None]
            return Smoothed(means, ("x",), np.where(drawn < 0, np.nan, drawn).T[..., None])
        if not options.n_paths:
            return Smoothed(probabilities, (), drawn.T[..., None])
        likeliest = np.full(len(data), -1)
        log_density = paths.viterbi(np.log(transitions[0]), *arguments, likeliest)
        return Smoothed(probabilities, (), drawn.T[..., None], likeliest, log_density)

    def auxiliary(self, datasets: Array, options: FilterOptions) -> AuxiliaryResiduals:
        size = self.hmm.size
        spans = self.spec.spans
        transitions, emissions, z, predicted, _ = self._run(datasets, spans, len(datasets))
        smoothed = self._smoothed_outcomes(transitions, emissions, spans).swapaxes(1, 2)
        matrices = transitions.swapaxes(1, 2).reshape(len(transitions), -1, size, size)
        states = _by_state(smoothed, size)
        if size > tables.MOST_LABELS:
            px = _upward_scores(matrices, self.hmm.columns, smoothed)
            states = states @ np.arange(size)[:, None]
            names: tuple[str, ...] = ("x",)
        else:
            filtered = np.nan_to_num(
                np.exp(np.log(predicted) + emissions.swapaxes(1, 2) - z[..., None])
            )
            px = _leaving_scores(matrices, self.hmm.columns, predicted, filtered, smoothed)
            names = tuple(f"state {k}" for k in range(size))
        likeliest = np.argsort(-smoothed, axis=2)[..., :SCORED_OUTCOMES]
        weights = np.take_along_axis(smoothed, likeliest, axis=2)
        pairs = self._pairs[:, likeliest].swapaxes(0, 1)
        py = self.emission_scores(datasets, pairs, weights, options.key)
        observed = 1.0 * ~np.isnan(datasets)
        return AuxiliaryResiduals(px, LawScores(py, observed, observed), states, names)

    def log_emissions(self, data: Array) -> Array:
        """(row, state). If PY looks at the previous state too, under the one that suits it best."""
        emissions = self.hmm.tables(self.parameters, data[None])[1][0]
        return np.fmax.reduce(emissions.reshape(-1, self.hmm.size, len(data)), axis=0).T

    def transition_matrices(self, data: Array) -> tuple[Array, Array]:
        """The distinct matrices, as (matrix, from, to): into first rows, and into the others."""
        size = self.hmm.size
        is_first = self.spec.panel.t == 0
        transitions = self.hmm.tables(self.parameters, data[None])[0][0].T.reshape(-1, size, size)
        first, later = (self.hmm.columns[rows & self.spec.moved] for rows in (is_first, ~is_first))
        return transitions[np.unique(first)], transitions[np.unique(later)]

    def filtered_states(
        self, given: Conditioning, spans: Array, n_sets: int, key: int
    ) -> list[Array]:
        last = self._run(given.observed[None], spans).last
        positions = stream(key, FilterStream.FIRST_STATES).random((1, len(spans), n_sets))
        return list(predictive_kernel.draw_outcomes(last[None], positions)[0])

    def fill_by_calls(self, datasets: Array, spans: Array, states: FirstStates, key: int) -> None:
        """The states come from the table, so that one call of PY can serve many rows."""
        spec = self.spec
        rng = stream(key, FilterStream.SIMULATING)
        if spec.build.reads_past:
            super().fill_by_calls(datasets, spans, states, key)
            return
        drawn = np.zeros(datasets.shape[:2], np.int64)
        wanted = np.zeros(spec.n_rows, bool)
        for (start, stop), x in zip(spans, states, strict=True):
            wanted[start:stop] = ~spec.gaps[start:stop].all(axis=1)
            if x is not None:
                drawn[:, start - 1] = x
        transitions = self.hmm.tables(self.parameters, datasets[:1])[0][0]
        if not forward.draw_states(transitions, self.hmm.columns, spans, key, drawn):
            self._explain_nan(datasets[0], 0)
        for rows in spec.row_groups("PY", wanted):
            xp = drawn[:, rows - 1].ravel()
            x = drawn[:, rows].ravel()
            gaps = spec.gaps[rows]
            y = self.methods.observe(rows[0], xp, x, Noise(len(x), rng), gaps.all(axis=0))
            datasets[:, rows] = np.where(gaps, np.nan, y.reshape(len(drawn), len(rows), -1))


def _by_state(outcomes: Array, n_states: int) -> Array:
    """(data set, row, state)."""
    return outcomes.reshape(*outcomes.shape[:2], -1, n_states).sum(axis=2)


def _leaving_scores(
    matrices: Array, columns: Array, predicted: Array, filtered: Array, smoothed: Array
) -> LawScores:
    """The noise of PX: for each state, the score for the log odds of leaving it.

    The probabilities are (data set, row, outcome), and the matrices (data set or 1, column, k, j).
    """
    n_states = matrices.shape[2]
    staying = np.nan_to_num(np.diagonal(matrices, axis1=2, axis2=3))[:, columns]
    before = np.roll(_by_state(smoothed, n_states), 1, axis=1)
    if smoothed.shape[2] > n_states:
        stayed = smoothed[..., :: n_states + 1]
    else:
        ratios = np.divide(smoothed, predicted, out=np.zeros(smoothed.shape), where=predicted > 0)
        stayed = np.roll(filtered, 1, axis=1) * staying * ratios
    variances = staying * (1 - staying)
    is_random = variances > 1e-12
    scores = np.where(is_random, before * staying - stayed, 0.0)
    return LawScores(scores, is_random * before * variances, np.ones(scores.shape))


def _upward_scores(matrices: Array, columns: Array, smoothed: Array) -> LawScores:
    """For a chain of counts: how far the state rose beyond its expected value."""
    values = np.arange(matrices.shape[2])
    probabilities = _by_state(smoothed, len(values))
    expected = np.nan_to_num(matrices @ values)[:, columns]
    shifts = probabilities @ values - (np.roll(probabilities, 1, axis=1) * expected).sum(axis=2)
    shifts[np.abs(shifts) < 1e-9] = 0.0  # A state that cannot change has only rounding error.
    return LawScores(shifts[..., None], None, np.ones((*shifts.shape, 1)))
