"""Times and numbers, as a reader wants them."""

import numpy as np

from ssm_dcc._results.display import Display
from ssm_dcc._types import Array

LEVEL = 0.05


def time_label(row: int, display: Display) -> str:
    time = display.times[row]
    if display.dates:
        time = display.dates.as_index()[display.order[row]]
        if not hasattr(time, "tz_localize"):
            return " ".join(map(str, time)) if isinstance(time, tuple) else str(time)
        time = time.tz_localize(None).to_datetime64()
    if time.dtype.kind == "M":
        return str(np.datetime_as_string(time, unit="auto"))
    return f"{time:.7g}"


def short_time(row: int, display: Display) -> str:
    """The row's real time, or "t=7" if it has no other."""
    label = time_label(row, display)
    return f"t={label}" if label == str(display.panel.t[row]) else label


def name_time(row: int, display: Display) -> str:
    """The row as the model sees it, and its real time if that differs."""
    label, panel = time_label(row, display), display.panel
    is_numbered = label == f"{panel.t[row]:.7g}"
    return panel.describe(row) + ("" if is_numbered else f" ({label})")


def list_times(rows: Array, display: Display, most: int = 4) -> str:
    listed = ", ".join(name_time(row, display) for row in rows[:most])
    return listed + (f" and {len(rows) - most} more" if len(rows) > most else "")


def list_names(names: list[str], most: int = 4) -> str:
    return ", ".join(f"`{name}`" for name in names[:most]) + (" and others" if names[most:] else "")


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"


def probability(value: float) -> str:
    if value >= 0.095:
        return f"{value:.2f}"
    if value >= 0.001:
        return f"{value:.3f}"
    return f"{value:.1g}"
