"""`log_likelihoods`."""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np

from ssm_dcc._engines.choice import Engines
from ssm_dcc._engines.interface import Engine, FilterOptions
from ssm_dcc._engines.selection import run_on_best_engine
from ssm_dcc._inputs.data import read_datasets
from ssm_dcc._inputs.options import check_execution, check_memory, whole_number
from ssm_dcc._inputs.panel import Panel
from ssm_dcc._model.model_class import read_model
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._results.notes import NoteKind, find_note
from ssm_dcc._runtime.parallel import Pool, count_workers
from ssm_dcc._runtime.streams import key_for
from ssm_dcc._runtime.tracebacks import CALLER, with_short_traceback
from ssm_dcc._setup.labelled_covariates import align_covariates
from ssm_dcc._setup.past_reading import with_integers_if_needed
from ssm_dcc._setup.preparation import NUMBERS_PER_PARTICLE, prepare, seed_from
from ssm_dcc._types import Array

SETS_PER_TASK = 32


def _filter_part(engine: Engine, options: FilterOptions, part: tuple[int, Array]) -> Array:
    return engine.at({}).unbiased_z(part[1], options, offset=part[0])


@with_short_traceback
def log_likelihoods(
    model: Any,
    datasets: Any,
    *,
    n_particles: int = 1000,
    engine: str = "auto",
    rng: Any = None,
    n_jobs: int = -1,
) -> Array:
    """The log predictive densities z[b, t] = ln p(y_t | y_1..y_t-1), under one model.

    The guided engine's terms are the Gaussian filter's, each moved by the same amount so that
    they sum to the twisted filter's estimate. If a bootstrap filter does not bear that out on the
    first data set, it runs instead. Either way all data sets share their random numbers, so for
    independent estimates, call again with another `rng`.

    Parameters
    ----------
    model
        A model with values for all its parameters.
    datasets
        Shaped as `simulate` returns them, with NaN for a missing value.
    n_particles
        The particles of each filter.
    engine, rng, n_jobs
        As for `validate`.

    Returns
    -------
    numpy.ndarray
        (n_datasets, n_times). A row's sum is its log-likelihood. A wholly missing time gives 0. An
        impossible observation gives -inf, and is then passed over.

    Examples
    --------
    >>> import ssm_dcc
    >>> from particles.kalman import LinearGauss
    >>> datasets = ssm_dcc.simulate(LinearGauss(rho=0.9), 100, n_datasets=3, rng=0)
    >>> ssm_dcc.log_likelihoods(LinearGauss(rho=0.9), datasets).sum(axis=1).shape
    (3,)
    """
    check_execution(engine, n_jobs)
    options = FilterOptions(whole_number("n_particles", n_particles, 2), key_for(seed_from(rng)))
    given = read_datasets(datasets)
    values = given.values
    check_memory(values.size + n_particles * NUMBERS_PER_PARTICLE, "Lower `n_particles`.")
    spec = ModelSpec.for_data(read_model(model), {}, Panel.of_one(values.shape[1]), values)
    spec, notes = align_covariates(with_integers_if_needed(spec, {}), [{}], values[0], given.labels)

    def filter_all(engines: Engines) -> Array:
        choice = engines.decide(engines.propose({}, values[0]), {}, values[0], options.n_particles)
        chosen = choice.likelihood
        chosen.confirm({}, values)
        if doubt := find_note(choice.notes, NoteKind.APPROXIMATE):
            notes.append(doubt)
        size = math.ceil(len(values) / (1 if chosen.is_exact else count_workers(n_jobs)))
        # A filter in plain Python draws numbers that depend on how the data sets are split.
        if chosen.has_noisy_z and not chosen.is_vectorised:
            size = SETS_PER_TASK
        parts = [(first, values[first : first + size]) for first in range(0, len(values), size)]
        pool = Pool(n_jobs, releases_gil=chosen.is_vectorised)
        z = np.vstack(list(pool.map(partial(_filter_part, chosen, options), parts)))
        notes.extend(pool.notes)
        return z

    z = run_on_best_engine(engine, prepare(spec, [{}], values), filter_all)
    for note in (*given.notes, *notes):
        warnings.warn(note, stacklevel=CALLER)
    return z
