"""Notices uneven times, under a model that takes the rows for equal steps."""

import numpy as np

from ssm_dcc._inputs.containers import is_pandas
from ssm_dcc._inputs.data import Observations, time_axis
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._types import Array

UNEVEN = 1.5
"""The longest step over the shortest. Months stay below it, and one absent row gives 2."""
SAME_STEPS = 0.99


def _steps(times: Array) -> Array:
    """Daily data that keep to weekdays have no step for a weekend."""
    if times.dtype.kind != "M":
        return np.diff(times.astype(float))
    days = times.astype("datetime64[D]")
    seconds, n_days = np.diff(times) / np.timedelta64(1, "s"), np.diff(days).astype(int)
    if np.is_busday(days).all() and (n_days == 1).any() and not (seconds[n_days == 0] > 0).any():
        return np.busday_count(days[:-1], days[1:]).astype(float)
    return seconds


def _reads_times(spec: ModelSpec, steps: Array, is_within: Array) -> bool:
    """Whether it holds numbers that follow the times or their steps, under any name."""
    usage = spec.build.usage
    held = [values for name, values in spec.panel.covariates.items() if usage.mentions(name)]
    for values in held + [values for _, values in spec.build.reached]:
        is_numbers = isinstance(values, np.ndarray) or is_pandas(values, "Series", "Index")
        if is_numbers or (isinstance(values, list) and set(map(type, values)) <= {int, float}):
            values = np.asarray(values)
            if values.ndim == 1 and values.dtype.kind in "iuf":
                for form in (values, values[1:], values[:-1], np.diff(values)):
                    if len(form) == len(steps) and _are_alike(form[is_within], steps[is_within]):
                        return True
    return usage.mentions("times")


def _are_alike(first: Array, second: Array) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.corrcoef(first, second)[0, 1] > SAME_STEPS)


def _steps_within(observations: Observations, spec: ModelSpec) -> tuple[Array, Array, Array]:
    """All the steps, which of them lie within a series, and those of these that rise."""
    steps = _steps(time_axis(observations, spec.example, spec.build.fixed))
    is_within = spec.panel.t[1:] > 0
    return steps, is_within, steps[is_within & (steps > 0)]


def has_uneven_times(observations: Observations, spec: ModelSpec) -> bool:
    rising = _steps_within(observations, spec)[2]
    return bool(len(rising) and rising.max() > UNEVEN * rising.min())


def uneven_time_notes(observations: Observations, spec: ModelSpec) -> list[str]:
    if not has_uneven_times(observations, spec) or not is_state_space(spec.example):
        return []
    steps, is_within, rising = _steps_within(observations, spec)
    if _reads_times(spec, steps, is_within):
        return []
    row = 1 + int(np.where(is_within, steps, 0).argmax())
    return [
        "The times are unevenly spaced, but the model does not read them, so it took the rows for "
        f"equal steps. The one to {spec.panel.describe(row)} is {rising.max() / rising.min():,.1f} "
        "times the shortest. Put the absent times back as rows of NaN, or pass `time` and let PX "
        "use `self.times`."
    ]
