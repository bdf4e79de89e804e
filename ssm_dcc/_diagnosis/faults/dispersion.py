"""Too little or too much noise, and counts with more zeros than their law gives."""

from collections.abc import Iterator

from ssm_dcc._diagnosis import change, terms
from ssm_dcc._diagnosis.candidate import Candidate, Words
from ssm_dcc._diagnosis.change import Change, Parameter
from ssm_dcc._diagnosis.gains import score_gain, variance_gain
from ssm_dcc._diagnosis.sample import LawNoise, Sample
from ssm_dcc._results.diagnosis import Repair

ZEROS = "extra zeros"


def candidates(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if not law.has_noise or (law.name == "PX0" and not sample.is_panel):
        return
    if law.name == "PY" or not sample.parent.n_labels:
        yield from terms.best(_dispersions(law, sample), sample)
        yield from terms.best(_extra_zeros(law, sample), sample)


def _edit(
    law: LawNoise, sample: Sample, group: list[int], edit: str, name: str, parameter: Parameter
) -> Change:
    name = sample.of_noise(law, name, group)
    return terms.edited(law, sample, edit, f"self.{name}", group) + Change((), {name: parameter})


def _dispersions(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    edit, name, parameter = "rescaled", "noise_factor", Parameter("stats.lognorm(1)", 1.0)
    if not terms.groups(law, sample, edit):
        edit, name, parameter = "overdispersed", "dispersion", change.positive(3.0, 0.05)
    for group in terms.groups(law, sample, edit):
        gain, sign = variance_gain(law.mean_square[:, group].mean(axis=1), sample.scores)
        if sign > 0 or edit == "rescaled":
            repair = Repair(law.name, "dispersion", "too little" if sign > 0 else "too much", 0.0)
            found = _edit(law, sample, group, edit, name, parameter)
            is_costly = law.name != "PY" and edit == "overdispersed" and not sample.is_finite_state
            is_costly = is_costly and not sample.is_by_draws(law.name)
            yield Candidate(terms.about(repair, law, group, gain), found, 0.0, is_costly)


def _extra_zeros(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    for group in terms.groups(law, sample, "overdispersed") * (not sample.is_by_draws(law.name)):
        if law.name == "PY":
            zeros = sample.observations[:, [law.indices[j] for j in group]] == 0
            gain, sign = score_gain(zeros.sum(axis=(1, 2))[:, None] * 1.0, sample.scores)
            sign *= zeros[0].any()
        else:  # The state's zeros are hidden, but they make its noise wider.
            gain, sign = variance_gain(law.mean_square[:, group].mean(axis=1), sample.scores)
        if sign > 0:
            found = _edit(law, sample, group, "zero_inflated", "zero_share", change.share(0.1))
            repair = Repair(law.name, "dispersion", ZEROS, 0.0)
            yield Candidate(terms.about(repair, law, group, gain), found)


def words(repair: Repair, what: str, when: str) -> Words:
    if repair.subject == ZEROS:
        return Words(f"{what} is zero too often", ZEROS)
    more = "more" if repair.subject == "too little" else "less"
    return Words(f"the model gives {what} {repair.subject} noise", f"{more} dispersion")
