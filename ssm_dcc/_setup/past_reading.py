"""Settles how a model reads `Past`, and notices one that reads a fixed copy of the data instead."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.containers import is_pandas
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._model.dry_run import check_row
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._model.past import Past, values_before
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._types import Array

LONGEST_SHIFT = 13
FEWEST_MATCHES = 8
MOST_COLUMNS = 30
ROWS_TRIED_FOR_PAST = 300
BY_POSITION = "iloc", "iat", "values", "to_numpy"


def with_integers_if_needed(spec: ModelSpec, theta: Theta) -> ModelSpec:
    """Earlier observations are floats, unless the model works only if they can be indices."""
    if not spec.build.reads_past or not _fails_on_a_type(spec, theta):
        return spec
    whole = replace(spec, build=replace(spec.build, past_as_integers=True))
    return spec if _fails_on_a_type(whole, theta) else whole


def _fails_on_a_type(spec: ModelSpec, theta: Theta) -> bool:
    try:
        if is_state_space(spec.model(theta)):
            for row in {0, int(spec.panel.t.argmax())}:
                check_row(spec, theta, row)
    except ModelError as error:
        return isinstance(error.__cause__, IndexError | TypeError)
    return False


def check_before(spec: ModelSpec) -> None:
    held = [value for _, value in spec.build.reached]
    for past in (*held, *getattr(spec.example, "__dict__", {}).values()):
        shape = values_before(past).shape if isinstance(past, Past) else (0, 0)
        if shape[0] and shape[1] != spec.n_components:
            raise ValueError(
                f"The `before` of Past has {shape[1]} components, but the data have "
                f"{spec.n_components}. Give it the shape (k, {spec.n_components}), as `y[:k]` has."
            )


def _named_columns(table: Any, spec: ModelSpec) -> Any:
    """A table of covariates often holds the data too, in a column that the model never reads."""
    usage = spec.build.usage
    held = (value for _, value in spec.build.reached if isinstance(value, str))
    stems = tuple(filter(None, {*usage.names, *held}))  # A name may be built, as f"lag{k}" is.
    named = [k for k in table.columns if not isinstance(k, str) or k.startswith(stems)]
    is_by_position = usage.is_indirect or any(map(usage.mentions, BY_POSITION))
    return table if is_by_position or not named else table[named]


def _arrays(spec: ModelSpec) -> Iterator[tuple[str, Array, bool]]:
    """The numbers that the model's code names, and whether each is a column of the panel."""
    usage = spec.build.usage
    attributes = {*spec.build.fixed, *getattr(spec.example, "__dict__", ())}
    for name, values in spec.panel.covariates.items():
        if usage.mentions(name) and name != "times" and values.dtype.kind in "iuf":
            yield name, values, True
    for name, value in spec.build.reached:
        is_list = isinstance(value, list) and all(isinstance(v, float | int) for v in value)
        is_table = is_pandas(value, "DataFrame")
        is_array = isinstance(value, np.ndarray) or is_pandas(value, "Series")
        if (is_list or is_array or is_table) and isinstance(name, str) and name != "times":
            values = np.asarray(_named_columns(value, spec) if is_table else value)
            is_read = usage.mentions(name) or name not in attributes
            if is_read and values.dtype.kind in "iuf" and values.ndim in (1, 2):
                yield name, values, False


def _is_copy(values: Array, data: Array) -> bool:
    """Whether the values equal the data, up to a change of units, or a logarithm."""
    for form in (data, np.log(data), np.log1p(data)):
        both = np.isfinite(values) & np.isfinite(form)
        if both.sum() < max(FEWEST_MATCHES, 0.5 * np.isfinite(data).sum()):
            continue
        first = values[both] - values[both].mean()
        second = form[both] - form[both].mean()
        # A few changes, as in a step or a straight line, may match by design or by chance.
        is_rich = np.count_nonzero(np.abs(np.diff(second, 2)) > 1e-9 * np.ptp(second)) >= 6
        if not is_rich:
            continue
        if abs(first @ second) > (1 - 1e-9) * np.sqrt(first @ first * (second @ second)):
            return True
    return False


def _repeats_data(values: Array, spec: ModelSpec, is_column: bool) -> bool:
    n = min(spec.n_rows if is_column else spec.panel.lengths[0], ROWS_TRIED_FOR_PAST)
    rows = np.arange(n)
    data = spec.history[:n]
    for shift in range(-LONGEST_SHIFT, LONGEST_SHIFT + 1):
        kept = rows[(rows + shift >= 0) & (rows + shift < len(values))]
        if is_column:
            kept = kept[spec.panel.series[kept] == spec.panel.series[kept + shift]]
        shifted = values[kept + shift].reshape(len(kept), values[0].size).T[:MOST_COLUMNS]
        if any(_is_copy(column, y) for column in shifted for y in data[kept].T[:MOST_COLUMNS]):
            return True
    return False


def fixed_array_notes(spec: ModelSpec) -> Iterator[str]:
    if not is_state_space(spec.example):
        return
    panel = spec.panel
    for name, values, is_column in _arrays(spec):
        if len(values) < FEWEST_MATCHES:
            continue
        if not is_column and panel.n_series > 1 and len(values) == panel.n_rows:
            yield (
                f"`{name}` has a value for each row of the data, but t starts again at 0 in each "
                "series, so every series read its first values. Make it a column of the data, and "
                "name it in `covariates`."
            )
        with np.errstate(all="ignore"):
            is_repeat = _repeats_data(values, spec, is_column)
        if is_repeat:
            yield (
                f"`{name}` holds the observed data, or their earlier values, as fixed numbers. "
                "Simulated series then follow the observed one, which flatters the model. Put "
                f"ssm_dcc.Past() in its place, and read `self.{name}[t - 1]`."
            )
