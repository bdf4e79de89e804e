"""What a run will cost: it sizes the checks, refuses too much memory, and warns of a long wait.

The clock never touches the result.
"""

import sys
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ssm_dcc._caveats.filter_error import run_pilot
from ssm_dcc._caveats.notes import DEGENERATE_ESS
from ssm_dcc._engines.finite.tables import MOST_FITTED
from ssm_dcc._engines.interface import Engine, FilterOptions
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._fitting.posterior import FEWEST_FOR_NUTS
from ssm_dcc._fitting.target import Target
from ssm_dcc._inputs.draws import Draws, Theta, count
from ssm_dcc._inputs.options import check_memory
from ssm_dcc._inputs.panel import Panel
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._runtime.parallel import count_workers
from ssm_dcc._setup.preparation import NUMBERS_PER_PARTICLE
from ssm_dcc._states.smoothing import KEPT_PATHS
from ssm_dcc._validation import definition
from ssm_dcc._validation.definition import MonteCarloTest, Sizes

ONE_THETA = {"n_draws": 2, "n_reference": 100, "n_test": 100}
MANY_THETAS = {"n_draws": 8, "n_reference": 100, "n_test": 50}
"""The sizes at the first look. Each further look doubles the draws."""
PARTICLE_COUNTS = 128, 256, 512, 1024, 2048
MOST_Z_VARIANCE = 0.01
"""The filter's variance in one z, on average. A Gaussian forecast's own z has a variance of 0.5."""

MEMORY_REMEDY = "Lower `n_jobs`, `n_particles` or `n_test`, or check a part of the data."
COPIES_OF_A_BATCH = 10
"""The data, their z and CDF bounds, and what the statistics make of those."""
COPIES_OF_THE_KEPT = 6
"""The trajectories, the z of a band and the draws of the forecasts, each once copied."""
COPIES_OF_THE_PATHS = 10
"""The hidden paths, their sorted copy, and the history of the particles that they come from."""
COPIES_OF_A_COMPONENT = 6
NUMBERS_PER_ROW = 120
"""The plans and tables of the engine, and the result's own arrays."""
NUMBERS_PER_STATE = 8
"""For each row of a finite chain: its emissions, predictions, CDFs and smoothed probabilities."""

LONG_SECONDS = 300.0
TIMING_SECONDS = 0.3
FEWEST_STEPS = 5e7
"""With fewer particle steps, not even a model in plain Python takes long."""
EXACT_STEPS = 50
"""About the most that one row of an exact filter costs, in particle steps."""


def first_look(test: MonteCarloTest, draws: Draws, given: dict[str, int]) -> MonteCarloTest:
    """For `n_draws="auto"`: it chooses each size but those that the user has `given`."""
    chosen = (MANY_THETAS if count(draws) > 1 else ONE_THETA) | given
    if "n_particles" not in chosen and test.engine.has_noisy_z:
        chosen["n_particles"] = _enough_particles(test, draws)
    return replace(test, sizes=replace(test.sizes, is_open_ended=True, **chosen))


def _enough_particles(test: MonteCarloTest, draws: Draws) -> int:
    """The fewest particles with which two filters agree, on observed and on simulated data."""
    for n_particles in PARTICLE_COUNTS[:-1]:
        pilot = run_pilot(test, draws, n_particles)
        # One wild row must not decide alone.
        noise = np.minimum(np.nan_to_num(pilot.variances), 1.0).mean(axis=(0, 2))
        is_degenerate = ((pilot.ess > 0) & (pilot.ess < 2 * DEGENERATE_ESS)).any()
        is_healthy = not is_degenerate and not (pilot.z == -np.inf).any()
        if is_healthy and max(noise[0], noise[1:].mean()) <= MOST_Z_VARIANCE:
            return n_particles
    return PARTICLE_COUNTS[-1]


