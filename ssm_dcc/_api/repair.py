"""`repair`."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

from ssm_dcc._api.validate import DATA_SETS, PARTICLES, read_plan
from ssm_dcc._engines.choice import Engines
from ssm_dcc._inputs.options import whole_number
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._output.public import as_result
from ssm_dcc._output.repaired import Repaired
from ssm_dcc._pipeline.fitting import Execution
from ssm_dcc._pipeline.repairing import Repairing, Search
from ssm_dcc._pipeline.request import Request
from ssm_dcc._results.maximum import MaximumData
from ssm_dcc._runtime.tracebacks import with_short_traceback
from ssm_dcc._setup.parameters import read_parameters
from ssm_dcc._setup.problem import read_observations


@with_short_traceback
def repair(
    model: Any,
    data: Any,
    prior: Any = None,
    *,
    max_steps: int = 5,
    draws: Any = None,
    start: Mapping[str, Any] | None = None,
    fixed: dict[str, Any] | None = None,
    by: str | None = None,
    covariates: Sequence[str] | None = None,
    time: str | None = None,
    probes: Mapping[str, Callable[[Any], float]] | None = None,
    n_draws: int | Literal["auto"] = "auto",
    n_reference: int = DATA_SETS,
    n_test: int = DATA_SETS,
    n_particles: int = PARTICLES,
    condition_on: int = 0,
    calibrate: int = 0,
    engine: str = "auto",
    rng: Any = None,
    n_jobs: int = -1,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Repaired:
    """Find what the model lacks, and write the subclass that has it.

    Score tests rank the possible repairs, and the best few are refitted by maximum likelihood. One
    is kept if it pays for its parameters and for the search that found it. That is repeated until
    nothing pays, whether or not the model passes its checks.

    Parameters
    ----------
    model, data, prior
        As for `validate`. A model whose parameters are all known needs no prior.
    max_steps
        The most repairs to keep.
    draws
        How the first and the last model are fitted for their checks: by default from their
        posteriors, or else "mle" or "map". A `Maximum` of the model is taken as "mle".
    start, fixed, by, covariates, time, probes
        As for `validate`. Each column in `covariates` is tried in each law.
    n_draws, n_reference, n_test, n_particles, condition_on, calibrate
        As for `validate`, but `n_draws` is "auto" by default.
    engine
        The engine of those checks. With "exact", only the repairs that stay exact are tried.
    rng, n_jobs, progress, checkpoint
        As for `validate`.

    Returns
    -------
    Repaired
        The repaired class, its prior and its source, the steps, and the checks before and after.

    Examples
    --------
    >>> import numpy as np
    >>> import ssm_dcc
    >>> from particles.kalman import LinearGauss
    >>> from scipy import stats
    >>> season = 2 * np.sin(2 * np.pi * np.arange(120) / 12)
    >>> y = ssm_dcc.simulate(LinearGauss(rho=0.5), 120, rng=0)[0] + season
    >>> repaired = ssm_dcc.repair(LinearGauss, y, {"rho": stats.uniform(0, 0.99)}, rng=1)
    >>> repaired.steps[["fault", "subject"]].values.tolist()
    [['season', '12']]
    """
    request = Request(
        engine=engine, rng=rng, n_jobs=n_jobs, progress=progress, checkpoint=checkpoint
    )
    max_steps = whole_number("max_steps", max_steps, 0)
    if not isinstance(draws, str | MaximumData | None):
        raise ValueError(
            'A repaired model must be refitted, so `draws` cannot be your own. Pass "mle" or '
            '"map", or leave it out for the posterior.'
        )
    plan, settings = read_plan(
        model,
        read_observations(data, by, covariates, time),
        partial(read_parameters, prior, draws, start=start),
        fixed=fixed,
        probes=probes,
        n_draws=n_draws,
        sizes={"n_reference": n_reference, "n_test": n_test, "n_particles": n_particles},
        condition_on=condition_on,
        calibrate=calibrate,
        n_jobs=n_jobs,
    )
    if not is_state_space(plan.problem.spec.example):
        raise TypeError(
            "`repair` edits PX0, PX and PY, and this model has none of them. Write it as a "
            "state-space model, or check it with `validate`."
        )

    def search(execution: Execution, engines: Engines) -> Repairing:
        return Search(plan, execution, engine, max_steps).run(engines)

    found = request.run(plan.problem, ("repair", settings), search)
    original = as_result(found.original)
    return Repaired._of(found, original, as_result(found.result) if found.steps else original)
