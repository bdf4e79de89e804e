"""The user's own statistics."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm_dcc._errors import user_line
from ssm_dcc._inputs.panel import Panel
from ssm_dcc._types import Array
from ssm_dcc._validation.check_results import Statistic

TAKEN_NAMES = "criterion dependence variance shape series season covariates stays states"


@dataclass(frozen=True)
class Probe:
    name: str
    function: Callable[[Array], Any]

    @property
    def statistic(self) -> Statistic:
        return Statistic("probe", self.name, two_sided=True, needs_fixed_design=True)

    def __call__(self, data: Array, panel: Panel) -> float:
        """The mean over the series for which it is defined."""
        series = np.split(data[:, 0] if data.shape[1] == 1 else data, panel.bounds[1:-1])
        values = np.array([self._of(own.copy()) for own in series if not np.isnan(own).all()])
        return float(values[~np.isnan(values)].mean()) if not np.isnan(values).all() else np.nan

    def _of(self, series: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                value = np.asarray(self.function(series), float)
        except Exception as error:
            where = f" ({line})" if (line := user_line(error)) else ""
            raise ValueError(
                f"The probe {self.name!r} failed{where}: {type(error).__name__}: {error}. It must "
                "map any series that the model can produce, with NaN at the gaps, to a number."
            ) from error
        if value.size != 1:
            raise ValueError(
                f"The probe {self.name!r} returned shape {value.shape}. Return one number, and "
                "give each further one a probe of its own."
            )
        return value.item()


def read_probes(probes: Any, observed: Array, panel: Panel) -> tuple[Probe, ...]:
    if probes is None:
        return ()
    is_dict = isinstance(probes, Mapping)
    if not is_dict or not all(isinstance(k, str) and k and callable(v) for k, v in probes.items()):
        raise TypeError(
            '`probes` must be a dict from names to functions, as in {"peak": np.nanmax}.'
        )
    found = tuple(Probe(*item) for item in probes.items())
    for probe in found:
        if probe.name in TAKEN_NAMES.split():
            raise ValueError(f"{probe.name!r} is the name of a check. Give the probe another.")
        if np.isnan(probe(observed, panel)):
            raise ValueError(
                f"The probe {probe.name!r} is NaN for the observed data. If they have gaps, use a "
                "function that skips NaN, such as np.nanmax."
            )
    return found
