"""The work for one parameter draw: simulate in batches, filter, and feed the statistics."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssm_dcc._compiler.interpreter import LANES
from ssm_dcc._engines.interface import Conditioning, Engine, Filter, Filtered, FilterOptions
from ssm_dcc._engines.latent_free import LatentFreeEngine
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Theta, describe, evenly_spaced
from ssm_dcc._runtime.randomness import key_for
from ssm_dcc._types import Array
from ssm_dcc._validation import check_results
from ssm_dcc._validation.check_results import Ranking, Statistic
from ssm_dcc._validation.checks.battery import Battery
from ssm_dcc._validation.checks.probes import Probe
from ssm_dcc._validation.checks.residual_checks import ResidualChecks, z_band
from ssm_dcc._validation.checks.series import WORST_SERIES
from ssm_dcc._validation.checks.series_checks import SeriesChecks
from ssm_dcc._validation.criterion import Criterion, NoReferenceError, consistency_criterion
from ssm_dcc._validation.edges import Edges
from ssm_dcc._validation.p_value import with_impossible_values
from ssm_dcc._validation.totals import Totals

MOST_KEPT, FEWEST_KEPT, KEPT_NUMBERS = 200, 40, 2**22
"""Simulated data sets for each of the plots' bands. Long data keep fewer."""
SHOWN_SERIES = 3
MOST_STATE_ROWS = 20_000
"""The checks of a chain's states have ample power from the first rows of longer data."""
BATCH_NUMBERS = 2**21
"""A batch of data sets holds about this many numbers, however many data sets there are."""
SIMULATED_NUMBERS = 2**24
"""Long data are simulated in larger batches, up to this size, to fill the simulator's lanes."""
BAND_TIMES = 1000
"""The plots' bands need sorting, so longer series take them from fewer draws, down to four."""
SIMULATING, FILTERING, JITTERING, OWN_RESIDUALS = range(4)


