"""What the guided engine makes of a model's step functions: kernels, a plan and a table."""

from functools import cached_property

import numpy as np

from ssm_dcc._compiler.long_steps import Place
from ssm_dcc._compiler.rewriting import rewritten
from ssm_dcc._compiler.step import Step
from ssm_dcc._engines import plan
from ssm_dcc._engines.guided.moments.matching import MomentMatching, suits_real_numbers
from ssm_dcc._engines.guided.moments.tilting import TiltedProgram
from ssm_dcc._engines.guided.quadrature import rule_for
from ssm_dcc._engines.guided.smooth_model import Emission, Move, SmoothModel, not_smooth
from ssm_dcc._engines.guided.stages import Model
from ssm_dcc._engines.schedule import Schedule, Scheduled, with_kernels
from ssm_dcc._laws import composites, continuous
from ssm_dcc._laws.user_defined import UserDefined
from ssm_dcc._model import roles
from ssm_dcc._numerics.matrices import LANES
from ssm_dcc._tracing.step_functions import Dynamics, StepFunctions
from ssm_dcc._types import Array

MOST_FORMS = 12
LANE_MULTIPLE = 4
"""The lanes in use are padded to a multiple of this, which leaves no scalar remainder."""
_HEAVY_TAILED = (
    continuous.Student, continuous.Laplace, composites.Mixture, composites.ZeroInflated,
    UserDefined,
)  # fmt: skip


def _matrix(array: str, rows: dict[int, dict[int, int]], size: int) -> dict[Place, int]:
    return {(array, i * size + j): node for i, row in rows.items() for j, node in row.items()}


def _scheduled_move(role: int, move: Move, size: int) -> Scheduled:
    state = {("value", j): node for j, node in enumerate(move.step.outputs)}
    jacobians = _matrix("first", dict(enumerate(move.by_state)), size)
    jacobians |= _matrix("second", dict(enumerate(move.by_noise)), size)
    outputs = {
        plan.VALUE: ("move", state),
        plan.DERIVATIVES: ("move_with_jacobians", state | jacobians),
    }
    return with_kernels(role, move.step, outputs, is_guided=True)


def _scheduled_emission(emission: Emission, size: int) -> Scheduled:
    predictors = {("value", k): node for k, node in enumerate(emission.predictors)}
    predictors |= _matrix("first", dict(enumerate(emission.jacobian)), size)
    density = {("value", 0): emission.step.outputs[0]}
    derivatives = {("first", k): node for k, node in emission.gradient.items()}
    derivatives |= _matrix("second", emission.hessian, size)
    outputs = {
        plan.VALUE: ("log_density", density),
        plan.DERIVATIVES: ("log_density_with_derivatives", density | derivatives),
        plan.PREDICTORS: ("linear_predictors", predictors),
    }
    return with_kernels(plan.EMISSION, emission.step, outputs, is_guided=True)


