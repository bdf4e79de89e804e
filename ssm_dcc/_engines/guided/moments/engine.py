"""The guided engine for a state of counts, or for other noise that is not normal.

Its Gaussian filter follows a stand-in for the model. Its particles follow the model itself.
"""

from functools import cached_property

import numpy as np

from ssm_dcc._engines.guided import gaussian_filter, twist
from ssm_dcc._engines.guided.batch import GuidedBatch
from ssm_dcc._engines.guided.engine import GuidedEngine
from ssm_dcc._engines.guided.filter import GuidedFilter
from ssm_dcc._engines.interface import Conditioning, Smoothed, SmoothingOptions
from ssm_dcc._engines.particle import bootstrap
from ssm_dcc._engines.particle.compiled import CompiledEngine, CompiledFilter
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._runtime.head_start import Compilable
from ssm_dcc._tracing.programs import Traces
from ssm_dcc._types import Array

HELD_PARTICLES = 16
"""The few held rows get so many times the particles, since theirs are not guided."""
TILTING_COST = 1.5
"""Over that of the bootstrap filter's particle."""


class _TiltedBatch(GuidedBatch):
    def twisted_by_series(self, case: int, n_particles: int, key: int) -> Array:
        spec, tilted = self.program.spec, self.program.tilted
        assert tilted is not None
        parameters, data = (v[None, case % len(v)] for v in (self.parameters, self.datasets))
        totals = np.zeros((2, spec.panel.n_series))
        constants = tilted.constants(self._twist, case, parameters, data)
        totals[1] = spec.panel.sums(
            tilted.run(constants, np.array([[0, spec.n_rows]]), n_particles, key)
        )
        if spec.condition_on:  # The held rows must not look ahead.
            constants = tilted.constants(self._twist, case, parameters, data, is_tilted=False)
            totals[0] = spec.panel.sums(
                tilted.run(constants, spec.held_spans, HELD_PARTICLES * n_particles, key)
            )
            with np.errstate(invalid="ignore"):
                totals[1] -= totals[0]
        return totals


class MomentEngine(GuidedEngine):
    has_stand_ins = True
    batch_type = _TiltedBatch

    def __init__(self, traces: Traces) -> None:
        super().__init__(traces, by_moments=True)
        self.bootstrap = CompiledEngine(traces)

    @property
    def particle_cost(self) -> float:
        return TILTING_COST * self.bootstrap.particle_cost

    def likelihood_kernels(self) -> list[Compilable]:
        program = self.programs.first
        assert program.tilted is not None
        steps = [k.code for each in (program, program.tilted) for k in each.schedule.kernels]
        return [*steps, gaussian_filter.run, twist.look_ahead, twist.refit, bootstrap.advance]

    def at(self, theta: Theta) -> GuidedFilter:
        return _MomentFilter(self, theta, self.programs.at(theta), self.batch_type)


class _MomentFilter(GuidedFilter):
    engine: MomentEngine

    @cached_property
    def _bootstrap(self) -> CompiledFilter:
        return CompiledFilter(self.engine.bootstrap, self.theta)

    def has_one_mode(self, data: Array) -> bool:
        return False

    def smooth(self, data: Array, options: SmoothingOptions) -> Smoothed:
        return self._bootstrap.smooth(data, options)

    def filtered_states(
        self, given: Conditioning, spans: Array, n_sets: int, key: int
    ) -> list[Array]:
        return self._bootstrap.filtered_states(given, spans, n_sets, key)
