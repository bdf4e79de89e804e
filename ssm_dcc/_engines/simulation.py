"""Draws data sets: from the step functions, or by calling a model whose samplers have none."""

import numpy as np

from ssm_dcc._compiler.graph import BEFORE_DATA
from ssm_dcc._compiler.tape import Tape
from ssm_dcc._engines import simulation_kernel
from ssm_dcc._engines.schedule import Schedule, with_roles
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._laws.composites import Absent
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._laws.noise import Noise
from ssm_dcc._model import roles
from ssm_dcc._model.methods import Methods
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._runtime.randomness import new_seed
from ssm_dcc._tracing.step_functions import StepFunctions
from ssm_dcc._types import Array

FirstStates = list[Array | None]
"""For each series: one state for each data set, just before the rows to fill. None at its start."""


class Simulator:
    def __init__(self, functions: StepFunctions) -> None:
        spec = functions.spec
        dynamics = functions.dynamics
        self.layouts = dynamics.layouts
        self.needed = ~spec.gaps
        emissions = functions.of(roles.EMIT, self.layouts, self.needed.any(axis=1))
        for step in emissions:
            values = np.array([step.graph.value(node) or 0.0 for node in step.outputs])
            absent = np.isnan(values) & step.uses(Absent)
            if len(values) != spec.n_components and not absent.all():
                raise UnsupportedError("PY draws another number of components than the data have")
            self.needed[step.rows] &= ~absent
        steps = with_roles(dynamics, emissions)
        tapes = [
            Tape(step.graph, step.outputs, BEFORE_DATA, self.layouts.width) for _, step in steps
        ]
        self.schedule = Schedule(spec.n_rows, steps, [tape.scalars for tape in tapes])
        self.code = np.concatenate([np.empty(0, np.int64), *(tape.code for tape in tapes)])
        self.ends = np.cumsum([0, *(len(tape.code) for tape in tapes)])
        self.n_registers = max((tape.n_registers for tape in tapes), default=0)

    def fill(
        self, datasets: Array, parameters: Array, spans: Array, states: FirstStates, key: int
    ) -> tuple[int, Array]:
        """Returns the row of the first NaN, or -1, and the states of some data sets there."""
        width = self.layouts.width
        is_conditioned = any(x is not None for x in states)
        first = np.zeros((len(states) if is_conditioned else 0, width, len(datasets)))
        for series, x in enumerate(states):
            if x is not None:
                first[series] = as_matrix(x).T
        constants = self.schedule.constants(parameters)[0]
        return simulation_kernel.simulate(
            self.schedule.outline, self.code, self.ends, self.n_registers, constants, spans,
            first, width, self.needed, key, datasets,
        )  # fmt: skip


def fill_by_calls(
    methods: Methods, datasets: Array, spans: Array, states: FirstStates, rng: np.random.Generator
) -> None:
    """The data sets stand in for particles, unless each needs a model or a past of its own."""
    spec = methods.spec
    if methods.is_pure and not spec.build.reads_past:
        noise = Noise(len(datasets), rng)
        for (start, stop), x in zip(spans, states, strict=True):
            methods.simulate(datasets, range(start, stop), x, noise)
        return
    noise = Noise(1, rng)
    for b in range(len(datasets)):
        stop_if_cancelled()
        new_seed(rng)  # Skipped, so that a seed gives `simulate` the same data in every release.
        fresh = methods.afresh()
        for series, ((start, stop), x) in enumerate(zip(spans, states, strict=True)):
            if x is not None and not fresh.is_pure:  # It must first live through the held rows.
                held = range(spec.panel.bounds[series], start)
                fresh.simulate(datasets[b : b + 1].copy(), held, None, noise)
            first_state = None if x is None else x[b : b + 1]
            fresh.simulate(datasets[b : b + 1], range(start, stop), first_state, noise)
