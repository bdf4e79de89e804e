"""Rules for integrals over a standard normal vector: for an update, and for a predictive CDF."""

from itertools import product

import numpy as np
from scipy import special
from scipy.stats import qmc

from ssm_dcc._engines.guided.gaussian_filter import GaussianForecasts
from ssm_dcc._engines.guided.stages import Rule
from ssm_dcc._types import Array

HERMITE_NODES = {1: 7, 2: 5, 3: 3}
"""The nodes along each axis, for each dimension that can afford a product rule."""
GRID_NODES = {1: 49, 2: 13}
GRID_REACH = 4.8
SOBOL_POINTS = 128
CDF_GRID = np.linspace(-3.3, 3.3, 8)
"""In posterior standard deviations. A sharp PY's CDF rises within this range."""
N_POINTS = 64
"""The nodes for a PY with several predictors."""
LEAST_SD = 1e-8


def rule_for(dimension: int, may_have_two_modes: bool) -> Rule:
    """A heavy-tailed PY leaves mass near the prediction as well as near the observation."""
    nodes, weights = _around_mode(dimension)
    if not may_have_two_modes:
        return Rule(nodes, np.log(weights), 0)
    wide_nodes, wide_weights = _around_prior(dimension)
    log_weights = np.log(np.r_[wide_weights, weights])
    return Rule(np.vstack([wide_nodes, nodes]), log_weights, len(wide_nodes))


def normal_points(count: int, dimension: int) -> Array:
    """(point, dimension): evenly spread points of equal weight, with the right mean and spread."""
    power = max(int(np.ceil(np.log2(count))), 1)
    lattice = qmc.Sobol(dimension, scramble=False).random_base2(power)[:count]
    points = special.ndtri(lattice + 0.5 ** (power + 1))
    return (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-9)


def _product_rule(nodes: Array, weights: Array, dimension: int) -> tuple[Array, Array]:
    index = np.array(list(product(range(len(nodes)), repeat=dimension)))
    return nodes[index], (weights / weights.sum())[index].prod(axis=1)


def _around_mode(dimension: int) -> tuple[Array, Array]:
    """Gauss-Hermite, or else the cubature rule of degree three (Arasaratnam and Haykin 2009)."""
    if dimension in HERMITE_NODES:
        nodes, weights = special.roots_hermitenorm(HERMITE_NODES[dimension])
        return _product_rule(nodes, weights, dimension)
    axes = np.sqrt(dimension) * np.eye(dimension)
    return np.vstack([axes, -axes]), np.full(2 * dimension, 0.5 / dimension)


def _around_prior(dimension: int) -> tuple[Array, Array]:
    """The trapezoid rule, whose even spacing suits an integrand with a narrow peak anywhere."""
    if dimension in GRID_NODES:
        nodes = np.linspace(-GRID_REACH, GRID_REACH, GRID_NODES[dimension])
        return _product_rule(nodes, np.exp(-(nodes**2) / 2), dimension)
    return normal_points(SOBOL_POINTS, dimension), np.full(SOBOL_POINTS, 1 / SOBOL_POINTS)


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
    nodes = mean + sd * CDF_GRID
    spacing = sd * (CDF_GRID[1] - CDF_GRID[0])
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
