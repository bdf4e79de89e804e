"""The states of a hidden Markov model can swap labels without changing the model."""

import numpy as np

from ssm_dcc._engines.finite.engine import ForwardEngine
from ssm_dcc._fitting.target import UNCONSTRAINED, Target
from ssm_dcc._inputs.draws import draw_at, evenly_spaced
from ssm_dcc._states.label_symmetry import LabelSymmetry
from ssm_dcc._types import Array

TRIAL_DRAWS = 100
STEADY_SHARE = 0.95
"""If this many draws order the states alike, the labels do not switch."""


def _features(target: Target, unconstrained: Array) -> Array | None:
    """(point, state, feature), or None if the states have no labels."""
    draws = target.prior.constrain(unconstrained)[0]
    rows: list[Array] = []
    for i in range(len(unconstrained)):
        row = target.engine.state_features(draw_at(draws, i), target.datasets[0])
        if row is None or (rows and row.shape != rows[0].shape):
            return None
        rows.append(row)
    return np.array(rows)


def _is_switching(target: Target, unconstrained: Array, features: Array) -> bool:
    """Whether the two commonest orders of the states differ only by labels that mean nothing."""
    orders = np.argsort(features[..., 0], axis=1)
    _, places, counts = np.unique(orders, axis=0, return_index=True, return_counts=True)
    if len(counts) < 2:
        return False
    first, second = places[np.argsort(-counts, kind="stable")[:2]]
    assert isinstance(target.engine, ForwardEngine)
    draws = target.prior.constrain(unconstrained[[first, second]])[0]
    symmetry = LabelSymmetry(target.engine, target.datasets[0], target.prior)
    relabelling = orders[second][np.argsort(orders[first])]
    return symmetry.holds(relabelling, draw_at(draws, 1), near=draw_at(draws, 0))


def commonest_labelling(target: Target, points: Array) -> Array:
    """The points whose states stand in the most common order, so that the chains start alike."""
    features = _features(target, points[:, UNCONSTRAINED])
    if features is None or not _is_switching(target, points[:, UNCONSTRAINED], features):
        return points
    orders = np.argsort(features[..., 0], axis=1)
    which = np.unique(orders, axis=0, return_inverse=True)[1].reshape(-1)
    return points[which == np.bincount(which).argmax()]


def invariants(target: Target, chains: Array) -> Array | None:
    """(chain, step, quantity): what relabelling leaves alone, for points (chain, step, column)."""
    unconstrained = chains[..., UNCONSTRAINED].reshape(-1, target.prior.size)
    some = unconstrained[np.unique(evenly_spaced(len(unconstrained), TRIAL_DRAWS))]
    if (features := _features(target, some)) is None:
        return None
    orders = np.argsort(features[..., 0], axis=1)
    is_steady = np.unique(orders, axis=0, return_counts=True)[1].max() > STEADY_SHARE * len(orders)
    if is_steady or not _is_switching(target, some, features):
        return None
    if (features := _features(target, unconstrained)) is None:
        return None
    quantities = np.sort(features, axis=1).reshape(*chains.shape[:2], -1)
    return np.concatenate([quantities, chains[..., -1:]], axis=2)