def check_run_memory(
    sizes: Sizes, panel: Panel, n_components: int, n_jobs: int, engine: Engine | None = None
) -> None:
    """Counts the most floats that a run of `validate` holds at once.

    Before there is an `engine`, it counts only what the data and the sizes tell.
    """
    n_states, width = (engine.n_states, engine.state_width) if engine else (0, 1)
    n_values = panel.n_rows * n_components
    n_sets = max(sizes.n_reference, sizes.n_test)
    per_draw = n_values * (
        min(definition.simulation_size(n_values), n_sets)
        + min(definition.batch_size(n_values), n_sets) * COPIES_OF_A_BATCH
        + n_states * NUMBERS_PER_STATE
    )
    working = engine.working_numbers if engine else 0
    particles = sizes.n_particles * (10 if sizes.condition_on else 1)
    per_draw += working + particles * (NUMBERS_PER_PARTICLE + 3 * width)
    n_shown = int(np.sort(panel.lengths)[-definition.SHOWN_SERIES :].sum()) * n_components
    n_statistics = sizes.n_test * len(sizes.check_draws) * 20 * n_components
    kept = COPIES_OF_THE_KEPT * definition.n_kept(n_shown) * n_shown + NUMBERS_PER_ROW * n_values
    kept += 50 * sizes.n_draws + 5 * n_statistics
    n_workers = min(count_workers(n_jobs), sizes.n_draws)
    paths = (
        KEPT_PATHS[0] * panel.n_rows * (COPIES_OF_THE_PATHS + COPIES_OF_A_COMPONENT * (width - 1))
    )
    check_memory(max(per_draw * n_workers, paths + working * n_workers) + kept, MEMORY_REMEDY)


def _seconds_per_dataset(test: MonteCarloTest, theta: Theta, harmless: float) -> float:
    """Batches grow, since a small one is costly for each data set, until the answer is clear."""
    model = test.engine.at(theta)
    sizes = test.sizes
    datasets = test.simulate(model, 1, 0)
    model.run(datasets, FilterOptions(2, 0))  # Compiles.
    n_sets = 1
    most = min(definition.simulation_size(test.observed.size), max(sizes.n_reference, sizes.n_test))
    while True:
        datasets = test.simulate(model, n_sets, 0)
        start = time.perf_counter()
        model.run(datasets, FilterOptions(sizes.n_particles, 0))
        seconds = time.perf_counter() - start
        if seconds / n_sets < harmless or seconds > TIMING_SECONDS or n_sets == most:
            return seconds / n_sets
        n_sets = min(4 * n_sets, most)


def warn_if_long(test: MonteCarloTest, theta: Theta, n_workers: int) -> bool:
    """Returns whether it printed a warning."""
    sizes = test.sizes
    n_sets = sizes.n_filters
    steps_per_row = sizes.n_particles if test.engine.has_noisy_z else EXACT_STEPS
    if n_sets * test.observed.size * steps_per_row < FEWEST_STEPS:
        return False
    seconds = 0.0
    each_worker = n_sets / min(n_workers, sizes.n_draws)
    with suppress(ModelError, UnsupportedError):  # If the run meets it too, the run reports it.
        seconds = each_worker * _seconds_per_dataset(test, theta, LONG_SECONDS / each_worker)
    if seconds <= LONG_SECONDS:
        return False
    duration = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
    print(
        f"Checking {n_sets:,} data sets will take about {duration} on this machine. "
        'n_draws="auto" (--n-draws auto) stops as soon as the verdict is clear.',
        file=sys.stderr,
        flush=True,
    )
    return True


def _slow_route(target: Target) -> str | None:
    """Why the fit lacks the gradient that would make it quick, if it does."""
    engine = target.engine
    prior = target.prior
    if (
        prior.size < FEWEST_FOR_NUTS
        or engine.has_noisy_likelihood
        or engine.has_cheap_differences
        or not is_state_space(engine.spec.example)
    ):
        return None
    if not engine.has_gradient:
        cause = "the exact filter has no gradient for this model"
        if engine.n_states > MOST_FITTED:
            cause = f"a chain of over {MOST_FITTED} states has no gradient"
    elif not prior.is_continuous:
        cause = "a discrete parameter leaves it no gradient"
    elif target.thresholds:
        cause = f"the likelihood jumps as `{prior.owners[target.thresholds[0]]}` changes"
    elif not prior.is_traced and prior.hyperparameters:
        cause = "a conditional prior cannot be traced, so its gradient comes from differences"
    else:
        return None
    return f"The fit takes a slower route, because {cause}."


def announce_slow_route(target: Target) -> list[str]:
    """Prints now what the notes would say only after the wait. Returns the fit's own note."""
    fit_notes = [note] if (note := _slow_route(target)) else []
    for note in (*target.engine.notes, *fit_notes):
        print(f"Note: {note}", file=sys.stderr, flush=True)
    return fit_notes
