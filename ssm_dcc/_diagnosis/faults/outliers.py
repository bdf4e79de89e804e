"""Outliers: each gets a shift of its own, or else the law gets heavy tails."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from ssm_dcc._diagnosis import change, terms
from ssm_dcc._diagnosis.candidate import LEVEL, Candidate, Words, critical_gain
from ssm_dcc._diagnosis.change import Change, Parameter
from ssm_dcc._diagnosis.sample import LawNoise, Sample
from ssm_dcc._results.diagnosis import Repair
from ssm_dcc._types import Array
from ssm_dcc._validation.residuals import TINY

MOST_OUTLIERS = 6
MASKING = 1.0, 1.4
"""Outliers inflate the fitted noise, so together they may gain this much more than they show."""
FAINT_SHARE = 0.1
ORDINARY = 2.0
DEGREES_OF_FREEDOM = 1.5, 3.0, 6.0, 12.0
OUTLIER_SHARES = 0.005, 0.02, 0.08
FEW_OUTLIERS = Parameter("stats.uniform(0, 0.2)", 0.03)
"""A larger share would be no outliers, but more dispersion."""
WIDER = 5.0
SCALE_ITERATIONS = 8
NULL_SETS = 8


def candidates(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if not (law.is_normal and law.has_noise) or (law.name == "PX0" and not sample.is_panel):
        return
    # A row that reveals next to nothing has a residual that is one small number over another.
    shares = law.shares[: 1 + NULL_SETS]
    usual = shares.sum(axis=2, keepdims=True) / np.maximum((shares > 0).sum(2, keepdims=True), 1)
    residuals = law.residuals[: 1 + NULL_SETS] * np.sqrt(
        np.clip(shares / (FAINT_SHARE * usual + TINY), 0.0, 1.0)
    )
    yield from terms.best(_heavy_tails(law, sample, _peaks(residuals)), sample)
    if not sample.is_panel:  # A model cannot tell which series it is in.
        sizes = _peaks(residuals[0])
        found = [c for k in MASKING for c in terms.best(_shifts(law, sample, sizes, k), sample)]
        yield from {candidate.repair: candidate for candidate in found}.values()


def _peaks(residuals: Array) -> Array:
    """One outlier spills into the residuals beside it, so only the largest of them counts."""
    sizes = np.abs(residuals)
    is_peak = (sizes >= np.roll(sizes, 1, axis=-1)) & (sizes >= np.roll(sizes, -1, axis=-1))
    return np.where(is_peak, sizes, np.minimum(sizes, ORDINARY))


def _clear_rows(sizes: Array) -> tuple[int, ...]:
    """The largest first. They stand out from the others, whose spread they have inflated."""
    seen = sizes[sizes > 0]
    if not len(seen):
        return ()
    scale = min(np.median(seen) / special.ndtri(0.75), 1.0)
    n_clear = (seen > -special.ndtri(LEVEL / 2 / len(seen)) * scale).sum()
    return tuple(np.argsort(-sizes)[: max(n_clear, 1)].tolist())


def _shifts(law: LawNoise, sample: Sample, sizes: Array, masking: float) -> Iterator[Candidate]:
    for j, *others in terms.groups(law, sample, "shifted"):
        n = (sizes[j] > 0).sum()
        counts = np.arange(1, min(MOST_OUTLIERS, n // 4) + 1)
        if others or not len(counts):
            continue
        order = np.argsort(-sizes[j])[: len(counts)]
        gains = np.cumsum(sizes[j, order] ** 2) / 2
        log_choices = -special.betaln(n - counts + 1, counts + 1) - np.log(n + 1)
        k = (masking * gains - critical_gain(counts, log_choices)).argmax()
        rows = tuple(order[: k + 1].tolist())
        if len(rows) == 1 and law.name == "PX":  # That is a break.
            continue
        found = Change()
        span = change.normal(terms.mean_range(law, sample, [j]))
        for row in sorted(rows):
            kind = "jump" if law.name == "PX" else "outlier"
            name = sample.fresh(f"{kind}_{sample.label(row)}{sample.suffix(law, j)}")
            found += terms.edited(law, sample, "shifted", f"self.{name} * (t == {row})", [j])
            found += Change(parameters={name: span})
        repair = Repair(law.name, "outliers", "", 0.0, form="shifts", rows=rows)
        yield Candidate(terms.about(repair, law, [j], float(gains[k])), found, log_choices[k])


def _student_gain(sizes: Array) -> float:
    """Of Student's law over the normal one, each with its best scale."""
    squares = sizes[sizes > 0] ** 2
    if not len(squares):
        return 0.0
    squares /= squares.mean()
    df = np.array(DEGREES_OF_FREEDOM)[:, None]
    variance = np.ones(df.shape)
    for _ in range(SCALE_ITERATIONS):  # EM.
        variance = ((df + 1) * squares / (df + squares / variance)).mean(axis=1, keepdims=True)
    constant = -special.betaln(df / 2, 0.5) - np.log(df * variance) / 2
    densities = constant - (df + 1) / 2 * np.log1p(squares / (df * variance))
    return float(densities.sum(axis=1).max() + len(squares) * (np.log(2 * np.pi) + 1) / 2)


def _mixture_gain(sizes: Array) -> float:
    """Of a share of wider residuals. The scale stays, since that of a count is not free."""
    shares = np.array(OUTLIER_SHARES)[:, None]
    wide = np.log(shares / WIDER) + sizes[sizes > 0] ** 2 * (1 - WIDER**-2) / 2
    return float(np.logaddexp(np.log1p(-shares), wide).sum(axis=1).max())


def _heavy_tails(law: LawNoise, sample: Sample, sizes: Array) -> Iterator[Candidate]:
    edit, name, parameter = "heavy_tailed", "df", Parameter("stats.uniform(1, 29)", 5.0)
    gain = _student_gain
    if not terms.groups(law, sample, edit):
        edit, name, parameter = "contaminated", "outlier_share", FEW_OUTLIERS
        gain = _mixture_gain
    gains = np.array([[gain(one) for one in dataset] for dataset in sizes])
    gains = gains[0] - np.maximum(gains[1:].mean(axis=0), 0.0)
    for group in terms.groups(law, sample, edit):
        own = sample.of_noise(law, name, group)
        found = terms.edited(law, sample, edit, f"self.{own}", group) + Change((), {own: parameter})
        rows = _clear_rows(sizes[0, group].max(axis=0))
        repair = terms.about(
            Repair(law.name, "outliers", "", 0.0, form="heavy tails"),
            law,
            group,
            gains[group].sum(),
        )
        is_costly = not sample.is_finite_state
        yield Candidate(replace(repair, rows=rows), found, is_costly=is_costly)


def words(repair: Repair, what: str, when: str) -> Words:
    finding = f"{what} {'jumps' if repair.law == 'PX' else 'is an outlier'} at {when}"
    if repair.form != "shifts":
        return Words(finding, "heavier tails")
    return Words(finding, f"a shift at {'each of ' * (len(repair.rows) > 1)}{when}")
