"""Takes out of a statistic what a fit absorbs (Robins, van der Vaart and Ventura 2000).

A fit moves a statistic towards its usual value, by an amount that is linear in the score of the
parameters. So we regress the statistic on that score across the data sets, and keep the residual.
"""

import numpy as np

from ssm_dcc._engines.interface import Engine, FilterOptions
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._types import Array

SETS_PER_PARAMETER = 3
"""With fewer data sets than this, the regression is not made."""
RELATIVE_STEP = 1e-4
KEPT_SHARE = 0.22
"""This much of the explained part stays, which is 5% of its variance. Otherwise a statistic that
the fit absorbs almost wholly would be ranked by its second-order terms."""


def parameter_scores(
    engine: Engine,
    theta: Theta,
    datasets: Array,
    options: FilterOptions,
    *,
    steps: Theta | None = None,
    z: Array | None = None,
) -> Array:
    """(data set, direction): the gradient of each log-likelihood, on any scale.

    Differences take the `steps`, or else a small one towards zero, which stays within most ranges.
    `z` is that at `theta`, if it is known.
    """
    if engine.n_states and engine.has_gradient:
        draws = {name: np.repeat([value], len(datasets), axis=0) for name, value in theta.items()}
        return engine.gradients(draws, datasets)[1]

    def log_likelihoods(at: Theta) -> Array:
        return engine.at(at).run(datasets, options).z.sum(axis=1)

    base = log_likelihoods(theta) if z is None else z.sum(axis=1)
    differences = np.zeros((len(datasets), engine.spec.n_parameters))
    scalars = [(name, k) for name, value in theta.items() for k in np.ndindex(np.shape(value))]
    for column, (name, k) in enumerate(scalars):
        value = np.array(theta[name])
        if value.dtype.kind == "f":
            value[k] += steps[name][k] if steps else -RELATIVE_STEP * value[k]
            try:
                with np.errstate(invalid="ignore"):
                    differences[:, column] = log_likelihoods(theta | {name: value[()]}) - base
            except (ModelError, UnsupportedError):  # The step left the parameter's range.
                continue
    return differences


def whitened(scores: Array, among: slice = slice(None)) -> Array:
    """Combinations of the scores that are centred and orthonormal over the data sets `among`."""
    scores = np.where(np.isfinite(scores), scores, 0.0)
    centred = scores - scores[among].mean(axis=0)
    sizes = np.abs(centred[among]).max(axis=0, initial=0.0)
    scaled = centred[:, sizes > 0] / sizes[sizes > 0]
    if not scaled.size:
        return scaled
    _, lengths, directions = np.linalg.svd(scaled[among], full_matrices=False)
    is_distinct = lengths > 1e-4 * lengths[0]
    return scaled @ directions[is_distinct].T / lengths[is_distinct]


def adjusted(values: Array, scores: Array) -> Array:
    """`values` (data set, statistic), less what the `scores` explain, in all rows alike."""
    basis = whitened(scores)
    mean = values.mean(axis=0)
    explained = basis @ (basis.T @ (values - mean))
    # The observed data have a score near zero, and so the least leverage and the widest residual.
    leverages = np.minimum((basis**2).sum(axis=1, keepdims=True), 0.99)
    return mean + (values - mean - explained) / np.sqrt(1 - leverages) + KEPT_SHARE * explained
