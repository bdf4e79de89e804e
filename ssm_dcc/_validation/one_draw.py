"""The work for one draw of the parameters: simulate, filter, and compute the statistics."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssm_dcc._engines.interface import Filtered, FilterOptions
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Theta, describe
from ssm_dcc._runtime.streams import DrawStream, key_for, stream
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.interface import Batch, Check
from ssm_dcc._validation.criterion import Criterion, NoReferenceError, share_above
from ssm_dcc._validation.definition import MonteCarloTest, batch_size, simulation_size
from ssm_dcc._validation.plot_data import PlotData
from ssm_dcc._validation.score_adjustment import adjusted, parameter_scores
from ssm_dcc._validation.totals import CheckTotals, CriterionTotals, FilterTotals, Totals

CHECKED_NUMBERS = 2**16
"""The checks get batches of about this size, which stay in the processor's cache."""
DIGITS = 10
"""Statistics of residuals are rounded, so that one that cannot vary does not rank by its error."""


def assess(test: MonteCarloTest, draw: tuple[int, Theta]) -> Totals:
    """`draw` holds the draw's number in the run, and its parameters."""
    number, theta = draw
    try:
        return _Draw(test, number, theta).assess()
    except ModelError as error:
        if not theta:
            raise
        raise ModelError(f"{error} The parameters were {describe(theta)}.") from error


