"""The states of a hidden Markov model can swap labels without changing the model."""

import numpy as np

from ssm_dcc._fitting.target import FREE, Target
from ssm_dcc._inputs.draws import draw_at
from ssm_dcc._types import Array

STEADY_SHARE = 0.95
"""If this many draws order the states alike, the labels do not switch."""


def _features(target: Target, free: Array) -> Array | None:
    """(point, state, feature), or None if the states have no labels."""
    draws = target.prior.constrain(free)[0]
    rows: list[Array] = []
    for i in range(len(free)):
        row = target.engine.state_features(draw_at(draws, i), target.datasets[0])
        if row is None or (rows and row.shape != rows[0].shape):
            return None
        rows.append(row)
    return np.array(rows)


def commonest_labelling(target: Target, points: Array) -> Array:
    """The points whose states stand in the most common order, so that the chains start alike."""
    if (features := _features(target, points[:, FREE])) is None:
        return points
    orders = np.argsort(features[..., 0], axis=1)
    which = np.unique(orders, axis=0, return_inverse=True)[1].reshape(-1)
    return points[which == np.bincount(which).argmax()]


def invariants(target: Target, chains: Array) -> Array | None:
    """(chain, step, quantity): what relabelling leaves alone, for points (chain, step, column)."""
    features = _features(target, chains[..., FREE].reshape(-1, target.prior.size))
    if features is None:
        return None
    orders = np.argsort(features[..., 0], axis=1)
    if np.unique(orders, axis=0, return_counts=True)[1].max() > STEADY_SHARE * len(orders):
        return None
    quantities = np.sort(features, axis=1).reshape(*chains.shape[:2], -1)
    return np.concatenate([quantities, chains[..., -1:]], axis=2)
