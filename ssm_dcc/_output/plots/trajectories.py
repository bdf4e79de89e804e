"""The observed series, against simulated ones and against its forecasts."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.ticker import MaxNLocator, NullLocator, ScalarFormatter

from ssm_dcc._output.plots import style
from ssm_dcc._output.repairs import component_at_fault
from ssm_dcc._results.display import Display, SeriesView
from ssm_dcc._results.result import ResultData
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.registry import statistic_named

SINGLE_RUNS = 5
LOG_RATIO = 30
"""A log scale is called for when the band's top is this many times the typical value."""
PAST_HORIZONS = 4
FEWEST_PAST_ROWS = 24
"""The figure reaches back by so many lengths of the forecast, and at least by these rows."""


def label_time_axis(ax: Any, times: Array, n_columns: int = 1) -> None:
    numbered = times.dtype.kind != "M" and np.array_equal(times, np.arange(len(times)))
    ax.set_xlabel("t" if numbered else "time")
    if times.dtype.kind == "f":  # Otherwise the year of 2023.15 would be split off.
        ax.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))
    if times.dtype.kind == "M" and n_columns > 1:
        locator = dates.AutoDateLocator(minticks=2, maxticks=6)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    elif times.dtype.kind in "iu" or n_columns > 1:
        is_whole = times.dtype.kind in "iu"
        most = 9 if n_columns == 1 else 5 if is_whole else 3
        ax.xaxis.set_major_locator(MaxNLocator(most, integer=is_whole, min_n_ticks=1))


def panels(figure: Any, n_panels: int, views: list[SeriesView]) -> Array:
    """(panel, series): the axes, with their times labelled. One series may fill columns."""
    n_rows, n_columns = style.grid_shape(n_panels, len(views))
    sharing = {"sharex": "col", "sharey": "row"} if len(views) > 1 else {"sharex": True}
    grid = figure.subplots(n_rows, n_columns, squeeze=False, **sharing)
    axes = grid if len(views) > 1 else grid.T.reshape(-1, 1)
    for spare in axes[n_panels:, 0]:
        spare.remove()
    for column, view in zip(grid.T, cycle(views)):
        lowest = [ax for ax in column if ax in figure.axes][-1]
        lowest.tick_params(labelbottom=True)
        label_time_axis(lowest, view.times, n_columns)
    return axes[:n_panels]


def name_series(ax: Any, view: SeriesView) -> None:
    if view.name is not None:
        ax.set_title(style.label(view.name), fontsize="medium", **style.PLAIN_TEXT)


def which_series(display: Display) -> str:
    n_shown = len(display.shown)
    n_series = display.panel.n_series
    if n_shown < n_series:
        return f": the {n_shown} worst of {n_series:,} series"
    return ": the worst series first" if n_series > 1 else ""


def components_at_fault(result: ResultData) -> list[int]:
    """The components that were observed, those that the checks speak most against first."""
    display = result._display
    least = np.ones(len(display.names))
    if display.p_by_component is not None:
        least = np.nan_to_num(display.p_by_component, nan=1.0).min(axis=0)
    else:
        for check in result.checks.values():
            if statistic_named(check.statistic)[1].by_component:
                least[check.component] = min(least[check.component], check.p_value)
    if blamed := component_at_fault(result, "PY", display.names):
        least[display.names.index(blamed)] = 0.0
    is_observed = ~np.isnan(display.observed).all(axis=0)
    return [int(j) for j in np.argsort(least, kind="stable") if is_observed[j]]


def _choose_scale(ax: Any, observed: Array, runs: Array, low: Array, high: Array) -> None:
    seen = observed[np.isfinite(observed)]
    if not seen.size:
        return
    top = max(high.max(), seen.max())
    bottom = min(low.min(), seen.min())
    sizes = np.abs(seen[seen != 0])
    typical = min(np.median(v) if v.size else 1.0 for v in (sizes, runs[runs > 0]))
    wide = top > LOG_RATIO * typical or (bottom > 0 and top > 4 * LOG_RATIO * bottom)
    if bottom >= 0 and not (runs < 0).any() and wide:
        if bottom > 0:
            ax.set_yscale("log")
            ax.yaxis.set_minor_locator(NullLocator())  # They are many, and slow to draw.
        else:  # Zero counts need a place on the axis.
            ax.set_yscale("symlog", linthresh=min(sizes.min(initial=1.0), 1.0), linscale=0.4)
        lowest = bottom / 2 if bottom > 0 else -0.3 * sizes.min(initial=1.0)
        ax.set_ylim(lowest, min(top, 1e300) * 2)
    elif np.isfinite(top - bottom) and top > bottom:  # A single wild run must not flatten the rest.
        ax.set_ylim(bottom - 0.15 * (top - bottom), top + 0.15 * (top - bottom))


