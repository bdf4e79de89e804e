"""Weighted states that stand for the Gaussian filter's predictive law, for the residuals."""

import numpy as np
from scipy import special

from ssm_dcc._engines.guided.gaussian_filter import GaussianForecasts
from ssm_dcc._engines.guided.quadrature import normal_points
from ssm_dcc._types import Array

GRID = np.linspace(-3.3, 3.3, 8)
"""In posterior standard deviations. A sharp PY's CDF rises within this range."""
N_POINTS = 64
"""The nodes for a PY with several predictors."""
LEAST_SD = 1e-8


def predictive_nodes(
    forecasts: GaussianForecasts, n_sets: int, n_ranks: int
) -> tuple[Array, Array]:
    """The values of u as (predictor, data set, row, node), and the weights (data set, row, node).

    With `n_ranks`, PY has no CDF, and the observation is ranked among that many draws.
    """
    mean = forecasts.posterior_mean[:, :, 0, :n_sets].transpose(1, 2, 0)[..., None]
    factor = forecasts.posterior_factor[..., :n_sets].transpose(1, 2, 3, 0)[..., None]
    if n_ranks:
        points = normal_points(n_ranks, len(mean)).T[:, None, None]
        nodes = np.broadcast_to(points, (*mean.shape[:3], n_ranks))
        return nodes, np.ones(nodes.shape[1:])
    if len(mean) == 1:
        return _grid(mean[0], np.clip(factor[0, 0], LEAST_SD, 1.0))
    return _from_both_laws(mean, factor)


def _grid(mean: Array, sd: Array) -> tuple[Array, Array]:
    """The trapezoid rule around the posterior. Each tail beyond it is one node, at its mean."""
    nodes = mean + sd * GRID
    spacing = sd * (GRID[1] - GRID[0])
    edges = np.concatenate([nodes[..., :1] - spacing / 2, -nodes[..., -1:] - spacing / 2], axis=2)
    log_tails = special.log_ndtr(edges)
    tail_means = np.exp(_log_density(edges) - log_tails) * [-1.0, 1.0]
    weights = np.concatenate([spacing * np.exp(_log_density(nodes)), np.exp(log_tails)], axis=2)
    return np.concatenate([nodes, tail_means], axis=2)[None], weights


def _log_density(u: Array) -> Array:
    return -0.5 * u * u - 0.5 * np.log(2 * np.pi)


def _from_both_laws(mean: Array, factor: Array) -> tuple[Array, Array]:
    """Half follow the prior and half the posterior, with the weights of `_engines.predictive`."""
    points = normal_points(N_POINTS // 2, len(mean)).T
    nodes = np.empty((*mean.shape[:3], N_POINTS))
    whitened = np.empty(nodes.shape)
    log_odds = np.zeros(nodes.shape[1:])
    for i, row in enumerate(factor):
        sd = np.maximum(row[i], LEAST_SD)
        nodes[i, ..., : N_POINTS // 2] = points[i]
        nodes[i, ..., N_POINTS // 2 :] = mean[i] + sum(row[j] * points[j] for j in range(i + 1))
        whitened[i] = (nodes[i] - mean[i] - sum(row[j] * whitened[j] for j in range(i))) / sd
        log_odds += 0.5 * (nodes[i] ** 2 - whitened[i] ** 2) - np.log(sd)
    return nodes, 1 / (1 + np.exp(log_odds))
