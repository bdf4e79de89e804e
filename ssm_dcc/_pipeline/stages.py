"""The stages of `validate` on one engine: fit, assess each draw, calibrate."""

from dataclasses import dataclass, replace

import numpy as np

from ssm_dcc._api.fit import chain_runner, fitting_target
from ssm_dcc._caveats.informative_design import Reaction, informative_design
from ssm_dcc._caveats.notes import design_note
from ssm_dcc._engines.interface import Engine
from ssm_dcc._fitting.mcmc.chains import FEWEST_EFFECTIVE
from ssm_dcc._fitting.target import Target
from ssm_dcc._inputs.data import time_axis
from ssm_dcc._inputs.draws import Draws, count, draw_at, evenly_spaced, select
from ssm_dcc._output.public import Result
from ssm_dcc._pipeline.automatic_sizes import Automatic, looks, may_stop, order_of_draws
from ssm_dcc._pipeline.conclusion import Findings, conclude
from ssm_dcc._pipeline.long_runs import warn_if_long
from ssm_dcc._pipeline.memory_use import check_run_memory
from ssm_dcc._results.posterior import failure_among
from ssm_dcc._results.words import LEVEL
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.parallel import Pool, count_workers
from ssm_dcc._runtime.progress import progress_bar
from ssm_dcc._runtime.randomness import key_for, stream
from ssm_dcc._setup.parameters import MOST_FURTHER_SEARCHES, Parameters
from ssm_dcc._setup.problem import Problem
from ssm_dcc._states.smoothing import smooth
from ssm_dcc._types import Array
from ssm_dcc._validation import calibration
from ssm_dcc._validation.checks.probes import Probe
from ssm_dcc._validation.monte_carlo_test import MonteCarloTest, Sizes
from ssm_dcc._validation.totals import Totals

ASSESSING = 1
CALIBRATING = 2
SMOOTHING = 5
FEWEST_REPLICATES = 19
DRAWS_OF_A_FAILED_FIT = 2
SMOOTHED_DRAWS = 32
"""Of a run that chooses its own sizes: a few draws settle a verdict, but not the states."""


@dataclass(frozen=True)
class Plan:
    problem: Problem
    sizes: Sizes
    n_replicates: int
    seed: int
    n_jobs: int
    progress: bool
    probes: tuple[Probe, ...]
    automatic: Automatic | None


def run(plan: Plan, checkpoint: Checkpoint, engine: Engine) -> Result:
    checkpoint.prefix = f"{type(engine).__name__}."
    observations = plan.problem.observations
    parameters = plan.problem.parameters
    observed = observations.values
    reaction = _informative_design(plan.problem)
    check_run_memory(plan.sizes, engine.spec.panel, observed.shape[1], plan.n_jobs, engine.n_states)
    test = MonteCarloTest(
        engine,
        observed,
        plan.sizes,
        key_for(plan.seed, ASSESSING),
        has_informative_design=reaction is not None,
        kinds=observations.kinds,
        probes=plan.probes,
    )
    pool = Pool(plan.n_jobs, releases_gil=engine.releases_gil, cluster=True)
    target = None
    if parameters.prior:
        target = fitting_target(engine, parameters.prior, observed[None], parameters.start)

    is_warned = _warn_if_long(plan, test, parameters)
    runner = chain_runner(engine, plan.n_jobs, plan.seed)
    if target and not parameters.draws:
        n_draws = max(plan.sizes.n_draws, FEWEST_EFFECTIVE)  # The chains run that long anyway.
        parameters = parameters.fitted(target, runner, n_draws, plan.progress, checkpoint)
        if not is_warned:  # A filter may cost more at the fitted parameters.
            _warn_if_long(plan, test, parameters)
    findings = _check(plan, test, parameters, target, pool, checkpoint)

    # A rejection may be that of a local maximum, so it must survive another search.
    for number in range(MOST_FURTHER_SEARCHES):
        known = parameters.estimate
        if not (target and known) or known.is_degenerate or findings.p_value() > LEVEL:
            break
        parameters = parameters.searched_again(target, runner, number, plan.progress, checkpoint)
        assert parameters.estimate is not None
        if parameters.estimate.log_density == known.log_density:
            findings = replace(findings, parameters=parameters)
            break
        checkpoint.prefix += "again."
        findings = _check(plan, test, parameters, target, pool, checkpoint)

    smoothed = evenly_spaced(count(parameters.draws), SMOOTHED_DRAWS)
    draws = select(parameters.draws, np.unique(smoothed if plan.automatic else findings.used))
    states = smooth(findings.test, draws, parameters.prior, key_for(plan.seed, SMOOTHING), pool)
    notes = [*engine.notes, *plan.problem.notes, *parameters.notes]
    notes += [design_note(reaction, observations.names)] if reaction else []
    notes += [*findings.notes, *states.notes, *pool.notes]
    findings = replace(findings, states=states.smoothed, notes=notes)
    result = conclude(findings, observations, plan.seed, plan.n_replicates)
    result.settings.update({"sizes": "auto"} if plan.automatic else {})
    return result