class GuidedProgram:
    def __init__(self, functions: StepFunctions, by_moments: bool = False) -> None:
        spec = self.spec = functions.spec
        dynamics = functions.dynamics
        self.layouts = dynamics.layouts
        emissions = functions.of(roles.LOG_EMISSION, self.layouts, spec.weighed)
        self.counts: list[int] = []
        """The columns of the state that hold counts, if normal draws stand in for them."""
        if by_moments:
            dynamics, emissions = self._matched(functions, emissions)
        model = SmoothModel(dynamics, [rewritten(step, is_density=True) for step in emissions])
        moves = [*model.transitions, *model.substeps]
        if len(moves) + len(emissions) > MOST_FORMS:
            raise not_smooth("the model takes too many different forms over time")
        self.smooth = model
        self.n_states = len(model.is_logarithmic)
        self.n_predictors = max([1, *(len(emission.predictors) for emission in model.emissions)])
        self.n_normals = max([1, *(move.step.signature.normals for move in moves)])
        self.size = max(self.n_states, self.n_predictors, self.n_normals)
        self.is_heavy_tailed = any(step.uses(*_HEAVY_TAILED) for step in emissions)
        self.rule = rule_for(self.n_predictors, self.is_heavy_tailed)

        steps = [_scheduled_move(plan.TRANSITION, move, self.size) for move in model.transitions]
        steps += [_scheduled_move(plan.SUBSTEP, move, self.size) for move in model.substeps]
        steps += [_scheduled_emission(emission, self.size) for emission in model.emissions]
        self.schedule = Schedule(spec, steps)
        self._most_constants = max(len(step.fixed) + len(step.varying) for step in steps)
        n_stages = self.schedule.outline[:, : plan.EMISSION, plan.REPEATS].sum(axis=1)
        self.bounds = np.r_[0, n_stages.cumsum()]
        """(row + 1,): the first stage of each row, and the end."""
        self.n_stages = int(self.bounds[-1])
        self.tilted = (
            TiltedProgram(functions, model, self.n_normals, self.bounds) if by_moments else None
        )
        """It takes the twisted filter's place, which would follow the stand-ins too."""

    def _matched(
        self, functions: StepFunctions, densities: list[Step]
    ) -> tuple[Dynamics, list[Step]]:
        true = functions.dynamics
        matching = MomentMatching([*true.transitions, *true.substeps])
        self.counts = sorted(matching.counts)
        transitions, substeps = (
            [matching.move(step) for step in steps] for steps in (true.transitions, true.substeps)
        )
        if all(map(suits_real_numbers, densities)):
            emissions = [matching.density(step) for step in densities]
        else:
            samplers = functions.of(roles.EMIT, self.layouts, self.spec.weighed)
            emissions = [matching.normal_density(step) for step in samplers]
        return Dynamics(transitions, substeps, true.layouts), emissions

    @cached_property
    def _plan_by_stage(self) -> Array:
        rows = np.arange(self.spec.n_rows).repeat(np.diff(self.bounds))
        stages = np.arange(self.n_stages)
        by_stage = self.schedule.plan[rows]
        is_euler_step = stages > self.bounds[rows]
        by_stage[is_euler_step, plan.TRANSITION] = by_stage[is_euler_step, plan.SUBSTEP]
        by_stage[is_euler_step, :, plan.IS_FIRST] = 0
        moves = by_stage[:, plan.TRANSITION]
        moves[:, plan.VARYING] += (stages - self.bounds[rows] - 1) * moves[:, plan.STRIDE]
        by_stage[stages < self.bounds[rows + 1] - 1, plan.EMISSION] = 0
        return by_stage

    def model(self, parameters: Array, datasets: Array) -> Model:
        """For at most `LANES` cases. Each has its own parameters and data set, or the only ones."""
        n_cases = max(len(parameters), len(datasets))
        n = -(-n_cases // LANE_MULTIPLE) * LANE_MULTIPLE
        table = np.empty((self.schedule.size, LANES))
        self.schedule.fill(table.T[:n_cases], parameters, datasets)
        table[:, n_cases:n] = table[:, :1]
        sizes = self.n_states, self.n_predictors, self.size, self._most_constants
        return Model(self._plan_by_stage, table, n, *sizes)

    @property
    def cost(self) -> float:
        """About how many nanoseconds the Gaussian filter takes for one case."""
        n_weighed = sum(len(emission.step.rows) for emission in self.smooth.emissions)
        update = 100 + len(self.rule.nodes) * 10 * self.n_predictors
        return self.n_stages * (20 + 3 * self.n_states**2) + n_weighed * update

    @property
    def working_numbers(self) -> int:
        """The twist, the sites, the forecasts and the table, with the copies made by row."""
        d, q, r = self.n_states, self.n_normals, self.n_predictors
        twist = d * d + d * q + q * q + 2 * (d + q)
        forecasts = 3 * (r + 2) * (d + r + 1)
        return LANES * (self.n_stages * (twist + forecasts) + self.schedule.size)

    def model_states(self, x: Array) -> tuple[Array, Array]:
        """The model's `xp` and `x`, each as (column, ...), from the filters' state."""
        values = x.copy()
        is_logarithmic = self.smooth.is_logarithmic
        values[is_logarithmic] = np.exp(x[is_logarithmic])
        present = values[: self.smooth.width]
        before = present.copy()  # PY reads only the carried columns.
        before[self.smooth.carried] = values[self.smooth.width :]
        for columns in (before, present):
            columns[self.counts] = np.maximum(np.rint(columns[self.counts]), 0.0)
        return before, present