class _Draw:
    def __init__(self, test: MonteCarloTest, number: int, theta: Theta) -> None:
        self._test = test
        self._number = number
        self._theta = theta
        self._model = test.engine.at(theta)
        self._counted = test.present.any(axis=1)
        self._checks = [copy.copy(check) for check in test.checks if test.sizes.runs_checks(number)]
        self._statistics: list[Array] = []
        self._scores: list[Array] = []
        self._plots = PlotData(test, number)
        self._edges = _Edges()
        # One key serves all the data sets, so that z is one fixed function of the data.
        self._filter_key = self._key(DrawStream.FILTERING)
        self._rng = stream(self._key(DrawStream.RANDOMISING))
        self._n_filtered = 0
        self._n_zero_density_sets = self._n_rounded_sets = 0
        self._n_impossible = self._n_infinite = 0

    def assess(self) -> Totals:
        try:
            criterion = Criterion(self._reference_z(), self._counted)
        except NoReferenceError:
            raise NoReferenceError(self._why_no_reference()) from None

        data = self._test.observed[None].copy()
        observed = self._filter(data, is_checked=True)
        t_observed = criterion.t_observed(observed.z)
        self._check(data, observed, t_observed, is_observed=True)

        t_simulated = []
        for datasets, filtered in self._simulated(self._test.sizes.n_test, is_checked=True):
            t_simulated.append(criterion.t_simulated(filtered.z))
            self._check(datasets, filtered, t_simulated[-1], is_observed=False)

        terms = criterion.observed_terms(observed.z[0])
        found = CriterionTotals(
            pfa_u=np.array([share_above(np.concatenate(t_simulated), t_observed[0])]),
            t_observed=t_observed,
            z=observed.z[0],
            mean_z=criterion.moments.mean,
            terms=np.where(np.isnan(terms), 0.0, terms),
        )
        plots = self._plots.totals(self._model)
        checks = self._check_totals() if self._checks else CheckTotals()
        return Totals(found, self._filter_totals(observed), checks, plots)

    def _key(self, *path: int) -> int:
        return key_for(self._test.seed, self._number, *path)

    def _reference_z(self) -> Iterator[Array]:
        for _, filtered in self._simulated(self._test.sizes.n_reference, is_checked=False):
            for check in self._checks:
                check.see_reference(filtered.z)
            yield filtered.z

    def _simulated(self, n_sets: int, is_checked: bool) -> Iterator[tuple[Array, Filtered]]:
        for datasets in self._batches(n_sets):
            filtered = self._filter(datasets, is_checked)
            self._count_extremes(filtered.z)
            self._plots.add_simulated(datasets)
            yield datasets, filtered

    def _batches(self, n_sets: int) -> Iterator[Array]:
        n_simulated = simulation_size(self._test.observed.size)
        n_batched = batch_size(self._test.observed.size)
        for first in range(0, n_sets, n_simulated):
            key = self._key(DrawStream.SIMULATING, self._n_filtered)
            datasets = self._test.simulate(self._model, min(n_simulated, n_sets - first), key)
            # Copies, so that a large batch is freed before the next one is made.
            yield from map(np.copy, np.split(datasets, range(n_batched, len(datasets), n_batched)))
            del datasets

    def _filter(self, datasets: Array, is_checked: bool) -> Filtered:
        options = FilterOptions(self._test.sizes.n_particles, self._filter_key)
        if is_checked and self._checks:
            options = replace(
                options, n_with_cdf=len(datasets), n_state_rows=self._test.n_decoded_rows
            )
        self._edges.round_onto(datasets)
        filtered = self._model.run(datasets, options, self._n_filtered)
        if self._edges.learn(datasets, filtered.z) and self._edges.round_onto(datasets):
            filtered = self._model.run(datasets, options, self._n_filtered)
        self._n_filtered += len(datasets)
        return filtered

    def _check(self, datasets: Array, filtered: Filtered, t: Array, is_observed: bool) -> None:
        if not self._checks:
            return
        if self._test.adjusted_columns:
            options = FilterOptions(0, self._filter_key)
            engine = self._test.engine
            scores = parameter_scores(engine, self._theta, datasets, options, z=filtered.z)
            self._scores.append(scores)
        size = max(CHECKED_NUMBERS // self._test.observed.size, 1)
        for first in range(0, len(datasets), size):
            sets = slice(first, first + size)
            batch = Batch(
                design=self._test.design,
                is_observed=is_observed,
                data=datasets[sets],
                z=filtered.z[sets],
                t=t[sets],
                cdf_bounds=None if filtered.cdf_bounds is None else filtered.cdf_bounds[:, sets],
                decoding=filtered.decoding.only(sets) if filtered.decoding else None,
                rng=self._rng,
            )
            self._statistics.append(np.hstack([_columns(check, batch) for check in self._checks]))
            self._plots.add_checked(batch)

    def _count_extremes(self, z: Array) -> None:
        """Counts the simulated values whose density is zero or infinite."""
        if np.isfinite(z).all():
            return
        is_impossible = z[:, self._counted] == -np.inf
        is_infinite = z == np.inf
        self._n_zero_density_sets += int(is_impossible.any(axis=1).sum())
        self._n_rounded_sets += int(is_infinite.any(axis=1).sum())
        self._n_impossible += int(is_impossible.sum())
        self._n_infinite += int(is_infinite.sum())

    def _check_totals(self) -> CheckTotals:
        values = np.vstack(self._statistics)
        # An undefined value ties with the observed one, which speaks neither for nor against.
        is_undefined = np.isnan(values)
        values = np.where(is_undefined, np.nan_to_num(values[0]), values)
        if columns := self._test.adjusted_columns:
            values[:, columns] = adjusted(values[:, columns], np.vstack(self._scores)).round(DIGITS)
        details = {
            f"{check.name}.{name}": array[None]
            for check in self._checks
            for name, array in check.details().items()
        }
        return CheckTotals(values[None], details, is_undefined.sum(axis=0))

    def _filter_totals(self, observed: Filtered) -> FilterTotals:
        z = observed.z[0]
        return FilterTotals(
            ess=observed.ess,
            zero_density=1 * (z == -np.inf),
            infinite_density=1 * (z == np.inf),
            n_fatal_draws=int((z == -np.inf).any()),
            n_zero_density_sets=self._n_zero_density_sets,
            n_rounded_sets=self._n_rounded_sets,
            notes=np.array(list(dict.fromkeys(self._model.notes)), str),
        )

    def _why_no_reference(self) -> str:
        if self._n_infinite > self._n_impossible:
            return (
                "Nearly all the simulated values round onto the edge of their range, where the "
                "density is infinite. Model the edge as a point mass, with Mixture and Dirac."
            )
        if self._test.engine.is_exact:
            return (
                "The model's own density is zero at nearly all the values that it simulates. Make "
                "sure that the sampler and the density describe one law."
            )
        return (
            "The filter died on nearly every simulated data set: no particle could explain some "
            "observation. Raise `n_particles`, give PY some noise, or set `condition_on=1` if the "
            "initial law is vague."
        )


def _columns(check: Check, batch: Batch) -> Array:
    """(data set, column), in the order of `registry.columns_of`."""
    computed = check.compute(batch)
    columns = []
    for statistic in check.statistics:
        width = batch.data.shape[2] if statistic.by_component else 1
        values = np.asarray(computed[statistic], float)
        if values.size != len(batch.data) * width or len(values) != len(batch.data):
            raise ValueError(
                f"The statistic {statistic.name!r} has shape {values.shape}, and not "
                f"{(len(batch.data), width)}. Give it one value for each data set, and for each "
                "component if it is `by_component`."
            )
        columns.append(values.reshape(len(batch.data), width))
    table = np.hstack(columns)
    return np.round(table, DIGITS) if check.needs else table


class _Edges:
    """Values at which the density is infinite, such as 1 under a beta law with b < 1.

    Users clip their data to just inside a range, and simulated values round onto its edge. To treat
    both alike, the floats next to such an edge are given the edge's value.
    """

    def __init__(self) -> None:
        self._found: set[tuple[int, float]] = set()

    def learn(self, datasets: Array, z: Array) -> bool:
        """Whether these data sets show a new edge."""
        known = len(self._found)
        is_infinite = z == np.inf
        if not is_infinite.any():
            return False
        for j in range(datasets.shape[2]):
            values = datasets[..., j]
            for edge in (np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)):
                if ((values == edge) & is_infinite).any():
                    self._found.add((j, edge))
        return len(self._found) > known

    def round_onto(self, datasets: Array) -> bool:
        """Moves the values beside an edge onto it, in place. Returns whether any value moved."""
        moved = False
        for j, edge in self._found:
            values = datasets[..., j]
            beside = (np.abs(values - edge) <= 2 * np.spacing(abs(edge))) & (values != edge)
            values[beside] = edge
            moved |= bool(beside.any())
        return moved
