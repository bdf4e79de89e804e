"""A season in the mean: fixed, with as many harmonics as pay, or evolving."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssm_dcc._diagnosis import change, terms
from ssm_dcc._diagnosis.candidate import Candidate, Words
from ssm_dcc._diagnosis.change import AddedState, Change
from ssm_dcc._diagnosis.gains import new_variance_gain, z_scores
from ssm_dcc._diagnosis.sample import LawNoise, Sample
from ssm_dcc._diagnosis.terms import Term
from ssm_dcc._results.diagnosis import Repair
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.periods import FEWEST_CYCLES, Period
from ssm_dcc._validation.checks.season import FINE_PADDING, SHORTEST_SERIES, Spectrum
from ssm_dcc._validation.residuals import TINY

BACKGROUND_SETS = 50
FINER = 8
"""There are about so many times as many periods to choose from if they need not be whole."""
MOST_HARMONICS = 26
"""They give each week of a year its own level."""
MOST_EVOLVING = 6
"""So many harmonics may evolve. Each adds two components to the state."""


def candidates(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if law.name == "PX0":
        return
    # A season shows in the noise of both laws, and may be clearer in the other's.
    if period := sample.once(_period_of_means):
        yield from terms.best(_fixed(law, sample, period.steps), sample)
    if sample.may_add_states and not sample.is_finite_state:
        yield from terms.best(_evolving(law, sample), sample)


def _period_of_means(sample: Sample) -> Period | None:
    return period_of([law.scaled for law in sample.laws if law.name != "PX0"], sample)


def _fixed(law: LawNoise, sample: Sample, period: float) -> Iterator[Candidate]:
    """The nearest whole period competes, and is one of fewer."""
    for steps in sorted({period, max(round(period), 2)}):
        repair = Repair(law.name, "season", change.rounded(steps, 8), 0.0, form="season")
        found = waves(sample, "season", steps, _n_harmonics(law, sample, steps))
        n_periods = sample.t.max() * (FINER if steps % 1 else 1) / FEWEST_CYCLES
        for candidate in terms.in_mean(law, sample, repair, found):
            yield replace(candidate, log_places=np.log(n_periods))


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
    best = max(filter(None, periods), key=lambda period: period.evidence, default=None)
    if best is None:
        return None
    # Rounded so that the phase at the last row is off by under a twentieth of a cycle.
    decimals = int(np.ceil(np.log10(10 * sample.t.max() * max(best.harmonics) / best.steps**2)))
    return best._replace(steps=round(best.steps, max(decimals, 0)))


def waves(sample: Sample, name: str, period: float, count: int) -> list[Term]:
    """The first `count` harmonics. At a period of two steps, the sine is zero at every row."""
    harmonics = f" * np.arange(1, {count + 1})" if count > 1 else ""
    needs = Change((f"angle = 2 * np.pi * t / {change.rounded(period, 8)}{harmonics}",))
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
    """By the BIC of a regression of the noise, whose level shows between the harmonics."""
    harmonics = np.arange(1, np.clip(int(period / 2), 1, MOST_HARMONICS) + 1)
    between = (harmonics[:, None] - np.array([0.3, 0.5, 0.7])).ravel()
    angles = 2 * np.pi * np.outer(sample.t, np.r_[harmonics, between]) / period
    penalties = np.minimum(2 * harmonics, period - 1) * np.log(sample.n_counted)
    criteria = []
    for noise in law.shifts.swapaxes(0, 1):
        z = [z_scores(noise @ wave(angles), sample.scores)[0] for wave in (np.cos, np.sin)]
        lines, others = np.split(z[0] ** 2 + z[1] ** 2, [len(harmonics)])
        level = np.median(others) / np.log(4) + TINY  # The median of two squared normals is log 4.
        criteria.append(np.cumsum(lines) / level - penalties)
    return int(harmonics[np.max(criteria, axis=0).argmax()])


def _evolving(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    """The coefficients of a season that was kept before start to walk at random."""
    for kept in sample.kept:
        if (kept.repair.law, kept.repair.fault, kept.repair.form) == (law.name, "season", "season"):
            most = max(np.size(parameter.start) for parameter in kept.change.parameters.values())
            for count in sorted({1, min(most, 2), min(most, MOST_EVOLVING)}):
                yield from _walking(law, sample, replace(kept.repair, form="evolving"), count)


def _walking(law: LawNoise, sample: Sample, repair: Repair, count: int) -> Iterator[Candidate]:
    name, sd = sample.fresh("season"), sample.fresh("season_sd")
    found = waves(sample, name, float(repair.subject), count)
    values = np.vstack([np.reshape(term.values, (-1, len(sample.t))) for term in found])
    lines = (*found[0].needs.lines, f"waves = np.hstack([{', '.join(t.text for t in found)}])")
    walk = f"dists.Normal(loc={name}[:, k], scale=self.{sd})"
    state = AddedState(name, "dists.Dirac(0.0)", walk, len(values))
    for group in terms.groups(law, sample, "shifted"):
        noise = law.scaled[:, group].sum(axis=1)
        later = np.hstack([sample.sums_from(noise * wave) for wave in values])
        span = terms.mean_range(law, sample, group)
        edit = Change(lines, {sd: change.positive(span / 10, span / 1000)}, (state,))
        edit += terms.edited(law, sample, "shifted", f"{name} @ waves", group)
        yield Candidate(
            terms.about(repair, law, group, new_variance_gain(later, sample.scores)), edit
        )


def words(repair: Repair, what: str, when: str) -> Words:
    if repair.form == "evolving":
        return Words(
            f"the season of {what} changes", f"an evolving season of {repair.subject} steps"
        )
    return Words(
        f"{what} repeats every {repair.subject} steps", f"a season of {repair.subject} steps"
    )
