"""The stages of `validate`: fit, assess each draw, calibrate, diagnose, smooth and forecast."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssm_dcc._caveats.informative_design import DependentEvent, informative_design
from ssm_dcc._engines.choice import Choice, Engines
from ssm_dcc._engines.interface import Engine
from ssm_dcc._engines.noisy_likelihood import Estimate
from ssm_dcc._fitting.mcmc.chains import FEWEST_EFFECTIVE
from ssm_dcc._inputs.data import time_axis
from ssm_dcc._inputs.draws import count, draw_at, evenly_spaced, select
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._pipeline import costs, fit_summary
from ssm_dcc._pipeline.conclusion import Findings, conclude
from ssm_dcc._pipeline.fitting import Execution, Fit, Fitter, given_fit
from ssm_dcc._pipeline.refits import diagnose
from ssm_dcc._results.diagnosis import Diagnosis
from ssm_dcc._results.result import ResultData
from ssm_dcc._results.words import LEVEL
from ssm_dcc._runtime.parallel import Pool, count_workers
from ssm_dcc._runtime.streams import Stage, key_for, stream
from ssm_dcc._setup.components import LOWEST_ANGLES
from ssm_dcc._setup.problem import Problem
from ssm_dcc._states.forecasts import Forecasting, forecast
from ssm_dcc._states.smoothing import FILTERS, Smoothing, smooth
from ssm_dcc._validation import calibration
from ssm_dcc._validation.definition import MonteCarloTest, Sizes
from ssm_dcc._validation.monte_carlo_test import Outcome, run_test

DRAWS_OF_A_FAILED_FIT = 2
SMOOTHED_DRAWS = 32
"""A run that chooses its sizes smooths under this many: a few draws settle only the verdict."""
POOL_SIZE = 200
SMOOTHING_VARIANCE = 1.0
FILTERING_VARIANCE = 10.0
"""Of the log-likelihood. A forecast needs a filter to follow the data only a row at a time."""
SHARE_OF_CHECKS = 0.05
"""After a rejection with no blame, a stage may add particles for this share of the checks' work."""


@dataclass(frozen=True)
class Plan:
    problem: Problem
    sizes: Sizes
    n_replicates: int
    probes: dict[str, Any]
    given_sizes: dict[str, int] | None
    """With `n_draws="auto"`, the sizes that the user has set."""

    @property
    def is_automatic(self) -> bool:
        return self.given_sizes is not None


def run(plan: Plan, execution: Execution, engines: Engines) -> ResultData:
    problem = plan.problem
    observations = problem.observations
    dependent_event = design_event(problem)
    test = MonteCarloTest(
        engines.first,
        observations.values,
        plan.sizes,
        key_for(execution.seed, Stage.TESTING),
        has_informative_design=dependent_event is not None,
        kinds=observations.kinds,
        probes=plan.probes,
    )
    engines.expect(fit=problem.spec.is_fitted, checks=True, n_jobs=execution.n_jobs)
    fit = _fit(plan, execution, engines, test)
    test = replace(test, engine=fit.choice.engine)
    execution.checkpoint.prefix = f"{test.engine.label}."
    pool = Pool(execution.n_jobs, releases_gil=test.engine.is_vectorised, cluster=True)
    findings = _check(plan, execution, test, fit, pool)
    diagnosis, diagnosed_by = _diagnose(plan, execution, findings)
    budget = _particle_budget(findings.outcome, diagnosis)
    findings = _with_log_likelihood(plan, execution, findings, budget, diagnosed_by)
    fit = findings.fit

    notes = fit.all_notes(problem)
    if dependent_event:
        notes.append(dependent_event.note(observations.names))
    notes += findings.notes
    smoother = _smoother(fit.choice, diagnosed_by, findings.estimate)
    n_particles = _n_particles(findings, smoother, SMOOTHING_VARIANCE, budget)
    states = smooth(smoother, _smoothing(plan, execution, findings, n_particles), pool)
    seed = key_for(execution.seed, Stage.SUMMARISING)
    if fit.top:
        summary, error_notes = fit_summary.of_maximum(fit)
        notes += error_notes
    else:
        summary = fit_summary.of_draws(fit, findings.outcome.test, seed, pool)
    task = Forecasting(
        data=observations.values,
        draws=fit_summary.uncertain_draws(fit, seed),
        n_particles=_n_particles(findings, fit.choice.filtering, FILTERING_VARIANCE, budget),
        seed=key_for(execution.seed, Stage.FORECASTING),
        lowest_angles=np.array([LOWEST_ANGLES.get(kind, np.nan) for kind in observations.kinds]),
    )
    forecasts = forecast(fit.choice.filtering, task, pool)
    notes += [*states.notes, *forecasts.notes, *pool.notes]
    if forecasts.paths is not None:
        notes += fit_summary.narrow_forecast_notes(fit, task.draws)
    findings = replace(findings, states=states, summary=summary, forecasts=forecasts, notes=notes)
    result = conclude(findings, diagnosis, observations, execution.seed, plan.n_replicates)
    if plan.is_automatic:
        result.settings["sizes"] = "auto"
    return result


