"""Ranks the candidates, and blames a law only if its best repair has a clear lead."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ssm_dcc._diagnosis.candidate import Candidate
from ssm_dcc._diagnosis.faults import FAULTS
from ssm_dcc._diagnosis.sample import Sample
from ssm_dcc._diagnosis.source import write
from ssm_dcc._results.diagnosis import Diagnosis, Repair

LEAD = 2.0
LEAD_SHARE = 0.05
"""A law must lead by `LEAD` log units, and by this share of its gain if either is an estimate."""
TIE = 0.5
"""Repairs often gain alike, as a season does in either law. This much goes to the plainer one."""
UNUSUAL = {"PY": {"break"}, "PX": {"season", "trend", "series", "mean", "dispersion"}, "PX0": set()}
"""If a dispersion in PX ties with one in PX0, then the scale of PX was free already."""
LEAST_SHARE = 0.5
"""A score test may see only a part of the gain, so this share of it earns a refit."""
MOST_REPAIRS = 10
BY_HAND = "The change in PY is to a law of your own, so it must be written by hand"


def ranked(sample: Sample) -> list[Candidate]:
    """The most promising first. One fault shows in its several forms, so those take turns."""
    with np.errstate(all="ignore"):
        found = [
            c for f in FAULTS.values() for law in sample.laws for c in f.candidates(law, sample)
        ]
    n = sample.n_counted
    found = [c for c in found if is_promising(c, n)]
    found.sort(key=lambda c: c.price(n) - c.repair.gain)
    seen = Counter[tuple[str, str]]()
    promise = []
    for candidate in found:
        seen[kind := (candidate.repair.law, candidate.repair.fault)] += 1
        promise.append(candidate.repair.gain / seen[kind] - candidate.price(n))
    return [found[k] for k in np.argsort(-np.array(promise), kind="stable")]


def is_promising(candidate: Candidate, n_rows: int) -> bool:
    return candidate.repair.gain > LEAST_SHARE * candidate.price(n_rows)


def profit(candidate: Candidate, n_rows: int) -> float:
    """The gain beyond the price."""
    repair, change = candidate.repair, candidate.change
    is_larger = bool(change.states or change.memory or change.past)
    handicap = TIE * ((repair.fault in UNUSUAL[repair.law]) + 2 * is_larger)
    return repair.gain - candidate.price(n_rows) - handicap


def may_beat(estimated: Candidate, refitted: Candidate | None, n_rows: int) -> bool:
    least = max(profit(refitted, n_rows), 0.0) if refitted else 0.0
    return profit(estimated, n_rows) > LEAST_SHARE * least


def has_lead(best: Candidate, rival: Candidate, n_rows: int) -> bool:
    are_refitted = best.repair.is_refitted and rival.repair.is_refitted
    lead = LEAD + LEAD_SHARE * best.repair.gain * (not are_refitted)
    return profit(best, n_rows) - profit(rival, n_rows) > lead


def _kind(repair: Repair) -> tuple[str, str, str]:
    return repair.law, repair.fault, repair.subject


def weigh(
    candidates: Sequence[Candidate], sample: Sample, prior: Mapping[str, Any] | None
) -> Diagnosis:
    """The `prior` goes into the source. It is None if the user brought draws."""
    n = sample.n_counted
    shown = [law for law in sample.laws if law.name != "PX0" and law.category is None]
    diagnosis = Diagnosis(
        noise={law.name: np.where(law.shares[0] > 0, law.residuals[0], np.nan) for law in shown},
        noise_names={law.name: law.components for law in shown},
    )
    by_profit = sorted(candidates, key=lambda candidate: -profit(candidate, n))
    if not by_profit or profit(best := by_profit[0], n) <= 0:
        return replace(
            diagnosis,
            obstacle="none of the changes that were tried could be shown to pay its price",
        )
    rival = next((c for c in by_profit if c.repair.law != best.repair.law), None)
    blame = best.repair.law if rival is None or has_lead(best, rival, n) else None
    listed = [c for c in by_profit if profit(c, n) > 0 or (c is rival and not blame)]
    # A repair that gains more than the best one does so only by having more parameters.
    by_kind = {_kind(c.repair): c for c in reversed(listed)}
    listed = [c for c in by_kind.values() if c is not best]
    if any(c.repair.is_refitted for c in candidates):  # The best one's fault inflates estimates.
        listed = [c for c in listed if c.repair.is_refitted or (c is rival and not blame)]
    others = [c.repair for c in listed if c.repair.gain <= best.repair.gain or c is rival]
    others.sort(key=lambda repair: -repair.gain)
    repairs = (best.repair, *others[: MOST_REPAIRS - 1])
    if rival and not blame and rival.repair not in repairs:
        repairs = (*repairs[:-1], rival.repair)
    diagnosis = replace(diagnosis, blame=blame, repairs=repairs)
    if best.change.is_by_hand:
        return replace(diagnosis, obstacle=BY_HAND)
    return replace(diagnosis, source=write(sample.parent, [best], prior))
