"""The work for one parameter draw: simulate, filter, score. And the running totals of it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssm_dcc._engines.base import Engine, Filter, Filtered, Job
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Theta, describe, spread
from ssm_dcc._runtime.checkpoint import State
from ssm_dcc._runtime.randomness import key_for, stream
from ssm_dcc._statistics import checks, criterion, residuals
from ssm_dcc._types import Array

KEPT_TRAJECTORIES = 200
BAND = (0.025, 0.975)
BAND_TIMES = 1000
"""The plots' bands need sorting, so longer series take them from fewer draws, down to four."""
BATCH_NUMBERS = 2**16
LISTED = ("pfa_u", "statistic", "values", "trajectories")
"""These parts of an outcome are stacked over the draws. All others are summed."""


@dataclass(frozen=True)
class Sizes:
    n_draws: int
    n_reference: int
    n_test: int
    n_particles: int
    condition_on: int

    @cached_property
    def check_draws(self) -> frozenset[int]:
        """The residuals cost about as much as the filter, so only some draws compute them."""
        count = min(max(self.n_draws // 8, 8), 32, self.n_draws)
        return frozenset(spread(self.n_draws, count).tolist())


@dataclass(frozen=True)
class Assessor:
    """Called with (number, theta), it returns that draw's outcome."""

    engine: Engine
    observed: Array
    sizes: Sizes
    seed: int
    displayed: bool = True
    """Whether to collect what the verdict and the plots need."""

    @cached_property
    def present(self) -> Array:
        """(time, component): observed, and not held fixed."""
        present = ~np.isnan(self.observed)
        present[: self.sizes.condition_on] = False
        return present

    def __call__(self, draw: tuple[int, Theta]) -> State:
        number, theta = draw
        try:
            return self._assess(number, self.engine.at(theta))
        except ModelError as error:
            if not theta:
                raise
            raise ModelError(f"{error} The parameters were {describe(theta)}.") from error

    def simulate(self, model: Filter, n_sets: int, key: int) -> Array:
        """Data sets with the observed start and the observed gaps."""
        given = self.observed[: self.sizes.condition_on]
        datasets = model.simulate(n_sets, given, self.sizes.n_particles, key)
        datasets[:, np.isnan(self.observed)] = np.nan
        return datasets

    def _assess(self, number: int, model: Filter) -> State:
        sizes, checked = self.sizes, number in self.sizes.check_draws
        datasets = self.simulate(model, 1 + sizes.n_test + sizes.n_reference, self._key(number, 0))
        datasets[0] = self.observed
        end = 1 + sizes.n_test
        job = Job(sizes.n_particles, self._key(number, 1), end * checked)
        filtered = model.run(datasets, job)
        if filtered.z.max() == np.inf and round_onto_edges(datasets, filtered.z):
            filtered = model.run(datasets, job)
        z = filtered.z
        try:
            score = criterion.score(z[0], z[end:], z[1:end], self.present.any(axis=1))
        except criterion.NoReferenceError:
            raise criterion.NoReferenceError(
                _why_no_reference(z[end:], self.engine.exact)
            ) from None
        outcome: State = {"pfa_u": [score.pfa_u], "statistic": [score.observed]}
        if self.displayed:
            outcome |= {
                "terms": score.terms,
                "dead": score.n_dead,
                "impossible": 1 * (z[0] == -np.inf),
                "n_deaths": 1 * (z[0] == -np.inf).any(),
                "infinite": 1 * (z[0] == np.inf),
                "n_rounded": int((z[1:].max(axis=1) == np.inf).sum()),
            }
            outcome |= {} if filtered.ess is None else {"ess": filtered.ess}
            first, last = (KEPT_TRAJECTORIES * k / sizes.n_draws for k in (number, number + 1))
            outcome["trajectories"] = datasets[1 : 1 + math.floor(last) - math.floor(first)].copy()
        del datasets
        if checked:
            outcome |= self._checks(number, model, filtered, score)
        return outcome

    def _key(self, number: int, purpose: int) -> int:
        return key_for(self.seed, number, purpose)

    def _checks(
        self, number: int, model: Filter, filtered: Filtered, score: criterion.Score
    ) -> State:
        values = np.r_[score.observed, score.simulated][:, None]
        outcome: State = {}
        stride = math.ceil(len(self.sizes.check_draws) * min(len(self.observed) / BAND_TIMES, 0.25))
        banded = self.displayed and number in sorted(self.sizes.check_draws)[::stride]
        if self.displayed:
            outcome["z"] = filtered.z[0].copy()
        if banded:
            band = np.quantile(filtered.z[1:], [BAND[0], 0.5, BAND[1]], axis=0, method="nearest")
            outcome |= {"z_band": band, "n_bands": 1}
        if filtered.residuals is not None:
            rng, measures, ecdfs, acfs = stream(self.seed, number, 2), [], [], []
            size = max(BATCH_NUMBERS // self.observed.size, 1)
            for first in range(0, len(values), size):
                interval = filtered.residuals[:, first : first + size]
                on_edge = filtered.z[first : first + interval.shape[1], :, None] == np.inf
                uniform = residuals.randomise(interval, self.present & ~on_edge, rng)
                measures.append(residuals.measure(uniform).reshape(len(uniform), -1))
                if banded:
                    ecdfs.append(residuals.ecdf_gaps(uniform))
                    acfs.append(residuals.autocorrelations(uniform))
            values = np.hstack([values, np.vstack(measures)])
            for name, curves in (("ecdf_band", ecdfs), ("acf_band", acfs)) if banded else ():
                outcome[name] = np.quantile(np.vstack(curves)[1:], BAND, axis=0)
            if self.displayed:
                outcome |= self._own_residuals(number, model)
        return outcome | {"values": values[None]}

    def _own_residuals(self, number: int, model: Filter) -> State:
        """One key for all draws, so that a model's own randomisation is not averaged away."""
        key = self._key(0 if self.engine.exact else number, 3)
        n = self.sizes.n_particles
        job = Job(
            n, key, n_residuals=1, precise=max(min(n, 2 * n // len(self.sizes.check_draws)), 50)
        )
        interval = model.run(self.observed[None], job).residuals
        return {} if interval is None else {"interval": interval[:, 0]}


def round_onto_edges(datasets: Array, z: Array) -> bool:
    """Gives the floats next to an edge of infinite density the edge's value, if there are any.

    Users clip their data to just inside a range. Simulated values that round onto its edge must
    be treated as those are.
    """
    changed = False
    for values in np.moveaxis(datasets, 2, 0):
        for edge in (np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)):
            if ((values == edge) & (z == np.inf)).any():
                beside = (np.abs(values - edge) <= 2 * np.spacing(abs(edge))) & (values != edge)
                values[beside] = edge
                changed |= bool(beside.any())
    return changed


def _why_no_reference(z: Array, exact: bool) -> str:
    if (z == np.inf).sum() > (z == -np.inf).sum():
        return (
            "Nearly all the simulated values round onto the edge of their range, where the density "
            "is infinite. Model the edge as a point mass, with Mixture and Dirac."
        )
    if exact:
        return (
            "The model's own density is zero at nearly all the values that it simulates. Make "
            "sure that the sampler and the density describe one law."
        )
    return (
        "The filter died on nearly every simulated data set: no particle could explain some "
        "observation. Raise `n_particles`, give PY some noise, or set `condition_on=1` if the "
        "initial law is vague."
    )


def add(totals: State, outcome: State) -> State:
    """New totals. The old ones stay as they were, for the checkpoint."""
    new = dict(totals)
    for name, value in outcome.items():
        if name not in totals:
            new[name] = np.asarray(value)
        elif name in LISTED:
            new[name] = np.concatenate([totals[name], value]) if len(value) else totals[name]
        else:
            with np.errstate(invalid="ignore", over="ignore"):
                new[name] = totals[name] + value
    return new


def evidence(totals: State, one_model: bool) -> Array:
    if one_model:
        return checks.evidence_for_one_model(totals["values"])
    pfa_u = float(totals["pfa_u"].mean())
    return checks.evidence_for_draws(totals["values"], min(pfa_u, 1 - pfa_u))
