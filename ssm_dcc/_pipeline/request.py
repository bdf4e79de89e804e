"""How a call is to run: its engine, its seed, its workers and its checkpoint."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from ssm_dcc._engines.guided.choice import Engines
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


class Request:
    """Making one checks the options, before any work."""

    def __init__(
        self,
        *,
        engine: str,
        rng: Any,
        n_jobs: int,
        progress: bool,
        checkpoint: str | os.PathLike[str] | None,
        n_particles: int | None = None,
    ) -> None:
        check_execution(engine, n_jobs)
        if n_particles is not None:
            n_particles = whole_number("n_particles", n_particles, 2)
            check_memory(n_particles * NUMBERS_PER_PARTICLE, "Lower `n_particles`.")
        self._engine = engine
        self._path = None if checkpoint is None else writable_path(checkpoint, "checkpoint")
        self._seed = seed_from(rng)
        self._has_seed = rng is not None
        self._options = n_jobs, progress, n_particles

    def run(
        self, problem: Problem, settings: Any, work: Callable[[Execution, Engines], Answer]
    ) -> Answer:
        """A checkpoint belongs to the problem and to these further `settings`."""
        n_jobs, progress, n_particles = self._options
        path, seed, saved = self._path, self._seed, Checkpoint()
        spec, parameters = problem.spec, problem.parameters
        with exclusive_use(path):
            if path:
                options = self._engine, seed if self._has_seed else None, n_particles
                settings = settings, options, spec.condition_on, parameters.origin, parameters.start
                data = problem.observations.values
                saved = open_checkpoint(path, spec, data, parameters, settings)
                seed = int(saved.put("run", saved.get("run", _Seed) or _Seed(str(seed))).digits)
            execution = Execution(seed, n_jobs, progress, saved, n_particles)
            try:
                return run_on_best_engine(self._engine, spec, partial(work, execution))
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
