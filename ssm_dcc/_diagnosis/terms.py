"""Terms that a repair adds to a law's mean or to its log spread, with their score tests.

By Fisher's identity, the score for letting a law's mean depend on a predictor is the sum over the
rows of that predictor times the smoothed noise. Its squares do the same for the law's variance.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ssm_dcc._diagnosis import change
from ssm_dcc._diagnosis.candidate import Candidate
from ssm_dcc._diagnosis.change import Change
from ssm_dcc._diagnosis.gains import as_regression, score_gain, widening
from ssm_dcc._diagnosis.sample import LawNoise, Sample
from ssm_dcc._results.diagnosis import Repair
from ssm_dcc._types import Array
from ssm_dcc._validation.residuals import TINY

MOST_PREDICTORS = 4
"""So many of the first components of the state, and of the observations, serve as predictors."""
LOG_RANGE = 3.0
"""On a log or logit scale, an effect is taken to range over about this much."""
LONGEST_SUM = 60
RUNNERS_UP = 3
NEAR_ZERO = 5.0
"""A covariate whose mean is within so many sd of zero, unlike a year, may have no effect there."""


@dataclass(frozen=True)
class Term:
    name: str
    """That of its coefficient."""
    text: str
    """The predictor, as Python. A constant has none."""
    values: Array
    """(data set, row) or (row,). An array of predictors is (1, predictor, row)."""
    needs: Change = field(default_factory=Change)
    first: int = 0
    """The first t at which the text can be evaluated."""

    @property
    def size(self) -> int:
        return self.values.shape[1] if self.values.ndim == 3 else 0

    def scores(self, noise: Array) -> Array:
        """(data set, predictor), for the `noise` (data set, row) of one component."""
        if self.values.ndim == 2:
            return np.einsum("br,br->b", noise, self.values)[:, None]
        return noise @ self.values.reshape(-1, noise.shape[1]).T

    @property
    def largest(self) -> float:
        observed = self.values if self.values.ndim == 1 else self.values[0]
        return float(np.abs(observed).max()) or 1.0

    def times(self, coefficient: str) -> str:
        return f"self.{coefficient}" + (self.text and f" {'@' if self.size else '*'} {self.text}")


def best(candidates: Iterable[Candidate], sample: Sample) -> Iterator[Candidate]:
    """The best of several forms of one repair. It pays for having been picked."""
    found = sorted(candidates, key=lambda c: c.price(sample.n_counted) - c.repair.gain)
    if found:
        chosen, *others = found
        close = [
            replace(c, log_places=c.log_places - chosen.log_places, runners_up=())
            for c in others[:RUNNERS_UP]
            if c.repair.gain > chosen.repair.gain / 2
        ]
        places = chosen.log_places + np.log(len(found))
        yield replace(chosen, log_places=places, runners_up=(*chosen.runners_up, *close))


def groups(law: LawNoise, sample: Sample, edit: str, **options: bool) -> list[list[int]]:
    """Of the components that take the `edit`: each alone, and then all together."""
    able = [j for j in range(len(law.indices)) if sample.takes(law, edit, j, **options)]
    return [[j] for j in able] + [able] * (len(able) > 1 and not sample.is_by_draws(law.name))


def about(repair: Repair, law: LawNoise, group: list[int], gain: float, sign: int = 0) -> Repair:
    component = law.components[group[0]] if len(group) == 1 else ""
    return replace(repair, gain=gain, sign=sign, component=component, category=law.category)


def edited(law: LawNoise, sample: Sample, edit: str, value: str, group: list[int]) -> Change:
    """The lines that make this edit of `distributions` to these components."""
    indices = [law.indices[j] for j in group]
    is_whole = len(indices) == sample.width(law.name)
    if law.name == "PY" and any(map(sample.laws_at_hand.is_users_own, indices)):
        return Change(is_by_hand=True)
    if law.category is not None:
        component = f", component={indices[0]}" * (not is_whole)
        return Change((f"law = shifted(law, {value}{component}, category={law.category})",))
    if sample.is_by_draws(law.name):
        keyword = "draw" if edit == "shifted" else "component"
        return Change(
            tuple(f"law = {edit}(law, {value}, {keyword}={sample.draw(k)})" for k in indices)
        )
    if law.name != "PY" and sample.parent.n_labels:
        if law.name == "PX0":
            return Change(tuple(f"law = shifted(law, {value}, category={k})" for k in indices))
        value = f"-({value})" if " + " in value else f"-{value}"  # Its noise is that of leaving.
        values = [value] if is_whole else [f"{value} * (xp == {k})" for k in indices]
        return Change(tuple(f"law = shifted(law, {v}, category=xp)" for v in values))
    if is_whole or (sample.laws_at_hand.has_steps(law.name) and edit not in ("shifted", "noisy")):
        return Change((f"law = {edit}(law, {value})",))
    return Change(tuple(f"law = {edit}(law, {value}, component={k})" for k in indices))


def mean_range(law: LawNoise, sample: Sample, group: list[int]) -> float:
    """How far these components range, on the scale of a shift."""
    return max(sample.range_of(law, j) or LOG_RANGE for j in group)


def _with_terms(
    law: LawNoise, sample: Sample, terms: Sequence[Term], group: list[int], edit: str, suffix: str
) -> Change:
    span = mean_range(law, sample, group) if edit == "shifted" else LOG_RANGE
    named = {sample.fresh(term.name + suffix): term for term in terms}
    parameters = {k: change.normal(2 * span / term.largest, term.size) for k, term in named.items()}
    products = [term.times(name) for name, term in named.items()]
    values = [" + ".join(products)]
    if edit == "overdispersed":
        level = sample.fresh("dispersion" + suffix)
        parameters[level] = change.positive(1.0, 0.02)
        values = [f"self.{level} * np.exp({values[0]})"]
    else:
        values = values if len(values[0]) <= LONGEST_SUM else products
        values = values if edit == "shifted" else [f"np.exp({value})" for value in values]
    return sum((edited(law, sample, edit, v, group) for v in values), Change((), parameters))


def _forms(
    law: LawNoise, sample: Sample, repair: Repair, terms: Sequence[Term], edit: str
) -> Iterator[Candidate]:
    is_regression = edit == "shifted" and all(term.values.ndim != 2 for term in terms)
    # A predictor that is made of the data would grow with their variance, as the noise does.
    if not terms:
        return
    noise = law.shifts if is_regression else law.scaled if edit == "shifted" else law.sizes
    needs = sum((term.needs for term in terms), Change())
    needs = replace(needs, lines=tuple(dict.fromkeys(needs.lines)))
    first = max(term.first for term in terms)

    def scores_of(term: Term, part: list[int]) -> Array:
        scores = term.scores(noise[:, part].sum(axis=1))
        if not is_regression:
            return scores
        squared = replace(term, values=term.values**2)
        return law.as_observed(scores, squared.scores(law.shares[:, part].sum(axis=1)))

    def candidate(parts: list[list[int]]) -> Candidate:
        """The components of each part share their coefficients."""
        scores = [scores_of(term, part) for part in parts for term in terms]
        found = needs
        for part in parts:
            suffix = sample.suffix(law, part[0]) if len(part) == 1 else ""
            found += _with_terms(law, sample, terms, part, edit, suffix)
        if first > (law.name == "PX"):
            found = replace(found, lines=(f"if t >= {first}:", *(f"    {k}" for k in found.lines)))
        group = [j for part in parts for j in part]
        gain, sign = score_gain(np.hstack(scores), sample.scores)
        if is_regression:
            gain = as_regression(gain, max((law.shares[0, group] > 0).sum(), 1))
        return Candidate(about(repair, law, group, gain, sign), found)

    for group in groups(law, sample, edit):
        if len(group) == 1 or law.name != "PX0" or not sample.parent.n_labels:
            yield candidate([group])
            if 1 < len(group) <= MOST_PREDICTORS:
                yield candidate([[j] for j in group])


def in_mean(
    law: LawNoise, sample: Sample, repair: Repair, terms: Sequence[Term]
) -> Iterator[Candidate]:
    """The terms in each component's mean; in all of them alike; and in each in its own way."""
    return _forms(law, sample, repair, terms, "shifted")


