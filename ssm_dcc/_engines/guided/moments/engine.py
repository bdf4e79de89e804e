"""The guided engine for a state of counts, or for other noise that is not normal.

Its Gaussian filter follows a stand-in for the model. Its particles follow the model itself.
"""

from functools import cached_property

import numpy as np

from ssm_dcc._engines.genealogy import affordable_particles, draw_paths, new_history
from ssm_dcc._engines.guided import gaussian_filter, twist
from ssm_dcc._engines.guided.batch import GuidedBatch
from ssm_dcc._engines.guided.engine import GuidedEngine
from ssm_dcc._engines.guided.filter import GuidedFilter
from ssm_dcc._engines.interface import Conditioning, Smoothed, SmoothingOptions
from ssm_dcc._engines.particle import bootstrap
from ssm_dcc._engines.particle.compiled import CompiledEngine, CompiledFilter
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._runtime.head_start import Compilable
from ssm_dcc._runtime.streams import FilterStream, key_for
from ssm_dcc._tracing.programs import Traces
from ssm_dcc._types import Array

HELD_PARTICLES = 16
"""The few held rows get so many times the particles, since theirs are not guided."""
TILTING_COST = 1.5
"""Over that of the bootstrap filter's particle."""


class _TiltedBatch(GuidedBatch):
    def constants(self, case: int, is_tilted: bool = True) -> Array:
        assert self.program.tilted is not None
        parameters, data = (v[None, case % len(v)] for v in (self.parameters, self.datasets))
        return self.program.tilted.constants(self._twist, case, parameters, data, is_tilted)

    def twisted_by_series(self, case: int, n_particles: int, key: int) -> Array:
        spec, tilted = self.program.spec, self.program.tilted
        assert tilted is not None
        totals = np.zeros((2, spec.panel.n_series))
        whole = np.array([[0, spec.n_rows]])
        totals[1] = spec.panel.sums(tilted.run(self.constants(case), whole, n_particles, key))
        if spec.condition_on:  # The held rows must not look ahead.
            constants = self.constants(case, is_tilted=False)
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
        tilted = self.program.tilted
        assert tilted is not None
        constants = _TiltedBatch(self.program, self.parameters, data[None]).constants(0)
        n = affordable_particles(options.n_particles, len(data), tilted.width)
        history = new_history(len(data), tilted.width, n)
        count, drawn = -(-options.n_paths // options.n_filters), []
        for key in (key_for(options.key, k) for k in range(options.n_filters)):
            z = tilted.run(constants, np.array([[0, len(data)]]), n, key, history)
            if np.isfinite(z).all():
                path_key = key_for(key, FilterStream.PATHS)
                drawn.append(draw_paths(history, 0, n, self.spec.spans, count, path_key))
        if not drawn:
            when = self.spec.panel.describe(int(np.isfinite(z).argmin()))
            raise ModelError(f"No particle reached the observation at {when}. Check that value.")
        paths = np.dstack(drawn)[:, :-1].transpose(2, 0, 1)  # The last column is a weight.
        return Smoothed(paths.mean(axis=0), self.layouts.distinct[0].names, paths)

    def filtered_states(
        self, given: Conditioning, spans: Array, n_sets: int, key: int
    ) -> list[Array]:
        return self._bootstrap.filtered_states(given, spans, n_sets, key)
