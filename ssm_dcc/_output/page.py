"""One page that shows whether a model fails, and where."""

from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from scipy.special import betaincinv

from ssm_dcc._output import special_panels, style, trajectories, verdict
from ssm_dcc._results.display import SeriesView
from ssm_dcc._results.result import ResultData
from ssm_dcc._results.words import probability, time_label
from ssm_dcc._types import Array
from ssm_dcc._validation import residuals
from ssm_dcc._validation.checks.registry import statistic_named

MOST_COMPONENTS = 4
MOST_FORECAST = 2
WIDTH = 11


def _components(result: ResultData) -> list[int]:
    """All of them, or those that the checks point at first."""
    checks = sorted(result.checks.values(), key=lambda check: check.p_value)
    named = [
        check.component for check in checks if statistic_named(check.statistic)[1].by_component
    ]
    return sorted(
        list(dict.fromkeys([*named, *range(len(result._display.names))]))[:MOST_COMPONENTS]
    )


def _draw_z(axes: Any, result: ResultData) -> None:
    display = result._display
    views = result._display.views()
    counted = [display.counted[view.rows] for view in views]
    z = np.concatenate(
        [display.z[view.rows][is_counted] for view, is_counted in zip(views, counted, strict=True)]
    )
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
        _mark_worst(ax, result, view, (bottom + margin / 3, top - margin / 3))
        ax.set_ylim(bottom, top)
        if top - bottom > 50 * np.median(np.nan_to_num(high - low, posinf=0.0)) > 0:
            ax.set_yscale("symlog", linthresh=10)
            ax.set_ylim(1.5 * bottom if bottom < 0 else bottom, values.max() + 2)
        style.tidy(ax)
        trajectories.label_time_axis(ax, view.times, len(views))
    axes[0].set_ylabel("z")
    style.tidy(axes[0], "Log predictive density of each observation")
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
            "\n".join(_worst_label(result, t, times, z[t]) for t in group),
            (times[group[0 if left else -1]], label_z),
            xytext=(-8 if left else 8, -4 if low else 4),
            textcoords="offset points",
            ha="right" if left else "left",
            va="bottom" if low else "top",
            color=style.ALERT,
        )


def _worst_label(result: ResultData, t: int, times: Array, z: float) -> str:
    text = time_label(t, times)
    text = f"t={t}" if text == str(t) else text
    return f"{text} ({verdict.zero_density_word(result)})" if z == -np.inf else text


def _draw_series(ax: Any, result: ResultData) -> None:
    """Each series' own p-value, against the one that its rank would have by chance."""
    table = result._display.series
    assert table is not None
    order = np.argsort(table.p_values)
    n = len(table.p_values)
    ranks = np.arange(1, n + 1)
    expected = -np.log10(ranks / (n + 1))
    found = -np.log10(table.p_values[order])
    band = -np.log10(betaincinv(ranks, n + 1 - ranks, [[0.025], [0.975]]))
    ax.fill_between(expected, *band, color=style.BAND, linewidth=0)
    colours = np.where(table.adjusted_p_values[order] <= verdict.LEVEL, style.ALERT, style.OBSERVED)
    ax.scatter(expected, found, s=14 if n < 200 else 5, c=colours)
    ax.set(xlabel="-log10 p, by chance", ylabel="-log10 p of each series")
    style.tidy(ax, f"Series: p = {probability(result.checks['series'].p_value)}")


def _draw_statistic(ax: Any, result: ResultData) -> None:
    simulated = result._display.t_simulated
    observed = result._display.t_observed
    finite = [v[np.isfinite(v)] for v in (simulated, observed)]
    ends = np.concatenate([np.quantile(v, [0.005, 0.995]) for v in finite if v.size] or [[1.0]])
    logarithmic = ends.min() > 0 and ends.max() > 20 * ends.min()
    if logarithmic:
        bins = np.geomspace(ends.min() / 1.2, ends.max() * 1.2, 45)
        ax.set_xscale("log")
        ax.xaxis.set_minor_locator(NullLocator())
        if bins[-1] < 300 * bins[0]:  # So short an axis holds too few powers of ten.
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            ax.xaxis.set_major_formatter("{x:g}")
    else:
        margin = 0.05 * np.ptp(ends) or 0.5
        bins = np.linspace(ends.min() - margin, ends.max() + margin, 45)
    shares = [
        np.histogram(np.clip(v, bins[0], bins[-1]), bins)[0] / len(v) for v in (simulated, observed)
    ]
    ax.stairs(shares[0], bins, fill=True, color=style.BAND, label="simulated")
    ax.stairs(shares[0], bins, color=style.SIMULATED, linewidth=0.6)
    typical = result.checks["criterion"].observed
    label = "observed" if np.isfinite(typical) else "observed: infinite"
    ax.axvline(np.clip(typical, bins[0], bins[-1]), color=style.OBSERVED, label=label)
    if np.count_nonzero(shares[1]) > 1:
        scaled = shares[1] * min(1.0, 1.3 * shares[0].max() / shares[1].max())
        ax.stairs(scaled, bins, color=style.OBSERVED, linewidth=0.6, label="over the draws")
    ax.set(xlabel="T", yticks=[])
    ax.margins(y=0.35)
    ax.legend(loc="best", **style.LEGEND)
    is_void = result._display.has_informative_design
    style.tidy(ax, "The criterion: " + ("void" if is_void else f"pfa = {result.pfa:.3f}"))


