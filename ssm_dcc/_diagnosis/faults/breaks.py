"""A break: the state jumps once, or a mean changes for good. In a panel, all series share it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssm_dcc._diagnosis import terms
from ssm_dcc._diagnosis.candidate import Candidate, Words, by_sign
from ssm_dcc._diagnosis.gains import z_scores
from ssm_dcc._diagnosis.sample import LawNoise, Sample
from ssm_dcc._diagnosis.terms import Term
from ssm_dcc._results.diagnosis import Repair

MOST_TIMES = 12
CLOSE = 0.8
"""A time whose score is this share of the best may still have the higher likelihood."""


def candidates(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if law.name == "PX":
        yield from terms.best(_at_best_time(law, sample, is_lasting=False), sample)
    if law.name != "PX0":
        yield from terms.best(_at_best_time(law, sample, is_lasting=True), sample)


def _at_best_time(law: LawNoise, sample: Sample, is_lasting: bool) -> Iterator[Candidate]:
    sums = sample.sums_by_time(np.array([law.scaled, law.shares]))
    by_time = law.as_observed(*(sums[..., ::-1].cumsum(axis=3)[..., ::-1] if is_lasting else sums))
    is_inside = sample.sums_by_time(law.shares[0].sum(axis=0)) > 0
    if is_lasting:  # Either side needs more than one time, or it would be a constant or an outlier.
        is_inside &= (is_inside.cumsum() > 2) & (is_inside[::-1].cumsum()[::-1] > 1)
    if not is_inside.any():
        return
    z = np.array([z_scores(scores, sample.scores)[0] for scores in by_time.swapaxes(0, 1)])
    sizes = np.abs(z).max(axis=0) * is_inside
    times = np.argsort(-sizes, kind="stable")[:MOST_TIMES]
    times = times[sizes[times] >= CLOSE * sizes.max()]
    for best, *others in zip(*(_at(law, sample, int(t), is_lasting) for t in times), strict=True):
        yield replace(best, log_places=np.log(is_inside.sum()), runners_up=tuple(others))


def _at(law: LawNoise, sample: Sample, t: int, is_lasting: bool) -> Iterator[Candidate]:
    row = int((sample.t == t).argmax())
    name, test = ("shift", ">=") if is_lasting else ("jump", "==")
    label = f"t{t}" if sample.is_panel else sample.label(row)  # Series may start at other times.
    is_hit = sample.t >= t if is_lasting else sample.t == t
    term = Term(f"{name}_{label}", f"(t {test} {t})", 1.0 * is_hit)
    repair = Repair(law.name, "break", "", 0.0, form="lasting" * is_lasting, rows=(row,))
    return terms.in_mean(law, sample, repair, [term])


def words(repair: Repair, what: str, when: str) -> Words:
    if repair.form == "lasting":
        side = by_sign(repair, "higher", "lower", "different")
        verb = "is pushed" if repair.law == "PX" else "is"
        return Words(f"{what} {verb} {side} from {when} on", f"a lasting shift from {when}")
    return Words(
        f"{what} {by_sign(repair, 'rises', 'falls', 'jumps')} at {when}", f"a jump at {when}"
    )
