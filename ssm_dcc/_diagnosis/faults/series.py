"""A random effect for each series of a panel, as a component of the state that stays."""

from collections.abc import Iterator

import numpy as np

from ssm_dcc._diagnosis import change, terms
from ssm_dcc._diagnosis.candidate import Candidate, Words
from ssm_dcc._diagnosis.change import AddedState, Change
from ssm_dcc._diagnosis.gains import variance_gain
from ssm_dcc._diagnosis.sample import LawNoise, Sample
from ssm_dcc._results.diagnosis import Repair


def candidates(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if sample.is_panel and sample.may_add_states and law.name != "PX0":
        yield from terms.best(_forms(law, sample), sample)


def _forms(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    sums = np.add.reduceat(law.scaled, np.flatnonzero(sample.t == 0), axis=2)
    name, sd = sample.fresh("series_effect"), sample.fresh("series_sd")
    state = AddedState(name, f"dists.Normal(scale=self.{sd})", f"dists.Dirac({name})")
    for group in terms.groups(law, sample, "shifted"):
        gain, sign = variance_gain((sums[:, group].sum(axis=1) ** 2).sum(axis=1), sample.scores)
        span = terms.mean_range(law, sample, group)
        found = Change((), {sd: change.positive(span / 2, span / 10)}, (state,))
        found += terms.edited(law, sample, "shifted", name, group)
        repair = terms.about(Repair(law.name, "series", "", 0.0), law, group, gain * sign)
        yield Candidate(repair, found, is_nonlinear=sample.is_finite_state)


def words(repair: Repair, what: str, when: str) -> Words:
    return Words(f"{what} differs between the series", "an effect for each series")
