"""The maximum of a problem's likelihood, with no checks."""

import numpy as np

from ssm_dcc._engines.choice import BOOTSTRAP_PARTICLES, Engines
from ssm_dcc._engines.interface import Engine
from ssm_dcc._pipeline.fit_summary import noise_notes, of_maximum, precise_estimate
from ssm_dcc._pipeline.fitting import Execution, Fitter
from ssm_dcc._results.maximum import FittedRows, MaximumData, information_criteria
from ssm_dcc._setup.components import as_given
from ssm_dcc._setup.problem import Problem


def find_maximum(
    problem: Problem, execution: Execution, engines: Engines
) -> tuple[MaximumData, Engine]:
    """Also returns the engine that would run the checks."""
    engines.expect(fit=True, checks=False, n_jobs=execution.n_jobs)
    fit = Fitter(engines, problem, execution).fit(1)
    assert fit.top is not None and fit.target is not None
    summary, error_notes = of_maximum(fit)
    notes = fit.all_notes(problem) + error_notes
    observations, spec = problem.observations, problem.spec
    data = observations.values
    if fit.choice.likelihood.is_exact:
        z = fit.choice.likelihood.z_by_draw(fit.draws, data, 0, np.zeros(1, np.int64))[0]
        error = 0.0
    else:
        n_particles = execution.n_particles or BOOTSTRAP_PARTICLES
        estimate = precise_estimate(
            fit.choice, fit.draws, data, execution.seed, n_particles, is_conditional=True
        )
        z, error = estimate.z, estimate.standard_error
        notes += noise_notes(estimate)
    log_likelihood = float(z[spec.is_free].sum())
    given = as_given(data, observations.kinds)
    rows = FittedRows(given, spec.panel, spec.condition_on, z, observations.measures)
    return MaximumData(
        log_likelihood=log_likelihood,
        log_likelihood_standard_error=error,
        **information_criteria(log_likelihood, summary.n_parameters, rows.counted.sum()),
        engine=fit.choice.engine.name,
        notes=list(dict.fromkeys(notes)),
        _fit=summary,
        _rows=rows,
        _draws=fit.draws,
        _fit_notes=fit.notes,
        _prior=problem.parameters.prior,
        _top=fit.top,
    ), fit.choice.engine
