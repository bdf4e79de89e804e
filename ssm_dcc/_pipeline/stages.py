"""The stages of `validate` on one engine: fit, assess each draw, calibrate."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssm_dcc._caveats.informative_design import Reaction, informative_design
from ssm_dcc._caveats.notes import design_note
from ssm_dcc._diagnosis.blame import diagnose
from ssm_dcc._engines.interface import Engine
from ssm_dcc._fitting.mcmc.chains import FEWEST_EFFECTIVE
from ssm_dcc._fitting.target import Target
from ssm_dcc._inputs.data import time_axis
from ssm_dcc._inputs.draws import Draws, count, draw_at, evenly_spaced, select
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._pipeline import fit_summary
from ssm_dcc._pipeline.automatic_sizes import Automatic
from ssm_dcc._pipeline.conclusion import Findings, conclude
from ssm_dcc._pipeline.fitting import MOST_FURTHER_SEARCHES, Fitter
from ssm_dcc._pipeline.long_runs import warn_if_long
from ssm_dcc._pipeline.memory_use import check_run_memory
from ssm_dcc._results.diagnosis import Diagnosis
from ssm_dcc._results.fit_summary import FitSummary
from ssm_dcc._results.notes import NoteKind, find_note
from ssm_dcc._results.result import ResultData
from ssm_dcc._results.words import LEVEL
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.parallel import Pool, count_workers
from ssm_dcc._runtime.randomness import key_for, stream
from ssm_dcc._runtime.streams import (
    Stage,
)
from ssm_dcc._setup.components import as_given
from ssm_dcc._setup.parameters import Parameters
from ssm_dcc._setup.problem import Problem
from ssm_dcc._states.forecasts import Forecasting, forecast
from ssm_dcc._states.smoothing import Smoothing, smooth
from ssm_dcc._validation import calibration
from ssm_dcc._validation.definition import MonteCarloTest, Sizes
from ssm_dcc._validation.monte_carlo_test import run_test

DRAWS_OF_A_FAILED_FIT = 2
TRIED_DRAWS = 4
"""At so many of the user's own draws, the bootstrap filter must be good enough to stay."""
SMOOTHED_DRAWS = 32
"""A run that chooses its sizes smooths under this many: a few draws settle only the verdict."""


@dataclass(frozen=True)
class Plan:
    problem: Problem
    sizes: Sizes
    n_replicates: int
    seed: int
    n_jobs: int
    progress: bool
    probes: dict[str, Any]
    automatic: Automatic | None


def run(plan: Plan, checkpoint: Checkpoint, engine: Engine) -> ResultData:
    checkpoint.prefix = f"{type(engine).__name__}."
    observations = plan.problem.observations
    parameters = plan.problem.parameters
    n_components = observations.values.shape[1]
    check_run_memory(plan.sizes, engine.spec.panel, n_components, plan.n_jobs, engine.n_states)
    reaction = _informative_design(plan.problem)
    test = MonteCarloTest(
        engine,
        observations.values,
        plan.sizes,
        key_for(plan.seed, Stage.TESTING),
        has_informative_design=reaction is not None,
        kinds=observations.kinds,
        probes=plan.probes,
    )
    pool = Pool(plan.n_jobs, releases_gil=engine.releases_gil, cluster=True)
    fitter = None
    if parameters.prior:
        fitter = Fitter(engine, plan.problem, plan.seed, plan.n_jobs, plan.progress, checkpoint)

    if parameters.draws or not fitter:
        for index in np.unique(evenly_spaced(max(count(parameters.draws), 1), TRIED_DRAWS)):
            engine.reconsider(draw_at(parameters.draws, index), observations.values)
    is_warned = _warn_if_long(plan, test, parameters)
    if fitter and not parameters.draws:
        # The chains run that long anyway.
        n_draws = FEWEST_EFFECTIVE * (2 if engine.approximation else 1)
        parameters = fitter.fit(max(plan.sizes.n_draws, n_draws))
        if not is_warned:  # A filter may cost more at the fitted parameters.
            _warn_if_long(plan, test, parameters)
    findings = _check(plan, test, parameters, fitter, pool, checkpoint)

    # A rejection may be that of a local maximum, so it must survive another search.
    for number in range(MOST_FURTHER_SEARCHES):
        known = parameters.estimate
        if not (fitter and known) or known.is_degenerate or findings.outcome.p_value() > LEVEL:
            break
        parameters = fitter.search_again(parameters, number)
        assert parameters.estimate is not None
        if parameters.estimate.log_density == known.log_density:
            findings = replace(findings, parameters=parameters)
            break
        checkpoint.prefix += "again."
        findings = _check(plan, test, parameters, fitter, pool, checkpoint)

    notes = [*engine.notes, *plan.problem.notes, *parameters.notes]
    if reaction:
        notes.append(design_note(reaction, observations.names))
    findings = replace(findings, notes=[*notes, *findings.notes])
    diagnosis, smoother = _diagnose(plan, findings)
    states = smooth(smoother, _smoothing(plan, findings), pool)
    fit, uncertain = _summarise(plan, findings, fitter, pool)
    forecasts, forecast_notes = forecast(engine, _forecasting(plan, findings, uncertain), pool)
    notes = [*findings.notes, *states.notes, *forecast_notes, *pool.notes]
    findings = replace(findings, states=states, fit=fit, forecasts=forecasts, notes=notes)
    result = conclude(findings, diagnosis, observations, plan.seed, plan.n_replicates)
    if plan.automatic:
        result.settings["sizes"] = "auto"
    return result