def _fit(plan: Plan, execution: Execution, engines: Engines, test: MonteCarloTest) -> Fit:
    """It refuses a run that would not fit in memory, and warns of a long one, as soon as it can."""
    problem = plan.problem
    parameters = problem.parameters
    n_workers = count_workers(execution.n_jobs)
    guard = partial(
        costs.check_run_memory, plan.sizes, problem.spec.panel, problem.spec.n_components
    )
    guard(execution.n_jobs, engines.first)
    is_short = plan.is_automatic
    if parameters.draws or not parameters.prior:
        fit = given_fit(engines, problem, plan.sizes.n_particles)
    else:
        is_short = is_short or costs.warn_if_long(test, problem.spec.theta, n_workers)
        # The chains run that long anyway.
        n_draws = FEWEST_EFFECTIVE * (2 if engines.first.approximation else 1)
        fit = Fitter(engines, problem, execution).fit(max(plan.sizes.n_draws, n_draws))
    guard(execution.n_jobs, fit.choice.engine)
    if not is_short and not fit.has_failed:
        # A filter may cost more at the fitted parameters.
        costs.warn_if_long(
            replace(test, engine=fit.choice.engine), draw_at(fit.draws, 0), n_workers
        )
    return fit


def _check(
    plan: Plan, execution: Execution, test: MonteCarloTest, fit: Fit, pool: Pool
) -> Findings:
    checkpoint, progress = execution.checkpoint, execution.progress
    if plan.given_sizes is not None:
        test = costs.first_look(test, fit.draws, plan.given_sizes)
    if fit.has_failed:  # The figures will be void, so they are not worth a wait.
        n_draws = min(test.sizes.n_draws, DRAWS_OF_A_FAILED_FIT)
        test = replace(test, sizes=replace(test.sizes, n_draws=n_draws, is_open_ended=False))
    outcome = run_test(test, fit.draws, pool, checkpoint, progress)
    findings = Findings(outcome, fit, plan.problem.parameters.origin, [])
    if not plan.n_replicates or (fit.target and fit.has_failed):
        return findings
    if not fit.target:
        note = "One fixed model needs no calibration: its p-value is already exact."
        return replace(findings, notes=[note])
    seed = key_for(execution.seed, Stage.CALIBRATING)
    replicator = _replicator(plan, fit, outcome.test, seed)
    replicates, repeats = calibration.replicate_all(replicator, pool, checkpoint, progress)
    notes = calibration.calibration_notes(plan.n_replicates, replicates)
    outcome = replace(outcome, replicates=replicates)
    return replace(findings, outcome=outcome, notes=notes, repeats=repeats)


def _particle_budget(outcome: Outcome, diagnosis: Diagnosis) -> float:
    """For all the filters of a later stage together.

    Data that reject a model surprise its bootstrap filter, which then needs very many particles.
    With no law to blame, precise figures are not worth a longer wait than the verdict itself.
    """
    sizes = outcome.test.sizes
    if not outcome.test.engine.has_noisy_z or outcome.p_value() > LEVEL or diagnosis.blame:
        return np.inf
    return SHARE_OF_CHECKS * sizes.n_filters * sizes.n_particles


