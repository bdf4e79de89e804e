"""`simulate`, `log_likelihoods`, `fit` and `kernel_source`."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from ssm_dcc._engines import compiled, latent_free
from ssm_dcc._engines.base import Engine, Filter, Job, Problem
from ssm_dcc._engines.plain import PlainEngine
from ssm_dcc._engines.probe import observation_width
from ssm_dcc._engines.program import Program
from ssm_dcc._fitting.crew import Crew
from ssm_dcc._fitting.metropolis import Target
from ssm_dcc._fitting.posterior import Posterior
from ssm_dcc._fitting.sampler import SEARCH_PARTICLES, sample_posterior
from ssm_dcc._inputs.data import read_data, read_datasets
from ssm_dcc._inputs.model import ModelClass, is_state_space, read_model
from ssm_dcc._inputs.options import check_execution, check_memory, whole_number
from ssm_dcc._inputs.prior import Prior
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.parallel import Pool, count_workers
from ssm_dcc._runtime.randomness import key_for
from ssm_dcc._tracing.recording import record
from ssm_dcc._types import Array
from ssm_dcc._workflows.labelled_covariates import align_covariates
from ssm_dcc._workflows.preparation import (
    NUMBERS_PER_PARTICLE,
    check_names,
    prepare,
    seed_from,
    typical_values,
)

FITTING = 0
SETS_PER_TASK = 32


def _own_problem(build: ModelClass, n_times: int) -> Problem:
    width = observation_width(build(), n_times)
    check_names(build, {}, n_times)
    return Problem(build, {}, n_times, width)


def simulate(model: Any, n_times: int, *, n_datasets: int = 1, rng: Any = None) -> Array:
    """Draw data sets from one model.

    Returns floats of shape (n_datasets, n_times), or (n_datasets, n_times, d) for d > 1
    components. `rng` is what `numpy.random.default_rng` takes.
    """
    n_times, n_sets = whole_number("n_times", n_times, 1), whole_number("n_datasets", n_datasets, 1)
    build, key = read_model(model), key_for(seed_from(rng))
    remedy = "Ask for fewer data sets or times."
    check_memory(n_sets * (n_times + NUMBERS_PER_PARTICLE), remedy)
    if not is_state_space(build()):
        return latent_free.draw(build(), n_times, n_sets, key)
    build, notes = align_covariates(
        build, [{}], np.full((n_times, observation_width(build(), n_times)), np.nan), None
    )
    for note in notes:
        warnings.warn(note, stacklevel=2)
    problem = _own_problem(build, n_times)
    check_memory(n_sets * n_times * problem.n_components, remedy)
    engine = PlainEngine(problem, batched=None if n_sets > 4 else False)
    datasets = engine.at({}).simulate(n_sets, np.empty((0, problem.n_components)), 0, key)
    return datasets[..., 0] if problem.n_components == 1 else datasets


def _filter_part(model: Filter, job: Job, part: tuple[int, Array]) -> Array:
    return model.run(part[1], job, offset=part[0]).z


def log_likelihoods(
    model: Any,
    datasets: Any,
    *,
    n_particles: int = 1000,
    engine: str = "auto",
    rng: Any = None,
    n_jobs: int = -1,
) -> Array:
    """The terms z[b, t] = ln p(y_t | y_1..y_t-1) of each data set, under one model.

    `datasets` is shaped as `simulate` returns it. A row's sum is its log-likelihood. A wholly
    missing time gives 0. An impossible observation gives -inf, and is then passed over.
    On the compiled engine all data sets share their random numbers, so for independent
    estimates, call again with another `rng`.
    """
    check_execution(engine, n_jobs)
    job = Job(whole_number("n_particles", n_particles, 2), key_for(seed_from(rng)))
    given = read_datasets(datasets)
    values = given.values
    check_memory(values.size + n_particles * NUMBERS_PER_PARTICLE, "Lower `n_particles`.")
    build, notes = align_covariates(read_model(model), [{}], values[0], given.labels)
    chosen = prepare(build, [{}], values, engine)
    model_filter = chosen.at({})
    # Only the NumPy engine's numbers depend on how the data sets are split.
    size = SETS_PER_TASK if chosen.name == "numpy" else -(-len(values) // count_workers(n_jobs))
    size = len(values) if chosen.exact else size
    parts = [(first, values[first : first + size]) for first in range(0, len(values), size)]
    pool = Pool(n_jobs, frees_gil=chosen.frees_gil)
    z = np.vstack(list(pool.map(partial(_filter_part, model_filter, job), parts)))
    for note in (*given.notes, *notes, *pool.notes):
        warnings.warn(note, stacklevel=2)
    return z


def fit(
    model: Any,
    data: Any,
    prior: Any,
    *,
    fixed: dict[str, Any] | None = None,
    n_draws: int = 1000,
    n_particles: int | None = None,
    engine: str = "auto",
    rng: Any = None,
    n_jobs: int = -1,
    progress: bool = True,
) -> Posterior:
    """Draw a model's parameters from their posterior, by Metropolis-Hastings.

    On a particle engine that is PMMH, and `n_particles=None` chooses the count from the
    variance of the log-likelihood. The other arguments are those of `validate`. Read the
    result's `notes`: they report chains that mixed poorly.
    """
    check_execution(engine, n_jobs)
    n_draws = whole_number("n_draws", n_draws, 1)
    n_particles = None if n_particles is None else whole_number("n_particles", n_particles, 2)
    seed, observations, laws = seed_from(rng), read_data(data), Prior(prior)
    values, candidates = observations.values[None], typical_values(laws)
    numbers = 100 * n_draws * (laws.size + 2) + (n_particles or 0) * NUMBERS_PER_PARTICLE
    check_memory(numbers, "Lower `n_draws` or `n_particles`.")
    build = read_model(model, fixed, laws.names)
    build, notes = align_covariates(build, candidates, values[0], observations.labels)
    chosen = prepare(build, candidates, values, engine)
    target = Target(chosen, laws, values, n_particles or SEARCH_PARTICLES)
    tune = n_particles is None and not chosen.exact
    fitters = crew(chosen, n_jobs, seed)
    posterior = sample_posterior(target, fitters, n_draws, tune, progress, Checkpoint())
    posterior.notes[:0] = [*chosen.notes, *observations.notes, *notes, *fitters.pool.notes]
    return posterior


def crew(engine: Engine, n_jobs: int, seed: int) -> Crew:
    return Crew(Pool(n_jobs, frees_gil=engine.frees_gil), key_for(seed, FITTING))


def kernel_source(model: Any, n_times: int) -> str:
    """The Numba source that the compiled engine generates for one model.

    Raises `ValueError`, with the reason and the line, if the model cannot be compiled.
    """
    build, n_times = read_model(model), whole_number("n_times", n_times, 1)
    if not is_state_space(build()):
        raise ValueError("A model with no latent state has no kernel: its own methods run.")
    request = compiled.request(_own_problem(build, n_times))
    return Program(record(build, {}, request, symbolic=False)).source
