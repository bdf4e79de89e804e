"""What the layers above may ask of an engine."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import Draws, Theta, one
from ssm_dcc._inputs.model import ModelClass
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._types import Array

CHUNK_NUMBERS = 2**21
"""Data sets are filtered in chunks whose working arrays hold about this many numbers."""


@dataclass(frozen=True)
class Problem:
    build: ModelClass
    theta: Theta
    """One valid value of the parameters."""
    n_times: int
    n_components: int
    gaps: Array | None = None
    """(time, component): missing in all the data, so that the model need not be defined there."""


@dataclass(frozen=True)
class Job:
    n_particles: int
    key: int
    n_residuals: int = 0
    """How many of the data sets, from the first on, need residuals."""
    precise: int = 0
    """For residuals that the user will see: over how many particles to average the CDF.

    At zero, a rank among a few predictive draws serves, which is all that the checks need.
    """


@dataclass
class Filtered:
    z: Array
    """(data set, time): ln p(y_t | y_1..y_t-1)."""
    ess: Array | None = None
    """(time,): the first data set's effective sample size."""
    residuals: Array | None = None
    """(2, data set, time, component): predictive P(Y < y) and P(Y <= y)."""


class Filter:
    """One model, ready to run."""

    def simulate(self, n_sets: int, given: Array, n_particles: int, key: int) -> Array:
        """(data set, time, component). Each begins with the observations `given`."""
        raise NotImplementedError

    def chunk_size(self, n_particles: int) -> int:
        raise NotImplementedError

    def run_chunk(self, datasets: Array, job: Job, first: int) -> Filtered:
        """`first` is the position of the chunk's first data set among all."""
        raise NotImplementedError

    def run(self, datasets: Array, job: Job, offset: int = 0) -> Filtered:
        size = max(self.chunk_size(job.n_particles), 1)
        whole = Filtered(np.empty(datasets.shape[:2]))
        for first in range(0, len(datasets), size):
            stop_if_cancelled()
            chunk = np.ascontiguousarray(datasets[first : first + size])
            wanted = min(max(job.n_residuals - first, 0), len(chunk))
            with np.errstate(all="ignore"):
                part = self.run_chunk(chunk, replace(job, n_residuals=wanted), offset + first)
            whole.z[first : first + size] = part.z
            whole.ess = whole.ess if first else part.ess
            if part.residuals is not None:
                if whole.residuals is None:
                    whole.residuals = np.empty((2, job.n_residuals, *datasets.shape[1:]))
                whole.residuals[:, first : first + wanted] = part.residuals
        return whole


class Engine:
    """Makes filters for a model class. Its constructor raises `UnsupportedError` if it cannot."""

    name: str
    frees_gil = False
    fallback: "Engine | None" = None
    """Takes over for a parameter value at which the model turns out to be unsupported."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.notes: list[str] = []
        self.effort = problem.n_times
        """About how many passes over the particles one filter makes."""

    @property
    def exact(self) -> bool:
        return self.name == "exact"

    @property
    def vectorised(self) -> bool:
        """Whether `likelihoods` costs little more for many draws than for one."""
        return self.frees_gil

    def make(self, theta: Theta) -> Filter:
        raise NotImplementedError

    def at(self, theta: Theta) -> Filter:
        with np.errstate(all="ignore"):
            try:
                return self.make(theta)
            except UnsupportedError:
                if self.fallback is None:
                    raise
                return self.fallback.make(theta)

    def likelihoods(self, draws: Draws, datasets: Array, n_particles: int, keys: Array) -> Array:
        """The log-likelihood of each draw, on its own data set or on the only one.

        NaN marks a draw at which the model is not defined.
        """
        totals = np.full(len(keys), np.nan)
        for c, key in enumerate(keys):
            try:
                data = datasets[c % len(datasets)][None]
                totals[c] = self.at(one(draws, c)).run(data, Job(n_particles, int(key))).z.sum()
            except ModelError as error:
                if error.is_mistake:
                    raise
        return totals

    def state_features(self, theta: Theta, data: Array) -> Any:
        """For finite states, (state, feature): numbers that move with the states' labels."""
        return None
