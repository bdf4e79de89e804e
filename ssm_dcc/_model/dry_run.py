"""Runs the model on a few seeded particles: to fail early on bad input, and to see what it does."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm_dcc._errors import ModelError, WidthError, column_order_advice
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._laws.base import Law
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._laws.noise import Noise
from ssm_dcc._model import roles
from ssm_dcc._model.latent_free import simulate_directly
from ssm_dcc._model.methods import Methods
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._model.model_errors import model_error_context
from ssm_dcc._model.roles import Arguments
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._runtime.streams import stream
from ssm_dcc._types import Array

DRY_PARTICLES = 3
FIRST_ROWS = 2
MOST_SUMMARISED_ROWS = 2000


@dataclass(frozen=True)
class DryRow:
    """One row of a dry run, with the particles that have reached it."""

    methods: Methods
    row: int
    given: Arguments

    def emission(self) -> Any:
        """A context, within which PY's law may be used."""
        return self.methods.law(roles.EMIT, self.row, self.given)

    def emission_law(self) -> Law:
        """PY's law, only to look at."""
        with self.emission() as law:
            return law

    def observe(self, gaps: Any = False) -> Array:
        given = self.given
        return self.methods.observe(self.row, given.xp, given.x, given.noise, gaps)

    def log_densities(self) -> Array:
        given = self.given
        y = list(self.methods.history[self.row])
        return self.methods.log_potential(self.row, given.xp, given.x, y, given.noise)

    def only(self, particles: Any, noise: Noise) -> "DryRow":
        return DryRow(self.methods, self.row, self.given.only(particles, noise))


def dry_run(methods: Methods, rows: Iterable[int]) -> Iterator[DryRow]:
    """Moves seeded particles through the rows, and stops at each one that has an observation."""
    spec = methods.spec
    noise = Noise(DRY_PARTICLES, np.random.default_rng(0))
    x = None
    for row in filter(spec.moved.__getitem__, rows):
        xp = x
        x = methods.move(row, xp, noise)
        if spec.weighed[row]:
            yield DryRow(methods, row, methods.arguments(row, xp, x, (), noise))


def leading_to(spec: ModelSpec, rows: Iterable[int]) -> list[int]:
    """These rows, after the first rows of their series, which give the state its type."""
    chosen = set()
    for row in rows:
        start = row - spec.panel.t[row]
        chosen |= {*range(start, min(start + FIRST_ROWS, row)), int(row)}
    return sorted(chosen)


def check_fit(spec: ModelSpec, theta: Theta, datasets: Array) -> None:
    """Raise unless the model runs, at the first and last rows, on data of this shape and kind."""
    if not is_state_space(model := spec.model(theta)):
        simulate_directly(model, int(spec.panel.lengths[0]), 2, stream(0))
        return
    observed = np.flatnonzero(spec.weighed)
    fractions = (datasets > np.floor(datasets)).any(axis=0)

    def run_through(rows: Iterable[int]) -> None:
        for k, dry in enumerate(dry_run(Methods(spec, theta, datasets[0]), rows)):
            law = dry.emission_law()
            if k == 0:
                _check_width(dry, datasets)
            _check_counts(law, spec, datasets, dry.row, fractions[dry.row])

    rows = leading_to(spec, [*observed[:FIRST_ROWS], *observed[-1:], *fractions.argmax(axis=0)])
    with np.errstate(all="ignore"):
        with suppress(ModelError):
            return run_through(rows)
        run_through(range(spec.n_rows))  # Finds the first row that fails: the jump may be at fault.


def check_row(spec: ModelSpec, theta: Theta, row: int, data: Array | None = None) -> None:
    """Raise if the model itself fails at this row."""
    with np.errstate(all="ignore"):
        for dry in dry_run(Methods(spec, theta, data), leading_to(spec, [row])):
            if data is None:
                dry.emission_law()
            else:
                dry.log_densities()
                dry.observe(np.isnan(data[dry.row]))


