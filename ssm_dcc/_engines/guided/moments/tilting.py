"""The twisted filter for a state of counts: the model's own draws, tilted towards the later data.

The twist says how far each stand-in normal should move, given the state. The true draw moves as
far by exponential tilting, which keeps it in its family, and its weight corrects for that exactly.
So the counts stay whole, and the estimate of the likelihood is unbiased
however poor the twist is. The bootstrap filter's kernel runs these steps, with the log weight of
the present row as a last column of the state.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ssm_dcc._compiler.derivatives import Term
from ssm_dcc._compiler.graph import BEFORE_DATA, PARTICLE, Graph
from ssm_dcc._compiler.step import Step
from ssm_dcc._engines.genealogy import NO_HISTORY, History
from ssm_dcc._engines.guided.moments.matching import MOMENTS
from ssm_dcc._engines.guided.smooth_model import SmoothModel
from ssm_dcc._engines.guided.twist import LARGEST_LOG_FACTOR, Twist
from ssm_dcc._engines.particle import bootstrap
from ssm_dcc._engines.particle.compiled import NO_PREDICTION, ParticleProgram
from ssm_dcc._engines.plan import EMISSION, SUBSTEP, TRANSITION
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._tracing.step_functions import StepFunctions
from ssm_dcc._types import Array

LARGEST_FACTOR = 5.0
"""On a mean or on odds. Where counts are small, the twist may ask for far too much."""
LEAST_VARIANCE = 1e-12
LOOK_AHEAD_SHARE = 0.75
"""The stand-ins have thinner tails than the draws, so their look-ahead is too sure of itself."""


def _tilted_draw(graph: Graph, draw: int, parameters: list[Term], shift: Term) -> tuple[Term, Term]:
    """The draw with its mean moved by about `shift` standard deviations, and its log weight."""
    op, _, label, _ = graph.nodes[draw]

    def drawn(*given: Term) -> Term:
        return Term(graph, graph.source(op, label, PARTICLE, tuple(term.node for term in given)))

    if op == "normal":
        return drawn() + shift, -shift * (drawn() + shift / 2)
    change = shift / (MOMENTS[op](*parameters)[1] + LEAST_VARIANCE).of("sqrt")
    size = (change.of("absolute") + 1).of("minimum", LARGEST_FACTOR)
    factor = change.of("greater", 0.0).of("where", size, 1 / size)
    log_factor = factor.of("log")
    if op == "draw_gamma":
        (shape,) = parameters
        return drawn(shape) * factor, shape * log_factor - drawn(shape) * (factor - 1)
    if op == "draw_poisson":
        (rate,) = parameters
        count = drawn(rate * factor)
        return count, rate * (factor - 1) - count * log_factor
    trials, p = parameters
    total = p * factor + (1 - p)
    count = drawn(trials, p * factor / total)
    return count, trials * total.of("log") - count * log_factor


def _linear(constant: Term, slopes: list[Term], values: list[Term]) -> Term:
    return sum((slope * value for slope, value in zip(slopes, values, strict=False)), constant)


class _Tilting:
    """Edits one step. The twist's numbers are further inputs, in the order of `_numbers`."""

    def __init__(self, step: Step, smooth: SmoothModel, n_normals: int) -> None:
        self.step, self.smooth = step, smooth
        self.graph = graph = step.graph.copy()
        self.first_input = len(graph.inputs)
        d = len(smooth.is_logarithmic)

        def inputs(count: int) -> list[Term]:
            labels = range(len(graph.inputs), len(graph.inputs) + count)
            graph.inputs += [np.zeros(len(step.rows))] * count
            return [Term(graph, graph.source("input", k, BEFORE_DATA)) for k in labels]

        self.path, self.gradient = inputs(d), inputs(d)
        self.precision = [inputs(d) for _ in range(d)]
        self.shift = inputs(n_normals)
        self.gain = [inputs(d) for _ in range(n_normals)]

    def _leaf(self, name: str, column: int) -> Term:
        return Term(self.graph, self.graph.source(name, column, PARTICLE))

    def _deviations(self, name: str, with_carried: bool = False) -> list[Term]:
        """From the twist's path, on the scales of the Gaussian filter's state."""
        leaves = [self._leaf(name, j) for j in range(self.smooth.width)]
        leaves += [self._leaf("xp", j) for j in self.smooth.carried if with_carried]
        scales = zip(leaves, self.smooth.is_logarithmic, self.path, strict=False)
        return [(x.of("log") if is_log else x) - centre for x, is_log, centre in scales]

    def _look_ahead(self, deviations: list[Term]) -> Term:
        total = Term(self.graph, self.graph.constant(0.0))
        for j, deviation in enumerate(deviations):
            slope = _linear(self.gradient[j] * 2, self.precision[j], [-d for d in deviations])
            total += deviation * slope / 2
        return total

    def emission(self) -> Step:
        density = Term(self.graph, self.step.outputs[0]) + self._leaf("x", self.smooth.width)
        density += self._look_ahead(self._deviations("x"))
        return replace(self.step, graph=self.graph, outputs=[density.node])

    def move(self, role: int) -> Step:
        graph, signature = self.graph, self.step.signature
        has_before = signature.before is not None
        if role == SUBSTEP:
            deviations = self._deviations("x", with_carried=has_before)
            log_weight = self._leaf("x", self.smooth.width)
        else:
            deviations = self._deviations("xp") if has_before else []
            log_weight = -self._look_ahead(deviations)
        new: dict[int, int] = {}
        for index in list(graph.ancestors(self.step.outputs, ~PARTICLE)):
            op, args, label, _ = graph.nodes[index]
            terms = [Term(graph, new.get(arg, arg)) for arg in args]
            if op == "normal" or op in MOMENTS:
                k = label + signature.normals * (op != "normal")
                shift = _linear(self.shift[k], self.gain[k], deviations)
                value, weight = _tilted_draw(graph, index, terms, shift)
                # An invalid draw may be one that the model never uses. Else it spoils the state.
                new[index] = value.node
                log_weight += weight.of("isnan").of("where", 0.0, weight)
            elif label is None:
                new[index] = terms[0].of(op, *terms[1:]).node
        outputs = [*(new.get(k, k) for k in self.step.outputs), log_weight.node]
        return replace(self.step, graph=graph, outputs=outputs)