def _limits(runs: Array) -> Array:
    return np.quantile(runs, [0.05, 0.95], axis=0)


def draw_component(axes: Any, display: Display, j: int) -> None:
    """Draws component `j` on one axes for each of the first shown series, all on one scale."""
    observed = []
    simulated = []
    views = display.views()
    longest = max(len(view.times) for view in views)
    line = style.series_style(longest, len(axes))
    n_runs = SINGLE_RUNS
    if longest * len(axes) > (600 if len(axes) == 1 else 150):
        n_runs = 1
    if display.kinds[j].endswith("angle"):  # A line would cross the whole range at each wrap.
        line = line | {"linewidth": 0}
        n_runs = 0
    for ax, view in zip(axes, views, strict=False):
        runs = np.clip(view.trajectories[:, :, j], -1e300, 1e300)
        seen = ~np.isnan(view.observed[:, j]) & ~np.isnan(runs).any(axis=0)
        if seen.any():
            _draw_runs(ax, view.times[seen], runs[:, seen], n_runs)
        ax.plot(view.times, view.observed[:, j], color=style.OBSERVED, label="observed", **line)
        observed.append(view.observed[:, j])
        simulated.append(runs[:, seen])
    runs = np.hstack(simulated)
    if runs.size:
        for ax in axes:
            if display.kinds[j] == "category":
                ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
            elif display.kinds[j] == "number":
                _choose_scale(ax, np.concatenate(observed), runs, *_limits(runs))
    axes[0].set_ylabel(style.label(display.names[j]), **style.PLAIN_TEXT)


def draw_forecasts(axes: Any, display: Display, j: int) -> None:
    """The scale is the data's own, which the first forecasts of a vague start may leave."""
    views = display.views()
    shown = []
    for ax, view in zip(axes, views, strict=True):
        assert view.forecast_band is not None
        seen = ~np.isnan(view.observed[:, j])
        low, median, high = np.clip(view.forecast_band[:, seen, j], -1e300, 1e300)
        label = f"{display.forecast_share:.0%} of one-step forecast"
        band = {"color": style.FORECAST_BAND, "linewidth": 0, "label": label}
        ax.fill_between(view.times[seen], low, high, **band)
        ax.plot(view.times[seen], median, color=style.FORECAST, linewidth=0.8, label="median")
        line = style.series_style(len(seen), len(views)) | {"linewidth": 0}
        ax.plot(view.times, view.observed[:, j], color=style.OBSERVED, **line)
        shown += [view.observed[:, j], _draw_fan(ax, view, j, display.kinds[j].endswith("angle"))]
    observed = np.concatenate(shown)
    observed = observed[~np.isnan(observed)]
    if observed.size and (extent := np.ptp(observed)) > 0 and display.forecast_band is not None:
        reach = observed.min() - 0.5 * extent, observed.max() + 0.5 * extent
        edges = display.forecast_band[::2, :, j]
        edges = np.r_[observed, edges[(edges > reach[0]) & (edges < reach[1])]]
        axes[0].set_ylim(edges.min() - 0.05 * extent, edges.max() + 0.05 * extent)
    axes[0].set_ylabel(style.label(display.names[j]), **style.PLAIN_TEXT)


