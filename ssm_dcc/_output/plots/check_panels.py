"""A panel for each check. Those of the checks that apply only to some data are drawn here."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.ticker import LogLocator
from scipy import stats

from ssm_dcc._numerics.normal_scores import normal_scores
from ssm_dcc._output import verdict
from ssm_dcc._output.plots import common_panels, style
from ssm_dcc._results.result import CheckResult, ResultData
from ssm_dcc._results.words import LEVEL, probability
from ssm_dcc._types import Array
from ssm_dcc._validation import residuals
from ssm_dcc._validation.checks import season
from ssm_dcc._validation.checks import states as chain_states
from ssm_dcc._validation.checks.registry import statistic_named

MOST_POINTS = 3000
BINS = 8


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
    stride = len(x) // MOST_POINTS + 1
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
        ax.plot(
            steps, (1 - 1 / lengths.mean()) ** (steps - 1), color=style.SIMULATED, label="geometric"
        )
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
    states = chain_states.with_outliers_in_their_stays(
        _local_decoding(result)[None, rows],
        scores[None],
        result.states.shape[1],
        display.panel.t[rows],
    )
    common_panels.draw_quantiles(ax, scores[(states[0] == _state_of(check)) & np.isfinite(scores)])
    ax.set_xlabel(f"normal quantile, in {check.subject}")
    ax.set_ylabel("residual, as a normal score")


def _draw_statistic(ax: Any, result: ResultData, check: CheckResult) -> None:
    low, high, observed = np.clip([*check.usual, check.observed], -1e300, 1e300)
    ax.axvspan(low, high, color=style.BAND, linewidth=0, label="95% of simulations")
    ax.axvline(observed, color=style.OBSERVED, label="observed")
    ax.set(yticks=[], xlabel="value")
    ax.use_sticky_edges = False
    ax.legend(**style.LEGEND)


_PANELS = {
    "criterion": common_panels.draw_criterion,
    "dependence": common_panels.draw_dependence,
    "variance": common_panels.draw_variance,
    "shape": common_panels.draw_shape,
    "series": common_panels.draw_series,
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
    style.tidy(ax)
    kind, statistic = statistic_named(check.statistic)
    title = f"{kind.title(name)}: p = {probability(check.p_value)}"
    if name in verdict.void_checks(result):
        title = f"{kind.title(name)}: void"
    elif name == "criterion":
        title += f", pfa = {result.pfa:.2f}"
    if statistic.by_component and len(display.names) > 1:
        title += f"\n{style.label(display.names[check.component])}"
    colour = style.ALERT if has_failed else style.OBSERVED
    ax.set_title(
        title, loc="left", fontsize="medium", fontweight="bold", color=colour, **style.PLAIN_TEXT
    )


def draw_by_component(ax: Any, result: ResultData, components: list[int]) -> None:
    """A table of each check's p-value on each component alone."""
    p_values = result._display.p_by_component
    assert p_values is not None
    has_values = ~np.isnan(p_values).all(axis=1)
    table = p_values[has_values][:, components].T
    is_low = (table <= LEVEL) & verdict.is_rejected(result)
    ax.imshow(
        is_low, cmap=ListedColormap(["#F2F2F2", style.ALERT_BAND]), vmin=0, vmax=1, aspect="auto"
    )
    for (j, k), p_value in np.ndenumerate(table):
        ax.text(k, j, probability(p_value), ha="center", va="center", fontsize="small")
    checks = np.array(list(result.checks))[has_values]
    names = [style.label(result._display.names[j]) for j in components]
    ax.set_xticks(range(len(checks)), checks)
    ax.set_yticks(range(len(names)), names, **style.PLAIN_TEXT)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    style.tidy(ax, "The p-values of the checks, by component")
