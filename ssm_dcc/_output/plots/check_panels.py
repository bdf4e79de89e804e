"""A panel for each check."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from scipy import special, stats

from ssm_dcc._numerics.normal_scores import normal_scores
from ssm_dcc._output import verdict
from ssm_dcc._output.plots import style, trajectories
from ssm_dcc._results.result import CheckResult, ResultData
from ssm_dcc._results.words import LEVEL, probability
from ssm_dcc._types import Array
from ssm_dcc._validation import residuals
from ssm_dcc._validation.checks import season
from ssm_dcc._validation.checks.dependence import CROSS, LAG_ONE
from ssm_dcc._validation.checks.registry import statistic_named
from ssm_dcc._validation.checks.states import with_outliers_in_their_stays
from ssm_dcc._validation.checks.variance import SHIFT

MOST_DOTS = 3000
BINS = 8


def _draw_criterion(ax: Any, result: ResultData, check: CheckResult) -> None:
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
    label = "observed" if np.isfinite(check.observed) else "observed: infinite"
    ax.axvline(np.clip(check.observed, bins[0], bins[-1]), color=style.OBSERVED, label=label)
    if np.count_nonzero(shares[1]) > 1:
        scaled = shares[1] * min(1.0, 1.3 * shares[0].max() / shares[1].max())
        ax.stairs(scaled, bins, color=style.OBSERVED, linewidth=0.6, label="over the draws")
    ax.set(xlabel="T", yticks=[])
    ax.margins(y=0.35)
    ax.legend(loc="best", **style.LEGEND)


def _uniform_order_band(ranks: Array, n: int) -> Array:
    """(2, rank): the 95% range of each order statistic of `n` uniform values."""
    return special.betaincinv(ranks, n + 1 - ranks, [[0.025], [0.975]])


def _draw_series(ax: Any, result: ResultData, check: CheckResult) -> None:
    """Each series' own p-value, against the one that its rank would have by chance."""
    table = result._display.series
    assert table is not None
    order = np.argsort(table.p_values)
    n = len(table.p_values)
    ranks = np.arange(1, n + 1)
    expected = -np.log10(ranks / (n + 1))
    found = -np.log10(table.p_values[order])
    band = -np.log10(_uniform_order_band(ranks, n))
    ax.fill_between(expected, *band, color=style.BAND, linewidth=0)
    colours = np.where(table.adjusted_p_values[order] <= LEVEL, style.ALERT, style.OBSERVED)
    ax.scatter(expected, found, s=14 if n < 200 else 5, c=colours)
    ax.set(xlabel="-log10 p, by chance", ylabel="-log10 p of each series")


def _draw_shape(ax: Any, result: ResultData, check: CheckResult) -> None:
    """The ECDF shows a shift of the centre, and a normal Q-Q plot shows the tails."""
    uniform = residuals.checked_residuals(result)[:, check.component]
    band = result._display.ecdf_band
    if check.statistic == "bias" and band is not None:
        gaps = residuals.ecdf_gaps(uniform[None, :, None])[0, 0]
        ax.fill_between(residuals.ECDF_GRID, *band[:, check.component], color=style.BAND, lw=0)
        ax.axhline(0, color=style.SIMULATED, linewidth=0.6)
        ax.plot(residuals.ECDF_GRID, gaps, color=style.OBSERVED)
        ax.set(xlabel="residual", ylabel="ECDF less uniform CDF")
    else:
        _draw_quantiles(ax, normal_scores(uniform[~np.isnan(uniform)]))
        ax.set(xlabel="normal quantile", ylabel="residual, as a normal score")


def _draw_quantiles(ax: Any, scores: Array) -> None:
    """A normal Q-Q plot, with the 95% range of each order statistic."""
    n = len(scores)
    ranks = np.unique(np.linspace(1, n, min(n, MOST_DOTS)).astype(int))
    expected = normal_scores((ranks - 0.5) / max(n, 1))
    band = normal_scores(_uniform_order_band(ranks, n))
    ax.fill_between(expected, *band, color=style.BAND, linewidth=0)
    ax.scatter(expected, np.sort(scores)[ranks - 1], s=6, color=style.OBSERVED, linewidths=0)


def _label_lags(ax: Any, ylabel: str) -> None:
    ax.set(xlabel="lag", ylabel=ylabel)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _legend_on_top(ax: Any) -> None:
    """It gets a strip of its own, since autocorrelations can fill the whole panel."""
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, top + 0.15 * (top - bottom))
    ax.legend(loc="upper right", borderaxespad=0, **style.LEGEND)