def in_spread(
    law: LawNoise, sample: Sample, repair: Repair, terms: Sequence[Term]
) -> Iterator[Candidate]:
    """As `in_mean`. A count that has no spread of its own gets a dispersion that varies."""
    if law.is_normal and law.has_noise:
        edit = "rescaled" if groups(law, sample, "rescaled") else "overdispersed"
        yield from _forms(law, sample, repair, terms, edit)


def constant(sample: Sample) -> Term:
    return Term("offset", "", np.ones(len(sample.t)))


def time(sample: Sample, name: str, is_centred: bool = False) -> Term:
    middle = int(sample.t.max() + 1) // 2 * is_centred
    return Term(name, f"(t - {middle})" if middle else "t", 1.0 * (sample.t - middle))


def standardised(name: str, text: str, values: Array) -> Term:
    """A term about a round centre. The `values` (data set, row) are brought to one scale."""
    is_known = np.isfinite(values)
    values = np.where(is_known, values, 0.0).clip(-1e100, 1e100)
    n = np.maximum(is_known.sum(axis=1, keepdims=True), 1)
    means = values.sum(axis=1, keepdims=True) / n
    values = (values - means) * is_known
    sds = np.sqrt((values**2).sum(axis=1, keepdims=True) / n) + TINY
    values *= widening(sds)
    return Term(name, change.centred(text, means[0, 0], sds[0, 0])[0], values)


