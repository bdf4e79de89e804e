"""Colours from Okabe and Ito's palette, which colour-blind readers can tell apart."""

from typing import Any

from matplotlib.transforms import ScaledTranslation

OBSERVED, SIMULATED, BAND, ALERT = "#000000", "#0072B2", "#CBE4F5", "#D55E00"
FORECAST, FORECAST_BAND = "#009E73", "#C5EBDF"
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999999")
PLAIN_TEXT: dict[str, Any] = {"parse_math": False}
"""A `$` in a user's name is a dollar sign."""
LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small", "handlelength": 1.4}


def tidy(ax: Any, title: str = "") -> None:
    ax.spines[["top", "right"]].set_visible(False)
    if title:
        ax.set_title(title, loc="left", fontsize="medium", fontweight="bold")


def legend_above(ax: Any, is_titled: bool = False) -> None:
    """Clear of the data and of a central title, at the right."""
    lift = ScaledTranslation(0, 0.25 * is_titled, ax.figure.dpi_scale_trans)
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "bbox_transform": ax.transAxes + lift}
    ax.legend(ncols=4, borderaxespad=0.1, columnspacing=0.8, **place, **LEGEND)


def series_style(n_times: int, n_columns: int = 1) -> dict[str, Any]:
    """Marks that stay apart for ten points, and do not clog for thousands."""
    if n_times * n_columns <= 150:
        return {"marker": "o", "markersize": 3.5, "linewidth": 1.0}
    if n_times * (1 + n_columns) <= 1200:
        return {"marker": ".", "markersize": 2.5, "linewidth": 0.6}
    return {"marker": ".", "markersize": 1.2, "linewidth": 0.0, "rasterized": True}


def new_figure(width: float, height: float) -> Any:
    import matplotlib.pyplot as plt  # Importing it picks a backend, which a report does not need.

    return plt.figure(figsize=(width, height), layout="constrained")
