"""Aligns draws that are mirror images of each other, so that their mean describes one of them.

The data cannot tell two such draws apart: they differ by the labels of a finite chain's states, or
by the signs of some parameters, as a factor's loadings do.
"""

from dataclasses import dataclass

import numpy as np

from ssm_dcc._engines.interface import Engine, SmoothingOptions
from ssm_dcc._engines.noisy_likelihood import NoisyLikelihood
from ssm_dcc._engines.selection import as_forward_engine
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import (
    Draws,
    count,
    draw_at,
    evenly_spaced,
    flatten,
    scalars,
    select,
    unflatten,
)
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._priors.prior import Prior
from ssm_dcc._results.words import list_names
from ssm_dcc._states.relabelling import Relabeller
from ssm_dcc._types import Array

FIRST_RELABELLED = 64
MOST_RELABELLED = 1000
FLIPPED_DRAWS = 4
NEAR_ZERO, VALLEY = 0.25, 0.05
"""Two modes leave under 5% of the draws within a quarter of their median size from zero. One normal
or uniform mode at zero leaves 13%."""
MOST_STANDARD_ERRORS = 4.0
"""A filter's estimates that differ by fewer are of the same likelihood."""
RELATIVE_ROUNDING = 1e-6


@dataclass(frozen=True)
class Alignment:
    engine: Engine
    data: Array
    prior: Prior | None
    n_particles: int

    @np.errstate(all="ignore")
    def of(self, draws: Draws) -> tuple[Draws, list[str]]:
        """The aligned draws, which are the same object if nothing was mirrored, and the notes."""
        if count(draws) < 2:
            return draws, []
        draws, notes = self._by_labels(draws)
        draws, flipped = self._by_signs(draws)
        if flipped:
            notes.append(
                f"The data leave the sign of {list_names(flipped)} open, so some draws are mirror "
                "images. The estimates and the states are those of the commoner sign."
            )
        return draws, notes

    def _by_labels(self, draws: Draws) -> tuple[Draws, list[str]]:
        """The draws with one labelling are a sample of the aligned law, in any parametrisation."""
        is_chain = is_state_space(self.engine.spec.example)
        if not is_chain or (engine := as_forward_engine(self.engine)) is None:
            return draws, []
        for most in (FIRST_RELABELLED, MOST_RELABELLED):
            some = select(draws, np.unique(evenly_spaced(count(draws), most)))
            relabeller = Relabeller(engine, self.data, self.prior)
            for theta in (draw_at(some, k) for k in range(count(some))):
                try:
                    smoothed = engine.at(theta).smooth(self.data, SmoothingOptions(0, 0))
                except ModelError:  # The checks will say what is wrong with this draw.
                    return draws, []
                relabeller.add(theta, np.nan_to_num(smoothed.values))
            if (is_alike := relabeller.has_commonest_order).all():
                return draws, []
        return select(some, is_alike), [
            "The hidden states swap labels between draws, which leaves the model the same. The "
            f"estimates and the states come from the {is_alike.sum()} of {len(is_alike)} draws "
            "with the commonest labels."
        ]

    def _by_signs(self, draws: Draws) -> tuple[Draws, list[str]]:
        """A scalar with two modes proposes each set of signs, and the likelihood decides."""
        values = flatten(draws, count(draws)).astype(float)
        names = np.array(list(scalars(draws)))
        flipped: list[str] = []
        for k in np.argsort(-np.abs(values).mean(axis=0) / np.abs(values).std(axis=0)):
            sizes = np.abs(values[:, k])
            signs = np.sign(values[:, k]) * (np.sign(np.median(values[:, k])) or 1)
            if (signs >= 0).all() or np.mean(sizes < NEAR_ZERO * np.median(sizes)) > VALLEY:
                continue
            is_mirrored = signs < 0
            if (together := self._symmetry(draws, values, is_mirrored)) is not None:
                values[np.ix_(is_mirrored, together)] *= -1
                flipped += names[together].tolist()
        return _shaped_as(draws, values) if flipped else draws, list(dict.fromkeys(flipped))

    def _symmetry(self, draws: Draws, values: Array, is_mirrored: Array) -> Array | None:
        """(scalar,): those that change sign together, if that leaves the likelihood as it is."""
        sides = values[is_mirrored].mean(axis=0), values[~is_mirrored].mean(axis=0)
        together = sides[0] * sides[1] < 0
        some = values[is_mirrored][np.unique(evenly_spaced(is_mirrored.sum(), FLIPPED_DRAWS))]
        before, error = self._log_likelihoods(_shaped_as(draws, some))

        def mismatch(signs_change: Array) -> float:
            after = self._log_likelihoods(_shaped_as(draws, np.where(signs_change, -some, some)))[0]
            return float(np.nan_to_num(np.abs(after - before), nan=np.inf).max())

        # The draws leave it in doubt whether a scalar near zero changes sign with the others.
        in_doubt = np.maximum(*np.abs(sides)) < values.std(axis=0) / 2
        least, tolerance = mismatch(together), MOST_STANDARD_ERRORS * np.sqrt(2) * error
        tolerance += RELATIVE_ROUNDING * (1 + np.abs(before).max())
        for j in np.flatnonzero(in_doubt):
            other = together ^ (np.arange(len(together)) == j)
            if least > tolerance and (found := mismatch(other)) < least:
                together, least = other, found
        return together if least <= tolerance < np.inf else None

    def _log_likelihoods(self, draws: Draws) -> tuple[Array, float]:
        """Also returns their largest standard error."""
        n = count(draws)
        if not self.engine.has_noisy_likelihood:
            return self.engine.likelihoods(draws, self.data[None], 0, np.zeros(n, np.int64)), 0.0
        each = [NoisyLikelihood(self.engine, select(draws, [k]), self.data) for k in range(n)]
        found = [noisy.measure(self.n_particles) for noisy in each]
        return np.array([e.log_likelihood for e in found]), max(e.standard_error for e in found)


def _shaped_as(draws: Draws, values: Array) -> Draws:
    return {name: new.astype(draws[name].dtype) for name, new in unflatten(values, draws).items()}
