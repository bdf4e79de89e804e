"""Summarises a run's parameters: their estimates, and each draw's pointwise log-likelihood."""

from functools import partial

import numpy as np

from ssm_dcc._engines.interface import CHUNK_NUMBERS
from ssm_dcc._fitting.maximum import METHODS
from ssm_dcc._fitting.standard_errors import curvature_at, sampling_draws
from ssm_dcc._fitting.target import Target
from ssm_dcc._inputs.draws import Draws, count, evenly_spaced, flatten, scalars, select
from ssm_dcc._results.fit_summary import FitSummary, posterior_estimates, sums_by_unit
from ssm_dcc._runtime.parallel import Pool
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._setup.parameters import Parameters
from ssm_dcc._types import Array
from ssm_dcc._validation.definition import MonteCarloTest

SAMPLING_DRAWS = 128
FEWEST_DRAWS = 400
TEST_FILTERS_PER_DRAW = 10
"""Where a filter is costly, the user's own draws are thinned to one for so many of the test's."""
DRAWS_PER_TASK = 128


def of_maximum(parameters: Parameters, target: Target, seed: int) -> tuple[FitSummary, Draws]:
    """The summary, and draws that stand for the estimate's uncertainty."""
    assert parameters.estimate and parameters.method
    names = list(scalars(parameters.draws))
    point = parameters.estimate.unconstrained
    if parameters.estimate.is_degenerate:
        table = np.full((len(names), 4), np.nan)
        table[:, 0] = flatten(parameters.draws, 1)[0]
        return FitSummary(target.prior.size, names, table), parameters.draws
    weights = METHODS[parameters.method]
    with np.errstate(all="ignore"):
        found = curvature_at(target, weights, point)
        draws = sampling_draws(target, weights, point, found.factor, SAMPLING_DRAWS, stream(seed))
    on_boundary = [name for name, is_on in zip(names, found.is_on_boundary, strict=True) if is_on]
    return FitSummary(target.prior.size, names, found.table, on_boundary), draws


def of_draws(parameters: Parameters, test: MonteCarloTest, seed: int, pool: Pool) -> FitSummary:
    """For a posterior, the user's own draws, or one fixed model."""
    draws = parameters.draws
    posterior = parameters.posterior
    estimates = posterior_estimates(draws, posterior._periods if posterior else {})
    n_parameters = parameters.prior.size if parameters.prior else _n_free(draws)
    names = list(scalars(draws))
    if not draws:
        return FitSummary(0, names, estimates)
    sizes = test.sizes
    if not posterior and (test.engine.has_noisy_z or not test.engine.is_vectorised):
        n_filters = sizes.n_draws * (sizes.n_reference + sizes.n_test)
        most = max(n_filters // TEST_FILTERS_PER_DRAW, FEWEST_DRAWS)
        draws = select(draws, evenly_spaced(count(draws), min(count(draws), most)))
    keys = stream(seed).integers(2**63, size=count(draws))
    size = int(np.clip(CHUNK_NUMBERS // len(test.observed), 1, DRAWS_PER_TASK))
    parts = (slice(first, first + size) for first in range(0, len(keys), size))
    tasks = [(select(draws, part), keys[part]) for part in parts]
    pointwise = np.vstack(list(pool.map(partial(_pointwise, test), tasks)))
    own = {} if posterior else draws
    return FitSummary(n_parameters, names, estimates, pointwise=pointwise, draws=own)


def _pointwise(test: MonteCarloTest, task: tuple[Draws, Array]) -> Array:
    z = test.engine.z_by_draw(task[0], test.observed, test.sizes.n_particles, task[1])
    return sums_by_unit(z, test.engine.spec.panel, test.present.any(axis=1))


def _n_free(draws: Draws) -> int:
    """The dimension that the draws fill, which leaves out constants and sums to one."""
    if not draws:
        return 0
    values = flatten(draws, count(draws))
    if len(values) <= values.shape[1]:
        return values.shape[1]
    varying = values[:, np.ptp(values, axis=0) > 0]
    if not varying.size:
        return 0
    standardised = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    return int(np.linalg.matrix_rank(standardised, tol=1e-4 * np.sqrt(len(values))))
