"""Finds lengths, gaps and times that depend on earlier observations.

Simulated data sets keep the observed design. If that design reacted to the observations, as when a
record ends at death or a sick patient is recalled sooner, they differ from the observed data under
a true model too. The one-step residuals do not, since each is uniform given all that came before.

An event is something that follows a row, such as the end of its series. A region is a set of values
of one component. Each pair of the two gets a Mantel-Haenszel test, which compares only rows with a
like place in the design. So a trend or a weekly schedule is not taken for such a dependence.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from ssm_dcc._results.words import number
from ssm_dcc._types import Array

OVERALL_LEVEL = 0.005
"""The significance level of all the tests together."""
MOST_DISCRETE_VALUES = 12
CUTS = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)
"""The quantiles at which a component with more values is cut into regions."""
UNLIKE_WAIT = 1.2
"""Waits that differ by a smaller factor, as months do, count as alike."""
EXACT_SCORE = 3.0
"""A count's exact law is worth its cost only above this z-score."""
EXACT_VARIANCE = 100.0
"""A count's exact law is worth its cost only below this variance."""
MANY_SERIES = 8
BLOCK_ROWS = 100
"""With fewer series than `MANY_SERIES`, rows are compared within blocks of one series."""


@dataclass(frozen=True)
class DependentEvent:
    """An event whose rate depends on the observation before it."""

    event: str
    """Either "end", "gap", "long wait", "short wait" or "covariate"."""
    subject: int | str | None
    """The component that is missing, or the covariate that changes."""
    component: int
    relation: str
    """Either "equal to", "above" or "at most"."""
    value: float
    rates: tuple[float, float]
    """The event's rate after such values, and after the others."""

    def note(self, names: tuple[str, ...]) -> str:
        missing = names[self.subject] if isinstance(self.subject, int) else ""
        event = {
            "end": "records end",
            "gap": f"the next `{missing}` is missing",
            "long wait": "the wait for the next observation is long",
            "short wait": "the wait for the next observation is short",
            "covariate": f"the next `{self.subject}` takes one particular value",
        }[self.event]
        return (
            f"The design depends on what was observed: {event} in {self.rates[0]:.0%} of the cases "
            f"where `{names[self.component]}` is {self.relation} {number(self.value)}, and in "
            f"{self.rates[1]:.0%} of the others. Simulated data keep the observed lengths, gaps "
            "and times. That biases the drift of the variance and the checks marked void, so "
            "`p_value` leaves them out, and `pfa` means little. The others still hold, and so does "
            "the fit."
        )


@dataclass(frozen=True)
class _Event:
    name: str
    subject: int | str | None
    rows: Array
    """(case,): the rows that the event could have followed."""
    happens: Array
    """(case,): whether the event followed each of those rows."""


def informative_design(
    values: Array, t: Array, times: Array, covariates: dict[str, Array]
) -> DependentEvent | None:
    """`values` is (row, component). `t` is each row's place in its series, and `times` its time."""
    seen = np.flatnonzero(~np.isnan(values).all(axis=1))
    series = np.cumsum(t == 0)
    codes = _discrete(covariates)
    # Arms of a study may have their own schedules, and their own levels too.
    arms = [code for code in codes.values() if (code == code[np.arange(len(t)) - t]).all()]
    regions = [_regions(column) for column in values.T]
    least = 1.0
    found = None
    n_tests = 0
    for event in _events(values, series, seen, times, codes):
        if event.happens.all() or not event.happens.any():
            continue
        present = [codes[event.subject]] if isinstance(event.subject, str) else []
        strata = _strata(event, t, series, [*arms, *present])
        for j, (labels, is_inside) in enumerate(regions):
            known = ~np.isnan(values[event.rows, j])
            if not labels or not known.any():
                continue
            inside = is_inside[event.rows[known]]
            happens = event.happens[known]
            k, p_value = _most_significant(happens, inside, strata[known])
            n_tests += len(labels)
            if p_value < least:
                rates = float(happens[inside[:, k]].mean()), float(happens[~inside[:, k]].mean())
                least = p_value
                found = DependentEvent(event.name, event.subject, j, *labels[k], rates)
    return found if least * n_tests <= OVERALL_LEVEL else None


def _discrete(covariates: dict[str, Array]) -> dict[str, Array]:
    """The discrete covariates, each with its values numbered.

    A continuous covariate is left alone: its effect on an observation foretells its next value.
    """
    plain = {name: column for name, column in covariates.items() if column.dtype.kind in "biufU"}
    codes = {name: np.unique(column, return_inverse=True)[1] for name, column in plain.items()}
    return {name: column for name, column in codes.items() if column.max() < MOST_DISCRETE_VALUES}


