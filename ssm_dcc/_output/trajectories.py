"""The observed series against simulated ones."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ssm_dcc._output import style
from ssm_dcc._results.result import ResultData
from ssm_dcc._types import Array

SINGLE_RUNS = 5
LOG_RATIO = 30
"""A log scale is called for when the band's top is this many times the typical value."""


def label_time_axis(ax: Any, times: Array) -> None:
    numbered = times.dtype.kind != "M" and np.array_equal(times, np.arange(len(times)))
    ax.set_xlabel("t" if numbered else "time")
    if times.dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _choose_scale(ax: Any, observed: Array, runs: Array, low: Array, high: Array) -> None:
    seen = observed[np.isfinite(observed)]
    if not seen.size:
        return
    top, bottom = max(high.max(), seen.max()), min(low.min(), seen.min())
    sizes = np.abs(seen[seen != 0])
    typical = min(np.median(v) if v.size else 1.0 for v in (sizes, runs[runs > 0]))
    wide = top > LOG_RATIO * typical or (bottom > 0 and top > 4 * LOG_RATIO * bottom)
    if bottom >= 0 and not (runs < 0).any() and wide:
        if bottom > 0:
            ax.set_yscale("log")
        else:  # Zero counts need a place on the axis.
            ax.set_yscale("symlog", linthresh=min(sizes.min(initial=1.0), 1.0), linscale=0.4)
        ax.set_ylim(
            bottom / 2 if bottom > 0 else -0.3 * sizes.min(initial=1.0), min(top, 1e300) * 2
        )
    elif np.isfinite(top - bottom) and top > bottom:  # A single wild run must not flatten the rest.
        ax.set_ylim(bottom - 0.15 * (top - bottom), top + 0.15 * (top - bottom))


def draw_component(ax: Any, result: ResultData, j: int) -> None:
    times, observed = result._display.times, result._display.observed[:, j]
    runs = np.clip(result._display.trajectories[:, :, j], -1e300, 1e300)
    seen = ~np.isnan(observed) & ~np.isnan(runs).any(axis=0)
    if seen.any():
        low, high = np.quantile(runs[:, seen], [0.05, 0.95], axis=0)
        band = {"color": style.BAND, "linewidth": 0, "label": "90% of simulations"}
        ax.fill_between(times[seen], low, high, **band)
        shown = runs[:: max(len(runs) // SINGLE_RUNS, 1)][: SINGLE_RUNS if len(times) <= 600 else 1]
        line = {"color": style.SIMULATED, "linewidth": 0.7 if len(times) <= 600 else 0.3}
        ax.plot(times[seen], shown[:, seen].T, alpha=0.6, **line)[0].set_label("single runs")
        _choose_scale(ax, observed, runs, low, high)
    ax.plot(
        times, observed, color=style.OBSERVED, label="observed", **style.series_style(len(times))
    )
    ax.set_ylabel(result._display.names[j], **style.PLAIN_TEXT)
    style.tidy(ax)


def plot_trajectories(result: ResultData, ax: Any) -> Any:
    width = len(result._display.names)
    if ax is None:
        ax = style.new_figure(8, 1 + 2.4 * width).subplots(width, sharex=True)
    axes = np.ravel(ax)
    if len(axes) != width:
        raise ValueError(
            f"The data have {width} components, so pass {width} axes, not {len(axes)}."
        )
    for j, own in enumerate(axes):
        draw_component(own, result, j)
    style.legend_above(axes[0])
    label_time_axis(axes[-1], result._display.times)
    return ax
