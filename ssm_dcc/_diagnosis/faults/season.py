"""A season in the mean: fixed, with as many harmonics as pay, or evolving."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssm_dcc._diagnosis import change, terms
from ssm_dcc._diagnosis.candidate import Candidate, Words
from ssm_dcc._diagnosis.change import AddedState, Change
from ssm_dcc._diagnosis.gains import variance_gain, z_scores
from ssm_dcc._diagnosis.sample import LawNoise, Sample
from ssm_dcc._diagnosis.terms import Term
from ssm_dcc._results.diagnosis import Repair
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.periods import Period, period_text
from ssm_dcc._validation.checks.season import FINE_PADDING, SHORTEST_SERIES, Spectrum
from ssm_dcc._validation.residuals import TINY, inner

BACKGROUND_SETS = 50
MOST_EVOLVING = 6
"""So many harmonics may evolve. Each adds two components to the state."""


def candidates(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if law.name == "PX0":
        return
    # A season shows in the noise of both laws, and may be clearer in the other's.
    if period := period_of([each.scaled for each in sample.laws if each.name != "PX0"], sample):
        repair = Repair(law.name, "season", period_text(period.steps), 0.0, form="season")
        count = _n_harmonics(law, sample, period.steps)
        found = terms.in_mean(law, sample, repair, waves(sample, "season", period.steps, count))
        for best in terms.best(found, sample):
            yield replace(best, log_places=best.log_places + np.log(sample.t.max()))
    if sample.may_add_states:
        yield from terms.best(_evolving(law, sample), sample)


def period_of(noises: list[Array], sample: Sample) -> Period | None:
    """That of the clearest season in any component of the `noises`."""
    if sample.t.max() + 1 < SHORTEST_SERIES:
        return None
    periods = []
    for values in (one for noise in noises for one in noise.swapaxes(0, 1)):
        null = Spectrum(values[1 : 1 + BACKGROUND_SETS], sample.t)
        observed = Spectrum(values[0], sample.t, FINE_PADDING)
        background = np.interp(observed.frequencies, null.frequencies, null.power.mean(axis=0))
        periods.append(observed.period(background + TINY))
    return max(filter(None, periods), key=lambda period: period.evidence, default=None)


def waves(sample: Sample, name: str, period: float, count: int) -> list[Term]:
    """The first `count` harmonics. At a period of two steps, the sine is zero at every row."""
    period = float(change.rounded(period, 5))
    harmonics = f" * np.arange(1, {count + 1})" if count > 1 else ""
    needs = Change((f"angle = 2 * np.pi * t / {change.rounded(period, 5)}{harmonics}",))
    angles = 2 * np.pi * np.outer(np.arange(1, count + 1), sample.t) / period
    n_sines = count - (2 * count == period)
    if count == 1:
        cosine = Term(f"{name}_cos", "np.cos(angle)", np.cos(angles[0]), needs)
        return [cosine, Term(f"{name}_sin", "np.sin(angle)", np.sin(angles[0]))][: 1 + n_sines]
    sines = "np.sin(angle)" if n_sines == count else "np.sin(angle[:-1])"
    return [
        Term(f"{name}_cos", "np.cos(angle)", np.cos(angles)[None], needs),
        Term(f"{name}_sin", sines, np.sin(angles[:n_sines])[None]),
    ]


def _n_harmonics(law: LawNoise, sample: Sample, period: float) -> int:
    """By the BIC of a regression of the noise, whose variance falls as they are added."""
    harmonics = np.arange(1, max(int(period / 2), 1) + 1)
    angles = 2 * np.pi * np.outer(sample.t, harmonics) / period
    n = sample.n_counted
    criteria = []
    for noise in law.scaled.swapaxes(0, 1):
        z = [z_scores(noise @ wave(angles), sample.scores)[0] for wave in (np.cos, np.sin)]
        explained = np.cumsum(z[0] ** 2 + z[1] ** 2) / n
        explained /= max(explained[-1] / 0.98, 1.0)
        sizes = np.minimum(2 * harmonics, period - 1)
        criteria.append(-n * np.log1p(-explained) - sizes * np.log(n))
    return int(harmonics[np.max(criteria, axis=0).argmax()])


def _evolving(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    """The coefficients of a season that was kept before start to walk at random."""
    for kept in sample.kept:
        if (kept.repair.law, kept.repair.fault, kept.repair.form) != (law.name, "season", "season"):
            continue
        period = float(kept.change.lines[0].partition(" / ")[2].split()[0])
        sizes = [np.size(p.start) for p in kept.change.parameters.values()]
        name, sd = sample.fresh("season"), sample.fresh("season_sd")
        found = waves(sample, name, period, min(max(sizes), MOST_EVOLVING))
        values = np.vstack([np.reshape(term.values, (-1, len(sample.t))) for term in found])
        lines = (*found[0].needs.lines, f"waves = np.hstack([{', '.join(t.text for t in found)}])")
        walk = f"dists.Normal(loc={name}[:, k], scale=self.{sd})"
        state = AddedState(name, "dists.Dirac(0.0)", walk, len(values))
        for group in terms.groups(law, sample, "shifted"):
            noise = law.scaled[:, group].sum(axis=1)
            later = (sample.sums_from(noise * wave) for wave in values)
            gain, sign = variance_gain(sum(inner(sums, sums) for sums in later), sample.scores)
            span = terms.mean_range(law, sample, group)
            parameters = {sd: change.positive(span / 10, span / 1000)}
            edit = terms.edited(law, sample, "shifted", f"{name} @ waves", group)
            repair = terms.about(replace(kept.repair, form="evolving"), law, group, gain * sign)
            edit = Change(lines, parameters, (state,)) + edit
            yield Candidate(repair, edit, is_nonlinear=sample.is_finite_state)


def words(repair: Repair, what: str, when: str) -> Words:
    if repair.form == "evolving":
        return Words(
            f"the season of {what} changes", f"an evolving season of {repair.subject} steps"
        )
    return Words(
        f"{what} repeats every {repair.subject} steps", f"a season of {repair.subject} steps"
    )
