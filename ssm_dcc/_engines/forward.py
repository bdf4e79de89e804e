"""The exact engine for finitely many states, with any emission."""

from itertools import pairwise
from typing import Any

import numpy as np

from ssm_dcc._engines import predictive
from ssm_dcc._engines.base import CHUNK_NUMBERS, Engine, Filter, Filtered, Job, Problem
from ssm_dcc._engines.methods import Methods, blaming, complain
from ssm_dcc._engines.probe import shared_draws
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._kernels import forward
from ssm_dcc._laws import discrete, vectors
from ssm_dcc._laws.base import Law, Noise
from ssm_dcc._laws.recognise import law_of
from ssm_dcc._runtime.introspection import survey
from ssm_dcc._runtime.randomness import seeded_globals, stream
from ssm_dcc._runtime.unused import AnyTime, Unused, unless_used
from ssm_dcc._tracing.purity import Watch, generators
from ssm_dcc._tracing.recording import private_copy
from ssm_dcc._types import Array

MAX_COUNT_STATES = 100
"""A count with a larger range is better served by particles."""


def _not_finite() -> UnsupportedError:
    return UnsupportedError("The state does not take finitely many values 0, 1, 2, ...")


def _size(law: Law) -> int:
    """How many states the law can reach."""
    if isinstance(law, vectors.Categorical):
        return law.size
    if isinstance(law, vectors.Dirac) and law.loc.ndim < 2 and law.loc.dtype.kind in "iu":
        low, high = law.loc, law.loc
    elif isinstance(law, discrete.Binomial | discrete.DiscreteUniform):
        low, high = law.support()
    else:
        raise _not_finite()
    if not 0 <= np.min(low) <= np.max(high) < MAX_COUNT_STATES:
        raise _not_finite()
    return int(np.max(high)) + 1


def _chances(law: Law, size: int) -> Array:
    """(from, to)."""
    if isinstance(law, vectors.Categorical) and law.size == size:
        chances = np.where(law.valid[..., None], law.p / law.total[..., None], np.nan)
    else:
        chances = np.exp(law.log_density([np.arange(size, dtype=float)[:, None]])).T
    if np.isnan(chances).any():
        complain(law, "A transition probability is NaN")
    return np.atleast_2d(chances)