def _events(
    values: Array, series: Array, seen: Array, times: Array, codes: dict[str, Array]
) -> Iterator[_Event]:
    is_last = np.diff(series[seen], append=-1) != 0
    yield _Event("end", None, seen, is_last)
    rows = seen[~is_last]
    following = seen[np.flatnonzero(~is_last) + 1]
    if not len(rows):
        return
    for j, column in enumerate(values.T):
        yield _Event("gap", j, rows, np.isnan(column[rows + 1]))
    waits = (times[following] - times[rows]).astype(float)
    yield _Event("long wait", None, rows, waits > np.median(waits) * UNLIKE_WAIT)
    yield _Event("short wait", None, rows, waits < np.median(waits) / UNLIKE_WAIT)
    for name, column in codes.items():
        for code in range(column.max() + 1):
            yield _Event("covariate", name, rows, column[following] == code)


def _strata(event: _Event, t: Array, series: Array, codes: list[Array]) -> Array:
    """A number for each row of the event. Rows with one number have a like design up to there."""
    t = t[event.rows]
    series = series[event.rows]
    happens = event.happens
    keys = [code[event.rows] for code in codes]
    if event.name == "end":
        return _numbered([t, *keys])
    is_first = np.diff(series, prepend=-1) != 0
    before = np.where(is_first, -1, np.roll(happens, 1))
    position = np.arange(len(t))
    starts_run = is_first | (before != np.roll(before, 1))
    run_length = position - np.maximum.accumulate(np.where(starts_run, position, 0))
    has_many_series = len(np.unique(series)) >= MANY_SERIES
    place = [t] if has_many_series else [series, t // BLOCK_ROWS]
    return _numbered([*place, before, run_length, *keys])


def _numbered(keys: list[Array]) -> Array:
    """One number for each combination of the keys."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        numbers = np.unique(numbers * (np.ptp(key) + 1) + key, return_inverse=True)[1]
    return numbers


def _regions(column: Array) -> tuple[list[tuple[str, float]], Array]:
    """Each region's relation and value, and as (row, region) which rows lie inside."""
    known = column[~np.isnan(column)]
    levels = np.unique(known)
    regions = dict[tuple[str, float], Array]()
    if 1 < len(levels) <= MOST_DISCRETE_VALUES:
        regions = {("equal to", float(value)): column == value for value in levels}
    cuts = np.unique(np.quantile(known, CUTS, method="lower")) if len(levels) > 2 else []
    for cut in cuts:
        if cut < levels[-1]:
            regions |= {("above", float(cut)): column > cut, ("at most", float(cut)): column <= cut}
    return list(regions), np.array(list(regions.values()), bool).T


def _most_significant(happens: Array, inside: Array, strata: Array) -> tuple[int, float]:
    """The column of `inside` (row, region) with the most surprising excess of events, and its p.

    In each stratum the events in a region are hypergeometric. Their sum has its exact law where it
    varies little, since a normal one would misjudge rare events.
    """
    strata = np.unique(strata, return_inverse=True)[1]
    members = sparse.csr_array((np.ones(len(strata)), (strata, np.arange(len(strata)))))
    sizes = np.bincount(strata)
    n_events = members @ happens
    n_inside = members @ inside
    n = sizes[:, None]
    rates = (n_events / sizes)[:, None]
    variances = n_inside * rates * (1 - rates) * (n - n_inside) / np.maximum(n - 1, 1)
    counts = members @ (inside & happens[:, None])
    variance = variances.sum(axis=0)
    scores = (counts - n_inside * rates).sum(axis=0) / np.sqrt(np.where(variance, variance, np.inf))
    p_values = special.ndtr(-scores)
    for k in np.flatnonzero((scores > EXACT_SCORE) & (variance < EXACT_VARIANCE)):
        varies = variances[:, k] > 0
        tables = np.column_stack([sizes, n_events, n_inside[:, k]])[varies].astype(int)
        p_values[k] = _exact_tail(tables, int(counts[varies, k].sum()))
    return int(p_values.argmin()), float(p_values.min())


def _exact_tail(tables: Array, count: int) -> float:
    """`tables` has each stratum's numbers of rows, of events, and of rows in the region."""

    def log_ways(n: Any, k: Any) -> Any:
        return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)

    law = np.ones(1)
    for size, n_events, n_inside in tables:
        k = np.arange(min(n_events, n_inside) + 1)
        ways = log_ways(n_events, k) + log_ways(size - n_events, n_inside - k)
        law = np.convolve(law, np.exp(ways - log_ways(size, n_inside)))
    return float(law[count:].sum())
