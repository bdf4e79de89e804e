"""`fit`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ssm_dcc._engines.choice import Engines
from ssm_dcc._inputs.options import check_memory, whole_number
from ssm_dcc._output.public import Posterior
from ssm_dcc._pipeline.fitting import Execution, Fitter
from ssm_dcc._pipeline.request import Request
from ssm_dcc._priors.prior import Prior
from ssm_dcc._runtime.tracebacks import with_short_traceback
from ssm_dcc._setup.parameters import read_parameters
from ssm_dcc._setup.problem import build_problem, read_observations


@with_short_traceback
def fit(
    model: Any,
    data: Any,
    prior: Any,
    *,
    start: Mapping[str, Any] | None = None,
    fixed: dict[str, Any] | None = None,
    by: str | None = None,
    covariates: Sequence[str] | None = None,
    time: str | None = None,
    n_draws: int = 1000,
    n_particles: int | None = None,
    condition_on: int = 0,
    engine: str = "auto",
    rng: Any = None,
    n_jobs: int = -1,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Posterior:
    """Draw a model's parameters from their posterior, with no starting values.

    An exact engine searches for the main mode, and runs NUTS or Metropolis-Hastings. The guided
    engine runs Metropolis-Hastings on its Gaussian filter, and corrects the draws by its twisted
    filter, where a bootstrap filter bears that out. The bootstrap filter runs PMMH.

    Parameters
    ----------
    model
        A class or function that builds the model from keyword parameters.
    data, prior
        As for `validate`.
    start, fixed
        As for `validate`.
    by, covariates, time
        As for `validate`.
    n_draws
        How many draws to return.
    n_particles
        The particles of each filter. By default the variance of the log-likelihood decides.
    condition_on
        How many of the first rows of each series to hold fixed. The likelihood is then
        that of the other rows, given those.
    engine, rng
        As for `validate`.
    n_jobs, progress, checkpoint
        As for `validate`.

    Returns
    -------
    Posterior
        The draws. Its `notes` report a fit that failed, and chains that mixed poorly.

    Examples
    --------
    >>> import ssm_dcc
    >>> from particles.kalman import LinearGauss
    >>> from scipy import stats
    >>> y = ssm_dcc.simulate(LinearGauss(rho=0.9), 100, rng=0)[0]
    >>> prior = {"rho": stats.uniform(0, 0.99)}
    >>> posterior = ssm_dcc.fit(LinearGauss, y, prior, rng=1)
    >>> posterior.draws["rho"].shape
    (1000,)
    """
    request = Request(
        engine=engine,
        rng=rng,
        n_jobs=n_jobs,
        progress=progress,
        checkpoint=checkpoint,
        n_particles=n_particles,
    )
    n_draws = whole_number("n_draws", n_draws, 1)
    observations = read_observations(data, by, covariates, time)
    laws = Prior(prior)
    check_memory(100 * n_draws * (laws.size + 2), "Lower `n_draws`.")
    parameters = read_parameters(laws, None, 0, start)
    problem = build_problem(model, fixed, parameters, observations, condition_on)

    def sample(execution: Execution, engines: Engines) -> Posterior:
        engines.expect(fit=True, checks=False, n_jobs=execution.n_jobs)
        fitted = Fitter(engines, problem, execution).fit(n_draws)
        assert fitted.posterior is not None
        return Posterior(**vars(replace(fitted.posterior, notes=fitted.all_notes(problem))))

    return request.run(problem, ("fit", n_draws), sample)
