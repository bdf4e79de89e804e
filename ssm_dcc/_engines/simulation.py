"""Draws data sets: from the step functions, or by calling a model whose samplers have none."""

from functools import cached_property

import numpy as np

from ssm_dcc._compiler.graph import BEFORE_DATA
from ssm_dcc._compiler.tape import Tape
from ssm_dcc._engines import simulation_kernel
from ssm_dcc._engines.schedule import Schedule, Scheduled, with_roles
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._laws.composites import Absent
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._laws.noise import Noise
from ssm_dcc._model import roles
from ssm_dcc._model.methods import Methods
from ssm_dcc._model.nan_causes import explain_nan
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._runtime.streams import FilterStream, key_for, new_seed, stream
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
        self.tapes = tapes = [
            Tape(step.graph, step.outputs, BEFORE_DATA, self.layouts.width) for _, step in steps
        ]
        scheduled = [
            Scheduled(*step, tape.scalars) for step, tape in zip(steps, tapes, strict=True)
        ]
        self.schedule = Schedule(spec, scheduled)
        self.ends = np.cumsum([0, *map(len, tapes)])
        self.n_registers = max((tape.n_registers for tape in tapes), default=0)

    @cached_property
    def _code(self) -> Array:
        return np.concatenate([np.empty(0, np.int64), *(tape.code for tape in self.tapes)])

    def __call__(
        self, methods: Methods, datasets: Array, spans: Array, states: FirstStates, key: int
    ) -> None:
        """Fills the rows `spans` of the data sets."""
        width = self.layouts.width
        is_conditioned = any(x is not None for x in states)
        first = np.zeros((len(states) if is_conditioned else 0, width, len(datasets)))
        for series, x in enumerate(states):
            if x is not None:
                first[series] = as_matrix(x).T
        constants = self.schedule.constants(methods.parameters)[0]
        row, columns = simulation_kernel.simulate(
            self.schedule.outline, self._code, self.ends, self.n_registers, constants, spans,
            first, width, self.needed, key_for(key, FilterStream.SIMULATING), datasets,
        )  # fmt: skip
        if row >= 0:
            xp = self.layouts.pack(row - 1, columns[:width])
            x = self.layouts.pack(row, columns[width:])
            given = methods.arguments(row, xp, x, (), Noise(len(x), stream(0)))
            explain_nan(methods.reading(datasets[0]), row, given)


def fill_by_calls(
    methods: Methods, datasets: Array, spans: Array, states: FirstStates, key: int
) -> None:
    """The called form of `Simulator`.

    The data sets stand in for particles, unless each needs a model or a past of its own.
    """
    spec = methods.spec
    rng = stream(key, FilterStream.SIMULATING)
    if methods.is_pure and not spec.build.reads_past:
        noise = Noise(len(datasets), rng)
        for (start, stop), x in zip(spans, states, strict=True):
            _fill_rows(methods, datasets, range(start, stop), x, noise)
        return
    noise = Noise(1, rng)
    for b, data in enumerate(datasets):
        stop_if_cancelled()
        new_seed(rng)  # Skipped, so that a seed gives `simulate` the same data in every release.
        fresh = methods.afresh(data)
        for series, ((start, stop), x) in enumerate(zip(spans, states, strict=True)):
            if x is not None and not fresh.is_pure:  # It must first live through the held rows.
                scratch = data.copy()
                held = range(spec.panel.bounds[series], start)
                _fill_rows(fresh.reading(scratch), scratch[None], held, None, noise)
            first_state = None if x is None else x[b : b + 1]
            _fill_rows(fresh, data[None], range(start, stop), first_state, noise)


def _fill_rows(
    methods: Methods, datasets: Array, rows: range, x: Array | None, noise: Noise
) -> None:
    """Some rows of one series, where `x` holds the states just before them."""
    spec = methods.spec
    for row in rows:
        stop_if_cancelled()
        xp = x
        x = methods.move(row, x, noise)
        if methods.is_pure and spec.gaps[row].all():
            continue
        y = methods.observe(row, xp, x, noise, spec.gaps[row])
        if y.shape[1] != spec.n_components and not np.isnan(y).all():
            raise ModelError(
                f"PY describes {y.shape[1]} components at {spec.panel.describe(row)}, but the "
                f"data have {spec.n_components}. Keep the number fixed, and mark gaps with NaN."
            )
        datasets[:, row] = np.where(spec.gaps[row], np.nan, y)