def _check(
    plan: Plan, test: MonteCarloTest, parameters: Parameters, fitter: Fitter | None, pool: Pool,
    checkpoint: Checkpoint,
) -> Findings:  # fmt: skip
    has_failed = find_note(parameters.notes, NoteKind.FAILED_FIT) is not None
    if plan.automatic:
        test = plan.automatic.first_look(test, parameters.draws)
    if has_failed:  # The figures will be void, so they are not worth a wait.
        n_draws = min(test.sizes.n_draws, DRAWS_OF_A_FAILED_FIT)
        test = replace(test, sizes=replace(test.sizes, n_draws=n_draws, is_open_ended=False))
    outcome = run_test(test, parameters.draws, pool, checkpoint, plan.progress)
    if not plan.n_replicates or (fitter and has_failed):
        return Findings(outcome, parameters, [])
    if not fitter:
        note = "One fixed model needs no calibration: its p-value is already exact."
        return Findings(outcome, parameters, [note])
    replicator = _replicator(plan, parameters, outcome.test, fitter.target)
    replicates, repeats = calibration.replicate_all(replicator, pool, checkpoint, plan.progress)
    notes = calibration.calibration_notes(plan.n_replicates, replicates)
    return Findings(replace(outcome, replicates=replicates), parameters, notes, repeats)


def _diagnose(plan: Plan, findings: Findings) -> tuple[Diagnosis, Engine]:
    """Also returns the engine to smooth with: where a model fails, a bootstrap filter does too."""
    outcome = findings.outcome
    engine = outcome.test.engine
    has_failed = find_note(findings.parameters.notes, NoteKind.FAILED_FIT) is not None
    if outcome.p_value() > LEVEL or has_failed or not is_state_space(engine.spec.example):
        return Diagnosis(), engine
    if engine.is_exact and outcome.totals.filter.n_fatal_draws == outcome.totals.n_draws:
        return Diagnosis(obstacle="an observation is impossible under the model"), engine
    names = plan.problem.observations.names
    seed = key_for(plan.seed, Stage.DIAGNOSING)
    return diagnose(outcome.test, findings.parameters.draws, names, seed, plan.n_jobs)


def _summarise(
    plan: Plan, findings: Findings, fitter: Fitter | None, pool: Pool
) -> tuple[FitSummary, Draws]:
    """Also returns the draws that stand for the parameters' uncertainty."""
    parameters = findings.parameters
    seed = key_for(plan.seed, Stage.SUMMARISING)
    if fitter and parameters.estimate:
        return fit_summary.of_maximum(parameters, fitter.target, seed)
    return fit_summary.of_draws(parameters, findings.outcome.test, seed, pool), parameters.draws


def _forecasting(plan: Plan, findings: Findings, draws: Draws) -> Forecasting:
    observations = plan.problem.observations
    return Forecasting(
        data=observations.values,
        draws=draws,
        n_particles=findings.outcome.test.sizes.n_particles,
        seed=key_for(plan.seed, Stage.FORECASTING),
        as_given=partial(as_given, kinds=observations.kinds),
    )


def _smoothing(plan: Plan, findings: Findings) -> Smoothing:
    parameters = findings.parameters
    sizes = findings.outcome.test.sizes
    chosen = findings.outcome.used
    if plan.automatic:
        chosen = evenly_spaced(count(parameters.draws), SMOOTHED_DRAWS)
    return Smoothing(
        data=plan.problem.observations.values,
        draws=select(parameters.draws, np.unique(chosen)),
        prior=parameters.prior,
        n_particles=sizes.n_particles,
        n_filters=sizes.n_draws * (sizes.n_reference + sizes.n_test),
        seed=key_for(plan.seed, Stage.SMOOTHING),
    )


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
    is_short = plan.automatic or find_note(parameters.notes, NoteKind.FAILED_FIT)
    return not is_short and warn_if_long(test, theta, count_workers(plan.n_jobs))


def _replicator(
    plan: Plan, parameters: Parameters, test: MonteCarloTest, target: Target
) -> calibration.Replicator:
    seed = key_for(plan.seed, Stage.CALIBRATING)
    unconstrained = target.prior.unconstrain(parameters.draws, stream(seed))
    if not np.isfinite(unconstrained).all():
        raise ValueError("Some `draws` lie outside `prior`. Pass the prior that they came from.")
    tuned = parameters.posterior.n_particles if parameters.posterior else None
    return calibration.Replicator(
        test,
        replace(target, n_particles=tuned or test.sizes.n_particles),
        calibration.truths_for(unconstrained, plan.n_replicates),
        parameters.estimate.pool if parameters.estimate else target.prior.centred(unconstrained),
        parameters.method,
        seed,
    )
