"""Shares a fit's points out among workers, in groups that do not depend on how many there are."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ssm_dcc._fitting.mcmc.metropolis import ChainSegment, Proposal, walk
from ssm_dcc._fitting.target import Target
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.parallel import Pool
from ssm_dcc._runtime.streams import stream
from ssm_dcc._types import Array

MAX_GROUPS = 8
GROUP_STEPS = 150_000
"""Particle steps in one lockstep iteration that outweigh its Python overhead."""


@dataclass(frozen=True)
class _Evaluated:
    points: Array


@dataclass(frozen=True)
class Runner:
    """What every stage of a fit works with."""

    pool: Pool
    seed: int
    saved: Checkpoint
    bar: Any
    tunes_particles: bool = True

    def _share(self, target: Target, task: Any, rows: Array, path: tuple[int, ...]) -> list[Any]:
        """The results of `task(rows, rng)` for each group."""
        engine = target.engine
        count = MAX_GROUPS
        if not engine.has_noisy_likelihood:
            count = 1 if engine.is_vectorised or len(rows) <= MAX_GROUPS else 4
        elif engine.is_vectorised:
            effort = len(rows) * target.n_particles * engine.effort
            count = 2 ** int(np.clip(np.log2(effort / GROUP_STEPS), 0, np.log2(MAX_GROUPS)))
        groups = np.array_split(rows, min(count, len(rows)))
        items = [(group, stream(self.seed, *path, g)) for g, group in enumerate(groups)]
        return list(self.pool.map(lambda item: task(*item), items))

    def evaluate(self, target: Target, unconstrained: Array, *path: int) -> Array:
        """The checkpoint keeps the points under their `path`, so a resumed run replays them."""
        section = f"points {[int(step) for step in path]}"
        if not (known := self.saved.get(section, _Evaluated)):
            points = np.vstack(self._share(target, target.evaluate, unconstrained, path))
            known = self.saved.put(section, _Evaluated(points))
        self.bar.update(len(known.points))
        return known.points

    def walk(
        self,
        target: Target,
        points: Array,
        proposal: Proposal,
        n_steps: int,
        *path: int,
        inverse_temperature: float = 1.0,
    ) -> ChainSegment:
        task = partial(walk, target, proposal, n_steps, inverse_temperature=inverse_temperature)
        walks = self._share(target, task, points, path)
        self.bar.update(n_steps * len(points))
        return ChainSegment(
            np.concatenate([part.path for part in walks], axis=1),
            np.hstack([part.accepted for part in walks]),
            walks[0].jumped,
            np.vstack([part.undefined for part in walks]),
        )
