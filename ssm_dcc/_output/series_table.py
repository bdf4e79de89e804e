"""The series of a panel, in a table and in words."""

from typing import Any

import numpy as np

from ssm_dcc._results.display import Display
from ssm_dcc._results.result import ResultData
from ssm_dcc._results.words import LEVEL, probability
from ssm_dcc._validation.checks.series import RESIDUAL_ASPECTS

NAMED_SERIES = 3
CLEAR_SCORE = 3.0
"""A score of the residuals that is this large says more than the likelihood's, however large."""
_SYMPTOMS = {  # For a high score, and for a low one.
    "level": ("lies above its forecasts", "lies below its forecasts"),
    "spread": ("is harder to forecast than the model says", "is more regular than the model says"),
    "memory": ("has residuals that persist", "has residuals that alternate"),
}


def symptom(display: Display, series: int) -> str:
    """What the series' most extreme score says."""
    assert display.series is not None
    scores = display.series.scores[:, series]
    worst = int(np.abs(np.r_[min(scores[0], CLEAR_SCORE), scores[1:]]).argmax())
    if worst == 0:
        return "is less likely than the model's own series" if scores[0] else ""
    aspect, component = divmod(worst - 1, len(display.names))
    where = f", in {display.names[component]}" if len(display.names) > 1 else ""
    return _SYMPTOMS[RESIDUAL_ASPECTS[aspect]][int(scores[worst] < 0)] + where


def series_columns(result: ResultData) -> tuple[list[Any], dict[str, Any]]:
    """The names of the series, and the columns of `by_series`."""
    display = result._display
    table = display.series
    columns: dict[str, Any] = {
        "n": display.panel.sums(1 * ~np.isnan(display.observed).all(axis=1)),
        "log_likelihood": display.panel.sums(result._terms),
        "p_value": np.array([result.p_value]),
        "p_adjusted": np.array([result.p_value]),
        "symptom": [""],
    }
    if table is not None and len(table.names) > 1:
        columns["p_value"] = table.p_values
        columns["p_adjusted"] = table.adjusted_p_values
        columns["symptom"] = [
            symptom(display, k) if p <= LEVEL else "" for k, p in enumerate(table.p_values)
        ]
    return [0] if table is None else table.names, columns


def series_finding(display: Display) -> str:
    assert display.series is not None
    table = display.series
    order = table.worst_first()
    adjusted = table.adjusted_p_values
    n_failing = int((adjusted <= LEVEL).sum())
    allowing = f"allowing for {len(order):,} series"
    if not n_failing:
        return (
            f"Worst series: {table.names[order[0]]}, which is not unusual "
            f"(p = {probability(adjusted[order[0]])}, {allowing})."
        )
    named = "; ".join(
        f"{table.names[k]} {symptom(display, k)} (p = {probability(adjusted[k])})"
        for k in order[: min(n_failing, NAMED_SERIES)]
    )
    more = f"; and {n_failing - NAMED_SERIES:,} more" if n_failing > NAMED_SERIES else ""
    return (
        f"Worst series, {allowing}: {named}{more}. Usual causes: parameters that differ between "
        "the series, or an error in those records."
    )
