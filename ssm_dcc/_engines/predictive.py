"""Where an observation falls in its predictive law: the probability integral transform.

Each component is taken given those before it (Rosenblatt 1952), so that under the model all the
residuals are independent. Both functions return (2, data set, component): P(Y < y), P(Y <= y).
"""

import numpy as np

from ssm_dcc._engines.methods import Methods, blaming
from ssm_dcc._laws.base import Columns, Law, Noise
from ssm_dcc._laws.composites import Product, earlier
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._laws.own import Own
from ssm_dcc._types import Array

RANK_DRAWS = 23
"""A jittered rank among predictive draws is uniform for any number of them."""


def _given_earlier(law: Law, y: Columns, j: int, weights: Array) -> Array:
    """The particles' weights once the components before `j` are known, summing to one."""
    if j and (isinstance(law, Product) or not any(isinstance(p, Own) for p in law.walk())):
        if isinstance(law, Product):
            densities = Product(law.parts[:j]).log_density(y[:j])
        else:
            densities = law.log_density(earlier(y, j))
        flat = np.size(densities) == weights.size
        logs = np.log(weights) + (densities.reshape(weights.shape) if flat else densities)
        updated = np.exp(logs - logs.max(axis=1, keepdims=True))
        weights = np.where(np.isnan(updated), weights, updated)
    return weights / weights.sum(axis=1, keepdims=True)


def by_formula(law: Law, y: Array, weights: Array) -> Array | None:
    """For data sets `y` whose predictive laws are mixtures of the same particles."""
    columns = [column[:, None] for column in y.T]
    shares = np.empty((2, *y.shape))
    for j in range(y.shape[1]):
        if (interval := law.cdf(columns, j)) is None:
            return None
        own = _given_earlier(law, columns, j, weights)
        shares[:, :, j] = [np.where(own > 0, own * side, 0.0).sum(axis=1) for side in interval]
    return shares


def by_rank(law: Law, y: Array, noise: Noise) -> Array:
    """For a law over the same number of equally likely particles for each data set in turn."""
    count = noise.n // len(y)
    columns = [np.repeat(column, count) if len(y) > 1 else column[0] for column in y.T]
    shares = np.empty((2, *y.shape))
    draws = None
    for j in range(y.shape[1]):
        if j and law.dependent and (interval := law.cdf(columns, j)) is not None:
            position = noise.uniform()
            below, at_most = position <= interval[0], position <= interval[1]
        else:
            draws = as_matrix(law.sample(noise)) if draws is None else draws
            drawn = draws[:, j % draws.shape[1]]
            below, at_most = drawn < columns[j], drawn <= columns[j]
        weights = _given_earlier(law, columns, j, np.ones((len(y), count)))
        own = (weights * weights).sum(axis=1)  # The observation counts as one more draw.
        shares[0, :, j] = (weights * below.reshape(weights.shape)).sum(axis=1) / (1 + own)
        shares[1, :, j] = ((weights * at_most.reshape(weights.shape)).sum(axis=1) + own) / (1 + own)
    return shares


def from_particles(
    methods: Methods, t: int, xp: Array | None, x: Array, y: Array, noise: Noise, precise: int
) -> Array:
    with blaming(methods.model, "PY", t):
        if precise and len(y) == 1:
            shares = by_formula(methods.emission(t, xp, x), y, np.ones((1, len(x))))
            if shares is not None:
                return shares
        return by_rank(methods.emission(t, xp, x, sampling=True), y, noise)
