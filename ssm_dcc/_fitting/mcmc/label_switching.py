"""What a sampler does about states whose labels can swap without changing the model."""

import numpy as np

from ssm_dcc._engines.interface import SmoothingOptions
from ssm_dcc._engines.selection import as_forward_engine
from ssm_dcc._fitting.target import LOG_LIKELIHOOD, UNCONSTRAINED, Target
from ssm_dcc._inputs.draws import draw_at, evenly_spaced
from ssm_dcc._states.relabelling import MOST_LABELS, Relabeller
from ssm_dcc._types import Array

SCREENED_DRAWS = 100
STEADY_SHARE = 0.95
"""If this many draws label the states alike, the labels do not switch."""


def _relabelled(target: Target, points: Array) -> tuple[Array, list[Array]]:
    """Which points have the commonest labels, and a summary of each one's relabelled states."""
    engine = as_forward_engine(target.engine)
    assert engine is not None
    data = target.datasets[0]
    y = data[:, np.isfinite(data).sum(axis=0).argmax()]
    draws = target.prior.constrain(points[:, UNCONSTRAINED])[0]
    relabeller = Relabeller(engine, data, target.prior)
    summaries = []
    for k in range(len(points)):
        theta = draw_at(draws, k)
        with np.errstate(all="ignore"):
            smoothed = engine.at(theta).smooth(data, SmoothingOptions(0, 0))
        summaries.append(_summary(np.nan_to_num(relabeller.add(theta, smoothed.values)), y))
    return relabeller.has_commonest_order, summaries


def _summary(probabilities: Array, y: Array) -> Array:
    """For each state: its rows, its pairs of rows in a row, and the mean and spread of y in it."""
    weights = probabilities[np.isfinite(y)] + 1e-300
    weights /= weights.sum(axis=0)
    y = y[np.isfinite(y)]
    means = y @ weights
    spreads = (np.abs(y[:, None] - means) * weights).sum(axis=0)
    n_pairs = (probabilities[1:] * probabilities[:-1]).sum(axis=0)
    return np.r_[probabilities.sum(axis=0), n_pairs, means, spreads]


def _has_labels(target: Target) -> bool:
    return 2 <= target.engine.n_states <= MOST_LABELS


def commonest_labelling(target: Target, points: Array) -> Array:
    """The points whose states have the commonest labels, so that the chains start alike."""
    return points[_relabelled(target, points)[0]] if _has_labels(target) else points


def invariants(target: Target, chains: Array) -> Array | None:
    """What relabelling leaves alone, as (chain, step, quantity), if the labels do switch.

    `chains` is (chain, step, column).
    """
    if not _has_labels(target):
        return None
    points = chains.reshape(-1, chains.shape[2])
    some = points[np.unique(evenly_spaced(len(points), SCREENED_DRAWS))]
    if _relabelled(target, some)[0].mean() > STEADY_SHARE:
        return None
    summaries = _relabelled(target, points)[1]
    if len(summaries[0]) != len(summaries[-1]):  # The number of states changes with the draw.
        return None
    return np.column_stack([summaries, points[:, LOG_LIKELIHOOD]]).reshape(*chains.shape[:2], -1)
