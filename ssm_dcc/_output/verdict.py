"""Says in plain words whether a model fails, where, by how much, and what usually causes it."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ssm_dcc._errors import number_text
from ssm_dcc._output.series_table import series_finding
from ssm_dcc._output.symptoms import CAUSES_BY_KIND, MEASURES, SYMPTOMS
from ssm_dcc._results.posterior import FAILED, failure_among
from ssm_dcc._results.result import BLIND_FILTER, START_EXPLAINS, ResultData
from ssm_dcc._results.words import LEVEL, name_time, number, probability
from ssm_dcc._types import Array
from ssm_dcc._validation import residuals
from ssm_dcc._validation.check_results import Check
from ssm_dcc._validation.checks import season

WIDTH = 96
NEED_FIXED_DESIGN = ("T", "probe", "stays", "state tails", "state spread", "state level")
STANDS_OUT = 9.0
"""A term of T this large is three standard deviations of z."""


@dataclass(frozen=True)
class Verdict:
    rejected: bool
    headline: str
    paragraphs: list[str]
    rows: list[tuple[str, str, str, str]]
    """For each check: its name, its p-value, a word if that is low, and its statistic."""
    findings: list[str]


def worst_rows(result: ResultData, among: slice = slice(None), most: int = 3) -> Array:
    """The rows with the largest terms of T; after the first, only those that stand out."""
    terms = result.contributions[result._display.order]
    rows = np.arange(len(terms))[among][np.argsort(-terms[among], kind="stable")[:most]]
    return rows[(terms[rows] >= STANDS_OUT) | (rows == rows[0])]


def checked_residuals(result: ResultData) -> Array:
    """(row, component), in the order of the panel, with NaN where a row was not checked."""
    display = result._display
    uniform = result.residuals.reshape(len(display.order), -1)[display.order]
    uniform = residuals.without_angles_tails(uniform, display.kinds)
    return np.where(display.counted[:, None], uniform, np.nan)


def zero_density_word(result: ResultData) -> str:
    """On a particle engine, a density of zero need not mean that the value is impossible."""
    return (
        "impossible"
        if result.engine == "exact" or result.pfa_u == 0
        else "out of the particles' reach"
    )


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


def _where(result: ResultData, check: Check) -> str:
    display = result._display
    uniform = checked_residuals(result)[:, [check.component]]
    scores = residuals.Scores(uniform, display.panel.t)
    if check.statistic == "cycle":
        periods, power = season.Spectrum(scores, padding=16).cycles()
        period = periods[power[0].argmax()]
        return f", at a lag of about {round(period, 1) if period < 6 else round(period):g} steps"
    if check.statistic == "long lag":
        lags, long_lag_autocorrelations = season.Spectrum(scores).long_lag_autocorrelations()
        return f", at lag {lags[np.abs(long_lag_autocorrelations[0]).argmax()]}"
    if check.statistic in ("first lags", "all lags"):
        most = residuals.FIRST_LAGS if check.statistic == "first lags" else None
        correlations = scores.autocorrelations[0, :most]
        lag = int(np.abs(correlations).argmax())
        return f", most at lag {lag + 1} ({correlations[lag]:+.2f})"
    if check.statistic == "shift":
        drift = scores.variance_drift[0]
        t = int(np.abs(drift).argmax())
        when = name_time(t, display) if display.panel.n_series == 1 else f"t={t} of each series"
        return f": they {'shrink' if drift[t] > 0 else 'grow'} after about {when}"
    if check.statistic == "clustering":
        window = np.ones(max(display.panel.lengths.max() // 20, 2))
        row = int(np.convolve(np.abs(scores.values[0]), window, "same").argmax())
        return f", most around {name_time(min(row, len(uniform) - 1), display)}"
    return ""


def _finding(result: ResultData, name: str, check: Check) -> str:
    display = result._display
    high = result.pfa_u < 0.5 if name == "criterion" else check.observed > np.mean(check.usual)
    symptom, cause = SYMPTOMS[check.statistic][0 if high else -1]
    if name == "shape":
        cause = CAUSES_BY_KIND.get(display.kinds[check.component].removeprefix("positive "), cause)
    several = len(display.names) > 1 and check.statistic not in ("T", "stays", "probe")
    component = f" in {display.names[check.component]}" if several else ""
    subject = f"`{check.subject}`" if name == "covariates" else check.subject or "one state"
    title = name if check.statistic == "probe" else name.capitalize()
    text = f"{title}{component}: {symptom.format(subject)}{_where(result, check)}."
    return f"{text} Usual causes: {cause}." if cause else text


def _measure(check: Check) -> str:
    low, high = (number(end) if np.isfinite(end) else None for end in check.usual)
    low = low if len(SYMPTOMS.get(check.statistic, ())) > 1 else None
    if low and high:
        usual = f"{low} to {high}"
    elif low or high:
        usual = f"{low} or more" if low else f"up to {high}"
    else:
        usual = "no finite range"
    observed = number(check.observed) if np.isfinite(check.observed) else "has no finite value"
    return f"{MEASURES[check.statistic]} {observed}; the model gives {usual}"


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
    particles = "" if result.engine == "exact" else f", with {sizes['n_particles']:,} particles"
    chosen = (
        f"The run chose {sizes['n_draws']:,} draws of {sizes['n_reference']:,} + "
        f"{sizes['n_test']:,} data sets{particles}."
    )
    if result.p_value_kind == "calibrated":  # Its error stands beside its meaning.
        return chosen
    return f"{chosen} The p-value has {_precision(result)}."


def _no_verdict(result: ResultData) -> Verdict:
    if failure := failure_among(result.notes):
        cause = "the fit failed"
        source = "the draws of that fit"
        reason = failure.removeprefix(FAILED)
    else:
        cause = "the filter was too poor to have seen a fault"
        source = "that filter"
        blind = (note for note in result.notes if note.startswith(BLIND_FILTER))
        reason = next(blind, "").removeprefix(BLIND_FILTER)
    headline = f"No verdict on {result.settings['model']}: {cause}."
    paragraphs = [reason, f"The figures below describe {source}, and say nothing about the model."]
    rows = [
        (k, probability(own.p_value), "void", _measure(own)) for k, own in result.checks.items()
    ]
    return Verdict(False, headline, paragraphs, rows, [])


def judge(result: ResultData) -> Verdict:
    if result.p_value_kind == "unreliable":
        return _no_verdict(result)
    rejected = result.p_value <= LEVEL
    model = result.settings["model"]
    relation = "inconsistent" if rejected else "consistent"
    headline = (
        f"The data are {relation} with {model} at the 5% level "
        f"(p = {probability(result.p_value)}, {result.p_value_kind})."
    )
    paragraphs = [
        ("" if rejected else "These checks found no clear misfit; other models may fit too. ")
        + _meaning(result),
        f"The paper's criterion: pfa = {result.pfa:.3f} ± {result.standard_error:.3f} "
        f"(pfa_u = {result.pfa_u:.3f}), from {len(result.pfa_u_by_draw):,} draws on the "
        f"{result.engine} engine. {_log_likelihood(result)}",
    ]
    paragraphs += [_chosen_sizes(result)] if result.settings.get("sizes") == "auto" else []
    display = result._display
    biased = {name for name, own in result.checks.items() if own.statistic in NEED_FIXED_DESIGN}
    biased = biased if display.has_informative_design else set()
    ranked = sorted(result.checks.items(), key=lambda item: item[1].p_value)
    failing = {name: own for name, own in ranked if own.p_value <= LEVEL and name not in biased}
    times = "; ".join(_describe_time(result, row) for row in worst_rows(result))
    findings = [f"Worst fit: {times}."]
    findings += [series_finding(display)] if "series" in result.checks else []
    findings += [_finding(result, name, own) for name, own in failing.items() if name != "series"]
    if start := next((note for note in result.notes if note.startswith(START_EXPLAINS)), None):
        paragraphs.insert(0, start)
        findings = findings[:1]  # The usual causes would point the wrong way.
    if failing and not rejected:
        findings.append("Among several checks, one this low is not unusual by chance.")
    flags = dict.fromkeys(failing, "fails" if rejected else "low") | dict.fromkeys(biased, "void")
    rows = [
        (name, probability(check.p_value), flags.get(name, ""), _measure(check))
        for name, check in result.checks.items()
    ]
    return Verdict(rejected, headline, paragraphs, rows, findings)


def other_notes(result: ResultData, verdict: Verdict) -> list[str]:
    """Those that the verdict has not already given."""
    given = tuple(filter(None, verdict.paragraphs))
    return [note for note in result.notes if not note.endswith(given)]


def as_text(result: ResultData, reword: Callable[[str], str] = str) -> str:
    verdict = judge(result)

    def printable(text: str) -> str:
        return "".join(c if c.isprintable() else " " for c in text)  # No terminal codes.

    def wrap(text: str, indent: str = "") -> str:
        text = printable(reword(text))
        return textwrap.fill(text, WIDTH, subsequent_indent=indent, break_on_hyphens=False)

    table = [
        f"  {printable(name):<11} p = {p_value:<6} {flag:<5} {measure}"
        for name, p_value, flag, measure in verdict.rows
    ]
    blocks = [
        [wrap(text) for text in (verdict.headline, *verdict.paragraphs)],
        table,
        [wrap(text, "  ") for text in verdict.findings],
        [wrap(f"Note: {note}", "  ") for note in other_notes(result, verdict)],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)