def _draw_runs(ax: Any, times: Array, runs: Array, n_runs: int) -> None:
    low, high = _limits(runs)
    style.draw_band(ax, times, low, high, "90% of simulations")
    line = {"color": style.SIMULATED, "linewidth": 0.4 if n_runs == 1 else 0.7, "alpha": 0.6}
    for k, run in enumerate(runs[:: max(len(runs) // SINGLE_RUNS, 1)][:n_runs]):
        ax.plot(times, run, label=None if k else "single runs", **line)


def _future_rows(view: SeriesView) -> Array:
    """Those after the last observation that have a forecast."""
    if view.forecast_band is None:
        return np.empty(0, int)
    last = np.flatnonzero(~np.isnan(view.observed).all(axis=1)).max(initial=-1)
    rows = np.flatnonzero(np.isfinite(view.forecast_band).any(axis=(0, 2)))
    return rows[rows > last]


def _is_forecast_alone(view: SeriesView, row: int, j: int) -> bool:
    assert view.forecast_band is not None
    return bool(np.isnan(view.observed[row, j]) and np.isfinite(view.forecast_band[1, row, j]))


def _draw_fan(ax: Any, view: SeriesView, j: int, is_angle: bool) -> Array:
    """The forecast beyond the data, from the last observation on. Returns its band's ends."""
    rows = _future_rows(view)
    if view.forecast_band is None or not len(rows):
        return np.empty(0)
    while rows[0] and _is_forecast_alone(view, rows[0] - 1, j):  # This component ends earlier.
        rows = np.r_[rows[0] - 1, rows]
    fan = np.clip(view.forecast_band[:, rows, j], -1e300, 1e300)
    if rows[0] and not np.isnan(last := view.observed[rows[0] - 1, j]):
        rows, fan = np.r_[rows[0] - 1, rows], np.column_stack([np.full(3, last), fan])
    if is_angle:
        fan += np.unwrap(fan[1]) - fan[1]
    band = {"color": style.FORECAST_BAND, "linewidth": 0, "label": "95% forecast"}
    ax.fill_between(view.times[rows], fan[0], fan[2], **band)
    ax.plot(view.times[rows], fan[1], color=style.FORECAST, linewidth=1.2)
    return fan[::2].ravel()


def _draw_future(axes: Any, display: Display, j: int) -> None:
    """The recent observations and the fan, on their own scale. Simulations would dwarf them."""
    is_angle = display.kinds[j].endswith("angle")
    shown = []
    for ax, view in zip(axes, display.views(), strict=False):
        future = _future_rows(view)
        end = future[-1] + 1 if len(future) else len(view.times)
        n_past = max(PAST_HORIZONS * len(future), FEWEST_PAST_ROWS)
        rows = slice(max(end - len(future) - n_past, 0), end)
        line = style.series_style(end - rows.start, len(axes))
        line |= {"linewidth": 0} if is_angle else {}
        ax.plot(view.times, view.observed[:, j], color=style.OBSERVED, label="observed", **line)
        shown += [view.observed[rows, j], _draw_fan(ax, view, j, is_angle)]
        if (margin := (view.times[end - 1] - view.times[rows.start]) / 50) > 0:
            ax.set_xlim(view.times[rows.start] - margin, view.times[end - 1] + margin)
    values = np.concatenate(shown)
    values = values[np.isfinite(values)]
    for ax in axes if len(values) and np.ptp(values) else ():
        ax.set_ylim(values.min() - np.ptp(values) / 20, values.max() + np.ptp(values) / 20)
    axes[0].set_ylabel(style.label(display.names[j]), **style.PLAIN_TEXT)


def plot_trajectories(result: ResultData, ax: Any) -> Any:
    display = result._display
    width = len(display.names)
    views = display.views()
    if ax is None:
        n_rows, n_columns = style.grid_shape(width, len(views))
        size = (8, 1 + 2.4 * n_rows) if n_columns == 1 else (11, 1 + 2.0 * n_rows)
        ax = np.squeeze(panels(style.new_figure(*size), width, views))[()]
    if np.size(ax) % width or not 0 < np.size(ax) <= width * len(views):
        more = f", or {width} for each of up to {len(views)} series" if len(views) > 1 else ""
        raise ValueError(
            f"The data have {width} components, so pass {width} axes{more}, not {np.size(ax)}."
        )
    axes = np.reshape(ax, (width, -1))
    has_future = any(len(_future_rows(view)) for view in views)
    for j, row in enumerate(axes):
        (_draw_future if has_future else draw_component)(row, display, j)
    for view, column in zip(views, axes.T, strict=False):
        name_series(column[0], view)
        if not column[-1].get_xlabel():
            label_time_axis(column[-1], view.times, axes.shape[1])
    style.legend_above(axes[0, -1], is_titled=display.series is not None)
    style.finish(axes[0, 0].figure, axes.flat)
    return ax
