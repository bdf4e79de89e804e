"""A result as HTML. All text passes through `_tag`, which escapes it."""

import base64
import html
import io
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ssm_dcc._output import verdict
from ssm_dcc._output.parameter_tables import estimates_table, posterior_table
from ssm_dcc._output.plots import page, parameters, states, style
from ssm_dcc._output.repairs import RepairSummary, TrialRow, repair_columns
from ssm_dcc._output.series_table import series_columns
from ssm_dcc._results.result import ResultData
from ssm_dcc._results.words import probability
from ssm_dcc._runtime.files import writable_path, write_atomically

MOST_SERIES = 20
DPI = 150
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; margin-top: 2rem; }
pre { background: #f5f5f5; padding: .8em; overflow-x: auto; line-height: 1.35; }
img { max-width: 100%; } figure { margin: 0; } figcaption { color: #555; font-size: .9rem; }
table { border-collapse: collapse; display: block; overflow-x: auto; overflow-wrap: normal; }
th, td { padding: .25rem 1.2rem .25rem 0; border-bottom: 1px solid #ddd; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_NO_MATHS = {"class": "tex2jax_ignore mathjax_ignore"}  # Jupyter would typeset a `$` in a name.
_CAPTION = (
    "Black is the observed data, and blue is what the model produces. Green is its forecast of "
    "each observation from those before, and of any empty rows at the end. "
    "A few points outside a band are normal."
)


class _Markup(str):
    """Text that is already HTML."""


def _tag(name: str, /, *children: Any, **attributes: str) -> _Markup:
    opening = "".join([name, *(f' {k}="{html.escape(v)}"' for k, v in attributes.items())])
    inner = "".join(c if isinstance(c, _Markup) else html.escape(str(c)) for c in children)
    return _Markup(f"<{opening}>" if name in ("img", "meta") else f"<{opening}>{inner}</{name}>")


def _table(header: Sequence[str], *rows: Sequence[Any]) -> _Markup:
    def line(kind: str, cells: Sequence[Any]) -> _Markup:
        return _tag("tr", *(_tag(kind, cell, style="text-align: left") for cell in cells))

    return _tag("table", line("th", header), *(line("td", row) for row in rows))


def _prose(name: str, text: str) -> _Markup:
    """A name in backticks is set as code."""
    parts = re.split("`([^`]+)`", text)
    return _tag(name, *(_tag("code", part) if k % 2 else part for k, part in enumerate(parts)))


def _list(items: Iterable[str]) -> _Markup:
    return _tag("ul", *(_prose("li", item) for item in items))


def _new_figure(width: float, height: float) -> Figure:
    """Without pyplot, which would pick a backend and keep the figure open."""
    return Figure((width, height), layout="constrained")


def _image(figure: Figure, description: str) -> _Markup:
    buffer = io.BytesIO()
    # Laid out here, since `savefig` would draw the whole figure once more for that.
    FigureCanvasAgg(figure)
    figure.set_dpi(DPI)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    figure.savefig(buffer, format="png", dpi=DPI, pil_kwargs={"compress_level": 3})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return _tag("img", src=f"data:image/png;base64,{encoded}", alt=description)


def summary_html(result: ResultData) -> _Markup:
    judged = verdict.judge(result)
    colour = style.ALERT if verdict.is_rejected(result) else style.SIMULATED
    colour = style.PALETTE[-1] if result.p_value_kind == "unreliable" else colour
    banner = f"border-left: 5px solid {colour}; padding: .4em .8em; font-size: 1.1em"
    rows = [(name, p, _tag("b", flag), measure) for name, p, flag, measure in judged.rows]
    notes = [_tag("p", _tag("b", "Notes")), _list(result.notes)] if result.notes else []
    return _tag(
        "div",
        _tag("p", _tag("b", judged.headline), style=banner),
        *(_prose("p", text) for text in judged.paragraphs[:1]),
        *[_tag("pre", judged.change)] * bool(judged.change),
        *(_prose("p", text) for text in judged.paragraphs[1:]),
        _table(["Check", "p-value", "", "Its most telling statistic"], *rows),
        _list(judged.findings),
        *notes,
        **_NO_MATHS,
    )


def _series_section(result: ResultData) -> Iterable[_Markup]:
    assert result._display.series is not None
    names, columns = series_columns(result)
    order = result._display.series.worst_first()
    yield _tag("h2", "The series")
    shown = f"The {MOST_SERIES} worst of {len(names):,}" if len(names) > MOST_SERIES else "All"
    yield _tag("p", f"{shown}, the worst first. The adjusted p-value allows for their number.")
    rows = [
        (
            names[k],
            columns["n"][k],
            f"{columns['log_likelihood'][k]:.1f}",
            probability(columns["p_value"][k]),
            probability(columns["p_adjusted"][k]),
            columns["symptom"][k],
        )
        for k in order[:MOST_SERIES]
    ]
    yield _table(["Series", "Observations", "Log-likelihood", "p-value", "Adjusted", ""], *rows)


def _page_figure(result: ResultData) -> _Markup:
    figure = page.plot_page(result, _new_figure)
    picture = _image(figure, "Observed and simulated series, z over time, T and the residuals")
    return _tag("figure", picture, _tag("figcaption", _CAPTION))


def _sections(result: ResultData) -> Iterable[_Markup]:
    yield summary_html(result)
    if (columns := repair_columns(result)) and columns["law"]:
        pairs = zip(columns["gain"], columns.pop("is_refitted"), strict=True)
        columns["gain"] = [
            f"{gain:.1f}" + " (an estimate)" * (not is_sure) for gain, is_sure in pairs
        ]
        yield _tag("h2", "What to change")
        header = ["Law", "Fault", "Subject", "Gain in log-likelihood"]
        yield _table(header, *zip(*columns.values(), strict=True))
    yield _tag("h2", "The data beside the model's own")
    yield _page_figure(result)
    if "series" in result.checks:
        yield from _series_section(result)
    if result.states is not None:
        yield _tag("h2", "The hidden states")
        figure = states.plot_states(result, _new_figure)
        yield _image(figure, "The hidden states, given all the data")
    if posterior := result.posterior:
        yield _tag("h2", "Parameters")
        yield _table(*posterior_table(posterior))
        yield _image(parameters.plot_chains(posterior, _new_figure), "The chains of each parameter")
    elif (fit := result._fit) and fit.names:
        yield _tag("h2", "Parameters")
        yield _table(*estimates_table(fit, missing=""))
    yield _tag("h2", "How to repeat this run")
    settings = result.settings | {"engine": result.engine}
    yield _table(["Setting", "Value"], *settings.items())
    yield _tag("p", "Versions: " + ", ".join(f"{k} {v}" for k, v in result.versions.items()) + ".")
    yield _tag("p", "Method: Lindholm, Zachariah, Stoica and Schön (2019), IEEE Access 7, 59788.")


def write_report(result: ResultData, path: str | os.PathLike[str]) -> None:
    _write(path, f"Could {result.settings['model']} have produced the data?", _sections(result))


def _trials_table(trials: list[TrialRow]) -> _Markup:
    rows = [
        (
            trial.round,
            trial.law,
            _prose("span", trial.change),
            f"{trial.gain:.1f}",
            f"{trial.price:.1f}",
            probability(trial.p_value),
            _tag("b", "kept" * trial.is_kept),
        )
        for trial in trials
    ]
    return _table(["Round", "Law", "Repair", "Gain", "Price", "p-value of the checks", ""], *rows)


def repair_summary_html(summary: RepairSummary) -> _Markup:
    return _tag(
        "div",
        _tag("p", _tag("b", summary.headline)),
        _tag("ol", *(_prose("li", step) for step in summary.steps)),
        _tag("p", summary.ending),
        *[_tag("pre", summary.source)] * bool(summary.source),
        _list(summary.notes),
        **_NO_MATHS,
    )


def _repair_sections(
    summary: RepairSummary, before: ResultData, after: ResultData
) -> Iterable[_Markup]:
    yield repair_summary_html(summary)
    if summary.trials:
        yield _tag("h2", "All the repairs that were refitted")
        yield _tag(
            "p", "Each round keeps the one whose gain in log-likelihood most exceeds its price."
        )
        yield _trials_table(summary.trials)
    if summary.steps:
        yield _tag("h1", "Before the repair")
        yield summary_html(before)
        yield _page_figure(before)
    yield _tag("h1", "After the repair" if summary.steps else "The checks")
    yield from _sections(after)


def write_repair_report(
    summary: RepairSummary, before: ResultData, after: ResultData, path: str | os.PathLike[str]
) -> None:
    title = f"What does {before.settings['model']} lack?"
    _write(path, title, _repair_sections(summary, before, after))


def _write(path: str | os.PathLike[str], title: str, sections: Iterable[_Markup]) -> None:
    target = writable_path(path, "report")
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        _tag("title", title),
        _tag("style", _Markup(_STYLE)),
    )
    document = _tag("html", head, _tag("body", _tag("h1", title), *sections), lang="en")
    write_atomically(target, f"<!doctype html>\n{document}\n".encode(errors="replace"))
