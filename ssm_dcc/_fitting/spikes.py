"""A state whose spread collapses onto one value has a likelihood without bound, and no meaning."""

import numpy as np

from ssm_dcc._types import Array

FEWEST_VALUES = 3.5
"""A state that holds fewer distinct observations than this can fit them all exactly."""
SHARPER = np.log(30.0)
"""By how much its log density must exceed the other states' to count as a collapse."""


def is_spike(data: Array, chances: Array, log_emissions: Array) -> bool:
    """`chances` and `log_emissions` are (row, state)."""
    seen = ~np.isnan(data).all(axis=1)
    data, chances = data[seen], np.nan_to_num(chances[seen])
    terms = chances * np.where(chances > 0, log_emissions[seen], 0.0)
    sizes, totals = chances.sum(axis=0), terms.sum(axis=0)
    are_whole = not np.nan_to_num(data % 1).any()
    for state in np.flatnonzero(sizes > 0.5):
        own = totals[state] / sizes[state]
        others = (totals.sum() - totals[state]) / max(sizes.sum() - sizes[state], 1.0)
        if own < others + SHARPER or (are_whole and own <= 0):  # A probability cannot collapse.
            continue
        for column in data[chances[:, state] > 0.5].T:
            values = np.unique(column[~np.isnan(column)])
            is_zero_mass = not values.any() and own <= 0 and sizes[state] > FEWEST_VALUES
            if len(values) < FEWEST_VALUES and not is_zero_mass:
                return True
    return False
