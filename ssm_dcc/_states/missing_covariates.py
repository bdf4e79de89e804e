"""Finds the rows with no forecast or no state, because they depend on a covariate that is missing.

A NaN does not always show: it fails a comparison in silence. So the gaps are filled in several
ways, and the simulations tell whether that matters.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ssm_dcc._engines.interface import Engine
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.containers import is_pandas
from ssm_dcc._inputs.draws import Theta, evenly_spaced
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._laws.noise import Noise
from ssm_dcc._model.dry_run import leading_to
from ssm_dcc._model.methods import Methods
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._runtime.streams import stream
from ssm_dcc._types import Array

N_FILLINGS = 5
N_SETS = 32
Covariate = tuple[str, Any]


def _is_missing(values: Any) -> Array:
    values = np.asarray(values)
    return values == "" if values.dtype.kind == "U" else np.isnan(values)


def _rows_with_gaps(values: Any, spec: ModelSpec) -> Array:
    """(row,). A gap further on, as in daily values under weekly rows, may touch any forecast."""
    has_gap = _is_missing(values).reshape(len(values), -1).any(axis=1)
    return has_gap[: spec.n_rows] | (has_gap[spec.n_rows :].any() & ~spec.moved)


def _covariates(spec: ModelSpec) -> Iterator[Covariate]:
    """The data's columns that the model names, and its own arrays with a value for each row."""
    found = [item for item in spec.panel.covariates.items() if spec.build.usage.mentions(item[0])]
    for name, values in found + spec.build.reached * (spec.panel.n_series == 1):
        is_list = isinstance(values, list | tuple) and all(isinstance(v, Real) for v in values)
        if is_list or isinstance(values, np.ndarray) or is_pandas(values, "Series", "DataFrame"):
            plain = np.asarray(values)
            if plain.dtype.kind in "fU" and plain.shape[:1] >= (spec.n_rows,):
                yield str(name), values


def _filled(spec: ModelSpec, covariates: list[Covariate], k: int) -> ModelSpec:
    """With the gaps after the last observation at the k-th of the values that each one takes."""
    pairs = []
    for _, values in covariates:
        plain, is_missing = np.array(values), _is_missing(values)
        known = np.unique(plain[~is_missing]) if not is_missing.all() else np.zeros(1)
        if plain.dtype.kind == "f" and len(known) == 1:
            known = known + np.arange(2)
        choices = [known[0], *known[evenly_spaced(len(known), N_FILLINGS - 2)], known[-1]]
        is_future = np.r_[~spec.moved, np.ones(len(plain) - spec.n_rows, bool)]
        plain[(is_missing.T & is_future).T] = choices[k]
        filled = list(values) if isinstance(values, tuple) else values.copy()
        filled[:] = plain
        pairs.append((values, filled))
    new: dict[int, Any] = {id(old): filled for old, filled in pairs}
    columns = {name: new.get(id(old), old) for name, old in spec.panel.covariates.items()}
    build = replace(spec.build, replaced=tuple(pairs))
    return replace(spec, build=build, panel=replace(spec.panel, covariates=columns))


def _since(is_start: Array, spec: ModelSpec) -> Array:
    """(row,): from the first such row of each series on."""
    counts = np.r_[0, np.cumsum(is_start)]
    return counts[1:] > counts[spec.panel.bounds[spec.panel.series]]


def _differs(values: Array) -> Array:
    """Between the fillings, which lie along the first axis."""
    return ~np.isclose(values, values[0], 1e-12, 0.0, equal_nan=True).all(axis=0)


class MissingCovariates:
    """The covariates that are missing at rows with no observation."""

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        self._covariates: list[Covariate] = []
        self._is_lacking = np.zeros(spec.n_rows, bool)
        for name, values in _covariates(spec):
            if (is_lacking := _rows_with_gaps(values, spec) & spec.gaps.all(axis=1)).any():
                self._covariates.append((name, values))
                self._is_lacking |= is_lacking
        self.names = list(dict.fromkeys(name for name, _ in self._covariates))
        self._may_depend = _since(self._is_lacking & ~spec.moved, spec)

    def _fillings(self) -> list[ModelSpec]:
        return [_filled(self._spec, self._covariates, k) for k in range(N_FILLINGS)]

    def rows_without_forecast(self, engine: Engine, theta: Theta) -> Array:
        spec = self._spec
        depends = self._may_depend
        if depends.any():
            gaps = spec.gaps & spec.moved[:, None]
            with suppress(ModelError, UnsupportedError):  # Then none of them gets a forecast.
                engines = [engine.for_spec(replace(f, gaps=gaps)) for f in self._fillings()]
                sets = np.array([filled.at(theta).simulate(N_SETS, 0) for filled in engines])
                depends = _since(_differs(sets).any(axis=(0, 2)) & depends, spec)
        is_column = any(name in spec.panel.covariates for name in self.names)
        return depends | (self._is_lacking & spec.moved & is_column)

    def with_future_states(self, theta: Theta) -> tuple[ModelSpec, Array]:
        """A spec that moves the state to the last row, and (row,) where that rests on a filling."""
        spec = self._spec
        if not self._may_depend.any():
            return replace(spec, moves_to_the_end=True), self._may_depend
        fillings = self._fillings()
        rows = leading_to(spec, np.flatnonzero(self._may_depend))
        is_changed = np.zeros(spec.n_rows, bool)
        moves = np.array([_moves(filled, theta, rows) for filled in fillings])
        is_changed[rows] = _differs(moves).any(axis=1)
        depends = _since(is_changed & self._may_depend, spec)
        return replace(fillings[0], moves_to_the_end=True), depends


@np.errstate(all="ignore")
def _moves(spec: ModelSpec, theta: Theta, rows: list[int]) -> Array:
    """(row, particle): the sums of the components of seeded states."""
    methods, noise = Methods(spec, theta), Noise(N_SETS, stream(0))
    x, sums = None, []
    for row in rows:
        x = methods.move(row, x, noise)
        sums.append(as_matrix(x).sum(axis=1))
    return np.array(sums)