def _numbers(twist: Twist, case: int) -> tuple[Array, Array]:
    """Each as (stage, number): the look-ahead after the stage, and the law of its noise."""

    path, _, gradient, precision, shift, gain, _ = (
        part[..., case].reshape(len(part), -1) for part in twist
    )
    ahead = np.hstack([path, LOOK_AHEAD_SHARE * gradient, LOOK_AHEAD_SHARE * precision])
    noise = np.hstack([shift, gain])
    return np.where(np.isfinite(ahead), ahead, 0.0), np.where(np.isfinite(noise), noise, 0.0)


class TiltedProgram(ParticleProgram):
    def __init__(
        self, functions: StepFunctions, smooth: SmoothModel, n_normals: int, bounds: Array
    ) -> None:
        """`bounds` holds the first stage of each row, and the end."""
        self._smooth, self._n_normals, self._bounds = smooth, n_normals, bounds
        super().__init__(functions)
        self.width += 1

    def steps_of(self, functions: StepFunctions) -> list[tuple[int, Step]]:
        spec, steps = functions.spec, super().steps_of(functions)
        if len(gaps := np.flatnonzero(spec.moved & ~spec.weighed)):  # Their draws have weights too.
            graph = Graph()
            steps.append(
                (
                    EMISSION,
                    Step(graph, [graph.constant(0.0)], gaps, 0 * gaps, steps[-1][1].signature),
                )
            )
        edited, self._first_inputs = [], []
        for role, step in steps:
            listed = step.by_euler_step() if role == SUBSTEP else step
            tilting = _Tilting(listed, self._smooth, self._n_normals)
            edited.append((role, tilting.emission() if role == EMISSION else tilting.move(role)))
            self._first_inputs.append(tilting.first_input)
        self._steps = edited
        return edited

    def _inputs(self, number: int, ahead: Array, noise: Array) -> Array:
        """Those of this step, with the twist's numbers in their places."""
        (role, step), first = self._steps[number], self._first_inputs[number]
        stages = self._bounds[step.rows + 1] - 1
        if role != EMISSION:
            within = np.arange(len(step.rows)) - step.rows.searchsorted(step.rows)
            stages = self._bounds[step.rows] + within + (role != TRANSITION)
        numbers = np.hstack([ahead[stages - (role != EMISSION)], noise[stages]]).T
        inputs = np.array(step.graph.inputs)
        inputs[first : first + len(numbers)] = numbers
        return inputs

    def constants(
        self, twist: Twist, case: int, parameters: Array, data: Array, is_tilted: bool = True
    ) -> Array:
        numbers = [part * is_tilted for part in _numbers(twist, case)]
        table = np.empty((1, self.schedule.size))
        inputs = [self._inputs(number, *numbers) for number in range(len(self._steps))]
        self.schedule.fill(table, parameters, data, inputs)
        return table

    def run(
        self, constants: Array, spans: Array, n_particles: int, key: int,
        history: History = NO_HISTORY,
    ) -> Array:  # fmt: skip
        """(row,): the log factors of the likelihood in the `spans`, and else zero."""
        filters = self.filters(constants, np.array([key]), n_particles, is_stratified=False)
        for span in spans:
            for start, stop in pairwise(self.blocks(range(*span), n_particles)):
                stop_if_cancelled()
                bootstrap.advance(filters, start, stop, True, NO_PREDICTION, history)
        return np.where(np.abs(filters.z[0]) < LARGEST_LOG_FACTOR, filters.z[0], -np.inf)
