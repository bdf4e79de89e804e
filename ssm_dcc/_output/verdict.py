"""Says in plain words whether a model fails, where, by how much, and what usually causes it."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ssm_dcc._errors import number_text
from ssm_dcc._output.repairs import diagnosis_text
from ssm_dcc._output.series_table import series_finding
from ssm_dcc._results.notes import Note, NoteKind, find_note
from ssm_dcc._results.result import CheckResult, ResultData
from ssm_dcc._results.words import LEVEL, name_time, number, probability
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.registry import statistic_named

WIDTH = 96
STANDS_OUT = 9.0
"""A term of T this large is three standard deviations of z."""
_DIAGNOSED_CHECKS = ("criterion", "dependence", "variance", "shape", "season", "covariates")
"""Repairs say more than the usual causes of these, and might seem to contradict them."""


@dataclass(frozen=True)
class Verdict:
    headline: str
    paragraphs: list[str]
    rows: list[tuple[str, str, str, str]]
    """For each check: its name, its p-value, a word if that is low, and its statistic."""
    findings: list[str]
    note: Note | None
    """The one note that the paragraphs already give."""
    change: str = ""
    """The Python of the repair that the first paragraph names, if it names one."""


def worst_rows(result: ResultData, among: slice = slice(None), most: int = 3) -> Array:
    """The rows with the largest terms of T; after the first, only those that stand out."""
    terms = result.contributions[result._display.order]
    rows = np.arange(len(terms))[among][np.argsort(-terms[among], kind="stable")[:most]]
    return rows[(terms[rows] >= STANDS_OUT) | (rows == rows[0])]


def zero_density_word(result: ResultData) -> str:
    """On a particle engine, a density of zero need not mean that the value is impossible."""
    if result.engine == "exact" or result.pfa_u == 0:
        return "impossible"
    return "out of the particles' reach"


def _describe_time(result: ResultData, t: int) -> str:
    display = result._display
    term = result.contributions[result._display.order[t]]
    values = ", ".join(map(number_text, display.observed[t]))
    side = "less" if display.z[t] < display.mean_z[t] else "more"
    size = f"{number(np.sqrt(term))} sd {side} likely than usual"
    if term == np.inf:
        size = "unlike any simulated value"
    if not np.isfinite(display.z[t]) and term == np.inf:
        size = zero_density_word(result)
    return f"{name_time(t, display)}, where y = {values} is {size}"


def _finding(result: ResultData, name: str) -> str:
    found = result.checks[name]
    check, statistic = statistic_named(found.statistic)
    finding, causes = check.symptom(result, found, statistic)
    names = result._display.names
    component = f" in {names[found.component]}" if len(names) > 1 and statistic.by_component else ""
    finding = finding.format(result._display.state_label(found.subject) or "one state")
    text = f"{check.title(name)}{component}: {finding}{check.where(result, found)}."
    is_explained = result._diagnosis and result._diagnosis.repairs and name in _DIAGNOSED_CHECKS
    return f"{text} Usual causes: {causes}." if causes and not is_explained else text


def _measure(result: ResultData, check: CheckResult) -> str:
    statistic = statistic_named(check.statistic)[1]
    show: Callable[[float], str] = number
    if any(end != check.observed and number(end) == number(check.observed) for end in check.usual):
        show = "{:.6g}".format
    low, high = (show(end) if np.isfinite(end) else None for end in check.usual)
    if not statistic.is_two_sided:
        low = None
    if low and high:
        null_interval = f"{low} to {high}"
    elif low or high:
        null_interval = f"{low} or more" if low else f"up to {high}"
    else:
        null_interval = "no finite range"
    observed = show(check.observed) if np.isfinite(check.observed) else "has no finite value"
    net = " net of the fit" if statistic.is_linear and result._display.is_adjusted else ""
    return f"{statistic.measure} {observed}{net}; the model gives {null_interval}"


def _log_likelihood(result: ResultData) -> str:
    value = result.log_likelihood
    error = result.log_likelihood_standard_error
    if not np.isfinite(value):
        return "The log-likelihood has no finite value."
    spread = f" ± {error:.2g}" if error and np.isfinite(error) else ""
    return f"The log-likelihood is {value:.6g}{spread}."


def _meaning(result: ResultData) -> str:
    if result.p_value_kind == "exact":
        return (
            "The p-value is exact, for this one fixed model: if it is true, it is rejected 5% of "
            "the time."
        )
    if result.p_value_kind == "conservative":
        return (
            "The p-value is conservative: the parameters were fitted to these data, so a misfit "
            "can go unseen. A true model is rejected at most about 5% of the time, if the fit "
            "found its best mode. Set calibrate=100 for a sharper p-value."
        )
    return (
        f"The p-value is calibrated on {len(result._display.p_values) - 1} refitted replicates, "
        f"with {_precision(result)}. A true model is rejected about 5% of the time."
    )


def _precision(result: ResultData) -> str:
    error = result.p_value_standard_error
    is_close = abs(result.p_value - LEVEL) < 2 * error
    warning = ", so another seed could give the other verdict" if is_close else ""
    return f"a Monte Carlo error of {error:.3f}{warning}"


def _chosen_sizes(result: ResultData) -> str:
    sizes = result.settings
    particles = (
        "" if result.engine in ("exact", "guided") else f", with {sizes['n_particles']:,} particles"
    )
    chosen = (
        f"The run chose {sizes['n_draws']:,} draws of {sizes['n_reference']:,} + "
        f"{sizes['n_test']:,} data sets{particles}."
    )
    if result.p_value_kind == "calibrated":  # Its error stands beside its meaning.
        return chosen
    return f"{chosen} The p-value has {_precision(result)}."


def void_checks(result: ResultData) -> list[str]:
    """The checks that an informative design has biased."""
    if not result._display.has_informative_design:
        return []
    checks = result.checks.items()
    return [
        name for name, found in checks if statistic_named(found.statistic)[1].needs_fixed_design
    ]


def low_checks(result: ResultData) -> list[str]:
    """The checks that are not void and whose p-value is low, the lowest first."""
    ranked = sorted(result.checks, key=lambda name: result.checks[name].p_value)
    void = void_checks(result)
    return [name for name in ranked if result.checks[name].p_value <= LEVEL and name not in void]


def is_rejected(result: ResultData) -> bool:
    return result.p_value <= LEVEL and result.p_value_kind != "unreliable"


def _rows(result: ResultData, flags: dict[str, str]) -> list[tuple[str, str, str, str]]:
    return [
        (name, probability(check.p_value), flags.get(name, ""), _measure(result, check))
        for name, check in result.checks.items()
    ]


def _no_verdict(result: ResultData) -> Verdict:
    cause = "the fit failed"
    source = "the draws of that fit"
    note = find_note(result.notes, NoteKind.FAILED_FIT)
    if note is None:
        cause = "the filter was too poor to have seen a fault"
        source = "that filter"
        note = find_note(result.notes, NoteKind.POOR_FILTER)
    headline = f"No verdict on {result.settings['model']}: {cause}."
    paragraphs = [
        note.detail if note else "",
        f"The figures below describe {source}, and say nothing about the model.",
    ]
    rows = _rows(result, dict.fromkeys(result.checks, "void"))
    return Verdict(headline, paragraphs, rows, [], note)


def judge(result: ResultData) -> Verdict:
    if result.p_value_kind == "unreliable":
        return _no_verdict(result)
    rejected = is_rejected(result)
    relation = "inconsistent" if rejected else "consistent"
    headline = (
        f"The data are {relation} with {result.settings['model']} at the 5% level "
        f"(p = {probability(result.p_value)}, {result.p_value_kind})."
    )
    paragraphs = [
        ("" if rejected else "These checks found no clear misfit; other models may fit too. ")
        + _meaning(result),
        f"The paper's criterion: pfa = {result.pfa:.3f} ± {result.standard_error:.3f} "
        f"(pfa_u = {result.pfa_u:.3f}), from {len(result.pfa_u_by_draw):,} draws on the "
        f"{result.engine} engine. {_log_likelihood(result)}",
    ]
    if result.settings.get("sizes") == "auto":
        paragraphs.append(_chosen_sizes(result))
    if result._diagnosis and (text := diagnosis_text(result._diagnosis, result._display)):
        paragraphs.insert(0, text)
    change = result._diagnosis.source.strip() if result._diagnosis else ""
    low = low_checks(result)
    findings = []
    if rejected:
        times = "; ".join(_describe_time(result, row) for row in worst_rows(result))
        findings.append(f"Worst fit: {times}.")
    if "series" in result.checks:
        findings.append(series_finding(result._display))
    findings += [_finding(result, name) for name in low if name != "series"]
    if start := find_note(result.notes, NoteKind.START_EXPLAINS):
        paragraphs.insert(0, start)
        findings = findings[:1]  # The usual causes would point the wrong way.
    if low and not rejected:
        findings.append("Among several checks, one this low is not unusual by chance.")
    flags = dict.fromkeys(low, "fails" if rejected else "low")
    flags |= dict.fromkeys(void_checks(result), "void")
    return Verdict(headline, paragraphs, _rows(result, flags), findings, start, change)


def printable(text: str) -> str:
    """The text with no terminal codes."""
    return "".join(c if c.isprintable() else " " for c in text)


def as_text(result: ResultData, reword: Callable[[str], str] = str) -> str:
    verdict = judge(result)

    def wrap(text: str, indent: str = "") -> str:
        text = printable(reword(text))
        return textwrap.fill(text, WIDTH, subsequent_indent=indent, break_on_hyphens=False)

    table = [
        f"  {printable(name):<11} p = {p_value:<6} {flag:<5} {measure}"
        for name, p_value, flag, measure in verdict.rows
    ]
    opening = [wrap(text) for text in (verdict.headline, *verdict.paragraphs)]
    if verdict.change:
        opening.insert(2, f"\n{textwrap.indent(verdict.change, '    ')}\n")
    blocks = [
        opening,
        table,
        [wrap(text, "  ") for text in verdict.findings],
        [wrap(f"Note: {note}", "  ") for note in result.notes if note is not verdict.note],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)
