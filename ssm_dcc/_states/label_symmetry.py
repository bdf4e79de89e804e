"""Whether a model can tell two labellings of its states apart.

It cannot if the relabelled chain is itself a chain of the model, under other parameters that the
prior allows as well. We look for those parameters by least squares.
"""

import numpy as np
from scipy import optimize

from ssm_dcc._engines.finite.engine import ForwardEngine
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Theta, evenly_spaced, flatten, unflatten
from ssm_dcc._laws.vectors import SUM_TOLERANCE
from ssm_dcc._priors.prior import Prior
from ssm_dcc._runtime.streams import stream
from ssm_dcc._types import Array

COMPARED_ROWS = 60
COMPARED_MATRICES = 4
MOST_EVALUATIONS = 40
SAME_CHAIN = 1e-4
"""Two chains are the same if their log densities and probabilities differ by less."""
PRIOR_ODDS = 5.0
"""A prior that favours one labelling by more log units tells the states apart."""
MOST_KNOWN = 1000


class LabelSymmetry:
    def __init__(self, engine: ForwardEngine, data: Array, prior: Prior | None) -> None:
        self._engine = engine
        self._data = data
        self._prior = prior
        self._known: dict[tuple[int, ...], bool] = {}

    def holds(self, order: Array, theta: Theta, near: Theta) -> bool:
        """Whether the chain at `theta` stays in the model when its states are put in this `order`.

        `near` is a draw that already has about that labelling.
        """
        key = tuple(order.tolist())
        if key == tuple(range(len(key))):
            return True
        if key not in self._known:
            self._known[key] = self._has_mirror_image(order, theta, near)
            if self._known[key]:
                self._add_products()
        return self._known[key]

    def _add_products(self) -> None:
        """One symmetry after another is a symmetry too."""
        generators = [key for key, holds in self._known.items() if holds]
        waiting = list(generators)
        while waiting and len(self._known) < MOST_KNOWN:
            first = waiting.pop()
            products = {tuple(first[k] for k in second) for second in generators}
            waiting += [key for key in products if not self._known.get(key)]
            self._known |= dict.fromkeys(products, True)

    def _tables(self, theta: Theta, order: Array) -> Array:
        """Of the initial law, only the states that it rules out count: the data soon forget it."""
        model = self._engine.at(theta)
        emissions = model.log_emissions(self._data)
        first, later = model.transition_matrices(self._data)
        if emissions.shape[1] != len(order):
            raise ModelError("The number of states changes with the parameters.")
        rows = np.flatnonzero(self._engine.spec.weighed)
        rows = rows[np.unique(evenly_spaced(len(rows), COMPARED_ROWS))]
        matrices = later[:: len(later) // COMPARED_MATRICES + 1][:, order][:, :, order]
        can_start = (first[:, 0, order] > 0).any(axis=0)
        # The log density of a far outlier is huge, and must not drown the others.
        return np.r_[np.arcsinh(emissions[rows][:, order]).ravel(), matrices.ravel(), can_start]

    def _has_mirror_image(self, order: Array, theta: Theta, near: Theta) -> bool:
        same = np.arange(len(order))
        start = self._coordinates(near)
        probabilities = {k for k in near if _sum_to_one(np.array([near[k], theta[k]]))}

        def mismatch(coordinates: Array) -> Array:
            candidate = self._theta(coordinates, near, probabilities)
            try:
                found = self._tables(candidate, same)
            except ModelError:
                return np.full(len(wanted), np.nan)
            is_equal = (found == wanted) | (np.isnan(found) & np.isnan(wanted))
            return np.where(is_equal, 0.0, found - wanted)

        def finite_mismatch(coordinates: Array) -> Array:
            return np.nan_to_num(mismatch(coordinates), nan=1e3, posinf=1e3, neginf=-1e3)

        with np.errstate(all="ignore"):
            try:
                wanted = self._tables(theta, order)
                if not np.isfinite(mismatch(start)).all():
                    return False
                best = optimize.least_squares(
                    finite_mismatch, start, x_scale="jac", max_nfev=MOST_EVALUATIONS
                )
            except ModelError:
                return False
        return bool(np.abs(best.fun).max() < SAME_CHAIN) and self._is_as_likely(best.x, theta)

    def _is_as_likely(self, coordinates: Array, theta: Theta) -> bool:
        if self._prior is None:
            return True
        densities = self._prior.constrain(np.vstack([coordinates, self._coordinates(theta)]))[1]
        return bool(abs(densities[0] - densities[1]) < PRIOR_ODDS)

    def _coordinates(self, theta: Theta) -> Array:
        draws = {name: np.asarray(value)[None] for name, value in theta.items()}
        return (self._prior.unconstrain(draws, stream(0)) if self._prior else flatten(draws, 1))[0]

    def _theta(self, coordinates: Array, like: Theta, probabilities: set[str]) -> Theta:
        """With no prior, the parameters that are `probabilities` are rescaled to stay so."""
        if self._prior:
            return {k: v[0] for k, v in self._prior.constrain(coordinates[None])[0].items()}
        old = {name: np.asarray(value)[None] for name, value in like.items()}
        theta = {}
        for name, new in unflatten(coordinates[None], old).items():
            theta[name] = new[0, ...].astype(old[name].dtype)
            if name in probabilities:
                theta[name] = np.abs(theta[name]) / np.abs(theta[name]).sum(axis=-1, keepdims=True)
        return theta


def _sum_to_one(values: Array) -> bool:
    """Whether each of several draws of one parameter is a vector of probabilities."""
    is_vector = values.ndim > 1 and bool((values >= 0).all())
    return is_vector and np.allclose(values.sum(axis=-1), 1.0, atol=SUM_TOLERANCE)