def _draw_dependence(ax: Any, result: ResultData, check: CheckResult) -> None:
    display = result._display
    scores = residuals.observed_scores(result, check.component)
    if check.statistic == CROSS.name and check.component:
        earlier = [residuals.observed_scores(result, j).values[0] for j in range(check.component)]
        shown = np.flatnonzero(scores.present[0])[:MOST_DOTS]
        points = np.sum(earlier, axis=0)[shown], scores.values[0, shown]
        ax.scatter(*points, s=6, color=style.OBSERVED, linewidths=0)
        ax.set(xlabel="sum of the earlier components' residuals", ylabel="residual")
        return
    correlations = scores.autocorrelations[0]
    lags = np.arange(1, len(correlations) + 1)
    if display.acf_band is not None:
        ax.fill_between(lags, *display.acf_band[:, check.component], color=style.BAND, lw=0)
    ax.axhline(0, color=style.SIMULATED, linewidth=0.6)
    ax.plot(lags, correlations, color=style.OBSERVED, marker="o", markersize=4)
    if check.statistic == LAG_ONE.name and display.is_adjusted:
        ax.vlines(0.6, *check.usual, color=style.SIMULATED, linewidth=4)
        ax.plot(
            0.6, check.observed, "D", color=style.OBSERVED, markersize=4, label="net of the fit"
        )
        _legend_on_top(ax)
    _label_lags(ax, "autocorrelation of residuals")


def _draw_variance(ax: Any, result: ResultData, check: CheckResult) -> None:
    scores = residuals.observed_scores(result, check.component)
    display = result._display
    if check.statistic == SHIFT.name:
        drift = scores.variance_drift[0]
        times = display.times if display.panel.n_series == 1 else np.arange(len(drift))
        ax.axhspan(-check.usual[1], check.usual[1], color=style.BAND, linewidth=0)
        ax.plot(times, drift, color=style.OBSERVED, linewidth=0.9)
        ax.set_ylabel("cumulative excess of squares")
        trajectories.label_time_axis(ax, times, n_columns=3)
        return
    correlations = scores.autocorrelations_of(scores.centred_sizes)[0]
    lags = np.arange(1, len(correlations) + 1)
    ax.axhline(0, color=style.SIMULATED, linewidth=0.6)
    ax.axhspan(*check.usual, color=style.BAND, linewidth=0)
    ax.plot(lags, correlations, "o", color="#999999", markersize=4)
    ax.axhline(check.observed, color=style.OBSERVED, label="weighted mean")
    _legend_on_top(ax)
    _label_lags(ax, "autocorrelation of sizes")


def _local_decoding(result: ResultData) -> Array:
    assert result.states is not None
    return np.nan_to_num(result.states[result._display.order]).argmax(axis=1)


def _state_of(check: CheckResult) -> int:
    return int(check.subject.removeprefix("state ") or 0)


def _draw_season(ax: Any, result: ResultData, check: CheckResult) -> None:
    scores = residuals.observed_scores(result, check.component)
    spectrum = season.Spectrum(scores.centred, scores.t)
    x, y = spectrum.cycles() if check.statistic == "cycle" else spectrum.long_lag_autocorrelations()
    ax.axhspan(0, check.usual[1], color=style.BAND, linewidth=0)
    ax.plot(x, np.abs(y[0]), color=style.OBSERVED, linewidth=0.8)
    if check.statistic == "cycle":
        ax.set(xscale="log", xlabel="period", ylabel="periodogram of residuals")
        ticks = LogLocator(subs=(1, 2, 5) if x.max() < 100 * x.min() else (1,))
        ax.xaxis.set(major_locator=ticks, major_formatter="{x:g}", minor_formatter="")
    else:
        ax.set(xlabel="lag", ylabel="size of autocorrelation, in sd")


def _draw_covariate(ax: Any, result: ResultData, check: CheckResult) -> None:
    column = result._display.covariates[check.subject]
    scores = residuals.observed_scores(result, check.component)
    e = np.where(scores.present[0], scores.values[0], np.nan)
    if is_about_sizes := check.statistic == "spread":
        e = np.abs(e)
    if column.dtype.kind == "U":
        labels, column = np.unique(column, return_inverse=True)
        ax.set_xticks(range(len(labels)), labels, **style.PLAIN_TEXT)
    seen = np.isfinite(e) & np.isfinite(column)
    x = 1.0 * column[seen]
    e = e[seen]
    stride = len(x) // MOST_DOTS + 1
    ax.scatter(x[::stride], e[::stride], s=4, color="#999999", linewidths=0)
    ax.axhline(np.sqrt(2 / np.pi) if is_about_sizes else 0, color=style.SIMULATED, linewidth=0.6)
    if len(x):
        is_few = len(np.unique(x)) <= 4 * BINS and not (x % 1).any()
        groups = x if is_few else (stats.rankdata(x, "min") - 1) * BINS // len(x)
        means = [(x[groups == k].mean(), e[groups == k].mean()) for k in np.unique(groups)]
        ax.plot(*np.transpose(means), color=style.OBSERVED, marker="o", markersize=4)
    ax.set_xlabel(style.label(check.subject), **style.PLAIN_TEXT)
    ax.set_ylabel("size of the residual" if is_about_sizes else "residual, as a normal score")


