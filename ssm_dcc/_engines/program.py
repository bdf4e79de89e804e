"""A recorded model as compiled steps, a plan that orders them, and a table of their numbers."""

from functools import cached_property
from typing import Any

import numpy as np

from ssm_dcc._errors import UnsupportedError
from ssm_dcc._kernels import bootstrap, codegen
from ssm_dcc._tracing.recording import Recording
from ssm_dcc._tracing.tape import Tape
from ssm_dcc._types import Array

MAX_SHAPES = 24
BLOCK_NOISE = 2**16
"""Times are run in blocks whose shared noise stays in the processor's cache."""


class Program:
    def __init__(self, recording: Recording) -> None:
        self.shapes: list[codegen.Shape] = list(dict.fromkeys(s for s, _ in recording.steps))
        if len(self.shapes) > MAX_SHAPES:
            raise UnsupportedError(
                f"The model takes {len(self.shapes)} different forms over time",
                "Let `t` choose numbers, not formulas.",
            )
        self.layouts = recording.layouts
        self.width = self.layouts[0].width
        if any(layout.width != self.width for layout in self.layouts):
            raise UnsupportedError(
                "The size of the state changes over time", "Pad it to one size with Dirac."
            )
        self.tape = Tape(recording.graph, [slot for _, slots in recording.steps for slot in slots])
        self.n_work = max(shape.writer.n_work for shape in self.shapes)
        number = {shape: k for k, shape in enumerate(self.shapes)}
        starts = np.cumsum([0, *(len(slots) for _, slots in recording.steps)])
        steps = np.array(
            [
                (number[shape], start, 1, shape.normals, shape.uniforms)
                for (shape, _), start in zip(recording.steps, starts, strict=False)
            ]
        )
        move, substep, repeats, weigh = np.array(recording.table).T
        self.outline = np.stack([steps[move], steps[substep], steps[weigh]], axis=1)
        """The plan, with the number of each step's shape in place of its address."""
        self.outline[:, bootstrap.SUBSTEP, bootstrap.REPEATS] = repeats

    @cached_property
    def plan(self) -> Array:
        plan = self.outline.copy()
        addresses = np.array([codegen.address(shape) for shape in self.shapes])
        plan[..., bootstrap.ADDRESS] = addresses[plan[..., bootstrap.ADDRESS]]
        return plan

    def __getstate__(self) -> dict[str, Any]:
        """An address means nothing in another process."""
        return {name: value for name, value in vars(self).items() if name != "plan"}

    @cached_property
    def effort(self) -> Array:
        """For each time, about how many rows of noise, or passes over the particles, it needs."""
        moves = self.outline[:, : bootstrap.WEIGH]
        rows = moves[..., bootstrap.NORMALS] + moves[..., bootstrap.UNIFORMS]
        return (moves[..., bootstrap.REPEATS] * np.maximum(rows, 1)).sum(axis=1)

    def blocks(self, n_times: int, n_particles: int) -> Array:
        """The times at which the blocks start, and the end."""
        block = np.cumsum(self.effort[:n_times]) * n_particles // BLOCK_NOISE
        return np.r_[0, np.flatnonzero(np.diff(block)) + 1, n_times]

    @property
    def source(self) -> str:
        return "\n\n".join(shape.writer.source for shape in self.shapes)
