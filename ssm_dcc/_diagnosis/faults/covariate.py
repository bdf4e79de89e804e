"""A covariate in the mean: in a straight line, curved, by group, or one step late."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssm_dcc._diagnosis import terms
from ssm_dcc._diagnosis.candidate import Candidate, Words, by_sign
from ssm_dcc._diagnosis.sample import LawNoise, Sample
from ssm_dcc._results.diagnosis import Repair


def candidates(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if law.name == "PX0" and not sample.is_panel:
        return
    by_name: dict[str, list[Candidate]] = {}
    for name, form, found in terms.of_covariates(law, sample, "_effect"):
        repair = Repair(law.name, "covariate", name, 0.0, form=form)
        by_name.setdefault(name, []).extend(terms.in_mean(law, sample, repair, found))
    for forms in by_name.values():
        for best in terms.best(forms, sample):
            yield replace(best, log_places=best.log_places + np.log(len(by_name)))


def words(repair: Repair, what: str, when: str) -> Words:
    verb = by_sign(repair, "rises with", "falls with", "depends on")
    if repair.form in ("curved", "grouped"):  # Groups and curves have no one direction.
        verb = "depends on"
    cause = "the previous value of " * (repair.form == "delayed") + f"`{repair.subject}`"
    effect = {"curved": "a curved effect", "grouped": "an effect for each group"}.get(
        repair.form, "an effect"
    )
    return Words(f"{what} {verb} {cause}", f"{effect} of {cause}")
