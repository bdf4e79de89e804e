"""Times and numbers, as a reader wants them."""

import numpy as np

from ssm_dcc._results.display import Display
from ssm_dcc._types import Array

LEVEL = 0.05


def time_label(t: int, times: Array) -> str:
    time = times[t]
    if times.dtype.kind == "M":
        return str(np.datetime_as_string(time, unit="auto"))
    return f"{time:.7g}"


def name_time(row: int, display: Display) -> str:
    """The row as the model sees it, and its real time if that differs."""
    times = display.times
    panel = display.panel
    is_numbered = times.dtype.kind != "M" and times[row] == panel.t[row]
    return panel.describe(row) + ("" if is_numbered else f" ({time_label(row, times)})")


def list_times(rows: Array, display: Display, most: int = 4) -> str:
    listed = ", ".join(name_time(row, display) for row in rows[:most])
    return listed + (f" and {len(rows) - most} more" if len(rows) > most else "")


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"


def probability(value: float) -> str:
    if value >= 0.095:
        return f"{value:.2f}"
    if value >= 0.001:
        return f"{value:.3f}"
    return f"{value:.1g}"
