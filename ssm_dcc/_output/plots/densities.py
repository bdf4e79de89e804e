"""The log predictive density of each observation, beside those of the simulated data."""

from typing import Any

import numpy as np

from ssm_dcc._output import verdict
from ssm_dcc._output.plots import style, trajectories
from ssm_dcc._results.display import SeriesView
from ssm_dcc._results.result import ResultData
from ssm_dcc._results.words import short_time


def draw_z(axes: Any, result: ResultData) -> None:
    display = result._display
    views = display.views()
    counted = [display.counted[view.rows] for view in views]
    z = np.concatenate([display.z[view.rows] for view in views])[np.concatenate(counted)]
    low, _, high = display.z_band[:, np.concatenate(counted)]
    values = np.r_[z, low, high]
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    margin = 0.12 * np.ptp(values) or 1.0
    bottom = values.min() - margin
    top = values.max() + margin
    for ax, view, is_counted in zip(axes, views, counted, strict=True):
        edges = np.clip(view.z_band[::2, is_counted], bottom, top)
        ax.fill_between(
            view.times[is_counted], *edges, color=style.BAND, lw=0, label="95% of simulations"
        )
        line = style.series_style(max(map(len, counted)), len(views))
        observed = np.where(is_counted, display.z[view.rows], np.nan)
        ax.plot(view.times, observed, color=style.OBSERVED, label="observed", **line)
        if verdict.is_rejected(result):
            _mark_worst(ax, result, view, (bottom + margin / 3, top - margin / 3))
        ax.set_ylim(bottom, top)
        if top - bottom > 50 * np.median(np.nan_to_num(high - low, posinf=0.0)) > 0:
            ax.set_yscale("symlog", linthresh=10)
            ax.set_ylim(1.5 * bottom if bottom < 0 else bottom, values.max() + 2)
        trajectories.label_time_axis(ax, view.times, len(views))
    axes[0].set_ylabel("z")
    axes[0].set_title("Log predictive density of each observation", **style.TITLE)
    style.legend_above(axes[-1])


def _mark_worst(ax: Any, result: ResultData, view: SeriesView, limits: tuple[float, float]) -> None:
    z = result._display.z[view.rows]
    times = view.times
    worst = verdict.worst_rows(result, view.rows) - view.rows.start
    marked_z = np.clip(z[worst], *limits)
    marks = {"marker": "o", "markersize": 9, "fillstyle": "none", "linestyle": "", "mew": 1.6}
    ax.plot(times[worst], marked_z, color=style.ALERT, label="worst fit", **marks)
    if not worst.size:
        return
    # Neighbours share one label, beside them all, so that it covers none of their marks.
    label_width = len(times) * len(result._display.shown) / 12
    in_order = np.sort(worst)
    for group in np.split(in_order, 1 + np.flatnonzero(np.diff(in_order) > label_width)):
        left = group[-1] > 0.8 * (len(times) - 1)
        label_z = np.clip(z[group].min(), *limits)
        low = label_z < np.mean(limits)
        ax.annotate(
            "\n".join(_worst_label(result, view.rows.start + t, z[t]) for t in group),
            (times[group[0 if left else -1]], label_z),
            xytext=(-8 if left else 8, -4 if low else 4),
            textcoords="offset points",
            ha="right" if left else "left",
            va="bottom" if low else "top",
            color=style.ALERT,
            **style.PLAIN_TEXT,
        )


def _worst_label(result: ResultData, row: int, z: float) -> str:
    text = style.label(short_time(row, result._display))
    return f"{text} ({verdict.zero_density_word(result)})" if z == -np.inf else text
