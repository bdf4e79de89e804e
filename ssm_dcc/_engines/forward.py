"""The exact engine for finitely many states, with any emission."""

from typing import Any

import numpy as np

from ssm_dcc._engines import predictive
from ssm_dcc._engines.base import CHUNK_NUMBERS, Engine, Filter, Filtered, Job, Problem
from ssm_dcc._engines.finite_states import Chain, not_finite
from ssm_dcc._engines.forward_batch import batched
from ssm_dcc._engines.methods import Methods, blaming
from ssm_dcc._engines.probe import shared_draws
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Draws, Theta, select
from ssm_dcc._kernels import forward
from ssm_dcc._laws.base import Noise
from ssm_dcc._runtime.introspection import survey
from ssm_dcc._runtime.randomness import seeded_globals, stream
from ssm_dcc._tracing.purity import Watch, edits_state, generators
from ssm_dcc._tracing.recording import private_copy
from ssm_dcc._types import Array


class _Watched(Methods):
    def __init__(self, model: Any, watch: Watch) -> None:
        super().__init__(model)
        self.watch = watch

    def after_call(self, x: Array | None, copy: Array | None) -> None:
        self.watch.glance()
        if x is not None and (x != copy).any():
            raise edits_state()


class ForwardEngine(Engine):
    name = "exact"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        model = private_copy(problem.build(**problem.theta))
        variables = survey(model)[1]
        with seeded_globals(0, generators(model, variables)), np.errstate(all="ignore"):
            watch = Watch(model, variables)
            try:
                trial = _ForwardFilter(problem, _Watched(model, watch))
                trial.check_particlewise()
            except ModelError as error:  # Another engine will report it, if it is real.
                raise not_finite() from error
            if fault := watch.fault():
                raise fault
        self.singly = shared_draws(model, problem.n_times)
        self._batch = batched(problem, trial) if problem.theta and not self.singly else None

    @property
    def vectorised(self) -> bool:
        return self._batch is not None

    def likelihoods(self, draws: Draws, datasets: Array, n_particles: int, keys: Array) -> Array:
        if self._batch is None:
            return super().likelihoods(draws, datasets, n_particles, keys)
        totals = self._batch(draws, datasets)
        if (doubtful := np.isnan(totals)).any():  # The fault may lie at a state never reached.
            own = datasets if len(datasets) == 1 else datasets[doubtful]
            totals[doubtful] = super().likelihoods(select(draws, doubtful), own, 0, keys[doubtful])
        return totals

    def make(self, theta: Theta) -> "_ForwardFilter":
        return _ForwardFilter(self.problem, Methods(self.problem.build(**theta), self.singly))

    def state_features(self, theta: Theta, data: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.make(theta).features(data)


class _ForwardFilter(Chain, Filter):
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
        xp, x = self.pairs[t]
        count, parts = precise or predictive.RANK_DRAWS, []
        step = max(CHUNK_NUMBERS // (count * self.n_outcomes), 1)
        for rows in (slice(i, i + step) for i in range(0, len(y), step)):
            below = np.cumsum(weights[rows], axis=1)[:, None, :-1]
            chosen = (rng.random((len(below), count, 1)) > below).sum(axis=2).reshape(-1)
            before, noise = xp[chosen] if t else None, Noise(len(chosen), rng)
            parts.append(
                predictive.from_particles(self.methods, t, before, x[chosen], y[rows], noise, 0)
            )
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
                gaps = self.problem.gaps is not None and self.problem.gaps[start:stop].all(axis=0)
                y = self.methods.observe(start, xp if start else None, x, Noise(len(x), rng), gaps)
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
