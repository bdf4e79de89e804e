"""A random effect for each series of a panel, as a component of the state that stays."""

from collections.abc import Iterator

import numpy as np

from ssm_dcc._diagnosis import change, terms
from ssm_dcc._diagnosis.candidate import Candidate, Words
from ssm_dcc._diagnosis.change import AddedState, Change, Memory
from ssm_dcc._diagnosis.gains import new_variance_gain
from ssm_dcc._diagnosis.sample import LawNoise, Sample
from ssm_dcc._results.diagnosis import Repair


def candidates(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if sample.is_panel and sample.may_add_states and law.name != "PX0":
        yield from terms.best(_forms(law, sample), sample)


def _forms(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    sums = np.add.reduceat(law.scaled, np.flatnonzero(sample.t == 0), axis=2)
    for group in terms.groups(law, sample, "shifted"):
        gain = new_variance_gain(sums[:, group].sum(axis=1), sample.scores)
        effect = _two_classes if sample.is_finite_state else _normal_effect
        found, value = effect(sample, terms.mean_range(law, sample, group))
        repair = terms.about(Repair(law.name, "series", "", 0.0), law, group, gain)
        yield Candidate(repair, found + terms.edited(law, sample, "shifted", value, group))


def _normal_effect(sample: Sample, span: float) -> tuple[Change, str]:
    name, sd = sample.fresh("series_effect"), sample.fresh("series_sd")
    state = AddedState(name, f"dists.Normal(scale=self.{sd})", f"dists.Dirac({name})")
    return Change((), {sd: change.positive(span / 2, span / 10)}, (state,)), name


def _two_classes(sample: Sample, span: float) -> tuple[Change, str]:
    """Each series is of one of two kinds (Pledger 2000), which keeps a finite chain finite."""
    name, share, gap = (sample.fresh(f"kind{part}") for part in ("", "_share", "_effect"))
    memory = Memory(name, 2, f"dists.Binomial(1, self.{share})", f"{name}[:, None]")
    parameters = {share: change.share(0.5), gap: change.positive(span, span / 3)}
    return Change((), parameters, memory=memory), f"self.{gap} * ({name} - self.{share})"


def words(repair: Repair, what: str, when: str) -> Words:
    return Words(f"{what} differs between the series", "an effect for each series")