def batch_size(n_values: int) -> int:
    return max(BATCH_NUMBERS // n_values, 2)


def simulation_size(n_values: int) -> int:
    return max(batch_size(n_values), min(LANES, SIMULATED_NUMBERS // n_values))


def n_kept(n_values: int) -> int:
    return min(max(KEPT_NUMBERS // n_values, FEWEST_KEPT), MOST_KEPT)


@dataclass(frozen=True)
class Sizes:
    n_draws: int
    n_reference: int
    n_test: int
    n_particles: int
    condition_on: int
    is_open_ended: bool = False
    """Whether more draws may follow. They all check the residuals, and add nothing to the plots."""

    def as_settings(self) -> dict[str, int]:
        return {name: size for name, size in asdict(self).items() if name != "is_open_ended"}

    @cached_property
    def check_draws(self) -> list[int]:
        """The residuals cost about as much as the filter, so only some draws compute them."""
        count = min(max(self.n_draws // 8, 8), 32, self.n_draws)
        return evenly_spaced(self.n_draws, count).tolist()


@dataclass(frozen=True)
class MonteCarloTest:
    """Called with (number, theta), it returns that draw's outcome."""

    engine: Engine
    observed: Array
    sizes: Sizes
    seed: int
    displayed: bool = True
    """Whether to collect what the verdict and the plots need."""
    has_informative_design: bool = False
    """Whether lengths, gaps or times depend on what was observed."""
    kinds: tuple[str, ...] = ()
    """Of the components."""
    probes: tuple[Probe, ...] = ()

    @property
    def keeps_trajectories(self) -> bool:
        return self.displayed and self.engine.spec.panel.n_series <= SHOWN_SERIES

    @cached_property
    def present(self) -> Array:
        """(row, component): observed, and not held fixed."""
        is_free = self.engine.spec.panel.t >= self.sizes.condition_on
        return ~np.isnan(self.observed) & is_free[:, None]

    @cached_property
    def battery(self) -> Battery:
        return Battery(self.engine, self.present, self.kinds, self.probes)

    @cached_property
    def statistics(self) -> list[Statistic]:
        """The columns of `Totals.values`."""
        of_panel = [WORST_SERIES] if self.engine.spec.panel.n_series > 1 else []
        return [check_results.T_STATISTIC, *self.battery.statistics, *of_panel]

    def simulate(self, model: Filter, n_sets: int, key: int) -> Array:
        """Data sets with the observed start and the observed gaps."""
        given = Conditioning(self.observed, self.sizes.condition_on, self.sizes.n_particles)
        return model.simulate(n_sets, key, given)

    def __call__(self, draw: tuple[int, Theta]) -> Totals:
        number, theta = draw
        try:
            return _Draw(self, number, self.engine.at(theta)).assess()
        except ModelError as error:
            if not theta:
                raise
            raise ModelError(f"{error} The parameters were {describe(theta)}.") from error

    def ranking(self, totals: Totals, is_one_model: bool) -> Ranking:
        kind = "exact" if is_one_model else "conservative"
        return Ranking.of_simulations(
            totals.values, self.statistics, kind, self.has_informative_design
        )

    def p_value(self, ranking: Ranking, totals: Totals, p_impossible: float = 1.0) -> float:
        n_sets = totals.n_draws * (self.sizes.n_reference + self.sizes.n_test)
        return with_impossible_values(ranking.overall, totals.n_dead_sets / n_sets, p_impossible)


class _Draw:
    """Gives the criterion its z, and on the way keeps what the other checks and the plots need."""

    def __init__(self, test: MonteCarloTest, number: int, model: Filter) -> None:
        self.test = test
        self.number = number
        self.model = model
        self.sizes = test.sizes
        self.edges = Edges()
        self.n_filtered = 0
        self.found = Totals()
        self._filter_key = self._key(FILTERING)
        self.checks: ResidualChecks | None = None
        self.banded_z: list[Array] | None = None
        self.is_shown = test.keeps_trajectories and number < self.sizes.n_draws
        if number in self.sizes.check_draws or self.sizes.is_open_ended:
            share = min(len(test.observed) / BAND_TIMES, 0.25)
            banded = self.sizes.check_draws[:: math.ceil(len(self.sizes.check_draws) * share)]
            is_banded = test.displayed and number in banded
            self.checks = self._new_checks(is_banded)
            self.banded_z = [] if is_banded and test.keeps_trajectories else None
        self.n_kept = n_kept(test.observed.size)
        first, last = (self.n_kept * k // self.sizes.n_draws for k in (number, number + 1))
        self.n_trajectories = (last - first) * self.is_shown
        self.n_infinite = self.n_impossible = 0
        self.range = np.full((2, test.observed.shape[1]), np.nan)

    def _new_checks(self, is_banded: bool) -> ResidualChecks:
        panel = self.model.spec.panel
        present = self.test.present
        series = None
        if panel.n_series > 1:
            has_others = self.test.engine.has_residuals
            uses_likelihood = not (self.test.has_informative_design and has_others)
            series = SeriesChecks(panel, present.any(axis=1), uses_likelihood)
        return ResidualChecks(self.test.battery, self._key(JITTERING), is_banded, series)

    def assess(self) -> Totals:
        reference = self._simulated(self.sizes.n_reference)
        test = self._simulated(self.sizes.n_test, is_test=True)
        try:
            criterion = consistency_criterion(
                reference, self._observed(), test, self.test.present.any(axis=1)
            )
        except NoReferenceError:
            raise NoReferenceError(self._why_no_reference()) from None
        return self.found + self._outcome(criterion)

    def _key(self, *purpose: int) -> int:
        return key_for(self.test.seed, self.number, *purpose)

    def _filter(self, datasets: Array, is_checked: bool) -> Filtered:
        """One key serves all the data sets, so that z is one fixed function of the data."""
        n_with_cdf = len(datasets) if is_checked and self.checks else 0
        n_rows = min(datasets.shape[1], MOST_STATE_ROWS) if self.test.battery.of_states else 0
        options = FilterOptions(self.sizes.n_particles, self._filter_key, n_with_cdf, 0, n_rows)
        self.edges.round_onto(datasets)
        filtered = self.model.run(datasets, options, self.n_filtered)
        if self.edges.learn(datasets, filtered.z) and self.edges.round_onto(datasets):
            filtered = self.model.run(datasets, options, self.n_filtered)
        self.n_filtered += len(datasets)
        if is_checked and self.checks:
            self.checks.add(datasets, filtered)
        return filtered

    def _batches(self, n_sets: int) -> Iterator[Array]:
        n_values = self.test.observed.size
        size = simulation_size(n_values)
        batch = batch_size(n_values)
        for first in range(0, n_sets, size):
            key = self._key(SIMULATING, self.n_filtered)
            datasets = self.test.simulate(self.model, min(size, n_sets - first), key)
            # Copies, so that a large batch is freed before the next one is made.
            yield from map(np.copy, np.split(datasets, range(batch, len(datasets), batch)))
            del datasets

    def _simulated(self, n_sets: int, is_test: bool = False) -> Iterator[Array]:
        for datasets in self._batches(n_sets):
            z = self._filter(datasets, is_test).z
            self._keep(datasets, z)
            if not is_test and self.checks and self.checks.series:
                self.checks.series.add_reference(z)
            if is_test and self.banded_z is not None:
                self.banded_z.append(z[: self.n_kept - sum(map(len, self.banded_z))].copy())
            yield z

    def _keep(self, datasets: Array, z: Array) -> None:
        n_dead = n_rounded = 0
        if not np.isfinite(z).all():
            is_impossible = z[:, self.test.present.any(axis=1)] == -np.inf
            is_infinite = z == np.inf
            n_dead = is_impossible.any(axis=1).sum()
            n_rounded = is_infinite.any(axis=1).sum()
            self.n_impossible += is_impossible.sum()
            self.n_infinite += is_infinite.sum()
        for j in range(datasets.shape[2] if self.checks and self.test.displayed else 0):
            low, high = self.range[:, j]
            self.range[0, j] = np.fmin.reduce(datasets[..., j], axis=None, initial=low)
            self.range[1, j] = np.fmax.reduce(datasets[..., j], axis=None, initial=high)
        kept = datasets[: self.n_trajectories].copy()
        self.n_trajectories -= len(kept)
        self.found += Totals(
            trajectories=kept, n_dead_sets=int(n_dead), n_rounded_sets=int(n_rounded)
        )

    def _observed(self) -> Iterator[Array]:
        filtered = self._filter(self.test.observed[None].copy(), is_checked=True)
        z = filtered.z[0]
        self.found += Totals(
            z=z,
            ess=filtered.ess,
            zero_density=1 * (z == -np.inf),
            infinite_density=1 * (z == np.inf),
            n_fatal_draws=int((z == -np.inf).any()),
        )
        yield filtered.z

    def _outcome(self, criterion: Criterion) -> Totals:
        outcome = Totals(
            pfa_u=np.array([criterion.pfa_u]),
            t_observed=np.array([criterion.t_observed]),
            terms=criterion.terms,
            mean_z=criterion.mean_z,
        )
        if self.checks:
            outcome += self.checks.outcome(np.r_[criterion.t_observed, criterion.t_simulated])
            outcome += Totals(ranges=self.range[None])
            if self.banded_z:
                outcome += Totals(z_band=z_band(np.vstack(self.banded_z)))
            if self.test.displayed and self.test.engine.has_residuals:
                outcome += self._own_residuals()
        return replace(outcome, notes=np.array(list(dict.fromkeys(self.model.notes)), str))

    def _own_residuals(self) -> Totals:
        """The residuals that the user sees, and the forecasts.

        A model with no latent state gets one key for all draws, so that its own randomisation is
        not averaged away. A particle engine spends about two filters' particles over all the draws.
        """
        test = self.test
        n = self.sizes.n_particles
        number = 0 if isinstance(test.engine, LatentFreeEngine) else self.number
        key = key_for(test.seed, number, OWN_RESIDUALS)
        n_predictive = max(min(n, 2 * n // len(self.sizes.check_draws)), 50)
        n_forecasts = self.n_kept // len(self.sizes.check_draws) * self.is_shown
        options = FilterOptions(n, key, 1, max(n_predictive, 2 * n_forecasts), 0, n_forecasts)
        filtered: Any = self.model.run(test.observed[None], options)
        return Totals(cdf_bounds=filtered.cdf_bounds[:, 0], forecasts=filtered.forecasts)

    def _why_no_reference(self) -> str:
        if self.n_infinite > self.n_impossible:
            return (
                "Nearly all the simulated values round onto the edge of their range, where the "
                "density is infinite. Model the edge as a point mass, with Mixture and Dirac."
            )
        if self.test.engine.is_exact:
            return (
                "The model's own density is zero at nearly all the values that it simulates. Make "
                "sure that the sampler and the density describe one law."
            )
        return (
            "The filter died on nearly every simulated data set: no particle could explain some "
            "observation. Raise `n_particles`, give PY some noise, or set `condition_on=1` if the "
            "initial law is vague."
        )
