"""Gathers what the verdict and the plots show."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssm_dcc._engines.interface import FilterOptions
from ssm_dcc._inputs.data import Observations, time_axis
from ssm_dcc._inputs.draws import Draws, draw_at
from ssm_dcc._results.display import Display, SeriesTable
from ssm_dcc._results.row_labels import RowLabels
from ssm_dcc._runtime.streams import TestStream, key_for, stream
from ssm_dcc._setup.components import as_given
from ssm_dcc._states.smoothing import States
from ssm_dcc._types import Array
from ssm_dcc._validation import residuals
from ssm_dcc._validation.check_results import p_values_by_component
from ssm_dcc._validation.checks import series
from ssm_dcc._validation.definition import SHOWN_SERIES, MonteCarloTest
from ssm_dcc._validation.monte_carlo_test import Outcome, run_test
from ssm_dcc._validation.totals import Totals

SHOWN_DRAWS = 8
SHOWN_SETS = 100


def _series_table(test: MonteCarloTest, totals: Totals, by: str | None) -> SeriesTable | None:
    panel = test.engine.spec.panel
    if panel.names is None:
        return None
    p_values, adjusted = np.ones((2, panel.n_series))
    scores = np.zeros((1, panel.n_series))
    if details := totals.checks.details_of(series.WorstSeries.name):
        column = [column.statistic for column in test.columns].index(series.WORST_SERIES)
        p_values, adjusted, scores = series.by_series(
            details, totals.checks.values[:, 1:, column].ravel()
        )
    return SeriesTable(panel.names, by, panel.bounds, p_values, adjusted, scores)


def _shown(test: MonteCarloTest, table: SeriesTable | None) -> list[int]:
    if table is None:
        return [0]
    is_checked = test.engine.spec.panel.sums(test.present.sum(axis=1)) > 0
    return [int(k) for k in table.worst_first() if is_checked[k]][:SHOWN_SERIES]


def _simulated_again(test: MonteCarloTest, draws: Draws, shown: list[int]) -> Totals:
    """The worst series are known only at the end, and keeping all of them would fill the memory."""
    sizes = test.sizes
    spec = test.engine.spec.only(shown)
    sizes = replace(
        sizes,
        n_draws=min(sizes.n_draws, SHOWN_DRAWS),
        n_reference=min(sizes.n_reference, SHOWN_SETS),
        n_test=min(sizes.n_test, SHOWN_SETS),
    )
    engine = test.engine.for_spec(spec)
    seed = key_for(test.seed, TestStream.DISPLAY)
    return run_test(MonteCarloTest(engine, spec.history, sizes, seed), draws).totals


def _state_residuals(test: MonteCarloTest, draws: Draws) -> Array | None:
    """The residuals under the first draw's local decoding. None with no finite chain or CDF."""
    n_rows = test.n_decoded_rows
    if not n_rows:
        return None
    key = key_for(test.seed, TestStream.DISPLAY, 1)
    options = FilterOptions(test.sizes.n_particles, key, n_with_cdf=1, n_state_rows=n_rows)
    model = test.engine.at(draw_at(draws, 0))
    found = model.run(test.observed[None], options).decoding
    if found is None:
        return None
    below, not_above = found.cdf_bounds
    informative = test.present[:n_rows] & (not_above - below < 1)
    if not informative.any():
        return None
    uniform = residuals.randomise(found.cdf_bounds, informative, stream(key))[0]
    return residuals.without_angles_tails(uniform, test.kinds)


def _mean_band(total: Array | None, n_bands: int) -> Array | None:
    return None if total is None else total / n_bands


def _checked_bounds(test: MonteCarloTest, totals: Totals) -> Array | None:
    """None where the checks used randomised residuals."""
    if totals.plots.cdf_bounds is None or test.has_informative_design:
        return None
    return np.where(test.present, totals.plots.cdf_bounds / len(totals.checks.values), np.nan)


def with_states(display: Display, states: States, model: Any) -> tuple[Display, list[str]]:
    """Also returns a note, if the model's `state_names` do not fit."""
    if (smoothed := states.smoothed) is None:
        return display, []
    display = replace(
        display,
        state_names=smoothed.names,
        is_finite_state=smoothed.is_finite_state,
        angle_states=states.angles,
    )
    if (labels := getattr(model, "state_names", None)) is None:
        return display, []
    labels = [*labels] if isinstance(labels, list | tuple | np.ndarray) else [labels]
    width = smoothed.values.shape[1]
    if len(labels) == width and all(isinstance(label, str) for label in labels):
        return replace(display, state_labels=tuple(map(str, labels))), []
    each = "state of the chain" if smoothed.is_finite_state else "component of the state"
    return display, [
        f"`state_names` was not used. It must list {width} texts, one for each {each}."
    ]


def gather(
    outcome: Outcome, draws: Draws, observations: Observations, forecasts: Array | None
) -> Display:
    test = outcome.test
    totals = outcome.totals
    p_values = outcome.ranking.marginals[:1] if outcome.replicates is None else outcome.replicates
    spec = test.engine.spec
    table = _series_table(test, totals, observations.by)
    shown = _shown(test, table)
    simulated = totals
    rows = spec.panel.rows_of_all(shown)
    band = None if forecasts is None else np.moveaxis(forecasts[rows], 2, 0)
    if not test.keeps_trajectories:
        simulated = _simulated_again(test, draws, shown)
        rows = np.arange(len(rows))
    return Display(
        names=observations.names,
        kinds=observations.kinds,
        observed=as_given(observations.values, observations.kinds),
        order=observations.order,
        measures=observations.measures,
        dates=None if observations.dates is None else RowLabels.of(observations.dates),
        times=time_axis(observations, spec.example, spec.build.fixed),
        counted=test.present.any(axis=1),
        z=totals.criterion.z / totals.n_draws,
        mean_z=totals.criterion.mean_z / totals.n_draws,
        series=table,
        shown=np.array(shown),
        trajectories=as_given(simulated.plots.trajectories[:, rows], observations.kinds),
        forecast_band=band,
        forecast_share=0.95,
        state_residuals=_state_residuals(test, draws),
        covariates={k: v for k, v in spec.panel.covariates.items() if v.dtype.kind in "biufU"},
        z_band=simulated.plots.z_band[:, rows] / simulated.plots.n_bands,
        ecdf_band=_mean_band(totals.plots.ecdf_band, totals.plots.n_bands),
        acf_band=_mean_band(totals.plots.acf_band, totals.plots.n_bands),
        t_observed=totals.criterion.t_observed,
        t_simulated=totals.checks.values[:, 1:, 0].ravel(),
        p_values=p_values,
        weights=test.rules.weights,
        has_informative_design=test.has_informative_design,
        cdf_bounds=_checked_bounds(test, totals),
        p_by_component=p_values_by_component(test.columns, outcome.ranking, spec.n_components),
        is_adjusted=bool(test.adjusted_columns),
    )