def _draw_stays(ax: Any, result: ResultData, check: CheckResult) -> None:
    inside = _local_decoding(result) == _state_of(check)
    t = result._display.panel.t
    arrives = inside & (~np.roll(inside, 1) | (t == 0))
    lengths = np.bincount(arrives.cumsum()[inside])[1:]
    if len(lengths):
        steps = np.arange(1, lengths.max() + 2)
        lasting = 1 - np.searchsorted(np.sort(lengths), steps) / len(lengths)
        geometric = (1 - 1 / lengths.mean()) ** (steps - 1)
        ax.plot(steps, geometric, color=style.SIMULATED, label="geometric")
        ax.step(steps, lasting, where="mid", color=style.OBSERVED, label="observed")
        ax.legend(**style.LEGEND)
    ax.set(xlabel=f"length of a stay in {check.subject}", ylabel="share that last so long")


def _draw_state(ax: Any, result: ResultData, check: CheckResult) -> None:
    """A normal Q-Q plot of the residuals under the state's own law, whichever law that is."""
    display = result._display
    assert display.state_residuals is not None
    assert result.states is not None
    scores = normal_scores(display.state_residuals[:, check.component])
    rows = slice(len(scores))
    decoding = _local_decoding(result)[None, rows]
    n_states = result.states.shape[1]
    states = with_outliers_in_their_stays(decoding, scores[None], n_states, display.panel.t[rows])
    _draw_quantiles(ax, scores[(states[0] == _state_of(check)) & np.isfinite(scores)])
    ax.set(xlabel=f"normal quantile, in {check.subject}", ylabel="residual, as a normal score")


def _draw_statistic(ax: Any, result: ResultData, check: CheckResult) -> None:
    low, high, observed = np.clip([*check.usual, check.observed], -1e300, 1e300)
    ax.axvspan(low, high, color=style.BAND, linewidth=0, label="95% of simulations")
    ax.axvline(observed, color=style.OBSERVED, label="observed")
    ax.set(yticks=[], xlabel="value")
    ax.use_sticky_edges = False
    ax.legend(**style.LEGEND)


_PANELS = {
    "criterion": _draw_criterion,
    "dependence": _draw_dependence,
    "variance": _draw_variance,
    "shape": _draw_shape,
    "series": _draw_series,
    "season": _draw_season,
    "covariates": _draw_covariate,
    "stays": _draw_stays,
    "states": _draw_state,
}


def draw(ax: Any, result: ResultData, name: str, has_failed: bool) -> None:
    check = result.checks[name]
    display = result._display
    lacks_states = name in ("stays", "states") and result.states is None
    lacks_states |= name == "states" and display.state_residuals is None
    (_draw_statistic if lacks_states else _PANELS.get(name, _draw_statistic))(ax, result, check)
    kind, statistic = statistic_named(check.statistic)
    title = f"{kind.title(name)}: p = {probability(check.p_value)}"
    if name in verdict.void_checks(result):
        title = f"{kind.title(name)}: void"
    elif name == "criterion":
        title += f", pfa = {result.pfa:.2f}"
    if statistic.by_component and len(display.names) > 1:
        title += f"\n{style.label(display.names[check.component])}"
    colour = style.ALERT if has_failed else style.OBSERVED
    ax.set_title(title, color=colour, **style.TITLE, **style.PLAIN_TEXT)


def draw_by_component(result: ResultData, components: list[int], figure: Any) -> None:
    """A table of each check's p-value on each component alone."""
    ax = figure.subplots()
    p_values = result._display.p_by_component
    assert p_values is not None
    has_values = ~np.isnan(p_values).all(axis=1)
    table = p_values[has_values][:, components].T
    is_low = (table <= LEVEL) & verdict.is_rejected(result)
    colours = ListedColormap(["#F2F2F2", style.ALERT_BAND])
    ax.imshow(is_low, cmap=colours, vmin=0, vmax=1, aspect="auto")
    for (j, k), p_value in np.ndenumerate(table):
        ax.text(k, j, probability(p_value), ha="center", va="center", fontsize="small")
    checks = np.array(list(result.checks))[has_values]
    names = [style.label(result._display.names[j]) for j in components]
    ax.set_xticks(range(len(checks)), checks)
    ax.set_yticks(range(len(names)), names, **style.PLAIN_TEXT)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_title("The p-values of the checks, by component", **style.TITLE)
