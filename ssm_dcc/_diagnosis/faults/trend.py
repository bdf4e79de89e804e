"""A mean that drifts with time, in a straight line or a parabola."""

from collections.abc import Iterator

from ssm_dcc._diagnosis import terms
from ssm_dcc._diagnosis.candidate import Candidate, Words
from ssm_dcc._diagnosis.sample import LawNoise, Sample
from ssm_dcc._diagnosis.terms import Term
from ssm_dcc._results.diagnosis import Repair


def candidates(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if law.name == "PX0" or sample.t.max() < 2:
        return
    repair = Repair(law.name, "trend", "time", 0.0)
    constant, line = terms.constant(sample), terms.time(sample, "trend", is_centred=True)
    square = Term("curvature", f"{line.text} ** 2", line.values**2)
    forms = [line], [terms.time(sample, "trend")], [constant, line], [line, square]
    found = [c for form in forms for c in terms.in_mean(law, sample, repair, form)]
    yield from terms.best(found, sample)


def words(repair: Repair, what: str, when: str) -> Words:
    return Words(f"{what} follows a trend", "a trend")