def _with_log_likelihood(
    plan: Plan, execution: Execution, findings: Findings, budget: float, diagnosed_by: Engine
) -> Findings:
    outcome, fit = findings.outcome, findings.fit
    totals = outcome.totals
    z = totals.criterion.z / totals.n_draws
    if not fit.choice.likelihood.is_exact:
        draws = select(fit.draws, np.unique(outcome.used))
        choice = fit.choice
        if budget < np.inf and diagnosed_by.is_exact:  # It needs no particles at all.
            choice = replace(choice, likelihood=diagnosed_by)
        # Other notes say what to do about a filter that died, or a fit that failed.
        if (z == -np.inf).any() or fit.has_failed:
            budget = 0
        n_particles = outcome.test.sizes.n_particles
        data = outcome.test.observed
        estimate = fit_summary.precise_estimate(
            choice, draws, data, execution.seed, n_particles, budget=budget
        )
        findings = replace(findings, estimate=estimate)
        z = estimate.z
    if maximum := plan.problem.parameters.maximum:
        here = float(z[plan.problem.spec.is_free].sum())
        error = findings.estimate.standard_error if findings.estimate else 0.0
        if plain := fit_summary.as_plain_draws(fit, maximum, here, error):
            return replace(findings, fit=plain, origin="draws")
    return findings


def _diagnose(plan: Plan, execution: Execution, findings: Findings) -> tuple[Diagnosis, Engine]:
    """Also returns the engine that smoothed the noise."""
    outcome = findings.outcome
    engine = outcome.test.engine
    is_rejected = outcome.p_value() <= LEVEL and not findings.fit.has_failed
    if not is_rejected or not is_state_space(engine.spec.example):
        return Diagnosis(), engine
    if engine.is_exact and outcome.totals.filter.n_fatal_draws == outcome.totals.n_draws:
        return Diagnosis(obstacle="an observation is impossible under the model"), engine
    return diagnose(plan.problem, outcome.test, findings.fit.draws, execution)


def _smoother(choice: Choice, diagnosed_by: Engine, estimate: Estimate | None) -> Engine:
    """Where a model fails, a bootstrap filter may fail too. The diagnosis then found a better."""
    has_collapsed = estimate is not None and estimate.variance > fit_summary.NOISY_SD**2
    is_other = diagnosed_by is not choice.engine
    return (
        diagnosed_by if is_other and (diagnosed_by.is_exact or has_collapsed) else choice.smoothing
    )


def _n_particles(findings: Findings, engine: Engine, variance: float, budget: float) -> int:
    """Enough for this variance of one series' log-likelihood, if they can be had."""
    choice = findings.fit.choice
    estimate = findings.estimate if engine is choice.likelihood else choice.estimate_by(engine)
    least = engine.first_particles or findings.outcome.test.sizes.n_particles
    if estimate is None or estimate.variance > fit_summary.NOISY_SD**2:
        return least
    needed = estimate.particles_for(variance * engine.spec.panel.n_series)
    return max(int(min(needed, budget / max(FILTERS))), least)


def _smoothing(plan: Plan, execution: Execution, findings: Findings, n_particles: int) -> Smoothing:
    fit = findings.fit
    sizes = findings.outcome.test.sizes
    draws, chosen = fit.aligned or fit.draws, findings.outcome.used
    if plan.is_automatic or fit.aligned:
        chosen = evenly_spaced(count(draws), SMOOTHED_DRAWS if plan.is_automatic else len(chosen))
    return Smoothing(
        data=plan.problem.observations.values,
        draws=select(draws, np.unique(chosen)),
        prior=plan.problem.parameters.prior,
        n_particles=n_particles,
        n_filters=sizes.n_filters,
        seed=key_for(execution.seed, Stage.SMOOTHING),
    )


def design_event(problem: Problem) -> DependentEvent | None:
    spec = problem.spec
    observations = problem.observations
    times = time_axis(observations, spec.example, spec.build.fixed)
    covariates = {
        name: column
        for name, column in spec.panel.covariates.items()
        if name != "times" and spec.build.usage.mentions(name)
    }
    return informative_design(observations.values, spec.panel.t, times, covariates)


def _replicator(plan: Plan, fit: Fit, test: MonteCarloTest, seed: int) -> calibration.Replicator:
    assert fit.target is not None
    prior = fit.target.prior
    rng = stream(seed)
    unconstrained = prior.unconstrain(fit.draws, rng)
    if not np.isfinite(unconstrained).all():
        raise ValueError("Some `draws` lie outside `prior`. Pass the prior that they came from.")
    pool = prior.centred(unconstrained)
    if fit.top:
        sds = np.sqrt(np.diag(fit.top.peak.covariance))
        pool = fit.top.peak.unconstrained + sds * rng.normal(size=(POOL_SIZE, prior.size))
    tuned = fit.posterior.n_particles if fit.posterior else None
    target = replace(fit.target, n_particles=tuned or test.sizes.n_particles)
    truths = calibration.truths_for(unconstrained, plan.n_replicates)
    return calibration.Replicator(test, target, truths, pool, seed)
