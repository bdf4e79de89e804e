"""The user's own statistics. Each is a check under the name that the user gave it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ssm_dcc._errors import user_line
from ssm_dcc._inputs.panel import Panel
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.interface import Batch, Check, Design, Statistic, Symptom, Values

PROBE = Statistic(
    "probe",
    "value",
    high=Symptom("Your statistic is higher for the data than for the model's own"),
    low=Symptom("Your statistic is lower for the data than for the model's own"),
    by_component=False,
    needs_fixed_design=True,
)


class Probe(Check):
    statistics = (PROBE,)

    def __init__(self, design: Design, name: str) -> None:
        super().__init__(design)
        self.name = name

    @classmethod
    def for_design(cls, design: Design) -> list[Check]:
        return [cls(design, name) for name in design.probes]

    def compute(self, batch: Batch) -> Values:
        function = self.design.probes[self.name]
        values = [mean_over_series(self.name, function, y, self.design.panel) for y in batch.data]
        return {PROBE: np.array(values)}

    @classmethod
    def title(cls, name: str) -> str:
        return name


def mean_over_series(name: str, function: Callable[..., Any], data: Array, panel: Panel) -> float:
    """The probe's mean over the series for which it is defined, or NaN if there are none."""
    all_series = np.split(data[:, 0] if data.shape[1] == 1 else data, panel.bounds[1:-1])
    values = np.array(
        [_call(name, function, y.copy()) for y in all_series if not np.isnan(y).all()]
    )
    defined = values[~np.isnan(values)]
    return float(defined.mean()) if len(defined) else np.nan


def _call(name: str, function: Callable[..., Any], series: Array) -> float:
    try:
        with np.errstate(all="ignore"):
            value = np.asarray(function(series), float)
    except Exception as error:
        where = f" ({line})" if (line := user_line(error)) else ""
        raise ValueError(
            f"The probe {name!r} failed{where}: {type(error).__name__}: {error}. It must "
            "map any series that the model can produce, with NaN at the gaps, to a number."
        ) from error
    if value.size != 1:
        raise ValueError(
            f"The probe {name!r} returned shape {value.shape}. Return one number, and "
            "give each further one a probe of its own."
        )
    return value.item()
