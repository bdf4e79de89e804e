"""A diagnosis in words, and its repairs as the columns of a table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ssm_dcc._results.diagnosis import Diagnosis, Repair
from ssm_dcc._results.display import Display
from ssm_dcc._results.result import ResultData
from ssm_dcc._results.words import short_time

LISTED_TIMES = 4
PLACES = {"PX": "the dynamics", "PY": "the observation law"}
RECIPES = {
    "outliers": "Outliers",
    "covariate": "A covariate",
    "mean": "A wrong mean or a trend",
    "trend": "A wrong mean or a trend",
    "spread": "A changing spread",
    "memory": "Memory",
    "season": "A season",
    "correlation": "Correlated components",
    "dispersion": "Too little or too much dispersion",
    "no noise": "No noise",
    "series": "Series that differ",
}
"""For each fault, the heading of its recipe in docs/repairs.md."""


class _Words(NamedTuple):
    finding: str
    change: str
    """It reads as the subject of "... in PX would gain"."""


def _times(repair: Repair, display: Display) -> str:
    panel = display.panel
    labels = []
    for row in sorted(repair.rows[:LISTED_TIMES]):
        series = f" of series {panel.names[panel.series[row]]}" if panel.names else ""
        labels.append(short_time(row, display) + series)
    if len(repair.rows) > LISTED_TIMES:
        labels.append(f"{len(repair.rows) - LISTED_TIMES} more times")
    return " and ".join(filter(None, [", ".join(labels[:-1]), labels[-1]]))


def _what_varies(repair: Repair, display: Display) -> str:
    if repair.law == "PY":
        return f"`{repair.component}`" if repair.component else "the observation"
    label = display.state_label(repair.component)
    if not display.is_finite_state:
        return f"the state `{label}`" if repair.component else "the state"
    if repair.component.startswith("state"):
        return f"the probability of leaving {label}"
    return "the probability of a transition"


def _by_sign(repair: Repair, up: str, down: str, either: str) -> str:
    return {1: up, -1: down}.get(repair.sign, either)


def _spread_words(repair: Repair, what: str) -> _Words:
    noise = f"the noise of {what}"
    if repair.form == "season":
        return _Words(
            f"{noise} changes with a period of {repair.subject} steps", "a seasonal spread"
        )
    if repair.subject == "earlier noise" and not repair.form:
        return _Words(f"{noise} comes in clusters", "a spread that wanders")
    cause = f"`{repair.subject}`" if repair.form else repair.subject
    verb = _by_sign(repair, "grows", "shrinks", "changes")
    if cause == "the state":  # Its components and its labels have no common direction.
        verb = "changes"
    return _Words(f"{noise} {verb} with {cause}", f"a spread that depends on {cause}")


def _memory_words(repair: Repair, what: str, display: Display) -> _Words:
    if "noise" not in repair.subject:
        return _Words(f"{what} depends on {repair.subject}", f"a term for {repair.subject}")
    lag = "" if repair.subject == "earlier noise" else " at a lag of several steps"
    change = "correlated errors" if repair.law == "PY" else "correlated noise"
    if display.is_finite_state:
        change = f"one more state or {change}"
    return _Words(f"the noise of {what} is autocorrelated{lag}", change)


def _words(repair: Repair, display: Display) -> _Words:
    what = _what_varies(repair, display)
    subject = repair.subject
    names = [repair.component] if repair.component else display.names
    is_of_spread = repair.law == "PY" and repair.fault in ("outliers", "dispersion")
    if is_of_spread and all(display.kinds[display.names.index(n)] == "category" for n in names):
        finding = f"{what} has the wrong probabilities for some categories"
        return _Words(finding, "a law with freer probabilities")
    match repair.fault:
        case "outliers":
            verb = "jumps" if repair.law == "PX" else "is an outlier"
            return _Words(f"{what} {verb} at {_times(repair, display)}", "heavier tails")
        case "covariate":
            verb = _by_sign(repair, "rises with", "falls with", "depends on")
            if repair.form == "curved":  # Groups and curves have no one direction.
                verb = "depends on"
            delay = "the previous value of " if repair.form == "delayed" else ""
            cause = f"{delay}`{subject}`"
            effect = "a curved or grouped effect" if repair.form == "curved" else "an effect"
            return _Words(f"{what} {verb} {cause}", f"{effect} of {cause}")
        case "mean" if subject:
            return _Words(f"the mean of {what} has the wrong form", "another function of the state")
        case "mean":
            side = _by_sign(repair, "is higher than", "is lower than", "differs from what")
            return _Words(f"{what} {side} the model says", "another constant")
        case "trend":
            return _Words(f"{what} follows a trend", "a trend")
        case "spread":
            return _spread_words(repair, what)
        case "memory":
            return _memory_words(repair, what, display)
        case "season":
            return _Words(f"{what} repeats every {subject} steps", f"a season of {subject} steps")
        case "correlation":
            if repair.law == "PX":
                subject = " and ".join(map(display.state_label, subject.split(" and ")))
            return _Words(f"the noise of {subject} is correlated", f"a correlation of {subject}")
        case "dispersion":
            more = "more" if subject == "too little" else "less"
            return _Words(f"the model gives {what} {subject} noise", f"{more} dispersion")
        case "no noise":
            return _Words(f"{what} has noise that the model lacks", "noise")
    return _Words(f"{what} differs between the series", "an effect for each series")


def _gain(repair: Repair) -> str:
    return f"about {float(f'{max(repair.gain, 0.0):.2g}'):,.0f}"


def diagnosis_text(diagnosis: Diagnosis, display: Display) -> str:
    """Empty if the model passed."""
    if not diagnosis.repairs:
        return diagnosis.obstacle and f"Neither PX nor PY is blamed, because {diagnosis.obstacle}."
    best = diagnosis.repairs[0]
    finding, change = _words(best, display)
    change = change[0].upper() + change[1:]
    gains = f"{change} in {best.law} would gain {_gain(best)} in log-likelihood"
    recipe = f'See "{RECIPES[best.fault]}" in docs/repairs.md.'
    if diagnosis.blame:
        return f"The fault is in {PLACES[best.law]}: {finding}. {gains}. {recipe}"
    rival = next(repair for repair in diagnosis.repairs if repair.law != best.law)
    return (
        "The data cannot tell whether the fault is in the dynamics or in the observation law. "
        f"{gains}, and {_words(rival, display).change} in {rival.law} {_gain(rival)}. {recipe}"
    )


def repair_columns(result: ResultData) -> dict[str, list[Any]] | None:
    """The columns of `Result.repairs`, or None for a result from before they were found."""
    if result._diagnosis is None:
        return None
    repairs = result._diagnosis.repairs
    return {
        "law": [repair.law for repair in repairs],
        "fault": [repair.fault for repair in repairs],
        "subject": [
            _times(repair, result._display) if repair.rows else repair.subject or repair.component
            for repair in repairs
        ],
        "gain": [repair.gain for repair in repairs],
    }


def component_at_fault(result: ResultData, law: str, names: Sequence[str]) -> str | None:
    """Of these `names`, the one that the law's best repair is about, if any."""
    repairs = result._diagnosis.repairs if result._diagnosis else ()
    return next((r.component for r in repairs if r.law == law and r.component in names), None)
