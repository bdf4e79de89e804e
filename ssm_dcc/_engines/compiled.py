"""The compiled engine: a bootstrap filter made of steps generated from the model."""

from itertools import pairwise
from typing import NoReturn

import numpy as np

from ssm_dcc._engines import predictive, self_check
from ssm_dcc._engines.base import CHUNK_NUMBERS, Filter, Filtered, Job, Problem
from ssm_dcc._engines.methods import Methods
from ssm_dcc._engines.particle_filter import ParticleFilter, draw_by_weight
from ssm_dcc._engines.probe import shared_draws
from ssm_dcc._engines.program import Program
from ssm_dcc._engines.recorded import RecordedEngine, numbers_at
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Draws, Theta
from ssm_dcc._kernels import bootstrap, codegen
from ssm_dcc._laws.base import Noise
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._tracing.recording import Recording, Request
from ssm_dcc._types import Array

BATCH_STEPS = 2e7
"""About the most particle steps in one call of a kernel, which Ctrl-C cannot interrupt."""


def request(problem: Problem) -> Request:
    return Request(problem.n_times, problem.n_components, codegen.separate)


class CompiledEngine(RecordedEngine):
    name = "compiled"

    def __init__(self, problem: Problem) -> None:
        self._checked: set[frozenset[codegen.Shape]] = set()
        super().__init__(problem, request(problem))
        self._singly: frozenset[str] | None = None

    def translate(self, recording: Recording, theta: Theta, symbolic: bool) -> Program:
        program = Program(recording)
        if (shapes := frozenset(program.shapes)) not in self._checked:
            model, constants = self.problem.build(**theta), numbers_at(program, theta)
            with np.errstate(all="ignore"):
                self_check.check(program, constants, model, self.problem.n_components)
            self._checked.add(shapes)
        if theta is self.problem.theta:
            self.effort = int(program.effort.sum())
        return program

    def singly(self) -> frozenset[str]:
        if self._singly is None:
            model = self.problem.build(**self.problem.theta)
            self._singly = shared_draws(model, self.problem.n_times)
        return self._singly

    def make(self, theta: Theta) -> Filter:
        return _CompiledFilter(self, theta)

    def likelihoods(self, draws: Draws, datasets: Array, n_particles: int, keys: Array) -> Array:
        program = self.program
        if program is None or program.effort.sum() * n_particles * len(keys) > BATCH_STEPS:
            return super().likelihoods(draws, datasets, n_particles, keys)
        blocks = program.blocks(self.problem.n_times, n_particles)
        sizes = program.n_work, program.width, n_particles
        constants = self.numbers(draws, len(keys))
        return bootstrap.likelihoods(program.plan, constants, datasets, keys, blocks, *sizes)


class _CompiledFilter(ParticleFilter):
    def __init__(self, engine: CompiledEngine, theta: Theta) -> None:
        super().__init__(engine.problem, Methods(engine.problem.build(**theta)))
        self.engine = engine
        self.program, self.constants = engine.program_at(theta)

    def fill(self, datasets: Array, start: int, x: Array | None, rng: np.random.Generator) -> None:
        self.methods.singly = self.engine.singly()
        super().fill(datasets, start, x, rng)

    def chunk_size(self, n_particles: int) -> int:
        by_memory = CHUNK_NUMBERS // (n_particles * (self.program.width + 1))
        return min(by_memory, int(BATCH_STEPS / (self.program.effort.max() * n_particles)))

    def run_chunk(self, datasets: Array, job: Job, first: int) -> Filtered:
        return self._filter(datasets, job, first)[0]

    def final_states(self, given: Array, n_particles: int, n_sets: int, key: int) -> Array:
        _, states, log_weights = self._filter(given[None].copy(), Job(n_particles, key), 0)
        chosen = states[0][:, draw_by_weight(log_weights[0], n_sets, key)]
        return self._pack(len(given) - 1, chosen)

    def _pack(self, t: int, columns: Array) -> Array:
        columns = columns.reshape(len(columns), -1)
        packed = self.program.layouts[t].pack(columns, Noise(columns.shape[1], None))
        return packed if t >= 0 else None  # type: ignore[return-value]

    def _filter(self, datasets: Array, job: Job, first: int) -> tuple[Filtered, Array, Array]:
        program, n, (n_sets, n_times, _) = self.program, job.n_particles, datasets.shape
        states, log_weights = np.zeros((n_sets, program.width, n)), np.zeros((n_sets, n))
        masses, z, ess = np.full(n_sets, float(n)), *np.empty((2, n_sets, n_times))
        result = Filtered(z, ess[0])
        count = 0
        if job.n_residuals:
            count = job.precise or predictive.RANK_DRAWS
            result.residuals = np.empty((2, job.n_residuals, *datasets.shape[1:]))
            self.methods.singly = self.engine.singly()
        noise = Noise(job.n_residuals * count, stream(job.key, 2, first) if count else None)
        blocks = program.blocks(n_times, max(n, job.n_residuals * count // 16))
        for start, stop in pairwise(blocks):
            stop_if_cancelled()
            predicted = np.empty((stop - start, 2, program.width, job.n_residuals, count))
            b, t, xp, x = bootstrap.advance(
                program.plan, self.constants, datasets, job.key, start, stop, program.n_work,
                states, log_weights, masses, z, ess, predicted,
            )  # fmt: skip
            if b >= 0:
                self._explain_nan(t, xp, x, datasets[b, t])
            for t, (xp, x) in enumerate(predicted if count else (), start):
                pair, y = (self._pack(t - 1, xp), self._pack(t, x)), datasets[: job.n_residuals, t]
                shares = predictive.from_particles(self.methods, t, *pair, y, noise, job.precise)
                result.residuals[:, :, t] = shares  # type: ignore[index]
        return result, states, log_weights

    def _explain_nan(self, t: int, xp: Array, x: Array, y: Array) -> NoReturn:
        """The model's own methods, given the same particles, raise an error that says more."""
        before, noise = self._pack(t - 1, xp), Noise(x.shape[1], stream(0))
        for _ in range(20 if np.isnan(x).any() else 0):
            self.methods.move(t, before, noise)
        self.methods.weigh(t, before, self._pack(t, x), list(y))
        raise ModelError(f"The model gives NaN at t={t}, for y={y.tolist()}. Look for an overflow.")
