"""The hidden states given all the data, under the observed series."""

from typing import Any

import numpy as np

from ssm_dcc._output.plots import style, trajectories
from ssm_dcc._output.plots.fonts import make_legible
from ssm_dcc._output.repairs import component_at_fault
from ssm_dcc._results.display import Display, SeriesView
from ssm_dcc._results.result import ResultData
from ssm_dcc._types import Array

MOST_COMPONENTS = 4
MOST_OBSERVED = 2


def _shown(result: ResultData) -> tuple[list[int], list[int]]:
    """The components of the observations and of the state, with those at fault among them."""
    display = result._display
    observed = sorted(trajectories.components_at_fault(result)[:MOST_OBSERVED])
    names = display.state_names
    blamed = component_at_fault(result, "PX", names)
    states = sorted(range(len(names)), key=lambda k: names[k] != blamed)[:MOST_COMPONENTS]
    return observed, [0] if display.is_finite_state else sorted(states)


def states_size(result: ResultData) -> tuple[float, float]:
    return 11, 1.0 + 1.7 * sum(map(len, _shown(result)))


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


def _draw_probabilities(ax: Any, times: Array, probabilities: Array) -> None:
    n_states = probabilities.shape[1]
    probabilities = np.nan_to_num(probabilities)
    if n_states > len(style.PALETTE):
        ax.pcolormesh(times, np.arange(n_states), probabilities.T, cmap="Blues", shading="nearest")
        return
    labels = [f"state {k}" for k in range(n_states)]
    if len(times) == 1:
        bottoms = np.cumsum(probabilities[0]) - probabilities[0]
        ax.bar(
            times.repeat(n_states),
            probabilities[0],
            0.5,
            bottoms,
            color=style.PALETTE,
            label=labels,
        )
    else:
        ax.stackplot(times, probabilities.T, colors=style.PALETTE, labels=labels, step="mid", lw=0)
    ax.set_ylim(0, 1)


def _draw_component(ax: Any, result: ResultData, view: SeriesView, k: int, line: Any) -> None:
    assert result.states is not None
    rows = result._display.order[view.rows]
    if result.state_quantiles is not None:
        low, _, high = result.state_quantiles[rows, k].T
        band = {"color": style.BAND, "label": "95% interval"}
        if len(rows) > 1:
            ax.fill_between(view.times, low, high, linewidth=0, **band)
        else:
            ax.vlines(view.times, low, high, linewidth=12, **band)
    mean = line | {"linewidth": 1.0, "color": style.SIMULATED, "label": "mean"}
    ax.plot(view.times, result.states[rows, k], **mean)


def plot_states(result: ResultData, figure: Any = None) -> Any:
    if result.states is None:
        raise ValueError(
            "This result has no states: its model has none, a note says why, or an earlier "
            "release saved it. In the last case, run `validate` again."
        )
    display = result._display
    observed, components = _shown(result)
    views = display.views()
    states = result.states[display.order]
    figure = figure or style.new_figure(*states_size(result))
    axes = figure.subplots(
        len(observed) + len(components), len(views), sharex="col", sharey="row", squeeze=False
    )
    for view, column in zip(views, axes.T, strict=True):
        series_states = states[view.rows]
        line = style.series_style(max(len(other.times) for other in views))
        probabilities = series_states if display.is_finite_state else None
        for ax, j in zip(column, observed, strict=False):
            _draw_observed(ax, view, j, probabilities, line)
        if display.is_finite_state:
            _draw_probabilities(column[-1], view.times, series_states)
        else:
            for ax, k in zip(column[len(observed) :], components, strict=True):
                _draw_component(ax, result, view, k, line)
        for ax in column:
            style.tidy(ax)
        trajectories.name_series(column[0], view)
        trajectories.label_time_axis(column[-1], view.times, len(views))
    chain_label = "probability" if states.shape[1] <= len(style.PALETTE) else "state"
    labels = [display.names[j] for j in observed]
    labels += (
        [chain_label] if display.is_finite_state else [display.state_names[k] for k in components]
    )
    for ax, label in zip(axes[:, 0], labels, strict=False):
        ax.set_ylabel(style.label(label), **style.PLAIN_TEXT)
    if (handles := axes[-1, 0].get_legend_handles_labels())[0]:
        figure.legend(*handles, loc="outside lower center", ncols=8, **style.LEGEND)
    figure.suptitle(_title(display), fontweight="bold")
    make_legible(figure)
    return figure


def _title(display: Display) -> str:
    title = "The hidden states"
    if len(display.state_names) > MOST_COMPONENTS:
        title += f" ({MOST_COMPONENTS} of {len(display.state_names)} components)"
    return f"{title}, given all the data{trajectories.which_series(display)}"