def _check(
    plan: Plan, test: MonteCarloTest, parameters: Parameters, target: Target | None, pool: Pool,
    checkpoint: Checkpoint,
) -> Findings:  # fmt: skip
    has_failed = failure_among(parameters.notes) is not None
    if plan.automatic:
        test = plan.automatic.first_look(test, parameters.draws)
    if has_failed:  # The figures will be void, so they are not worth a wait.
        n_draws = min(test.sizes.n_draws, DRAWS_OF_A_FAILED_FIT)
        test = replace(test, sizes=replace(test.sizes, n_draws=n_draws, is_open_ended=False))
    totals, used = assess(test, parameters.draws, pool, checkpoint, plan.progress)
    sizes = replace(test.sizes, n_draws=totals.n_draws, is_open_ended=False)
    test = replace(test, sizes=sizes)

    ranking = test.ranking(totals, is_one_model=not parameters.draws)
    repeats = None
    notes = []
    if plan.n_replicates and not target:
        notes = ["One fixed model needs no calibration: its p-value is already exact."]
    elif plan.n_replicates and target and not has_failed:
        replicator = _replicator(plan, parameters, test, target)
        p_values, repeats = calibration.replicate_all(replicator, pool, checkpoint, plan.progress)
        ranking = replace(ranking, p_values=p_values, kind="calibrated")
        notes = _calibration_notes(plan.n_replicates, p_values)
    return Findings(test, parameters, used, totals, ranking, repeats, notes)


def _informative_design(problem: Problem) -> Reaction | None:
    spec = problem.spec
    observations = problem.observations
    times = time_axis(observations, spec.example, spec.build.fixed)
    covariates = {
        name: column
        for name, column in spec.panel.covariates.items()
        if name != "times" and spec.build.usage.mentions(name)
    }
    return informative_design(observations.values, spec.panel.t, times, covariates)


def _warn_if_long(plan: Plan, test: MonteCarloTest, parameters: Parameters) -> bool:
    theta = draw_at(parameters.draws, 0) or test.engine.spec.theta
    is_short = plan.automatic or failure_among(parameters.notes)
    return not is_short and warn_if_long(test, theta, count_workers(plan.n_jobs))


def assess(
    test: MonteCarloTest, draws: Draws, pool: Pool, checkpoint: Checkpoint, progress: bool
) -> tuple[Totals, Array]:
    """The totals, and the indices of the draws behind them, in the order of the chains."""
    totals = checkpoint.get("draws", Totals) or Totals()
    sizes = test.sizes
    used = order_of_draws(count(draws), sizes)
    most = None if sizes.is_open_ended else sizes.n_draws
    with progress_bar(progress, "Checking", "draws", most, totals.n_draws) as bar:
        for n_draws in looks(sizes):
            tasks = [(i, draw_at(draws, used[i])) for i in range(totals.n_draws, n_draws)]
            for outcome in pool.map(test, tasks):
                totals = checkpoint.put("draws", totals + outcome)
                bar.update()
            is_at_look = sizes.is_open_ended and totals.n_draws == n_draws
            if is_at_look and may_stop(test, totals, draws):
                break
    order = np.argsort(used[: totals.n_draws], kind="stable")
    ordered = replace(totals, pfa_u=totals.pfa_u[order], t_observed=totals.t_observed[order])
    return ordered, used[order]


def _replicator(
    plan: Plan, parameters: Parameters, test: MonteCarloTest, target: Target
) -> calibration.Replicator:
    seed = key_for(plan.seed, CALIBRATING)
    unconstrained = target.prior.unconstrain(parameters.draws, stream(seed))
    if not np.isfinite(unconstrained).all():
        raise ValueError("Some `draws` lie outside `prior`. Pass the prior that they came from.")
    tuned = parameters.posterior and parameters.posterior.n_particles
    return calibration.Replicator(
        test,
        replace(target, n_particles=tuned or test.sizes.n_particles),
        calibration.truths_for(unconstrained, plan.n_replicates),
        parameters.estimate.pool if parameters.estimate else target.prior.centred(unconstrained),
        parameters.method,
        seed,
    )


def _calibration_notes(n_replicates: int, p_values: Array) -> list[str]:
    notes = []
    if failed := 1 + n_replicates - len(p_values):
        notes.append(
            f"The model overflowed, or had no finite likelihood, on {failed} calibration "
            "replicates, which were left out. The calibrated p-values are less reliable."
        )
    if len(p_values) <= FEWEST_REPLICATES:
        notes.append(
            f"With under {FEWEST_REPLICATES} replicates no p-value can reach 5%, so this run "
            "could not have rejected the model. Set calibrate=100."
        )
    return notes
