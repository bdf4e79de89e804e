"""Rules for integrals over a standard normal vector."""

from itertools import product

import numpy as np
from scipy import special
from scipy.stats import qmc

from ssm_dcc._engines.guided.stages import Rule
from ssm_dcc._types import Array

HERMITE_NODES = {1: 7, 2: 5, 3: 3}
"""The nodes along each axis, for each dimension that can afford a product rule."""
GRID_NODES = {1: 49, 2: 13}
GRID_REACH = 4.8
SOBOL_POINTS = 128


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
