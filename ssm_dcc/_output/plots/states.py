"""The hidden states given all the data, with the observed series."""

from typing import Any, NamedTuple

import numpy as np

from ssm_dcc._output.plots import style, trajectories
from ssm_dcc._output.repairs import component_at_fault
from ssm_dcc._results.display import Display, SeriesView
from ssm_dcc._results.result import ResultData
from ssm_dcc._types import Array

MOST_OF_A_PANEL = 4
MOST_OF_ONE_SERIES = 12
MOST_OBSERVED = 2


class _Row(NamedTuple):
    """One row of the figure: a component of the observations, one of the state, or both."""

    observed: int | None
    state: int | None


def _distinct_states(result: ResultData) -> list[int]:
    """Without the components that only carry an earlier value, as those of a season do."""
    assert result.states is not None
    means = np.nan_to_num(result.states[result._display.order])
    is_later = (result._display.panel.t > 0)[1:] & means[1:].any(axis=1)
    before, after = means[:-1][is_later], means[1:][is_later]
    return [
        k
        for k in range(means.shape[1])
        if not (is_later.any() and any(np.allclose(after[:, k], old) for old in before.T[:k]))
    ]


def _followed(result: ResultData, j: int, states: list[int]) -> int | None:
    """The state that shares the scale of component `j`: it moves it, and lies amid its values."""
    assert result.states is not None
    display = result._display
    is_seen = ~np.isnan(display.observed[:, j])
    y = display.observed[is_seen, j]
    means = np.nan_to_num(result.states[display.order][:, states][is_seen], posinf=0, neginf=0)
    gaps = means - y[:, None]
    if display.kinds[j].endswith("angle"):
        gaps = np.angle(np.exp(1j * gaps))
        is_moved = np.ones(len(states), bool)
    else:
        is_moved = np.linalg.lstsq(means - means.mean(axis=0), y, rcond=None)[0] > 0.5
    is_amid = np.abs(gaps.mean(axis=0)) <= gaps.std(axis=0) / 2 + 0.01 * y.std()
    errors = np.where(is_moved & is_amid, (gaps**2).mean(axis=0), np.inf)
    return states[errors.argmin()] if errors.min() < y.var() else None


def _rows(result: ResultData) -> list[_Row]:
    """The components at fault are among them."""
    display = result._display
    by_fault = trajectories.components_at_fault(result)
    observed = sorted(by_fault[:MOST_OBSERVED])
    if display.is_finite_state:
        return [*(_Row(j, None) for j in observed), _Row(None, 0)]
    states = _distinct_states(result)
    with np.errstate(all="ignore"):
        followed = {j: _followed(result, j, states) for j in by_fault}
    beneath = {k: j for j, k in reversed(followed.items()) if k is not None}
    blamed = component_at_fault(result, "PX", display.state_names)
    states.sort(key=lambda k: (display.state_names[k] != blamed, k not in beneath))
    most = MOST_OF_ONE_SERIES if len(display.shown) == 1 else MOST_OF_A_PANEL
    rows = [_Row(beneath.get(k), k) for k in sorted(states[:most])]
    n_left = MOST_OBSERVED - sum(row.observed is not None for row in rows)
    n_left = min(n_left, MOST_OF_ONE_SERIES - len(rows))
    alone = [j for j in observed if all(row.observed != j for row in rows)]
    return [_Row(j, None) for j in alone[: max(n_left, 0)]] + rows


def _draw_observed(
    ax: Any, view: SeriesView, j: int, probabilities: Array | None, line: Any
) -> None:
    if probabilities is None or probabilities.shape[1] > len(style.PALETTE):
        ax.plot(view.times, view.observed[:, j], color=style.OBSERVED, **line)
        return
    ax.plot(view.times, view.observed[:, j], color="#BBBBBB", linewidth=line["linewidth"] / 2)
    decoding = np.nan_to_num(probabilities).argmax(axis=1)
    marks = line | {"linewidth": 0, "markersize": 1.3 * line["markersize"]}
    for state, colour in enumerate(style.PALETTE[: probabilities.shape[1]]):
        in_state = decoding == state
        ax.plot(view.times[in_state], view.observed[in_state, j], color=colour, **marks)


