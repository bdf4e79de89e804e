"""A panel for each of the checks that apply only to some models and data."""

from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator
from scipy import stats

from ssm_dcc._output import style
from ssm_dcc._results.result import CheckResult, ResultData
from ssm_dcc._results.words import probability
from ssm_dcc._types import Array
from ssm_dcc._validation import residuals
from ssm_dcc._validation.checks import season
from ssm_dcc._validation.checks import states as chain_states
from ssm_dcc._validation.checks.registry import statistic_named

MOST_PANELS = 4
MOST_POINTS = 3000
BINS = 8
_ON_THE_MAIN_PAGE = ("criterion", "dependence", "variance", "shape", "series")


def names_in(result: ResultData) -> list[str]:
    """The checks that get a special panel: those with the lowest p-values, if there are many."""
    names = [name for name in result.checks if name not in _ON_THE_MAIN_PAGE]
    if result.states is None:
        names = [name for name in names if name not in ("stays", "states")]
    if result._display.state_residuals is None:
        names = [name for name in names if name != "states"]
    lowest = sorted(names, key=lambda name: result.checks[name].p_value)[:MOST_PANELS]
    return [name for name in names if name in lowest]


def _uniform(result: ResultData, check: CheckResult) -> Array:
    return residuals.checked_residuals(result)[:, check.component]


def _local_decoding(result: ResultData) -> Array:
    assert result.states is not None
    return np.nan_to_num(result.states[result._display.order]).argmax(axis=1)


def _state_of(check: CheckResult) -> int:
    return int(check.subject.removeprefix("state ") or 0)


def _draw_season(ax: Any, result: ResultData, check: CheckResult) -> None:
    scores = residuals.Scores(_uniform(result, check)[:, None], result._display.panel.t)
    spectrum = season.Spectrum(scores)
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
    e = residuals.normal_scores(_uniform(result, check))
    if column.dtype.kind == "U":
        labels, column = np.unique(column, return_inverse=True)
        ax.set_xticks(range(len(labels)), labels, **style.PLAIN_TEXT)
    seen = np.isfinite(e) & np.isfinite(column)
    x = 1.0 * column[seen]
    e = e[seen]
    stride = len(x) // MOST_POINTS + 1
    ax.scatter(x[::stride], e[::stride], s=4, color="#999999", linewidths=0)
    ax.axhline(0, color=style.SIMULATED, linewidth=0.6)
    if len(x):
        is_few = len(np.unique(x)) <= 4 * BINS and not (x % 1).any()
        groups = x if is_few else (stats.rankdata(x, "min") - 1) * BINS // len(x)
        means = [(x[groups == k].mean(), e[groups == k].mean()) for k in np.unique(groups)]
        ax.plot(*np.transpose(means), color=style.OBSERVED, marker="o", markersize=4)
    ax.set_xlabel(check.subject, **style.PLAIN_TEXT)
    ax.set_ylabel("residual, as a normal score")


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
    scores = residuals.normal_scores(display.state_residuals[:, check.component])
    rows = slice(len(scores))
    states = chain_states.with_outliers_in_their_stays(
        _local_decoding(result)[None, rows],
        scores[None],
        result.states.shape[1],
        display.panel.t[rows],
    )
    scores = np.sort(scores[(states[0] == _state_of(check)) & np.isfinite(scores)])
    kept = np.unique(np.linspace(0, len(scores) - 1, min(len(scores), MOST_POINTS)).astype(int))
    expected = stats.norm.ppf((kept + 0.5) / max(len(scores), 1))
    ax.axline((0, 0), slope=1, color=style.SIMULATED, linewidth=0.8)
    ax.scatter(expected, scores[kept], s=6, color=style.OBSERVED, linewidths=0)
    ax.set_xlabel(f"normal quantile, in {check.subject}")
    ax.set_ylabel(f"residual of {display.names[check.component]}", **style.PLAIN_TEXT)


def _draw_statistic(ax: Any, result: ResultData, check: CheckResult) -> None:
    low, high, observed = np.clip([*check.usual, check.observed], -1e300, 1e300)
    ax.axvspan(low, high, color=style.BAND, linewidth=0, label="95% of simulations")
    ax.axvline(observed, color=style.OBSERVED, label="observed")
    ax.set(yticks=[], xlabel="value")
    ax.use_sticky_edges = False
    ax.legend(**style.LEGEND)


_PANELS = {
    "season": _draw_season,
    "covariates": _draw_covariate,
    "stays": _draw_stays,
    "states": _draw_state,
}


def draw(axes: Any, result: ResultData) -> None:
    names = names_in(result)
    for ax, name in zip(axes, names, strict=False):
        check = result.checks[name]
        _PANELS.get(name, _draw_statistic)(ax, result, check)
        style.tidy(ax)
        title = (
            f"{statistic_named(check.statistic)[0].title(name)}: p = {probability(check.p_value)}"
        )
        ax.set_title(title, loc="left", fontsize="medium", fontweight="bold", **style.PLAIN_TEXT)
    for ax in axes[len(names) :]:
        ax.set_axis_off()
