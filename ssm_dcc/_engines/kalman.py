"""The exact engine for linear Gaussian models, recognised from their recorded graphs."""

from typing import Any

import numpy as np
from scipy import special

from ssm_dcc._engines import self_check
from ssm_dcc._engines.base import CHUNK_NUMBERS, Filter, Filtered, Job, Problem
from ssm_dcc._engines.methods import Methods
from ssm_dcc._engines.recorded import RecordedEngine, numbers_at
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Draws, Theta
from ssm_dcc._kernels import kalman
from ssm_dcc._laws.base import Noise
from ssm_dcc._laws.composites import Absent, SometimesMissing, Struct
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._laws.own import Own
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._tracing.affine import OFFSET, Form, affine_forms, not_linear
from ssm_dcc._tracing.graph import Graph
from ssm_dcc._tracing.recording import Recording, Request, Trace
from ssm_dcc._tracing.tape import Tape
from ssm_dcc._types import Array


def _digest(graph: Graph, trace: Trace) -> tuple[list[Form], int]:
    # The filter takes the density from the sampler, so PY must have no density of its own.
    special_cases = (Absent, Own, SometimesMissing, Struct) if trace.role == "observe" else ()
    if trace.role == "substep" or any(isinstance(law, special_cases) for law in trace.law.walk()):
        raise not_linear()
    return affine_forms(graph, trace.outputs, "xp" if trace.role == "move" else "x"), trace.normals


class _System:
    """The distinct moves and observations as matrices of nodes, and their order in time."""

    def __init__(self, recording: Recording, n_components: int, gaps: Array | None) -> None:
        self.layouts = recording.layouts
        width, zero = self.layouts[0].width, recording.graph.constant(0.0)
        table = np.array(recording.table)
        nodes, self.shapes, order = [], [], []
        for steps, rows in ((table[:, 0], width), (table[:, 3], n_components)):
            distinct, which = np.unique(steps, return_inverse=True)
            n_normals = max(recording.steps[k][1] for k in distinct)
            keys = [OFFSET, *(("state", k) for k in range(width))]
            keys += [("normal", k) for k in range(n_normals)]
            for forms, _ in (recording.steps[k] for k in distinct):
                if len(forms) != rows:
                    raise not_linear()
                nodes += [form.get(key, zero) for form in forms for key in keys]
            self.shapes.append((len(distinct), rows, len(keys)))
            order.append(which)
        self.tape, self.order = Tape(recording.graph, nodes), np.stack(order, axis=1)
        observed = np.zeros(self.shapes[1], bool)
        np.logical_or.at(observed, order[1], True if gaps is None else ~gaps[..., None])
        self.needed = np.r_[np.ones(np.prod(self.shapes[0]), bool), observed.ravel()]

    def matrices(self, numbers: Array) -> list[Array]:
        """The moves and the observations, for each row of `numbers`."""
        parts = np.split(numbers, [np.prod(self.shapes[0])], axis=-1)
        pairs = zip(parts, self.shapes, strict=True)
        return [np.ascontiguousarray(p).reshape(*numbers.shape[:-1], *shape) for p, shape in pairs]


class _GivenNormals(Noise):
    def __init__(self, rows: Array) -> None:
        super().__init__(rows.shape[1], None)
        self.normal = iter(rows).__next__  # type: ignore[method-assign]


