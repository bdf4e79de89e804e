"""`maximum_likelihood`."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ssm_dcc._engines.guided.choice import BOOTSTRAP_PARTICLES, Engines
from ssm_dcc._output.maximum import Maximum
from ssm_dcc._pipeline.fit_summary import noise_notes, of_maximum, precise_estimate
from ssm_dcc._pipeline.fitting import Execution, Fitter
from ssm_dcc._pipeline.request import Request
from ssm_dcc._priors.prior import Prior
from ssm_dcc._results.maximum import FittedRows, information_criteria
from ssm_dcc._runtime.tracebacks import with_short_traceback
from ssm_dcc._setup.components import as_given
from ssm_dcc._setup.parameters import read_parameters
from ssm_dcc._setup.problem import Problem, build_problem, read_observations


@with_short_traceback
def maximum_likelihood(
    model: Any,
    data: Any,
    prior: Any,
    *,
    start: Mapping[str, Any] | None = None,
    fixed: dict[str, Any] | None = None,
    by: str | None = None,
    covariates: Sequence[str] | None = None,
    time: str | None = None,
    n_particles: int | None = None,
    condition_on: int = 0,
    engine: str = "auto",
    rng: Any = None,
    n_jobs: int = -1,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Maximum:
    """Find the maximum of a model's likelihood, with standard errors and no starting values.

    It runs no checks, so it is quick. To check the model there, pass the result to `validate` as
    `draws`.

    Parameters
    ----------
    model
        As for `fit`.
    data
        As for `validate`.
    prior
        As for `validate`. It gives only each parameter's range, and the first guesses.
    start
        As for `validate`.
    fixed
        As for `validate`.
    by
        As for `validate`.
    covariates
        As for `validate`.
    time
        As for `validate`.
    n_particles
        As for `fit`.
    condition_on
        As for `fit`.
    engine
        As for `validate`.
    rng
        As for `validate`.
    n_jobs
        As for `validate`.
    progress
        As for `validate`.
    checkpoint
        As for `validate`.

    Returns
    -------
    Maximum
        The estimates, the AIC and the BIC, and each parameter's profile.

    Examples
    --------
    >>> import ssm_dcc
    >>> from particles.kalman import LinearGauss
    >>> from scipy import stats
    >>> y = ssm_dcc.simulate(LinearGauss(rho=0.9), 100, rng=0)[0]
    >>> maximum = ssm_dcc.maximum_likelihood(LinearGauss, y, {"rho": stats.uniform(0, 0.99)}, rng=1)
    >>> lower, upper = maximum.profile("rho").attrs["interval"]
    >>> bool(lower < maximum.estimates.estimate["rho"] < upper)
    True
    """
    request = Request(
        engine=engine,
        rng=rng,
        n_jobs=n_jobs,
        progress=progress,
        checkpoint=checkpoint,
        n_particles=n_particles,
    )
    observations = read_observations(data, by, covariates, time)
    parameters = read_parameters(Prior(prior), "mle", 0, start)
    problem = build_problem(model, fixed, parameters, observations, condition_on)
    return request.run(problem, "maximum", partial(_find_maximum, problem))


def _find_maximum(problem: Problem, execution: Execution, engines: Engines) -> Maximum:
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
    return Maximum(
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
    )