def of_state(law: LawNoise, sample: Sample, name: str) -> list[Term]:
    """One for each component of the state that the law is given."""
    parent = sample.parent
    state, lag = ("xp", 1) if law.name == "PX" else ("x", 0)
    found = []
    for j in range(min(parent.n_labels or parent.width, MOST_PREDICTORS)):
        text = f"({state} == {j})" if parent.n_labels else parent.component(state, j)
        term = standardised(name, text, sample.states[:, j])
        term = replace(term, values=sample.lagged(term.values, lag))
        found.append(replace(term, text=text) if parent.n_labels else term)
    return found


def of_covariates(
    law: LawNoise, sample: Sample, suffix: str
) -> Iterator[tuple[str, str, list[Term]]]:
    """Each covariate's name, a form of its effect, and the terms of that form."""
    now = "0" if law.name == "PX0" else "t"
    for basis in sample.bases:
        column, reads = sample.covariates[basis.name], Change(columns=(basis.name,))
        name, text = change.identifier(basis.name) + suffix, sample.parent.column(basis.name)
        if column.dtype.kind == "U":
            yield basis.name, "grouped", _of_groups(column, name, f"{text}[{now}]", reads)
            continue
        is_known = np.isfinite(column := column.astype(float))
        sd = column[is_known].std()
        mean = 0.0 if np.isin(column[is_known], (0, 1)).all() else column[is_known].mean()
        line = _line(name, f"{text}[{now}]", column, mean, reads)
        yield basis.name, "", [line]
        # The model may have no free constant, which would make up for the centring.
        plain = _line(name, f"{text}[{now}]", column, 0.0, reads)
        if plain.text != line.text and abs(mean) < NEAR_ZERO * sd:
            yield basis.name, "", [plain]
        if basis.has_pattern:
            square = Term(f"{name}_squared", f"{line.text} ** 2", line.values**2)
            yield basis.name, "curved", [line, square]
        if law.name != "PX0":
            late = _line(f"delayed_{name}", f"{text}[t - 1]", column, mean, reads)
            yield (
                basis.name,
                "delayed",
                [replace(late, values=sample.lagged(late.values, 1), first=1)],
            )


def _line(name: str, text: str, column: Array, centre: float, reads: Change) -> Term:
    is_known = np.isfinite(column)
    text, taken = change.centred(text, centre, column[is_known].std())
    if not is_known.all():  # A missing value has no effect.
        text = f"np.nan_to_num({change.bare(text)})"
    return Term(name, text, np.where(is_known, column - taken, 0.0), reads)


def _of_groups(column: Array, name: str, text: str, reads: Change) -> list[Term]:
    """Each group is set against the commonest, with which a gap is counted too."""
    levels, counts = np.unique(column[column != ""], return_counts=True)
    reference = change.quoted(levels[counts.argmax()])
    levels = np.delete(levels, counts.argmax())
    labels = [change.identifier(level).removeprefix("column_") for level in levels]
    if len(set(labels) - {"column"}) < len(labels):
        labels = [str(k + 1) for k in range(len(labels))]
    needs = Change((f"group = {text}  # The reference group is {reference}.",)) + reads
    return [
        Term(
            f"{name}_{label}", f"(group == {change.quoted(level)})", 1.0 * (column == level), needs
        )
        for label, level in zip(labels, levels, strict=True)
    ]
