"""How a call is to run: its engine, its seed, its workers and its checkpoint."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from ssm_dcc._engines.choice import Engines
from ssm_dcc._engines.selection import run_on_best_engine
from ssm_dcc._errors import WorkerLostError
from ssm_dcc._inputs.options import check_execution, check_memory, whole_number
from ssm_dcc._pipeline.costs import MEMORY_REMEDY
from ssm_dcc._pipeline.fitting import Execution
from ssm_dcc._runtime.checkpoint import Checkpoint, exclusive_use
from ssm_dcc._runtime.files import writable_path
from ssm_dcc._runtime.memory import tightest_room
from ssm_dcc._setup.checkpoint_identity import open_checkpoint
from ssm_dcc._setup.preparation import NUMBERS_PER_PARTICLE, seed_from
from ssm_dcc._setup.problem import Problem

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class _Seed:
    digits: str
    """The seed as text, since it may not fit an array's integers."""


@dataclass(kw_only=True)
class Request:
    """Making one checks the options, before any work."""

    engine: str
    rng: Any
    n_jobs: int
    progress: bool
    checkpoint: str | os.PathLike[str] | None
    n_particles: int | None = None

    def __post_init__(self) -> None:
        check_execution(self.engine, self.n_jobs)
        if self.n_particles is not None:
            self.n_particles = whole_number("n_particles", self.n_particles, 2)
            check_memory(self.n_particles * NUMBERS_PER_PARTICLE, "Lower `n_particles`.")
        path = self.checkpoint
        self._path = None if path is None else writable_path(path, "checkpoint")
        self._seed = seed_from(self.rng)

    def run(
        self, problem: Problem, settings: Any, work: Callable[[Execution, Engines], Answer]
    ) -> Answer:
        """A checkpoint belongs to the problem and to these further `settings`."""
        path, seed, saved = self._path, self._seed, Checkpoint()
        spec, parameters = problem.spec, problem.parameters
        with exclusive_use(path):
            if path:
                options = self.engine, None if self.rng is None else seed, self.n_particles
                settings = settings, options, spec.condition_on, parameters.origin, parameters.start
                data = problem.observations.values
                saved = open_checkpoint(path, spec, data, parameters, settings)
                seed = int(saved.put("run", saved.get("run", _Seed) or _Seed(str(seed))).digits)
            execution = Execution(seed, self.n_jobs, self.progress, saved, self.n_particles)
            try:
                return run_on_best_engine(self.engine, spec, partial(work, execution))
            except MemoryError as error:
                limit = tightest_room().limit
                message = f"The run used up the memory that is free {limit}. {MEMORY_REMEDY}"
                raise MemoryError(message) from error
            except WorkerLostError as error:
                kept = "With `checkpoint`, no work is lost."
                if path:
                    kept = f"The same call goes on from {path}."
                raise WorkerLostError(f"{error} {kept}") from error
            finally:
                saved.flush()
