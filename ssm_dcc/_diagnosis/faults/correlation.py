"""Normal components whose noise is correlated: one pair, or all of them alike."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ssm_dcc._diagnosis import change, terms
from ssm_dcc._diagnosis.candidate import Candidate, Words
from ssm_dcc._diagnosis.change import Change
from ssm_dcc._diagnosis.gains import score_gain
from ssm_dcc._diagnosis.sample import LawNoise, Sample
from ssm_dcc._results.diagnosis import Repair
from ssm_dcc._validation.residuals import inner

MOST_COMPONENTS = 16


def candidates(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if law.has_noise and len(law.indices) > 1 and (law.name != "PX0" or sample.is_panel):
        yield from terms.best(_forms(law, sample), sample)


def _forms(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if not (law.is_normal and sample.laws_at_hand.take(law.name, "correlated", None)):
        return
    name = sample.fresh("correlation")
    parameters = {name: change.correlation(0.0)}
    products = []
    for i, j in combinations(range(min(len(law.indices), MOST_COMPONENTS)), 2):
        products.append(inner(law.clipped[:, i], law.clipped[:, j])[:, None])
        gain, sign = score_gain(products[-1], sample.scores)
        subject = f"{law.components[i]} and {law.components[j]}"
        line = f"law = correlated(law, self.{name}, pair={law.indices[i], law.indices[j]})"
        repair = Repair(law.name, "correlation", subject, gain, sign=sign)
        yield Candidate(repair, Change((line,), parameters))
    if len(products) > 1:
        gain, sign = score_gain(np.sum(products, axis=0), sample.scores)
        repair = Repair(law.name, "correlation", "all components", gain, sign=sign)
        yield Candidate(repair, Change((f"law = correlated(law, self.{name})",), parameters))


def words(repair: Repair, what: str, when: str) -> Words:
    subject = repair.subject
    return Words(f"the noise of {subject} is correlated", f"a correlation of {subject}")
