"""The guided engine, and the noiseless approximation that its fits work with."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ssm_dcc._engines.genealogy import draw_paths
from ssm_dcc._engines.guided import gaussian_filter, twist, twisted_filter
from ssm_dcc._engines.guided.batch import GuidedBatch
from ssm_dcc._engines.guided.filter import GuidedFilter
from ssm_dcc._engines.guided.program import GuidedProgram
from ssm_dcc._engines.interface import Engine, Filter
from ssm_dcc._engines.predictive_kernel import cdf_bounds
from ssm_dcc._engines.state_space import StateSpaceEngine, chunks
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._inputs.draws import Draws, Theta
from ssm_dcc._numerics.matrices import LANES
from ssm_dcc._runtime.head_start import Compilable
from ssm_dcc._runtime.jit import IS_DISABLED
from ssm_dcc._tracing.programs import Programs, Traces
from ssm_dcc._types import Array

TWISTED_PARTICLES = 64


class GuidedEngine(StateSpaceEngine):
    """Its likelihoods are the twisted filter's, and its z the Gaussian filter's."""

    name = "guided"
    has_noisy_likelihood = True
    first_particles = TWISTED_PARTICLES
    batch_type = GuidedBatch

    def __init__(self, traces: Traces, by_moments: bool = False) -> None:
        if IS_DISABLED:
            raise UnsupportedError("NUMBA_DISABLE_JIT switches the compiler off", "Unset it.")
        super().__init__(traces)
        self.programs = Programs(traces, partial(GuidedProgram, by_moments=by_moments))
        self.notes += self.programs.notes
        self.state_width = self.programs.first.layouts.width
        self.is_vectorised = self.programs.is_symbolic
        self.effort = self.programs.first.n_stages

    @property
    def approximation(self) -> Engine:
        return _GaussianLikelihood(self)

    @property
    def particle_cost(self) -> float:
        return self.effort * (15.0 + 6 * self.programs.first.size)

    @property
    def working_numbers(self) -> int:
        return self.programs.first.working_numbers

    def likelihood_kernels(self) -> list[Compilable]:
        steps = [kernel.code for kernel in self.programs.first.schedule.kernels]
        return [*steps, gaussian_filter.run, twist.look_ahead, twist.refit, twisted_filter.run]

    def checking_kernels(self) -> list[Compilable]:
        return [*super().checking_kernels(), cdf_bounds, draw_paths]

    def at(self, theta: Theta) -> GuidedFilter:
        return GuidedFilter(self, theta, self.programs.at(theta), self.batch_type)

    def batches(
        self, draws: Draws, n_draws: int, datasets: Array
    ) -> Iterator[tuple[Array, GuidedBatch]]:
        """A few of the draws at a time, with their positions among all."""
        for program, positions, parameters, data in chunks(
            self.programs, draws, n_draws, datasets, lambda _: LANES
        ):
            yield positions, self.batch_type(program, parameters, data)

    def likelihoods(self, draws: Draws, datasets: Array, n_particles: int, keys: Array) -> Array:
        totals = np.full(len(keys), np.nan)
        for positions, batch in self.batches(draws, len(keys), datasets):
            for case, position in enumerate(positions):
                _, free = batch.twisted_by_series(case, n_particles, keys[position])
                totals[position] = free.sum()
        return totals

    def z_by_draw(self, draws: Draws, data: Array, n_particles: int, keys: Array) -> Array:
        z = np.full((len(keys), len(data)), np.nan)
        for positions, batch in self.batches(draws, len(keys), data[None]):
            with np.errstate(all="ignore"):
                z[positions] = batch.gaussian()[0]
        return z


class _GaussianLikelihood(Engine):
    name = "guided"
    has_cheap_differences = True
    batch_size = LANES
    difference_step = 1e-5
    """Newton's method leaves errors of about 1e-8 in the log-likelihood."""

    def __init__(self, engine: GuidedEngine) -> None:
        super().__init__(engine.spec)
        self._engine = engine
        self.notes = engine.notes
        self.is_vectorised = engine.is_vectorised

    @property
    def cost(self) -> float:
        return self._engine.programs.first.cost

    @property
    def stepwise_parameters(self) -> set[str] | None:
        return self._engine.stepwise_parameters

    @property
    def has_free_waves(self) -> bool:
        return self._engine.has_free_waves

    def at(self, theta: Theta) -> Filter:
        return self._engine.at(theta)

    def likelihoods(self, draws: Draws, datasets: Array, n_particles: int, keys: Array) -> Array:
        totals = np.full(len(keys), np.nan)
        for positions, batch in self._engine.batches(draws, len(keys), datasets):
            with np.errstate(all="ignore"):
                totals[positions] = batch.gaussian()[0].sum(axis=1, where=self.spec.is_free)
        return totals
