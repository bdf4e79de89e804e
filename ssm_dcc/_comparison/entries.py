"""What a comparison reads of a result or of a maximum, and which of those it refuses."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from ssm_dcc._results.fit_summary import FitSummary
from ssm_dcc._results.maximum import FittedRows, MaximumData
from ssm_dcc._results.result import ResultData
from ssm_dcc._types import Array

MAXIMA = ("mle", "map")
POSTERIORS = ("posterior", "draws")


@dataclass(frozen=True)
class Entry:
    rows: FittedRows
    origin: str
    """Where its parameters come from, as in a result's settings."""
    fit: FitSummary
    log_likelihood: float
    """That of the rows that are not held."""
    error: float
    notes: list[str]
    result: ResultData | None = None
    """None for a maximum that was not checked."""


def read_entries(results: Any) -> dict[Any, Entry]:
    if not isinstance(results, Mapping):
        raise TypeError(
            '`compare` takes a dict from names to results, as in {"plain": a, "with rain": b}.'
        )
    if not results:
        raise ValueError("`compare` got no results. Pass at least one.")
    return {name: _entry(name, result) for name, result in results.items()}


def _entry(name: Any, result: Any) -> Entry:
    if not isinstance(result, ResultData | MaximumData):
        raise TypeError(
            f"{name!r} is a {type(result).__name__}. Pass what `validate`, `maximum_likelihood` or "
            "`load` returns."
        )
    if result._fit is None:
        raise ValueError(
            f"{name!r} was saved by an earlier release, and lacks what a comparison needs. "
            "Run it again."
        )
    error = result.log_likelihood_standard_error or 0.0
    if isinstance(result, MaximumData):
        return Entry(result._rows, "mle", result._fit, result.log_likelihood, error, result.notes)
    display = result._display
    held = result.settings["condition_on"]
    rows = FittedRows(display.observed, display.panel, held, display.z, display.measures)
    free = float(display.z[display.panel.t >= rows.condition_on].sum())
    return Entry(
        rows, result.settings["parameters"], result._fit, free, error, result.notes, result
    )


def of_origin(results: Mapping[Any, Entry], origins: tuple[str, ...]) -> list[Any]:
    return [name for name, result in results.items() if result.origin in origins]


def check_comparable(results: Mapping[Any, Entry]) -> None:
    (first_name, first), *others = results.items()
    for name, result in others:
        if difference := _difference_in_data(first.rows, result.rows):
            raise ValueError(
                f"{first_name!r} and {name!r} are for different data: {difference}. Check every "
                "model on the same observations. To try a log scale, put it in PY, as LogNormal "
                "does. To leave out first rows, keep them and set `condition_on`."
            )
        held = first.rows.condition_on, result.rows.condition_on
        if held[0] != held[1]:
            raise ValueError(
                f"{first_name!r} has condition_on={held[0]} and {name!r} has "
                f"condition_on={held[1]}, so they predict different observations. Run every model "
                f"with condition_on={max(held)}."
            )
    for (name, result), (other_name, other) in combinations(results.items(), 2):
        for measure, other_measure in zip(result.rows.measures, other.rows.measures, strict=False):
            if measure != other_measure:
                raise ValueError(
                    f"{name!r} gives the observations {measure}, and {other_name!r} gives them "
                    f"{other_measure}. A density changes with the units and a probability does "
                    "not, so no ranking holds. Give every PY its point masses at the same values: "
                    "make all of them laws of counts, or all zero-inflated, or all continuous."
                )
    maxima, posteriors = of_origin(results, MAXIMA), of_origin(results, POSTERIORS)
    if maxima and posteriors:
        raise ValueError(
            f"{maxima[0]!r} is a maximum and {posteriors[0]!r} is a posterior, and an AIC cannot "
            'be set beside an elpd. Fit all the models with draws="mle", or all without it.'
        )


def _observed(data: FittedRows) -> tuple[Array, Array]:
    """The rows that hold an observation, and whether each is the first such of its series."""
    rows = ~np.isnan(data.observed).all(axis=1)
    return data.observed[rows], np.diff(data.panel.series[rows], prepend=-1) != 0


def _difference_in_data(first: FittedRows, second: FittedRows) -> str:
    (values, starts), (other_values, other_starts) = _observed(first), _observed(second)
    if values.shape != other_values.shape:
        return "{} rows of {} components against {} of {}".format(
            *values.shape, *other_values.shape
        )
    if not np.allclose(values, other_values, rtol=1e-12, atol=0, equal_nan=True):
        return "their values or their order differ"
    if not np.array_equal(starts, other_starts):
        return "their rows form different series"
    if first.condition_on == second.condition_on and first.counted.sum() != second.counted.sum():
        return "`condition_on` holds different rows of them"
    return ""