def _draw_probabilities(ax: Any, display: Display, times: Array, probabilities: Array) -> None:
    n_states = probabilities.shape[1]
    probabilities = np.nan_to_num(probabilities)
    if n_states > len(style.PALETTE):
        ax.pcolormesh(times, np.arange(n_states), probabilities.T, cmap="Blues", shading="nearest")
        return
    labels = [style.label(display.state_label(f"state {k}")) for k in range(n_states)]
    if len(times) == 1:
        bottoms = np.cumsum(probabilities[0]) - probabilities[0]
        at = times.repeat(n_states)
        ax.bar(at, probabilities[0], 0.5, bottoms, color=style.PALETTE, label=labels)
    else:
        ax.stackplot(times, probabilities.T, colors=style.PALETTE, labels=labels, step="mid", lw=0)
    ax.set_ylim(0, 1)


def _draw_component(ax: Any, result: ResultData, view: SeriesView, row: _Row, line: Any) -> None:
    assert result.states is not None
    rows = result._display.order[view.rows]
    means = result.states[rows, row.state]
    band = means[:, None].repeat(3, axis=1)
    if result.state_quantiles is not None:
        band = result.state_quantiles[rows, row.state]
    y = None if row.observed is None else view.observed[:, row.observed]
    if row.state in result._display.angle_states:  # One unbroken curve, and the rest beside it.
        means = np.unwrap(means)
        band = band + _turns(means - band[:, 1])[:, None]
        y = None if y is None else y + _turns(means - y)
    style.draw_band(ax, view.times, band[:, 0], band[:, 2], "95% interval")
    if y is not None:
        marks = line | {"linewidth": 0, "markersize": min(line["markersize"], 2.5)}
        ax.plot(view.times, y, color=style.OBSERVED, label="observed", **marks)
    marker = line["marker"] if len(rows) == 1 else ""
    ax.plot(view.times, means, color=style.SIMULATED, linewidth=1.2, marker=marker, label="mean")


def _turns(angles: Array) -> Array:
    return 2 * np.pi * np.rint(angles / (2 * np.pi))


def _label(result: ResultData, row: _Row) -> str:
    assert result.states is not None
    display = result._display
    observed = "" if row.observed is None else style.label(display.names[row.observed])
    if row.state is None:
        return observed
    if display.is_finite_state:
        return "probability" if result.states.shape[1] <= len(style.PALETTE) else "state"
    state = style.label(display.state_label(display.state_names[row.state]))
    return state if observed in ("", state) else f"{state}\nand {observed}"


def plot_states(result: ResultData, new_figure: style.NewFigure = style.new_figure) -> Any:
    if result.states is None:
        raise ValueError(
            "This result has no states: its model has none, a note says why, or an earlier "
            "release saved it. In the last case, run `validate` again."
        )
    display = result._display
    rows, views = _rows(result), display.views()
    states = result.states[display.order]
    n_grid_rows = style.grid_shape(len(rows), len(views))[0]
    figure = new_figure(11, max(1.0 + 1.7 * n_grid_rows, 3.6))
    axes = trajectories.panels(figure, len(rows), views)
    line = style.series_style(max(len(view.times) for view in views))
    for view, column in zip(views, axes.T, strict=True):
        probabilities = states[view.rows] if display.is_finite_state else None
        for ax, row in zip(column, rows, strict=True):
            if row.state is None:
                _draw_observed(ax, view, row.observed or 0, probabilities, line)
            elif probabilities is not None:
                _draw_probabilities(ax, display, view.times, probabilities)
            else:
                _draw_component(ax, result, view, row, line)
        trajectories.name_series(column[0], view)
    handles: dict[str, Any] = {}
    for ax, row in zip(axes[:, 0], rows, strict=True):
        ax.set_ylabel(_label(result, row), **style.PLAIN_TEXT)
        artists, labels = ax.get_legend_handles_labels()
        handles.update(zip(labels, artists, strict=True))
    if handles:
        place = {"loc": "outside lower center", "ncols": 8}
        for text in figure.legend(handles.values(), handles, **place, **style.LEGEND).get_texts():
            text.set(**style.PLAIN_TEXT)
    figure.suptitle(_title(display, sum(row.state is not None for row in rows)), fontweight="bold")
    style.finish(figure, figure.axes)
    return figure


def _title(display: Display, n_shown: int) -> str:
    title = "The hidden states"
    if len(display.state_names) > n_shown:
        title += f" ({n_shown} of {len(display.state_names)} components)"
    return f"{title}, given all the data{trajectories.which_series(display)}"
