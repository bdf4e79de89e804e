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
    # One slope in PY would only rescale the state, which is the dispersion of PX.
    if (
        law.name == "PX"
        or sample.is_finite_state
        or sample.width("PY") > 1
        or not sample.has_noise("PX")
    ):
        yield from terms.best(straight, sample)
    if not sample.parent.n_labels:
        yield from terms.best(
            (c for line in lines for c in _curves(law, sample, repair, line)), sample
        )


def _curves(law: LawNoise, sample: Sample, repair: Repair, line: Term) -> Iterator[Candidate]:
    """A curve is credited only with what it adds to the straight line, which is tried by itself."""
    straight = terms.in_mean(law, sample, repair, [line])
    for flat, bent in zip(
        straight, terms.in_mean(law, sample, repair, [line, _bend(line)]), strict=True
    ):
        added = replace(bent.repair, gain=bent.repair.gain - flat.repair.gain)
        yield replace(bent, repair=added, is_costly=not sample.is_finite_state)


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