class ForwardEngine(Engine):
    name = "exact"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        model = private_copy(problem.build(**problem.theta))
        variables = survey(model)[1]
        with seeded_globals(0, generators(model, variables)), np.errstate(all="ignore"):
            watch = Watch(model, variables)
            try:
                _ForwardFilter(problem, Methods(model)).check_particlewise()
            except ModelError as error:  # Another engine will report it, if it is real.
                raise _not_finite() from error
            if fault := watch.fault():
                raise fault
        self.singly = shared_draws(model, problem.n_times)

    def make(self, theta: Theta) -> "_ForwardFilter":
        return _ForwardFilter(self.problem, Methods(self.problem.build(**theta), self.singly))

    def state_features(self, theta: Theta, data: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.make(theta).features(data)


class _ForwardFilter(Filter):
    def __init__(self, problem: Problem, methods: Methods) -> None:
        self.problem, self.methods, model = problem, methods, methods.model
        with blaming(model, "PX0", 0):
            initial = methods.transition(0, None, 1)
            self.size = _size(initial)
            start = _chances(initial, self.size)[0]
        self.reached = start > 0
        later = self._explore(range(1, min(problem.n_times, 2)))
        timeless = unless_used(lambda: methods.transition(AnyTime(), self.states, self.size))
        later = later if timeless else self._explore(range(1, problem.n_times))
        self.transitions = np.zeros((1 + len(later), self.size, self.size))
        self.transitions[0, :, : len(start)] = start
        self.transitions[1:] = later
        self._find_emission_form()

    @property
    def states(self) -> Array:
        """The model need not be defined at a state that it never reaches, so another stands in."""
        return np.where(self.reached, np.arange(self.size), self.reached.argmax())

    def _explore(self, times: range) -> Array:
        """The transition matrices at these times, once they lead to no new state."""
        while True:
            laws = [self._transition(t) for t in times]
            size = max([self.size, *map(_size, laws)])
            matrices = np.empty((len(laws), self.size, size))
            for t, law, matrix in zip(times, laws, matrices, strict=True):
                with blaming(self.methods.model, "PX", t):
                    matrix[:] = _chances(law, size)
            reached = matrices.any(axis=(0, 1))
            reached[: self.size] |= self.reached
            if size == self.size and reached.sum() == self.reached.sum():
                return matrices
            self.size, self.reached = size, reached

    def _transition(self, t: int) -> Law:
        with blaming(self.methods.model, "PX", t):
            return self.methods.transition(t, self.states, self.size)

    def _pairs(self, start: int, stop: int) -> tuple[Any, Array]:
        """PY's `xp` and `x` for each outcome of a step, again with stand-ins for the impossible."""
        steps = self.transitions[min(start, len(self.transitions) - 1) : stop]
        possible = (steps.any(axis=0) & self.reached[:, None]) if start else steps[0] > 0
        possible = possible.ravel() if self.n_outcomes > self.size else possible.any(axis=0)
        xp, x = np.divmod(
            np.where(possible, np.arange(len(possible)), possible.argmax()), self.size
        )
        return (xp if self.n_outcomes > self.size else x) if start else None, x

    def _find_emission_form(self) -> None:
        """Whether PY looks at `t` and at `xp` decides how often it must be called."""

        def works(t: Any, xp: Any) -> bool:
            return bool(unless_used(lambda: law_of(self.methods.model.PY(t, xp, self.states))))

        n_times = self.problem.n_times
        simple = works(AnyTime(), Unused())
        timeless = simple or works(AnyTime(), self.states)
        paired = not simple and (timeless or not all(works(t, Unused()) for t in range(1, n_times)))
        self.n_outcomes = self.size**2 if paired else self.size
        edges = sorted({0, 1, n_times}) if timeless else range(n_times + 1)
        self.spans = list(pairwise(edges))
        self.pairs = {start: self._pairs(start, stop) for start, stop in self.spans}

    def check_particlewise(self) -> None:
        """The states stand in for particles, so a state's law must not depend on the others."""
        y = list(np.ones(self.problem.n_components))
        n = self.n_outcomes
        for t, (xp, x) in self.pairs.items():
            values = []
            for chosen in (np.arange(n), np.r_[np.arange(n), 0, 0]):
                with blaming(self.methods.model, "PY", t):
                    law = self.methods.emission(t, xp[chosen] if t else None, x[chosen])
                    values.append(np.broadcast_to(law.log_density(y), len(chosen))[:n])
            if not np.allclose(*values, equal_nan=True):
                raise _not_finite()
        if len(self.transitions) > 1:
            more = np.r_[self.states, self.states[[0, 0]]]
            law = self.methods.transition(1, more, len(more))
            chances = np.exp(law.log_density([np.arange(self.size, dtype=float)[:, None]])).T
            if not np.allclose(chances[: self.size], self.transitions[1], atol=1e-5):
                raise _not_finite()

    def _densities(self, t: int, y: Array) -> Array:
        """(state, observation). One state at a time is faster for long arrays."""
        columns = [column[:, None] for column in y.T]
        parts = (
            [slice(s, s + 1) for s in range(self.n_outcomes)] if len(y) > 2000 else [slice(None)]
        )
        weigh, (xp, x) = self.methods.weigh, self.pairs[t]
        return np.vstack([weigh(t, xp[s] if t else None, x[s], columns).T for s in parts])

    def _emissions(self, datasets: Array) -> tuple[Array, Array]:
        rows, tables, used = np.empty(datasets.shape[:2], np.int64), [], 0
        for start, stop in self.spans:
            if (block := datasets[:, start:stop]).size:
                values, index = _distinct(block.reshape(-1, block.shape[2]))
                rows[:, start:stop] = used + index.reshape(block.shape[:2])
                tables.append(self._densities(start, values))
                used += len(values)
        return np.ascontiguousarray(np.hstack(tables)), rows

    def _run(self, datasets: Array, n_predicted: int) -> tuple[Array, Array, Array]:
        z = np.empty(datasets.shape[:2])
        predicted = np.empty((n_predicted, z.shape[1], self.n_outcomes))
        emissions, rows = self._emissions(datasets)
        last = forward.run(self.transitions, emissions, rows, z, predicted)
        z[~emissions.any(axis=0)[rows]] = 0.0  # Not merely zero up to rounding.
        return z, predicted, last

    def chunk_size(self, n_particles: int) -> int:
        return CHUNK_NUMBERS // (self.problem.n_times * max(self.n_outcomes, 4))

    def run_chunk(self, datasets: Array, job: Job, first: int) -> Filtered:
        z, predicted, _ = self._run(datasets, job.n_residuals)
        if not job.n_residuals:
            return Filtered(z)
        residuals, rng = (
            np.empty((2, *datasets[: job.n_residuals].shape)),
            stream(job.key, 2, first),
        )
        for start, stop in self.spans:
            y = datasets[: job.n_residuals, start:stop]
            weights = predicted[:, start:stop].reshape(-1, self.n_outcomes)
            shares = self._shares(start, y.reshape(-1, y.shape[2]), weights, rng, job.precise)
            residuals[:, :, start:stop] = shares.reshape(2, *y.shape)
        return Filtered(z, None, residuals)

    def _shares(self, t: int, y: Array, weights: Array, rng: Any, precise: int) -> Array:
        with blaming(self.methods.model, "PY", t):
            law = self.methods.emission(t, *self.pairs[t])
            if (shares := predictive.by_formula(law, y, weights)) is not None:
                return shares
        count, parts = precise or predictive.RANK_DRAWS, []
        step = max(CHUNK_NUMBERS // (count * self.n_outcomes), 1)
        for rows in (slice(i, i + step) for i in range(0, len(y), step)):
            below = np.cumsum(weights[rows], axis=1)[:, None, :-1]
            chosen = (rng.random((len(below), count, 1)) > below).sum(axis=2).reshape(-1)
            pair, noise = (
                [v if v is None else v[chosen] for v in self.pairs[t]],
                Noise(len(chosen), rng),
            )
            parts.append(predictive.from_particles(self.methods, t, *pair, y[rows], noise, 0))
        return np.concatenate(parts, axis=1)

    def simulate(self, n_sets: int, given: Array, n_particles: int, key: int) -> Array:
        rng, held = stream(key), len(given)
        datasets = np.empty((n_sets, self.problem.n_times, self.problem.n_components))
        datasets[:, :held] = given
        states = np.zeros((n_sets, self.problem.n_times - held + 1), np.int64)
        with np.errstate(all="ignore"):
            if held:
                states[:, 0] = rng.choice(self.size, n_sets, p=self._run(given[None], 0)[2])
            forward.simulate(self.transitions, held, states, key)
            for start, stop in ((max(a, held), b) for a, b in self.spans if b > held):
                xp, x = (states[:, start - held + k : stop - held + k].ravel() for k in (0, 1))
                y = self.methods.observe(start, xp if start else None, x, Noise(len(x), rng))
                datasets[:, start:stop] = y.reshape(n_sets, stop - start, -1)
        return datasets

    def features(self, data: Array) -> Array:
        """For each state: where its emissions lie among the data, their spread, and its inertia."""
        emissions, rows = self._emissions(data[None])
        densities = emissions[:, rows[0]].reshape(-1, self.size, len(data)).max(axis=0)
        y = data[:, np.isfinite(data).sum(axis=0).argmax()]
        densities, y = densities[:, np.isfinite(y)], y[np.isfinite(y)]
        weights = np.nan_to_num(np.exp(densities - densities.max(axis=1, keepdims=True))) + 1e-300
        weights /= weights.sum(axis=1, keepdims=True)
        mean = weights @ y
        spread = np.sqrt((weights * (y - mean[:, None]) ** 2).sum(axis=1))
        return np.column_stack([mean + spread, spread, np.diag(self.transitions[-1])])


def _distinct(y: Array) -> tuple[Array, Array]:
    """Rows that cover `y`, and where each of its rows stands. Counts repeat, so few may do."""
    if y.shape[1] == 1 and len(y) > 200:
        low, high = np.fmin.reduce(y[:, 0]), np.fmax.reduce(y[:, 0])
        if high - low < len(y) / 2 and not (y[:50] % 1 > 0).any() and not (y > np.floor(y)).any():
            index = np.fmin(y[:, 0] - low, high - low + 1).astype(np.int64)
            return np.r_[np.arange(low, high + 1), np.nan][:, None], index
    return y, np.arange(len(y))
