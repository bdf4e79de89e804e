"""A diagnosis in words, and its repairs as the columns of a table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ssm_dcc._diagnosis.candidate import Words
from ssm_dcc._diagnosis.faults import FAULTS
from ssm_dcc._results.diagnosis import Diagnosis, Repair
from ssm_dcc._results.display import Display
from ssm_dcc._results.result import ResultData
from ssm_dcc._results.words import short_time

LISTED_TIMES = 4
PLACES = {"PX0": "the initial law", "PX": "the dynamics", "PY": "the observation law"}


class TrialRow(NamedTuple):
    """A repair that was refitted."""

    round: int
    law: str
    change: str
    gain: float
    price: float
    p_value: float
    is_kept: bool


class RepairSummary(NamedTuple):
    """What `repair` did, in words."""

    headline: str
    steps: list[str]
    ending: str
    source: str
    """Empty if nothing was kept."""
    notes: list[str]
    trials: list[TrialRow]


def times_of(repair: Repair, display: Display) -> str:
    panel = display.panel
    labels = []
    for row in sorted(repair.rows[:LISTED_TIMES]):
        if panel.names and repair.fault == "break":  # The series share its t, but not its time.
            labels.append(f"t={panel.t[row]}")
        else:
            series = f" of series {panel.names[panel.series[row]]}" if panel.names else ""
            labels.append(short_time(row, display) + series)
    if len(repair.rows) > LISTED_TIMES:
        labels.append(f"{len(repair.rows) - LISTED_TIMES} more times")
    return " and ".join(filter(None, [", ".join(labels[:-1]), *labels[-1:]]))


def _what_varies(repair: Repair, display: Display) -> str:
    if repair.law == "PY":
        what = f"`{repair.component}`" if repair.component else "the observation"
        return (
            what if repair.category is None else f"the probability that {what} is {repair.category}"
        )
    if repair.component.startswith("draw "):
        return f"the rate of the Euler step's {repair.component} (counted from 0)"
    label = display.state_label(repair.component)
    if repair.law == "PX0" and repair.component.startswith("state"):
        return f"the probability of starting in {label}"
    if repair.law == "PX0" or not display.is_finite_state:
        state = "the first state" if repair.law == "PX0" else "the state"
        return f"{state} `{label}`" if repair.component else state
    if repair.component.startswith("state"):
        return f"the probability of leaving {label}"
    return "the probability of a transition"


def repair_words(repair: Repair, display: Display) -> Words:
    what = _what_varies(repair, display)
    names = [repair.component] if repair.component else display.names
    is_of_spread = repair.law == "PY" and repair.fault in ("outliers", "dispersion")
    if is_of_spread and all(display.kinds[display.names.index(n)] == "category" for n in names):
        finding = f"{what} has the wrong probabilities for some categories"
        return Words(finding, "a law with freer probabilities")
    if repair.fault == "correlation" and repair.law != "PY":
        labels = map(display.state_label, repair.subject.split(" and "))
        repair = replace(repair, subject=" and ".join(labels))
    return FAULTS[repair.fault].words(repair, what, times_of(repair, display))


def _gain(repair: Repair) -> str:
    if repair.is_refitted:
        return f"gains {repair.gain:,.1f}"
    return f"would gain an estimated {float(f'{max(repair.gain, 0.0):.2g}'):,.0f}"


def diagnosis_text(diagnosis: Diagnosis, display: Display) -> str:
    """Empty if the model passed."""
    if not diagnosis.repairs:
        return diagnosis.obstacle and f"No law is blamed, because {diagnosis.obstacle}."
    best = diagnosis.repairs[0]
    finding, change = repair_words(best, display)
    gains = f"{change} in {best.law} {_gain(best)} in log-likelihood"
    advice = " `ssm_dcc.repair` makes this change, and looks for more:" * bool(diagnosis.source)
    advice += f" {diagnosis.obstacle}." * bool(diagnosis.obstacle)
    if diagnosis.blame:
        is_outlier = (best.law, best.fault) == ("PY", "outliers")
        sentence = "Look for a recording error first. " * is_outlier + gains[0].upper() + gains[1:]
        return f"The fault is in {PLACES[best.law]}: {finding}. {sentence}.{advice}"
    rival = next(repair for repair in diagnosis.repairs if repair.law != best.law)
    other = repair_words(rival, display)
    first, second = (PLACES[law] for law in PLACES if law in (best.law, rival.law))
    return (
        f"The data cannot tell whether the fault is in {first} or in {second}. Either {finding}: "
        f"{gains}. Or {other.finding}: {other.change} in {rival.law} {_gain(rival)}."
        + advice.replace("this", "the first")
    )


def subject_of(repair: Repair, display: Display) -> str:
    return times_of(repair, display) or repair.subject or repair.component


def repair_columns(result: ResultData) -> dict[str, list[Any]] | None:
    """The columns of `Result.repairs`, or None for a result from before they were found."""
    if result._diagnosis is None:
        return None
    repairs = result._diagnosis.repairs
    return {
        "law": [repair.law for repair in repairs],
        "fault": [repair.fault for repair in repairs],
        "subject": [subject_of(repair, result._display) for repair in repairs],
        "gain": [repair.gain for repair in repairs],
        "is_refitted": [repair.is_refitted for repair in repairs],
    }


def component_at_fault(result: ResultData, law: str, names: Sequence[str]) -> str | None:
    """Of these `names`, the one that the law's best repair is about, if any."""
    repairs = result._diagnosis.repairs if result._diagnosis else ()
    return next((r.component for r in repairs if r.law == law and r.component in names), None)
