"""The NumPy engine: a bootstrap filter that calls the model's own methods, whatever they do."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ssm_dcc._engines import predictive
from ssm_dcc._engines.base import Engine, Filter, Filtered, Job, Problem
from ssm_dcc._engines.methods import Methods
from ssm_dcc._engines.particle_filter import ParticleFilter, draw_by_weight
from ssm_dcc._engines.probe import shared_draws
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._kernels.weights import assimilate_all, choose_all
from ssm_dcc._laws.base import Noise
from ssm_dcc._runtime.introspection import survey
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._runtime.randomness import new_seed, seeded_globals, stream
from ssm_dcc._tracing.purity import generators
from ssm_dcc._tracing.recording import Request, private_copy, record
from ssm_dcc._types import Array

BATCH_PARTICLES = 2**14
"""Enough to hide Python's overhead, and few enough for the processor's cache."""


def _is_particlewise(problem: Problem) -> bool:
    """A recording proves that each particle's law depends on that particle alone."""
    request = Request(problem.n_times, problem.n_components, lambda graph, trace: None)
    try:
        record(problem.build, problem.theta, request, symbolic=False)
    except UnsupportedError:
        return False
    return True


class PlainEngine(Engine):
    name = "numpy"

    def __init__(self, problem: Problem, batched: bool | None = None) -> None:
        super().__init__(problem)
        self.batched = _is_particlewise(problem) if batched is None else batched
        self.singly = shared_draws(
            problem.build(**problem.theta), problem.n_times, not self.batched
        )
        for method in sorted(self.singly - {"PY.rvs"}):
            self.notes.append(
                f"{method} draws one random number for all the particles, so it was called for "
                "each particle in turn, which is very slow. Draw with size=len(x)."
            )

    def make(self, theta: Theta) -> Filter:
        methods = Methods(self.problem.build(**theta), self.singly)
        return (_BatchedFilter if self.batched else _IsolatedFilter)(self.problem, methods)


class _BatchedFilter(ParticleFilter):
    """Treats the particles of many data sets as one array."""

    @contextmanager
    def _methods(self, rng: np.random.Generator) -> Iterator[Methods]:
        yield self.methods

    def chunk_size(self, n_particles: int) -> int:
        return BATCH_PARTICLES // n_particles

    def run_chunk(self, datasets: Array, job: Job, first: int) -> Filtered:
        return self._filter(datasets, job, first)[0]

    def final_states(self, given: Array, n_particles: int, n_sets: int, key: int) -> Array:
        _, x, log_weights = self._filter(given[None], Job(n_particles, key), 0)
        return x[draw_by_weight(log_weights[0], n_sets, key)]

    def _filter(self, datasets: Array, job: Job, first: int) -> tuple[Filtered, Any, Array]:
        n, (n_sets, n_times, _) = job.n_particles, datasets.shape
        rng = stream(job.key, 3, first)
        noise, offsets = Noise(n_sets * n, rng), rng.random((n_times, 2))
        log_weights, masses = np.zeros((n_sets, n)), np.full(n_sets, float(n))
        z, ess = np.empty((2, n_times, n_sets))
        result = Filtered(z.T, ess[:, 0])
        count = job.precise or predictive.RANK_DRAWS
        if job.n_residuals:
            result.residuals = np.empty((2, job.n_residuals, *datasets.shape[1:]))
        rank_noise = Noise(job.n_residuals * count, stream(job.key, 2, first))
        x = None
        with self._methods(rng) as methods:
            for t in range(n_times):
                stop_if_cancelled()
                xp, x = x, methods.move(t, x, noise)
                if result.residuals is not None:
                    chosen = choose_all(log_weights[: job.n_residuals], offsets[t, 0], count)
                    pair = None if xp is None else xp[chosen], x[chosen]
                    result.residuals[:, :, t] = predictive.from_particles(
                        self._aside(methods), t, *pair, datasets[: job.n_residuals, t],
                        rank_noise, job.precise,
                    )  # fmt: skip
                y = [np.repeat(v, n) if n_sets > 1 else v[0] for v in datasets[:, t].T]
                densities = np.array(methods.weigh(t, xp, x, y), float).reshape(n_sets, n)
                x = x[assimilate_all(densities, log_weights, masses, offsets[t, 1], z[t], ess[t])]
        if np.isnan(z).any():
            raise ModelError(f"PY has an infinite density at t={np.argwhere(np.isnan(z))[0, 0]}.")
        return result, x, log_weights

    def _aside(self, methods: Methods) -> Methods:
        return methods


class _Editing(Methods):
    def after_call(self, x: Array | None, copy: Array | None) -> None:
        """As in `particles`, what PY does to `x` stays done."""
        if x is not None:
            x[...] = copy


class _IsolatedFilter(_BatchedFilter):
    """One data set at a time, each with its own copy of the model and its own random numbers."""

    def __init__(self, problem: Problem, methods: Methods) -> None:
        super().__init__(problem, methods)
        self._variables = survey(methods.model)[1]

    def _aside(self, methods: Methods) -> Methods:
        """An extra call of PY must leave no mark on a model that changes itself."""
        return _Editing(private_copy(methods.model), methods.singly)

    @contextmanager
    def _methods(self, rng: np.random.Generator) -> Iterator[Methods]:
        methods = self._aside(self.methods)
        with seeded_globals(new_seed(rng), generators(methods.model, self._variables)):
            yield methods

    def chunk_size(self, n_particles: int) -> int:
        return 1

    def fill(self, datasets: Array, start: int, x: Array | None, rng: np.random.Generator) -> None:
        noise = Noise(1, rng)
        for b in range(len(datasets)):
            with self._methods(rng) as methods:
                # A model that changes itself must first live through the times that are held fixed.
                methods.simulate(
                    np.empty((1, start, datasets.shape[2])), 0, None, noise, self.problem.gaps
                )
                methods.simulate(
                    datasets[b : b + 1],
                    start,
                    x if x is None else x[b : b + 1],
                    noise,
                    self.problem.gaps,
                )
