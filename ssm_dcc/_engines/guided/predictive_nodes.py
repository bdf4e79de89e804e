"""Weighted states that stand for the Gaussian filter's predictive law, for the residuals."""

import numpy as np
from scipy import special

from ssm_dcc._engines.guided.gaussian_filter import Forecasts
from ssm_dcc._engines.guided.quadrature import normal_points
from ssm_dcc._types import Array

GRID = np.linspace(-3.3, 3.3, 8)
"""In posterior standard deviations. A sharp PY's CDF rises within this range."""
N_POINTS = 64
"""For several predictors."""


def predictive_nodes(forecasts: Forecasts, n_sets: int, n_ranks: int) -> tuple[Array, Array]:
    """The values of u as (data set, row, node, predictor), and the weights (data set, row, node).

    With `n_ranks`, PY has no CDF, and the observation is ranked among that many draws.
    """
    mean = np.moveaxis(forecasts.posterior_mean[:, :, 0, :n_sets], -1, 0)
    factor = np.moveaxis(forecasts.posterior_factor[..., :n_sets], -1, 0)
    if n_ranks:
        points = normal_points(n_ranks, mean.shape[2])
        nodes = np.broadcast_to(points, (*mean.shape[:2], *points.shape))
        return nodes, np.ones(nodes.shape[:3])
    if mean.shape[2] == 1:
        return _grid(mean, np.clip(factor[..., 0], 1e-8, 1.0))
    return _from_both_laws(mean, factor)


def _grid(mean: Array, sd: Array) -> tuple[Array, Array]:
    """The trapezoid rule around the posterior. Each tail beyond it is one node, at its mean."""
    nodes = mean + sd * GRID
    spacing = sd * (GRID[1] - GRID[0])
    edges = np.concatenate([nodes[..., :1] - spacing / 2, -nodes[..., -1:] - spacing / 2], axis=2)
    log_tails = special.log_ndtr(edges)
    tail_means = np.exp(_log_density(edges) - log_tails) * [-1.0, 1.0]
    weights = np.concatenate([spacing * np.exp(_log_density(nodes)), np.exp(log_tails)], axis=2)
    return np.concatenate([nodes, tail_means], axis=2)[..., None], weights


def _log_density(u: Array) -> Array:
    return -0.5 * u * u - 0.5 * np.log(2 * np.pi)


def _from_both_laws(mean: Array, factor: Array) -> tuple[Array, Array]:
    """Half follow the prior and half the posterior, with the weights of `_engines.predictive`."""
    size = mean.shape[2]
    factor = factor + 1e-8 * np.eye(size)
    points = normal_points(N_POINTS // 2, size)
    posterior = mean[:, :, None] + points @ factor.swapaxes(2, 3)
    nodes = np.concatenate([np.broadcast_to(points, posterior.shape), posterior], axis=2)
    whitened = (nodes - mean[:, :, None]) @ np.linalg.inv(factor).swapaxes(2, 3)
    log_determinant = np.log(np.diagonal(factor, axis1=2, axis2=3)).sum(axis=2, keepdims=True)
    log_odds = 0.5 * (nodes**2 - whitened**2).sum(axis=3) - log_determinant
    return nodes, special.expit(-log_odds)