def _check_width(dry: DryRow, datasets: Array) -> None:
    drawn = None
    with suppress(ModelError), dry.emission() as law:  # A likelihood needs no sampler.
        drawn = as_matrix(law.sample(dry.given.noise))
    if drawn is not None and drawn.shape[1] != datasets.shape[2] and not np.isnan(drawn).all():
        raise wrong_width(drawn.shape[1], *datasets.shape[1:])


def observation_width(spec: ModelSpec) -> int:
    with np.errstate(all="ignore"):
        for dry in dry_run(Methods(spec, {}), range(spec.n_rows)):
            y = dry.only(slice(1), Noise(1, dry.given.noise.rng)).observe()
            if not np.isnan(y).all():
                return y.shape[1]
    return 1


def wrong_width(expected: int, n_rows: int, width: int) -> ValueError:
    remedy = "Transpose the data" if n_rows == expected else "Pass only the observed columns"
    others = ""
    if n_rows != expected and expected < width:
        others = " Name any others in `by`, `covariates` or `time`."
    plural = "s" if expected > 1 else ""
    return WidthError(
        f"The model observes {expected} value{plural} at each time, but the data "
        f"have shape ({n_rows}, {width}). {remedy}, so that each row is one time.{others}"
    )


def _check_counts(law: Law, spec: ModelSpec, datasets: Array, row: int, fractions: Array) -> None:
    for j in np.flatnonzero(fractions):
        if law.is_count(j):
            values = datasets[:, row, j]
            raise ValueError(
                f"The model observes whole counts, but the data have {values[values % 1 > 0][0]} "
                f"at {spec.panel.describe(row)} in column {j}. Pass the raw counts, or give PY a "
                f"continuous distribution.{column_order_advice(spec.n_components)}"
            )


def attributes_read(spec: ModelSpec, theta: Theta, names: set[str]) -> set[str]:
    """The attributes among `names` that a dry run reads; all of them, if it cannot tell."""
    read: set[str] = set()

    def watch(self: Any, name: str) -> Any:
        read.add(name)
        return kind.__getattribute__(self, name)

    methods = Methods(spec, theta)
    spy = methods.model(0)
    kind: Any = type(spy)
    try:
        spy.__class__ = type(kind.__name__, (kind,), {"__getattribute__": watch})
        with np.errstate(all="ignore"):
            for dry in dry_run(methods, range(spec.panel.lengths[0])):
                dry.emission_law()
                if names <= read:
                    break
    except (TypeError, ModelError):
        return names
    return names if "__dict__" in read else names & read


def behaviour_of(
    spec: ModelSpec, theta: Theta, data: Array, n_rows: int = MOST_SUMMARISED_ROWS
) -> Array | None:
    """The model's outputs in a dry run, as numbers that two runs can compare. None if it fails."""
    with suppress(ModelError), np.errstate(all="ignore"):
        if is_state_space(model := spec.model(theta)):
            rows = dry_run(Methods(spec, theta, data), range(min(len(data), n_rows)))
            return np.array([_row_summary(dry) for dry in rows])
        simulated = simulate_directly(model, spec.panel.lengths[0], 2, stream(0))
        with model_error_context(model, "log_likelihoods"):
            return np.array([_summary(simulated), _summary(model.log_likelihoods(simulated))])
    return None


def _row_summary(dry: DryRow) -> float:
    with dry.methods.law(roles.DRAW_STATE, dry.row, dry.given) as move, dry.emission() as emission:
        parts = [*move.walk(), *emission.walk()]
    values = (value for part in parts for value in vars(part).values())
    parameters = [v for v in values if isinstance(v, np.ndarray) and v.dtype.kind == "f"]
    return _summary(as_matrix(dry.given.x), dry.log_densities(), *parameters)


def _summary(*arrays: Any) -> float:
    """A weighted sum that almost any change of an entry changes."""
    values = np.concatenate([np.zeros(1), *(np.ravel(array) for array in arrays)])
    return float(np.arcsinh(np.nan_to_num(values)) @ np.sqrt(np.arange(len(values))))


def behaves_alike(first: Array | None, second: Array | None) -> bool:
    """Whether two behaviours agree up to the last digits, in which processors may differ."""
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-9, atol=1e-9)
