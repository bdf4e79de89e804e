"""The panels of the checks that nearly every result has."""

from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from scipy.special import betaincinv

from ssm_dcc._numerics.normal_scores import normal_scores
from ssm_dcc._output import verdict
from ssm_dcc._output.plots import style, trajectories
from ssm_dcc._results.result import CheckResult, ResultData
from ssm_dcc._types import Array
from ssm_dcc._validation import residuals
from ssm_dcc._validation.checks.dependence import CROSS, LAG_ONE
from ssm_dcc._validation.checks.variance import SHIFT

MOST_POINTS = 3000


def draw_criterion(ax: Any, result: ResultData, check: CheckResult) -> None:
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
    typical = check.observed
    label = "observed" if np.isfinite(typical) else "observed: infinite"
    ax.axvline(np.clip(typical, bins[0], bins[-1]), color=style.OBSERVED, label=label)
    if np.count_nonzero(shares[1]) > 1:
        scaled = shares[1] * min(1.0, 1.3 * shares[0].max() / shares[1].max())
        ax.stairs(scaled, bins, color=style.OBSERVED, linewidth=0.6, label="over the draws")
    ax.set(xlabel="T", yticks=[])
    ax.margins(y=0.35)
    ax.legend(loc="best", **style.LEGEND)


def draw_series(ax: Any, result: ResultData, check: CheckResult) -> None:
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


def draw_shape(ax: Any, result: ResultData, check: CheckResult) -> None:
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
        draw_quantiles(ax, normal_scores(uniform[~np.isnan(uniform)]))
        ax.set(xlabel="normal quantile", ylabel="residual, as a normal score")


def draw_quantiles(ax: Any, scores: Array) -> None:
    """A normal Q-Q plot, with the 95% range of each order statistic."""
    n = len(scores)
    ranks = np.unique(np.linspace(1, n, min(n, MOST_POINTS)).astype(int))
    expected = normal_scores((ranks - 0.5) / max(n, 1))
    band = normal_scores(betaincinv(ranks, n + 1 - ranks, [[0.025], [0.975]]))
    ax.fill_between(expected, *band, color=style.BAND, linewidth=0)
    ax.scatter(expected, np.sort(scores)[ranks - 1], s=6, color=style.OBSERVED, linewidths=0)


def draw_dependence(ax: Any, result: ResultData, check: CheckResult) -> None:
    display = result._display
    scores = residuals.observed_scores(result, check.component)
    if check.statistic == CROSS.name and check.component:
        earlier = sum(
            residuals.observed_scores(result, j).values[0] for j in range(check.component)
        )
        shown = np.flatnonzero(scores.present[0])[:MOST_POINTS]
        points = np.asarray(earlier)[shown], scores.values[0, shown]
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
        ax.legend(**style.LEGEND)
    ax.set(xlabel="lag", ylabel="autocorrelation of residuals")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def draw_variance(ax: Any, result: ResultData, check: CheckResult) -> None:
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
    ax.set(xlabel="lag", ylabel="autocorrelation of sizes")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(**style.LEGEND)
