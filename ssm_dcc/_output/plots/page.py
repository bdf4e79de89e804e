"""One page that shows whether a model fails, and where. The checks that fail come first."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssm_dcc._output import verdict
from ssm_dcc._output.plots import check_panels, densities, style, trajectories
from ssm_dcc._output.repairs import component_at_fault
from ssm_dcc._results.diagnosis import Diagnosis
from ssm_dcc._results.result import ResultData
from ssm_dcc._types import Array

MOST_SIMULATED = 4
MOST_FORECAST = 2
MOST_TABULATED = 12
PANELS_IN_A_ROW = 4
PAGE_WIDTH = 11
TITLE_WIDTH = 110


class _Section(NamedTuple):
    height: float
    draw: Callable[[Any], None]
    """It fills a subfigure."""


def _check_sections(result: ResultData, names: list[str], have_failed: bool) -> list[_Section]:
    def draw(row: list[str], part: Any) -> None:
        for ax, name in zip(part.subplots(1, len(row), squeeze=False)[0], row, strict=True):
            check_panels.draw(ax, result, name, have_failed)

    rows = np.array_split(names, -(-len(names) // PANELS_IN_A_ROW)) if names else []
    return [_Section(2.7, partial(draw, row.tolist())) for row in rows]


def _noise_by_law(result: ResultData) -> dict[str, tuple[str, Array]]:
    """The name and the smoothed noise of one component, if each shown series has some.

    It is the one that the law's best repair is about, or else the one with the largest residual.
    """
    diagnosis = result._diagnosis or Diagnosis()
    found = {}
    for law, noise in diagnosis.noise.items():
        names = diagnosis.noise_names[law]
        blamed = component_at_fault(result, law, names)
        largest = np.nan_to_num(np.abs(noise)).max(axis=1).argmax()
        j = largest if blamed is None else names.index(blamed)
        if all(np.isfinite(noise[j, view.rows]).any() for view in result._display.views()):
            found[law] = names[j], noise[j]
    return found


def _draw_noise(result: ResultData, by_law: dict[str, tuple[str, Array]], part: Any) -> None:
    views = result._display.views()
    rows = part.subplots(len(by_law), len(views), sharex="col", sharey=True, squeeze=False)
    for axes, (law, (name, noise)) in zip(rows, by_law.items(), strict=True):
        colour = style.ALERT if result.blame == law else style.OBSERVED
        for ax, view in zip(axes, views, strict=True):
            values = noise[view.rows]
            ax.axhspan(-1.96, 1.96, color=style.BAND, linewidth=0)
            line = style.series_style(len(values), len(views))
            ax.plot(view.times[: len(values)], values, color=colour, **line)
        name = style.label(result._display.state_label(name) if law == "PX" else name)
        axes[0].set_ylabel(f"noise of {law}\n{name}".strip(), **style.PLAIN_TEXT)
    for column, view in zip(rows.T, views, strict=True):
        trajectories.name_series(column[0], view)
        trajectories.label_time_axis(column[-1], view.times, len(views))
    _title(part, "The noise of each law, given all the data, in standard deviations")


def _title(part: Any, text: str) -> None:
    part.suptitle(text, x=0.01, ha="left", fontsize="medium", fontweight="bold")


def _draw_series(result: ResultData, components: list[int], forecast: list[int], part: Any) -> None:
    display = result._display
    views = display.views()
    shape = len(components) + len(forecast) + 1, len(views)
    *rows, z_axes = part.subplots(*shape, sharex="col", sharey="row", squeeze=False)
    for axes, j in zip(rows, components, strict=False):
        trajectories.draw_component(axes, display, j)
    for axes, j in zip(rows[len(components) :], forecast, strict=True):
        trajectories.draw_forecasts(axes, display, j)
    if forecast:
        rows[len(components)][0].set_title("One-step forecasts", **style.TITLE)
        style.legend_above(rows[len(components)][-1])
    title = "Observed and simulated series"
    if len(display.names) > len(components):
        title += f" ({len(components)} of {len(display.names)} components)"
    if display.series is None:
        rows[0][0].set_title(title, **style.TITLE)
    else:
        _title(part, title + trajectories.which_series(display))
        for ax, view in zip(rows[0], views, strict=True):
            trajectories.name_series(ax, view)
    style.legend_above(rows[0][-1], is_titled=display.series is not None)
    densities.draw_z(z_axes, result)


def _sections(result: ResultData) -> list[_Section]:
    display = result._display
    failed = verdict.low_checks(result) if verdict.is_rejected(result) else []
    sections = _check_sections(result, failed, have_failed=True)
    if noise := _noise_by_law(result):
        sections.append(_Section(0.8 + 1.4 * len(noise), partial(_draw_noise, result, noise)))

    worst = trajectories.components_at_fault(result)
    components = sorted(worst[:MOST_SIMULATED])
    forecast = [] if display.forecast_band is None else sorted(worst[:MOST_FORECAST])
    height = 2.6 + 2.0 * (len(components) + len(forecast))
    sections.append(_Section(height, partial(_draw_series, result, components, forecast)))

    sections += _check_sections(result, [n for n in result.checks if n not in failed], False)
    if len(worst) > 1 and display.p_by_component is not None and len(result.checks) > 2:
        listed = sorted(worst[:MOST_TABULATED])
        draw = partial(check_panels.draw_by_component, result, listed)
        sections.append(_Section(0.8 + 0.35 * len(listed), draw))
    return sections


def plot_page(result: ResultData, new_figure: style.NewFigure = style.new_figure) -> Any:
    sections = _sections(result)
    heights = [section.height for section in sections]
    figure = new_figure(PAGE_WIDTH, 0.4 + sum(heights))
    parts = figure.subfigures(len(sections), height_ratios=heights)
    for section, part in zip(sections, parts, strict=True):
        section.draw(part)
    headline = textwrap.fill(verdict.judge(result).headline, TITLE_WIDTH)
    figure.suptitle(headline, fontweight="bold", **style.PLAIN_TEXT)
    style.finish(figure, figure.axes)
    return figure
