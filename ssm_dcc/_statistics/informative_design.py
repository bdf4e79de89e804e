"""Finds lengths, gaps and times that depend on earlier observations.

Simulated data sets keep the observed design. If that design reacted to the observations, as when a
record ends at death or a sick patient is recalled sooner, they differ from the observed data under
a true model too. The one-step residuals do not, since each is uniform given all that came before.

An event is something that follows a row, such as the end of its series. A region is a set of values
of one component. Each pair of the two gets a Mantel-Haenszel test, which compares only rows with a
like place in the design. So a trend or a weekly schedule is not taken for a reaction.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from ssm_dcc._types import Array

LEVEL = 0.005
"""Of all the tests together."""
MOST_CATEGORIES = 12
CUTS = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)
"""The quantiles at which a component with more values is cut into regions."""
UNLIKE_WAIT = 1.2
"""Waits that differ by a smaller factor, as months do, count as alike."""
MANY_SERIES = 8
BLOCK_ROWS = 100
"""With fewer series than `MANY_SERIES`, rows are compared within blocks of one series."""


@dataclass(frozen=True)
class Reaction:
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
    """Of the event: after such values, and after the others."""


@dataclass(frozen=True)
class _Event:
    name: str
    subject: int | str | None
    rows: Array
    """The rows that it could have followed."""
    happens: Array
    """For each of those."""


def informative_design(
    values: Array, t: Array, times: Array, covariates: dict[str, Array]
) -> Reaction | None:
    """`values` is (row, component). `t` is each row's place in its series, and `times` its time."""
    seen = np.flatnonzero(~np.isnan(values).all(axis=1))
    series = np.cumsum(t == 0)
    events = [
        e for e in _events(values, series, seen, times, covariates) if 0 < e.happens.mean() < 1
    ]
    least, found, n_tests = 1.0, None, 0
    for event in events:
        strata = _strata(event, t, series)
        for j, column in enumerate(values[event.rows].T):
            known = ~np.isnan(column)
            regions = list(_regions(column[known]))
            if not regions:
                continue
            inside, happens = np.column_stack([r[2] for r in regions]), event.happens[known]
            p_values = _mantel_haenszel(happens, inside, strata[known])
            n_tests, k = n_tests + len(regions), p_values.argmin()
            if p_values[k] < least:
                rates = float(happens[inside[:, k]].mean()), float(happens[~inside[:, k]].mean())
                least = p_values[k]
                found = Reaction(event.name, event.subject, j, *regions[k][:2], rates)
    return found if least * n_tests <= LEVEL else None


def _events(
    values: Array, series: Array, seen: Array, times: Array, covariates: dict[str, Array]
) -> Iterator[_Event]:
    is_last = np.diff(series[seen], append=-1) != 0
    yield _Event("end", None, seen, is_last)
    rows, following = seen[~is_last], seen[np.flatnonzero(~is_last) + 1]
    if not len(rows):
        return
    for j, column in enumerate(values.T):
        yield _Event("gap", j, rows, np.isnan(column[rows + 1]))
    waits = (times[following] - times[rows]).astype(float)
    yield _Event("long wait", None, rows, waits > np.median(waits) * UNLIKE_WAIT)
    yield _Event("short wait", None, rows, waits < np.median(waits) / UNLIKE_WAIT)
    for name, column in covariates.items():
        # A continuous covariate is left alone: what it did to a value also foretells its next one.
        levels = np.unique(column[following]) if column.dtype.kind in "biufU" else []
        if len(levels) <= MOST_CATEGORIES:
            yield from (_Event("covariate", name, rows, column[following] == v) for v in levels)


def _strata(event: _Event, t: Array, series: Array) -> Array:
    """A number for each row of the event. Rows with one number have a like design up to there."""
    t, series, happens = t[event.rows], series[event.rows], event.happens
    if event.name == "end":
        return t
    is_first = np.diff(series, prepend=-1) != 0
    before = np.where(is_first, -1, np.roll(happens, 1))
    position = np.arange(len(t))
    starts_run = is_first | (before != np.roll(before, 1))
    run_length = position - np.maximum.accumulate(np.where(starts_run, position, 0))
    has_many_series = len(np.unique(series)) >= MANY_SERIES
    place = [t] if has_many_series else [series, t // BLOCK_ROWS]
    keys = np.column_stack([*place, before, run_length])
    return np.unique(keys, axis=0, return_inverse=True)[1].reshape(-1)


def _regions(column: Array) -> Iterator[tuple[str, float, Array]]:
    """Each with its relation, its value, and the rows inside it."""
    levels = np.unique(column)
    if len(levels) < 2:
        return
    if len(levels) <= MOST_CATEGORIES:
        yield from (("equal to", float(value), column == value) for value in levels)
    for cut in np.unique(np.quantile(column, CUTS, method="lower")):
        if len(levels) > 2 and cut < levels[-1]:
            yield "above", float(cut), column > cut
            yield "at most", float(cut), column <= cut


def _mantel_haenszel(happens: Array, inside: Array, strata: Array) -> Array:
    """For each column of `inside` (row, region): the chance of so many events in the region.

    In each stratum that count is hypergeometric. Their sum is taken to be binomial, with its mean
    and variance, since a normal law would overstate the evidence from rare events.
    """
    strata = np.unique(strata, return_inverse=True)[1]
    members = sparse.csr_array((np.ones(len(strata)), (strata, np.arange(len(strata)))))
    sizes = np.bincount(strata)[:, None]
    rates, n_inside = (members @ happens)[:, None] / sizes, members @ inside
    variances = n_inside * rates * (1 - rates) * (sizes - n_inside) / np.maximum(sizes - 1, 1)
    # A stratum with no variance adds the same number to the count and to its mean.
    varies = variances > 0
    count = ((members @ (inside & happens[:, None])) * varies).sum(axis=0)
    mean, variance = (n_inside * rates * varies).sum(axis=0), variances.sum(axis=0)
    with np.errstate(all="ignore"):
        chance = 1 - variance / mean
        n_trials = np.maximum(mean / chance, count)
        return np.where(count > mean, special.betainc(count, n_trials - count + 1, chance), 1.0)
