"""The exact engine for linear Gaussian models."""

from collections.abc import Iterator

import numpy as np

from ssm_dcc._engines.gaussian import kalman, kalman_gradient, kalman_smoother
from ssm_dcc._engines.gaussian.filter import NOT_KEPT, KalmanFilter
from ssm_dcc._engines.gaussian.linear_system import LinearSystem
from ssm_dcc._engines.interface import CHUNK_NUMBERS, Filter, undefined_gradients
from ssm_dcc._engines.state_space import Chunk, TableEngine, chunks
from ssm_dcc._inputs.draws import Draws, Theta, count
from ssm_dcc._runtime.head_start import Compilable
from ssm_dcc._tracing.programs import Programs, Traces
from ssm_dcc._types import Array


class KalmanEngine(TableEngine):
    def __init__(self, traces: Traces) -> None:
        super().__init__(traces)
        self.programs = Programs(traces, LinearSystem)
        self.notes += self.programs.notes
        self.state_width = self.programs.first.layouts.width
        self.is_vectorised = self.programs.is_symbolic

    def likelihood_kernels(self) -> list[Compilable]:
        return [kalman.run]

    def fitting_kernels(self) -> list[Compilable]:
        return [kalman_gradient.likelihoods]

    def checking_kernels(self) -> list[Compilable]:
        return [*super().checking_kernels(), kalman_smoother.sample_backwards]

    def at(self, theta: Theta) -> Filter:
        return KalmanFilter(self, theta, self.programs.at(theta))

    def batches(self, draws: Draws, n_draws: int, datasets: Array) -> Iterator[tuple[Array, Array]]:
        errors = np.empty((1, *datasets.shape[1:], 1))
        for system, positions, parameters, data in self._chunks(draws, n_draws, datasets):
            z = np.zeros((len(positions), self.spec.n_rows))
            transitions, observations, is_finite = system.matrices(parameters, data)
            model = transitions, observations, system.order, self.spec.spans
            kalman.run(*model, data[..., None], z[..., None], errors, NOT_KEPT, NOT_KEPT)
            z[~is_finite] = np.nan
            yield positions, z

    def _chunks(self, draws: Draws, n_draws: int, datasets: Array) -> Iterator[Chunk]:
        def size_for(system: LinearSystem) -> int:
            return CHUNK_NUMBERS // (system.size + self.spec.n_rows)

        return chunks(self.programs, draws, n_draws, datasets, size_for)

    @property
    def cost(self) -> float:
        system = self.programs.first
        tables = system.transitions.table.cost + system.observations.table.cost
        per_row = 100 + (system.layouts.width + self.spec.n_components) ** 3
        return tables + self.spec.n_rows * per_row

    @property
    def working_numbers(self) -> int:
        """The smoother and the gradient keep some covariances at each row."""
        size = self.state_width + self.spec.n_components
        return self.programs.first.size + 4 * self.spec.n_rows * size**2

    def gradients(self, draws: Draws, datasets: Array) -> tuple[Array, Array]:
        totals, gradients = undefined_gradients(self.spec, count(draws))
        for system, positions, parameters, data in self._chunks(draws, len(totals), datasets):
            totals[positions], gradients[positions] = system.gradients(
                parameters, data, self.spec.spans
            )
            if self.spec.condition_on:
                held, of_held = system.gradients(parameters, data, self.spec.held_spans)
                totals[positions] -= held
                gradients[positions] -= of_held
        return totals, gradients
