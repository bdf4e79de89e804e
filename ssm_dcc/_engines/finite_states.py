"""Reads a Markov chain off a model, by calling its methods with every state as a particle."""

from itertools import pairwise
from typing import Any

import numpy as np

from ssm_dcc._engines.base import Problem
from ssm_dcc._engines.methods import Methods, blaming, complain
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._laws import discrete, vectors
from ssm_dcc._laws.base import Law
from ssm_dcc._runtime.bytecode import ignores
from ssm_dcc._types import Array

MAX_COUNT_STATES = 100
"""A count with a larger range is better served by particles."""


def not_finite() -> UnsupportedError:
    return UnsupportedError("The state does not take finitely many values 0, 1, 2, ...")


def reach(law: Law) -> int:
    """How many states the law can reach."""
    if isinstance(law, vectors.Categorical):
        return law.size
    if isinstance(law, vectors.Dirac) and law.loc.ndim < 2 and law.loc.dtype.kind in "iu":
        low, high = law.loc, law.loc
    elif isinstance(law, discrete.Binomial | discrete.DiscreteUniform):
        low, high = law.support()
    else:
        raise not_finite()
    if not 0 <= np.min(low) <= np.max(high) < MAX_COUNT_STATES:
        raise not_finite()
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


class Chain:
    """`transitions[t]` leads into time t, and the last serves all later times.

    An outcome is a state, or a pair (previous, current) if PY looks at both.
    """

    def __init__(self, problem: Problem, methods: Methods) -> None:
        self.problem, self.methods, model = problem, methods, methods.model
        with blaming(model, "PX0", 0):
            initial = methods.transition(0, None, 1)
            self.size = reach(initial)
            start = _chances(initial, self.size)[0]
        self.reached = start > 0
        later = self._explore(range(1, min(problem.n_times, 2)))
        later = later if ignores(model.PX, 0) else self._explore(range(1, problem.n_times))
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
            size = max([self.size, *map(reach, laws)])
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
        n_times, method = self.problem.n_times, self.methods.model.PY
        timeless, paired = ignores(method, 0), not ignores(method, 1)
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
            if not np.allclose(values[0], values[1], equal_nan=True):
                raise not_finite()
        if len(self.transitions) > 1:
            more = np.r_[self.states, self.states[[0, 0]]]
            law = self.methods.transition(1, more, len(more))
            chances = np.exp(law.log_density([np.arange(self.size, dtype=float)[:, None]])).T
            if not np.allclose(chances[: self.size], self.transitions[1], atol=1e-5):
                raise not_finite()
