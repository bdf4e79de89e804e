"""A mean that lacks a constant, or is the wrong function of the state."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssm_dcc._diagnosis import change, terms
from ssm_dcc._diagnosis.candidate import Candidate, Words, by_sign
from ssm_dcc._diagnosis.sample import LawNoise, Sample
from ssm_dcc._diagnosis.terms import Term
from ssm_dcc._results.diagnosis import Repair


def candidates(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    repair = Repair(law.name, "mean", "", 0.0)
    yield from terms.best(terms.in_mean(law, sample, repair, [terms.constant(sample)]), sample)
    if law.name == "PX0" or not law.is_normal:
        return
    repair = replace(repair, subject="the state")
    lines = terms.of_state(law, sample, "slope")
    straight = [c for line in lines for c in terms.in_mean(law, sample, repair, [line])]
    yield from terms.best(straight, sample)
    if not sample.parent.n_labels:
        curves = [c for k in lines for c in terms.in_mean(law, sample, repair, [k, _bend(k)])]
        for best in terms.best(curves, sample):
            yield replace(best, is_costly=not sample.is_finite_state)


def _bend(line: Term) -> Term:
    """A hyperbola is straight far out, where a square would make the state explode."""
    sd = change.rounded(line.values[0].std() or 1.0)
    values = np.hypot(line.values, float(sd)) - float(sd)
    return Term("bend", f"(np.hypot({change.bare(line.text)}, {sd}) - {sd})", values)


def words(repair: Repair, what: str, when: str) -> Words:
    if repair.subject:
        return Words(f"the mean of {what} has the wrong form", "another function of the state")
    side = by_sign(repair, "is higher than", "is lower than", "differs from what")
    return Words(f"{what} {side} the model says", "another constant")
