"""One page that shows whether a model fails, and where. The checks that fail come first."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssm_dcc._output import verdict
from ssm_dcc._output.plots import check_panels, densities, noise, style, trajectories
from ssm_dcc._output.plots.fonts import make_legible
from ssm_dcc._results.result import ResultData
from ssm_dcc._results.words import LEVEL

MOST_COMPONENTS = 4
MOST_FORECAST = 2
MOST_TABULATED = 12
PANELS_IN_A_ROW = 4
WIDTH = 11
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


def _draw_noise(result: ResultData, laws: list[str], part: Any) -> None:
    views = result._display.views()
    rows = part.subplots(len(laws), len(views), sharex="col", sharey=True, squeeze=False)
    for axes, law in zip(rows, laws, strict=True):
        noise.draw_noise(axes, result, law)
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
        style.tidy(rows[len(components)][0], "One-step forecasts")
        style.legend_above(rows[len(components)][-1])
    title = "Observed and simulated series"
    if len(display.names) > len(components):
        title += f" ({len(components)} of {len(display.names)} components)"
    if display.series is None:
        style.tidy(rows[0][0], title)
    else:
        _title(part, title + trajectories.which_series(display))
        for ax, view in zip(rows[0], views, strict=True):
            trajectories.name_series(ax, view)
    style.legend_above(rows[0][-1], is_titled=display.series is not None)
    densities.draw_z(z_axes, result)


def _sections(result: ResultData) -> list[_Section]:
    display = result._display
    failed = []
    if verdict.is_rejected(result):
        void = verdict.void_checks(result)
        ranked = sorted(result.checks, key=lambda name: result.checks[name].p_value)
        failed = [n for n in ranked if result.checks[n].p_value <= LEVEL and n not in void]
    sections = _check_sections(result, failed, have_failed=True)
    if laws := noise.laws_with_noise(result):
        sections.append(_Section(0.8 + 1.4 * len(laws), partial(_draw_noise, result, laws)))

    worst = trajectories.components_at_fault(result)
    components = sorted(worst[:MOST_COMPONENTS])
    forecast = [] if display.forecast_band is None else sorted(worst[:MOST_FORECAST])
    height = 2.6 + 2.0 * (len(components) + len(forecast))
    sections.append(_Section(height, partial(_draw_series, result, components, forecast)))

    sections += _check_sections(result, [n for n in result.checks if n not in failed], False)
    if len(worst) > 1 and display.p_by_component is not None and len(result.checks) > 2:
        listed = sorted(worst[:MOST_TABULATED])
        sections.append(
            _Section(
                0.8 + 0.35 * len(listed),
                lambda part: check_panels.draw_by_component(part.subplots(), result, listed),
            )
        )
    return sections


def page_size(result: ResultData) -> tuple[float, float]:
    return WIDTH, 0.4 + sum(section.height for section in _sections(result))


def plot_page(result: ResultData, figure: Any = None) -> Any:
    figure = figure or style.new_figure(*page_size(result))
    sections = _sections(result)
    parts = figure.subfigures(len(sections), height_ratios=[own.height for own in sections])
    for section, part in zip(sections, parts, strict=True):
        section.draw(part)
    headline = textwrap.fill(verdict.judge(result).headline, TITLE_WIDTH)
    figure.suptitle(headline, fontweight="bold", **style.PLAIN_TEXT)
    make_legible(figure)
    return figure
