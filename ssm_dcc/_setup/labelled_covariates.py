"""The data are read by position, but `u[t]` reads a pandas column by label."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssm_dcc._inputs.containers import is_pandas
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._model.dry_run import behaves_alike, behaviour_of
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._types import Array

MOST_CANDIDATES = 5


def _can_pass_for_positions(index: Any, n_times: int) -> bool:
    """Whether `u[t]` finds a row at each time. PX never asks for the first."""
    return index.dtype.kind in "iuf" and bool(np.isin(np.arange(1, n_times), index).all())


def align_covariates(
    spec: ModelSpec, candidates: list[Theta], data: Array, data_index: Any
) -> tuple[ModelSpec, list[str]]:
    """Reads by position the columns of the data's own table, and warns of others.

    A model that uses `.iloc`, or looks up labels on purpose, behaves the same or fails when the
    labels are replaced by positions. It is left alone.
    """
    labelled = {
        name: value.index
        for name, value in spec.build.reached
        if is_pandas(value, "Series", "DataFrame")
        and not np.array_equal(value.index, np.arange(len(value)))
    }
    aligned = {k: index for k, index in labelled.items() if index.equals(data_index)}
    if aligned and spec.build.usage.mentions("index"):
        aligned = {}
    suspects = aligned or {
        k: i for k, i in labelled.items() if _can_pass_for_positions(i, len(data))
    }
    by_position = replace(spec, build=replace(spec.build, positional=tuple(suspects.values())))
    if not suspects:
        return spec, []
    for theta in candidates[:MOST_CANDIDATES]:
        if (positional := behaviour_of(by_position, theta, data)) is None:
            continue
        if behaves_alike(positional, behaviour_of(spec, theta, data)):
            break
        names = ", ".join(f"`{name}`" for name in suspects)
        if aligned:
            return by_position, [
                f"The covariate {names} has the index of the data, so it was read by position, as "
                "they are. pandas itself would read it by label: pass it with `.to_numpy()`."
            ]
        return spec, [
            f"The covariate {names} was read by label, and its labels are not its positions, but "
            "the data are read by position. If its rows match theirs, pass it with `.to_numpy()`."
        ]
    return spec, []