class KalmanEngine(RecordedEngine):
    name = "exact"

    def __init__(self, problem: Problem) -> None:
        request = Request(problem.n_times, problem.n_components, _digest, sample_observations=True)
        super().__init__(problem, request)

    def translate(self, recording: Recording, theta: Theta, symbolic: bool) -> _System:
        system = _System(recording, self.problem.n_components, self.problem.gaps)
        if theta is self.problem.theta:
            with np.errstate(all="ignore"):
                _check(system, numbers_at(system, theta), self.problem.build(**theta))
        return system

    def make(self, theta: Theta) -> Filter:
        system, numbers = self.program_at(theta)
        if not np.isfinite(numbers[system.needed]).all():
            blank, noise = (
                np.empty((2, self.problem.n_times, self.problem.n_components)),
                Noise(2, stream(0)),
            )
            Methods(self.problem.build(**theta)).simulate(blank, 0, None, noise, self.problem.gaps)
            raise ModelError("A mean or a scale of the model is infinite. Keep them finite.")
        return _KalmanFilter(*system.matrices(numbers), order=system.order)

    def likelihoods(self, draws: Draws, datasets: Array, n_particles: int, keys: Array) -> Array:
        if self.program is None:
            return super().likelihoods(draws, datasets, n_particles, keys)
        numbers = self.numbers(draws, len(keys))
        totals = kalman.likelihoods(*self.program.matrices(numbers), self.program.order, datasets)
        return np.where(np.isfinite(numbers[:, self.program.needed]).all(axis=1), totals, np.nan)


def _check(system: _System, numbers: Array, model: Any) -> None:
    """Hold the matrices to the model's own methods, on states far apart."""
    methods, rng, n = Methods(model), stream(0), self_check.PARTICLES
    moves, observations = system.matrices(numbers)
    for t in np.unique([0, *np.linspace(0, len(system.order) - 1, 5).astype(int)]).tolist():
        states = rng.normal(size=(2, moves.shape[1], n)) * np.geomspace(0.1, 100, n)
        xp, x = (system.layouts[t - 1 + k].pack(states[k], Noise(n, None)) for k in (0, 1))
        before = xp if t else None
        for method, matrices, k, state in (("PX", moves, 0, xp), ("PY", observations, 1, x)):
            matrix = matrices[system.order[t, k]]
            normals = rng.normal(size=(matrix.shape[1] - 1 - len(states[0]), n))
            with self_check.trusted_only(model, method, t):
                law = methods.emission(t, before, x) if k else methods.transition(t, before, n)
                theirs = as_matrix(law.sample(_GivenNormals(normals)))
                ours = matrix @ np.vstack([np.ones(n), as_matrix(state).T, normals])
                self_check.require(self_check.agree(ours.T, theirs).all())


class _KalmanFilter(Filter):
    def __init__(self, *matrices: Array, order: Array) -> None:
        self.matrices, self.order = matrices, order

    def _run(self, datasets: Array) -> tuple[Array, Array, Array, Array]:
        y = np.ascontiguousarray(datasets.transpose(1, 2, 0))
        z, errors = np.empty((len(y), len(datasets))), np.full(y.shape, np.nan)
        mean, root = kalman.run(*self.matrices, self.order, y, z, errors)
        return z.T, errors.transpose(2, 0, 1), mean, root

    def chunk_size(self, n_particles: int) -> int:
        return CHUNK_NUMBERS // (len(self.order) * self.matrices[1].shape[1])

    def run_chunk(self, datasets: Array, job: Job, first: int) -> Filtered:
        gaps = np.isnan(datasets).reshape(len(datasets), -1)
        if (gaps == gaps[0]).all():
            z, errors = self._run(datasets)[:2]
        else:
            z, errors = np.empty(datasets.shape[:2]), np.empty(datasets.shape)
            pattern = np.unique(gaps, axis=0, return_inverse=True)[1].reshape(-1)
            for members in (pattern == k for k in range(pattern.max() + 1)):
                z[members], errors[members] = self._run(datasets[members])[:2]
        if not job.n_residuals:
            return Filtered(z)
        shares = special.ndtr(errors[: job.n_residuals])  # NaN for a value that was certain.
        return Filtered(z, None, np.stack([np.fmax(shares, 0.0), np.fmin(shares, 1.0)]))

    def simulate(self, n_sets: int, given: Array, n_particles: int, key: int) -> Array:
        *_, mean, root = self._run(given[None])
        x = mean + root @ stream(key).normal(size=(len(root), n_sets))
        y = kalman.simulate(*self.matrices, self.order[len(given) :], x, key).transpose(2, 0, 1)
        return np.concatenate([np.broadcast_to(given, (n_sets, *given.shape)), y], axis=1)
