"""Noise for a component that has none, as in a differential equation."""

from collections.abc import Iterator

import numpy as np

from ssm_dcc._diagnosis import change, terms
from ssm_dcc._diagnosis.candidate import Candidate, Words
from ssm_dcc._diagnosis.change import Change
from ssm_dcc._diagnosis.gains import new_variance_gain
from ssm_dcc._diagnosis.sample import LawNoise, Sample
from ssm_dcc._results.diagnosis import Repair


def candidates(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    is_lacking = not law.has_noise or sample.laws_at_hand.has_steps(law.name)
    if is_lacking and not sample.is_finite_state and (law.name != "PX0" or sample.is_panel):
        for is_relative in (False, True):
            yield from terms.best(_forms(law, sample, is_relative), sample)


def _forms(law: LawNoise, sample: Sample, is_relative: bool) -> Iterator[Candidate]:
    """A positive state may have noise in proportion to its size."""
    for group in terms.groups(law, sample, "noisy"):
        values = np.array([sample.values_of(law, j) for j in group])
        least = np.nanmin(values)
        if is_relative and not (
            least > 0 or (least == 0 and sample.laws_at_hand.has_steps(law.name))
        ):
            continue
        span = 1.0 if is_relative else terms.mean_range(law, sample, group)
        name = sample.of_noise(law, "sd", group)
        found = terms.edited(law, sample, "noisy", f"self.{name}", group)
        if is_relative:
            found = Change(tuple(f"{line[:-1]}, relative=True)" for line in found.lines))
        found += Change(parameters={name: change.positive(span / 2, span / 50)})
        gain = new_variance_gain(law.shifts[:, group].reshape(len(law.shifts), -1), sample.scores)
        repair = terms.about(
            Repair(law.name, "no noise", "", 0.0, form="relative" * is_relative), law, group, gain
        )
        yield Candidate(repair, found)


def words(repair: Repair, what: str, when: str) -> Words:
    return Words(
        f"{what} has noise that the model lacks",
        "log-normal noise" if repair.form else "normal noise",
    )
