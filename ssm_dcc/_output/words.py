"""Times and numbers, as a reader wants them."""

import numpy as np

from ssm_dcc._results.result import Display
from ssm_dcc._types import Array


def time_label(t: int, times: Array) -> str:
    time = times[t]
    if times.dtype.kind == "M":
        return str(np.datetime_as_string(time, unit="auto"))
    return f"{time:.7g}"


def name_time(t: int, times: Array) -> str:
    """The row's number, as the model sees it, and its real time if that differs."""
    numbered = times.dtype.kind != "M" and times[t] == t
    return f"t={t}" if numbered else f"t={t} ({time_label(t, times)})"


def list_times(rows: Array, display: Display, most: int = 4) -> str:
    listed = ", ".join(name_time(t, display.times) for t in rows[:most])
    return listed + (f" and {len(rows) - most} more" if len(rows) > most else "")


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"


def probability(value: float) -> str:
    return (
        f"{value:.2f}" if value >= 0.095 else f"{value:.3f}" if value >= 0.001 else f"{value:.1g}"
    )
