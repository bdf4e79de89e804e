"""The colours, labels and fonts that all the plots share."""

import math
import textwrap
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from ssm_dcc._types import Array

OBSERVED = "#000000"
SIMULATED = "#0072B2"
BAND = "#CBE4F5"
ALERT = "#D55E00"
ALERT_BAND = "#F5CDAE"
FORECAST = "#009E73"
FORECAST_BAND = "#C5EBDF"
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999999")
"""Okabe and Ito's colours, which colour-blind readers can tell apart."""
PLAIN_TEXT: dict[str, Any] = {"parse_math": False}
"""A `$` in a user's name is a dollar sign."""
LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small", "handlelength": 1.4}
TITLE: dict[str, Any] = {"loc": "left", "fontsize": "medium", "fontweight": "bold"}
LABEL_WIDTH = 20
GRID_ROWS, GRID_COLUMNS = 6, 3
NewFigure = Callable[[float, float], Any]
"""It makes a figure of this width and height."""


def label(name: str) -> str:
    """A user's name on about two short lines. It keeps its end, where names often differ."""
    name = _drawable(name)
    if len(name) > 2 * LABEL_WIDTH:
        name = f"{name[: LABEL_WIDTH - 3]}...{name[-LABEL_WIDTH + 3 :]}"
    return "\n".join(textwrap.wrap(name, LABEL_WIDTH))


def draw_band(ax: Any, times: Array, low: Array, high: Array, label: str) -> None:
    if len(times) > 1:
        ax.fill_between(times, low, high, linewidth=0, color=BAND, label=label)
    else:
        ax.vlines(times, low, high, linewidth=12, color=BAND, label=label)


def legend_above(ax: Any, is_titled: bool = False) -> None:
    """Puts the legend at the top right, clear of the data and of a central title."""
    lift = ScaledTranslation(0, 0.25 if is_titled else 0.0, ax.figure.dpi_scale_trans)
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "bbox_transform": ax.transAxes + lift}
    ax.legend(ncols=4, borderaxespad=0.1, columnspacing=0.8, **place, **LEGEND)


def series_style(n_times: int, n_columns: int = 1) -> dict[str, Any]:
    """Marks that stay apart for ten points, and do not clog for thousands."""
    if n_times * n_columns <= 150:
        return {"marker": "o", "markersize": 3.5, "linewidth": 1.0}
    if n_times * (1 + n_columns) <= 1200:
        return {"marker": ".", "markersize": 2.5, "linewidth": 0.6}
    return {"marker": ".", "markersize": 1.2, "linewidth": 0.0, "rasterized": True}


class _FigureShownOnce(Figure):
    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """A notebook shows a cell's value, and then each open figure. This one is the value."""
        import matplotlib.pyplot as plt

        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


def grid_shape(n_panels: int, n_series: int) -> tuple[int, int]:
    """A column for each series, or for one series as many as keep the figure to a page."""
    if n_series > 1:
        return n_panels, n_series
    n_columns = min(math.ceil(n_panels / GRID_ROWS), GRID_COLUMNS)
    return math.ceil(n_panels / n_columns), n_columns


def new_figure(width: float, height: float) -> Any:
    import matplotlib.pyplot as plt  # Importing it picks a backend, which a report does not need.

    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=_FigureShownOnce)


@cache
def _characters_of(path: str) -> frozenset[int]:
    return frozenset(font_manager.get_font(path).get_charmap())


@cache
def _family_with(character: str) -> str | None:
    fonts = sorted(
        font_manager.fontManager.ttflist, key=lambda f: (f.name != "DejaVu Sans", f.name)
    )
    # "Last Resort" holds a box for every character.
    usable = (font for font in fonts if font.style == "normal" and "Last Resort" not in font.name)
    return next((f.name for f in usable if ord(character) in _characters_of(f.fname)), None)


def _drawable(text: str) -> str:
    """A character that no font holds is spelt by its number, so that two names stay distinct."""
    lacking = {c for c in text if not c.isascii() and _family_with(c) is None}
    if lacking:
        warnings.warn(
            "No font that Matplotlib knows can draw some of your names, so the plots show their "
            "characters' numbers. Rename them, or install a font such as Noto Sans CJK and delete "
            "the file fontlist*.json in matplotlib.get_cachedir().",
            stacklevel=1,  # So it is shown once, not once for each name.
        )
    return "".join(f"U+{ord(c):04X} " if c in lacking else c for c in text)


def finish(figure: Any, axes: Iterable[Any]) -> None:
    """Opens the frames of our `axes`, and finds fonts for scripts such as Chinese or Thai."""
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    for text in figure.findobj(Text):
        if text.get_text().isascii():
            continue
        text.set_text(_drawable(text.get_text()))
        known = _characters_of(font_manager.findfont(text.get_fontproperties()))
        others = {_family_with(c) for c in text.get_text() if not (c.isascii() or ord(c) in known)}
        text.set_fontfamily([*text.get_fontfamily(), *sorted(filter(None, others))])
