"""The exact engine for a state with no noise, such as that of an ODE: one particle is its law."""

from collections.abc import Iterator
from dataclasses import replace

from ssm_dcc._compiler.graph import PARTICLE
from ssm_dcc._engines.genealogy import History
from ssm_dcc._engines.interface import Filter, Filtered, FilterOptions
from ssm_dcc._engines.particle.compiled import CompiledEngine, CompiledFilter, ParticleProgram
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._inputs.draws import Draws, Theta
from ssm_dcc._tracing.programs import Traces
from ssm_dcc._tracing.step_functions import StepFunctions
from ssm_dcc._types import Array


def _noiseless_program(functions: StepFunctions) -> ParticleProgram:
    for step in (*functions.dynamics.transitions, *functions.dynamics.substeps):
        ops = {step.graph.nodes[k].op for k in step.graph.ancestors(step.outputs, ~PARTICLE)}
        if any(op in ("normal", "uniform") or op.startswith("draw_") for op in ops):
            error = UnsupportedError(
                "The model has noise in its state, and is not linear and Gaussian"
            )
            error.holds_for_plain_numbers = True
            raise error
    return ParticleProgram(functions)


class DeterministicEngine(CompiledEngine):
    name = "exact"
    is_exact = True
    has_noisy_z = has_noisy_likelihood = False

    def __init__(self, traces: Traces) -> None:
        super().__init__(traces, _noiseless_program)
        self.has_cheap_differences = self.is_vectorised

    def at(self, theta: Theta) -> Filter:
        return _DeterministicFilter(self, theta)

    def _together(
        self, draws: Draws, datasets: Array, options: FilterOptions, keys: Array
    ) -> Array:
        return super()._together(draws, datasets, replace(options, n_particles=1), keys)

    @property
    def cost(self) -> float:
        return 200.0 * self.effort

    @property
    def stepwise_parameters(self) -> None:
        """With no noise to blur it, a threshold in the state makes the likelihood jump too."""
        return None


class _DeterministicFilter(CompiledFilter):
    def chunk_size(self, n_particles: int) -> int:
        return super().chunk_size(1)

    def run_chunk(self, datasets: Array, options: FilterOptions, first: int) -> Filtered:
        filtered = super().run_chunk(datasets, replace(options, n_particles=1), first)
        return replace(filtered, ess=None)

    def histories(
        self, data: Array, options: FilterOptions, n_filters: int
    ) -> Iterator[tuple[History, Filtered]]:
        alone = replace(options, n_particles=1)
        for history, filtered in super().histories(data, alone, n_filters):
            yield history, replace(filtered, ess=None)
