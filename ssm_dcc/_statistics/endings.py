"""Finds records that end because of what was observed, as at death.

The sign is a value, or a range of values, that only ever stands last in its series. If the lengths
were fixed beforehand, each such row would be last only as often as the other rows at its `t` are.
"""

from dataclasses import dataclass

import numpy as np

from ssm_dcc._types import Array

LEVEL = 1e-4
MOST_CATEGORIES = 30


@dataclass(frozen=True)
class Ending:
    component: int
    relation: str
    """Either "equal to", "above" or "below"."""
    value: float
    n_series: int


def informative_ending(values: Array, t: Array) -> Ending | None:
    """`values` is (row, component), and `t` each row's place in its series."""
    seen = np.flatnonzero(~np.isnan(values).all(axis=1))
    is_last = np.diff(np.cumsum(t == 0)[seen], append=-1) != 0
    hazards = (np.bincount(t[seen], is_last) / np.maximum(np.bincount(t[seen]), 1))[t[seen]]
    found = []
    for j, column in enumerate(values[seen].T):
        earlier = np.unique(column[~is_last & ~np.isnan(column)])
        if not len(earlier):
            continue
        regions = [("above", earlier[-1], column > earlier[-1])]
        regions += [("below", earlier[0], column < earlier[0])]
        only_last = np.setdiff1d(column[is_last & ~np.isnan(column)], earlier)
        if len(earlier) + len(only_last) <= MOST_CATEGORIES:
            regions[:0] = [("equal to", value, column == value) for value in only_last]
        for relation, value, rows in regions:
            if np.log(hazards[rows]).sum() < np.log(LEVEL / len(regions) / values.shape[1]):
                found.append(Ending(j, relation, float(value), int(rows.sum())))
    return max(found, key=lambda ending: ending.n_series, default=None)
