"""Matches the labels of two sets of state probabilities (Stephens 2000)."""

import numpy as np
from scipy import optimize

from ssm_dcc._types import Array


def closest_order(reference: Array, probabilities: Array) -> Array:
    """The order of the columns that brings `probabilities` (row, state) closest to `reference`."""
    overlaps = np.nan_to_num(reference).T @ np.nan_to_num(probabilities)
    return optimize.linear_sum_assignment(overlaps, maximize=True)[1]
