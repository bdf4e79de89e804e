"""Says in plain words whether a model fails, where, by how much, and what usually causes it."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ssm_dcc._errors import number_text
from ssm_dcc._output.words import name_time, number, probability
from ssm_dcc._results.result import ResultData
from ssm_dcc._statistics import residuals
from ssm_dcc._statistics.checks import Check
from ssm_dcc._types import Array

LEVEL = 0.05
WIDTH = 96
STANDS_OUT = 9.0
"""A term of T this large is three standard deviations of z."""

_MEASURES = {
    "T": "T",
    "lag one": "lag-1 autocorrelation",
    "all lags": "typical autocorrelation",
    "cross": "correlation with earlier components",
    "clustering": "autocorrelation of sizes",
    "shift": "drift of the variance",
    "bias": "mean residual",
    "skew": "skewness",
    "tails": "kurtosis",
}
_MEMORY = "a missing lag, trend, season or covariate"
_SYMPTOMS = {  # What a high value means and its usual cause, and the same for a low one.
    "T": (
        ("The data are further from their usual likelihood than the model's own data get",
         "outliers, or noise of the wrong size"),
        ("The data are more regular than the model's own data",
         "too much noise in the model, smoothed data, or a vague initial law"),
    ),
    "lag one": (
        ("A surprise tends to be followed by one in the same direction", _MEMORY),
        ("A surprise tends to be followed by one in the opposite direction",
         "too little observation noise, or too persistent a state"),
    ),
    "all lags": (("Earlier surprises predict later ones", _MEMORY),),
    "cross": (
        ("The components are surprised together", "a shared shock that the model lacks"),
        ("The components are surprised in opposite ways", "too strong a link between them"),
    ),
    "clustering": (
        ("Large surprises come in clusters", "stochastic volatility, or a switch of regime"),
    ),
    "shift": (
        ("The size of the surprises changes",
         "a change of regime or of method, or noise that grows with the level"),
    ),
    "bias": (
        ("The observations lie above their forecasts", "a missing drift, or a wrong mean"),
        ("The observations lie below their forecasts", "a missing drift, or a wrong mean"),
    ),
    "skew": (
        ("The large surprises are mostly upward", "outliers, or data that need a log scale"),
        ("The large surprises are mostly downward", "outliers, crashes or a ceiling"),
    ),
    "tails": (
        ("The surprises have heavier tails than the model's",
         "outliers, or noise that needs a Student law"),
        ("The surprises have lighter tails than the model's",
         "bounded noise, two regimes, or a cycle that the model lacks"),
    ),
}  # fmt: skip


@dataclass(frozen=True)
class Verdict:
    rejected: bool
    headline: str
    paragraphs: list[str]
    rows: list[tuple[str, str, str, str]]
    """For each check: its name, its p-value, a word if that is low, and its statistic."""
    findings: list[str]


def worst_times(result: ResultData, most: int = 3) -> Array:
    """The times with the largest terms of T; after the first, only those that stand out."""
    order = np.argsort(-result.contributions, kind="stable")[:most]
    return order[(result.contributions[order] >= STANDS_OUT) | (order == order[0])]


def zero_density_word(result: ResultData) -> str:
    """On a particle engine, a density of zero need not mean that the value is impossible."""
    return (
        "impossible"
        if result.engine == "exact" or result.pfa_u == 0
        else "out of the particles' reach"
    )


def _describe_time(result: ResultData, t: int) -> str:
    display, term = result._display, result.contributions[t]
    values = ", ".join(map(number_text, display.observed[t]))
    side = "less" if display.z[t] < display.z_band[1, t] else "more"
    size = f"{number(np.sqrt(term))} sd {side} likely than usual"
    if term == np.inf:
        size = "unlike any simulated value"
    if not np.isfinite(display.z[t]) and term == np.inf:
        size = zero_density_word(result)
    return f"{name_time(t, display.times)}, where y = {values} is {size}"


def _where(result: ResultData, check: Check) -> str:
    uniform = result.residuals.reshape(len(result.contributions), -1)[:, check.component]
    uniform, times = np.where(result._display.counted, uniform, np.nan), result._display.times
    scores = residuals.Scores(uniform[:, None], np.arange(len(uniform)))
    if check.statistic == "all lags":
        correlations = scores.autocorrelations[0]
        lag = int(np.abs(correlations).argmax())
        return f", most at lag {lag + 1} ({correlations[lag]:+.2f})"
    if check.statistic == "shift":
        drift = scores.variance_drift[0]
        t = int(np.abs(drift).argmax())
        return f": they {'shrink' if drift[t] > 0 else 'grow'} after about {name_time(t, times)}"
    if check.statistic == "clustering":
        window = np.ones(max(len(uniform) // 20, 2))
        t = int(np.convolve(np.abs(scores.values[0]), window, "same").argmax())
        return f", most around {name_time(min(t, len(times) - 1), times)}"
    return ""


def _finding(result: ResultData, name: str, check: Check) -> str:
    high = result.pfa_u < 0.5 if name == "criterion" else check.observed > np.mean(check.usual)
    symptom, cause = _SYMPTOMS[check.statistic][0 if high else -1]
    several = len(result._display.names) > 1 and name != "criterion"
    component = f" in {result._display.names[check.component]}" if several else ""
    return (
        f"{name.capitalize()}{component}: {symptom}{_where(result, check)}. Usual causes: {cause}."
    )


def _measure(check: Check) -> str:
    low, high = map(number, check.usual)
    usual = f"{low} to {high}" if len(_SYMPTOMS[check.statistic]) > 1 else f"up to {high}"
    return f"{_MEASURES[check.statistic]} {number(check.observed)}; the model gives {usual}"


def _meaning(result: ResultData) -> str:
    if result.p_value_kind == "exact":
        return "The p-value is exact, for this one fixed model."
    if result.p_value_kind == "conservative":
        return (
            "The p-value is conservative: the parameters were fitted to these data, so a rejection "
            "stands, but a misfit can go unseen. Set calibrate=100 for a sharper one."
        )
    return (
        f"The p-value is calibrated on {len(result._display.p_values) - 1} refitted replicates, "
        f"with a Monte Carlo error of {result.p_value_standard_error:.3f}."
    )


def judge(result: ResultData) -> Verdict:
    rejected, model = result.p_value <= LEVEL, result.settings["model"]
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
        f"{result.engine} engine.",
    ]
    ranked = sorted(result.checks.items(), key=lambda item: item[1].p_value)
    failing = {name: check for name, check in ranked if check.p_value <= LEVEL}
    times = "; ".join(_describe_time(result, t) for t in worst_times(result))
    findings = [f"Worst fit: {times}.", *(_finding(result, *item) for item in failing.items())]
    if failing and not rejected:
        findings.append("Among several checks, one this low is not unusual by chance.")
    flag = "fails" if rejected else "low"
    rows = [
        (name, probability(check.p_value), flag * (name in failing), _measure(check))
        for name, check in result.checks.items()
    ]
    return Verdict(rejected, headline, paragraphs, rows, findings)


def as_text(result: ResultData, reword: Callable[[str], str] = str) -> str:
    verdict = judge(result)

    def wrap(text: str, indent: str = "") -> str:
        text = "".join(c if c.isprintable() else " " for c in reword(text))  # No terminal codes.
        return textwrap.fill(text, WIDTH, subsequent_indent=indent, break_on_hyphens=False)

    table = [
        f"  {name:<11} p = {p_value:<6} {flag:<5} {measure}"
        for name, p_value, flag, measure in verdict.rows
    ]
    blocks = [
        [wrap(text) for text in (verdict.headline, *verdict.paragraphs)],
        table,
        [wrap(text, "  ") for text in verdict.findings],
        [wrap(f"Note: {note}", "  ") for note in result.notes],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)