def _draw_curves(
    ax: Any, result: ResultData, x: Array, curves: Array, band: Array, **line: Any
) -> None:
    components = _components(result)
    ax.fill_between(
        x, band[0, components].min(0), band[1, components].max(0), color=style.BAND, lw=0
    )
    ax.axhline(0, color=style.SIMULATED, linewidth=0.6)
    looks = zip(
        components, (style.OBSERVED, *style.PALETTE[1:]), ("-", "--", "-.", ":"), strict=False
    )
    lines = [ax.plot(x, curves[j], color=c, linestyle=dashes, **line)[0] for j, c, dashes in looks]
    if len(components) > 1 and not line:  # One legend serves both panels.
        legend = ax.legend(lines, [result._display.names[j] for j in components], **style.LEGEND)
        for text in legend.get_texts():
            text.set(**style.PLAIN_TEXT)


def _draw_residuals(ecdf_ax: Any, acf_ax: Any, result: ResultData) -> None:
    display = result._display
    if display.ecdf_band is None or display.acf_band is None:
        for ax in (ecdf_ax, acf_ax):
            ax.set_axis_off()
        ecdf_ax.text(0.1, 0.5, "The model has no residuals method.")
        return
    uniform = residuals.checked_residuals(result)
    gaps = residuals.ecdf_gaps(uniform[None])[0]
    _draw_curves(ecdf_ax, result, residuals.ECDF_GRID, gaps, display.ecdf_band)
    ecdf_ax.set(xlabel="residual", ylabel="ECDF less uniform CDF")
    style.tidy(ecdf_ax, f"Shape: p = {probability(result.checks['shape'].p_value)}")
    correlations = residuals.Scores(uniform, display.panel.t).autocorrelations
    lags = np.arange(1, correlations.shape[1] + 1)
    _draw_curves(acf_ax, result, lags, correlations, display.acf_band, marker="o", markersize=4)
    acf_ax.set(xlabel="lag", ylabel="autocorrelation of residuals")
    acf_ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.tidy(acf_ax, f"Dependence: p = {probability(result.checks['dependence'].p_value)}")


def _forecast(result: ResultData) -> list[int]:
    """The components whose forecasts are shown."""
    return [] if result._display.forecast_band is None else _components(result)[:MOST_FORECAST]


def page_size(result: ResultData) -> tuple[float, float]:
    has_special = bool(special_panels.names_in(result))
    n_rows = len(_components(result)) + len(_forecast(result))
    height = 5.8 + 2.0 * n_rows
    if has_special:
        height += 2.6
    return WIDTH, height


def plot_page(result: ResultData, figure: Any = None) -> Any:
    figure = figure or style.new_figure(*page_size(result))
    display = result._display
    components = _components(result)
    views = result._display.views()
    n_rows = len(components) + len(_forecast(result))
    special = special_panels.names_in(result)
    heights = [2.0 * n_rows + 2.6, 3.0]
    if special:
        heights.append(2.6)
    top, bottom, *last = figure.subfigures(len(heights), height_ratios=heights)
    shape = n_rows + 1, len(views)
    *rows, z_axes = top.subplots(*shape, sharex="col", sharey="row", squeeze=False)
    for axes, j in zip(rows, components, strict=False):
        trajectories.draw_component(axes, display, j)
    for axes, j in zip(rows[len(components) :], _forecast(result), strict=True):
        trajectories.draw_forecasts(axes, display, j)
    if _forecast(result):
        style.tidy(rows[len(components)][0], "One-step forecasts")
        style.legend_above(rows[len(components)][-1])
    title = "Observed and simulated series"
    if len(display.names) > len(components):
        title += f" ({len(components)} of {len(display.names)} components)"
    if display.series is None:
        style.tidy(rows[0][0], title)
    else:
        title += trajectories.which_series(display)
        top.suptitle(title, x=0.01, ha="left", fontsize="medium", fontweight="bold")
        for ax, view in zip(rows[0], views, strict=True):
            trajectories.name_series(ax, view)
    style.legend_above(rows[0][-1], is_titled=display.series is not None)
    _draw_z(z_axes, result)
    axes = bottom.subplots(1, 4 if "series" in result.checks else 3)
    _draw_statistic(axes[0], result)
    _draw_residuals(axes[1], axes[2], result)
    if "series" in result.checks:
        _draw_series(axes[3], result)
    for part in last:
        special_panels.draw(part.subplots(1, max(len(special), 3)), result)
    figure.suptitle(verdict.judge(result).headline, fontweight="bold", **style.PLAIN_TEXT)
    return figure
