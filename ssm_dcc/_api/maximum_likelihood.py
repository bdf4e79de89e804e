"""`maximum_likelihood`."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from ssm_dcc._output.maximum import Maximum
from ssm_dcc._pipeline.maximum import find_maximum
from ssm_dcc._pipeline.request import Request
from ssm_dcc._priors.prior import Prior
from ssm_dcc._runtime.tracebacks import with_short_traceback
from ssm_dcc._setup.parameters import read_parameters
from ssm_dcc._setup.problem import build_problem, read_observations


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
    start, fixed
        As for `validate`.
    by, covariates, time
        As for `validate`.
    n_particles, condition_on
        As for `fit`.
    engine, rng
        As for `validate`.
    n_jobs, progress, checkpoint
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
    found, _ = request.run(problem, "maximum", partial(find_maximum, problem))
    return Maximum(**vars(found))
