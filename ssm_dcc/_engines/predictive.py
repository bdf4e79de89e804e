"""Where an observation falls in its predictive law: the probability integral transform.

Each component is taken given those before it (Rosenblatt 1952), so that under the model all the
residuals are independent. The predictive law is a mixture of PY over particles or states.

A CDF costs far more than a density, so a particle filter evaluates it at a sample of its particles.
Half are drawn before the observation is weighed in, and half after, which is where a far tail has
its mass. With the weights 1 / (1 + p(y | x) / p(y)) they stand for the predictive law (Veach and
Guibas 1995).
"""

from dataclasses import dataclass, replace

import numpy as np

from ssm_dcc._compiler.graph import BEFORE_DATA
from ssm_dcc._compiler.operations import SOURCE
from ssm_dcc._compiler.tape import Formula, Places
from ssm_dcc._engines import predictive_kernel
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._laws.layout import Layout, as_matrix
from ssm_dcc._laws.noise import Noise
from ssm_dcc._model import roles
from ssm_dcc._model.methods import Methods
from ssm_dcc._model.roles import Arguments, Role
from ssm_dcc._runtime.streams import stream
from ssm_dcc._tracing.step_functions import Layouts, StepFunctions
from ssm_dcc._types import Array

_COSTS = {"ndtr": 25, "past": 1, "choose": 2}
"""Nanoseconds for an operation. Any other of SciPy's functions takes about 150."""


@dataclass(frozen=True)
class Prediction:
    """Weighted particles for the predictive law of some data sets, at the rows from `start` on."""

    start: int
    states: Array
    """(data set or 1, column, row, particle): the columns of xp, and then those of x."""
    weights: Array
    """(data set, row, particle): the particles' weights."""


def n_terms(role: Role, n_components: int) -> int:
    return n_components if role is roles.EMIT else 3 * n_components


class CdfTerms:
    """The step functions of one of the roles for the CDF, or of `EMIT`, for the forecasts."""

    def __init__(self, role: Role, layout: Layout | None, functions: StepFunctions) -> None:
        """`layout` is that of the state, if it is known without tracing PX."""
        spec = functions.spec
        layouts = Layouts(spec.n_rows, layout) if layout else functions.dynamics.layouts
        steps = functions.of(role, layouts, ~spec.gaps.all(axis=1))
        self._n_terms = n_terms(role, spec.n_components)
        if any(len(step.outputs) > self._n_terms for step in steps):
            raise UnsupportedError("PY draws more components than the data have")
        nodes = [
            step.graph.nodes[k]
            for step in steps[-1:]
            for k in step.graph.ancestors(step.outputs, BEFORE_DATA)
        ]
        self.cost = sum(_COSTS.get(n.op, 1 if n.op in SOURCE or not n.args else 150) for n in nodes)
        """About how many nanoseconds a particle takes."""
        self._parts = [(Formula(s.graph, s.outputs, layouts.width), s.rows) for s in steps]

    def __call__(self, methods: Methods, datasets: Array, at: Prediction, key: int) -> Array:
        parameters = methods.parameters
        n_sets, n_rows, count = at.weights.shape
        terms = np.zeros((n_sets, self._n_terms, n_rows, count))
        for number, (formula, rows) in enumerate(self._parts):
            positions = np.arange(*np.searchsorted(rows, [at.start, at.start + n_rows]))
            served = rows[positions]
            places = Places(positions, served, served - at.start)
            formula.fill(terms, parameters, places, datasets, at.states, key ^ number)
        return terms


def terms_at_row(methods: Methods, role: Role, row: int, given: Arguments, y: Array) -> Array:
    """(observation, term, particle), for as many particles for each observation in turn."""
    count = len(given.x) // len(y)
    columns = [np.repeat(column, count) if len(y) > 1 else column[0] for column in y.T]
    terms = as_matrix(methods.apply(role, row, replace(given, y=columns)))
    return terms.reshape(len(y), count, -1).swapaxes(1, 2)


def terms_by_calls(
    role: Role, layouts: Layouts, methods: Methods, datasets: Array, at: Prediction, key: int
) -> Array:
    """With `role` and `layouts` bound, it is the called form of `CdfTerms`."""
    rng = stream(key)
    spec = methods.spec
    n_sets, n_rows, count = at.weights.shape
    terms = np.zeros((n_sets, n_terms(role, spec.n_components), n_rows, count))
    # The model need not be defined at a state that has no weight.
    chosen = np.where(at.weights > 0, np.arange(count), at.weights.argmax(axis=2)[..., None])
    states = np.take_along_axis(at.states, chosen[:, None], axis=3)
    wanted = np.zeros(spec.n_rows, bool)
    wanted[at.start : at.start + n_rows] = ~spec.gaps[at.start : at.start + n_rows].all(axis=1)
    batches = [slice(b, b + 1) for b in range(n_sets)] if spec.build.reads_past else [slice(None)]
    for rows in spec.row_groups("PY", wanted):
        for sets in batches:
            row = rows[0]
            columns = states[sets][:, :, rows - at.start].swapaxes(0, 1)
            before, present = np.split(columns.reshape(len(columns), -1), 2)
            xp, x = layouts.pack(row - 1, before), layouts.pack(row, present)
            given = methods.arguments(row, xp, x, (), Noise(len(x), rng))
            y = datasets[sets][:, rows].reshape(-1, spec.n_components)
            found = terms_at_row(methods.reading(datasets[sets][0]), role, row, given, y)
            by_dataset = found.reshape(-1, len(rows), *found.shape[1:])
            terms[sets][:, :, rows - at.start] = by_dataset.swapaxes(1, 2)
    return terms


def mixed(role: Role, terms: Array, weights: Array) -> Array:
    return predictive_kernel.cdf_bounds(
        np.ascontiguousarray(terms), np.ascontiguousarray(weights), role is roles.EMISSION_RANK
    )
