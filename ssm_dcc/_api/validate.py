"""`validate`."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

from ssm_dcc._inputs.data import Observations
from ssm_dcc._inputs.options import whole_number
from ssm_dcc._output.public import Result, as_result
from ssm_dcc._pipeline.costs import MANY_THETAS, check_run_memory
from ssm_dcc._pipeline.request import Request
from ssm_dcc._pipeline.stages import Plan, run
from ssm_dcc._runtime.tracebacks import with_short_traceback
from ssm_dcc._setup.parameters import Parameters, read_parameters
from ssm_dcc._setup.problem import build_problem, read_observations
from ssm_dcc._validation.checks.registry import read_probes
from ssm_dcc._validation.definition import Sizes


class _Default(int):
    """Tells a size that was left alone, and that "auto" may choose, from one that was set."""


DATA_SETS = _Default(200)
PARTICLES = _Default(1000)


@with_short_traceback
def validate(
    model: Any,
    data: Any,
    *,
    prior: Any = None,
    draws: Any = None,
    start: Mapping[str, Any] | None = None,
    fixed: dict[str, Any] | None = None,
    by: str | None = None,
    covariates: Sequence[str] | None = None,
    time: str | None = None,
    probes: Mapping[str, Callable[[Any], float]] | None = None,
    n_draws: int | Literal["auto"] = 200,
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
) -> Result:
    """Could this model have produced these data?

    Applies the Data Consistency Criterion, and checks of the one-step-ahead residuals. A small
    `p_value` is evidence against the model. A large one does not show that the model is right:
    a short series is consistent with many models.

    Parameters
    ----------
    model
        A `particles` state-space model, or a class or function that builds one from keyword
        parameters. A model with no latent state has `simulate(n_times, n_datasets, rng)`,
        `log_likelihoods(datasets)` and, optionally, `residuals(datasets, rng)`.
    data
        An array or a pandas object of shape (T,) or (T, d), with NaN for a missing value.
        A dict from names to series is a panel.
    prior
        A dict of `particles` or `scipy.stats` distributions, or a `StructDist`. The
        parameters are then drawn from their posterior.
    draws
        Your own draws: a dict of arrays, a DataFrame, a structured array or a `Posterior`.
        Or a `Maximum`; or "mle" or "map", with `prior`, for one plug-in estimate.
    start
        One more starting point for the fit, as values of some or all of the parameters. It is
        never needed, and never the only one.
    fixed
        Further keyword arguments of `model`, which all series share.
    by
        A column of the DataFrame `data`. The rows with one value form one series. Series are
        independent given the parameters, and each starts from `PX0` at t = 0.
    covariates
        Columns that reach the model as keywords, cut to the series. Every column that is not named
        here, in `by` or in `time` is an observation.
    time
        The column of times, which reaches the model as `times`.
    probes
        Statistics of your own, such as {"peak": np.nanmax}. Each maps one series to a number, and
        becomes a check of that name. Over a panel they are averaged.
    n_draws
        The number of parameter draws, which is the paper's N. Your own draws are thinned or
        repeated to make as many. With "auto", the run chooses each size that you have not set, and
        stops when more draws would not change the verdict.
    n_reference
        The data sets for each draw that standardise T, which is the paper's M'. 200 by default.
    n_test
        The data sets for each draw that are compared with yours, the paper's M. 200 by default.
    n_particles
        The particles of each bootstrap filter, 1000 by default.
    condition_on
        How many of the first rows of each series to hold fixed, for a vague initial law.
        The checks and the fit leave them out.
    calibrate
        How many refitted replicates to calibrate the p-values with; 100 is a good start.
    engine
        "exact", "guided", "compiled" or "numpy"; or "auto" for the best that applies.
    rng
        What `numpy.random.default_rng` takes. One seed gives one result, whatever `n_jobs` is.
    n_jobs
        How many cores to use; -1 is all of them.
    progress
        Whether to show progress bars.
    checkpoint
        A file in which the run keeps its state. The same call goes on from there.

    Returns
    -------
    Result
        The verdict, the checks, the repairs, the estimates and the hidden states.

    Examples
    --------
    >>> import ssm_dcc
    >>> from particles.kalman import LinearGauss
    >>> from scipy import stats
    >>> y = ssm_dcc.simulate(LinearGauss(rho=0.9), 100, rng=0)[0]
    >>> prior = {"rho": stats.uniform(0, 0.99)}
    >>> result = ssm_dcc.validate(LinearGauss, y, prior=prior, n_draws="auto", rng=1)
    >>> result.p_value > 0.05
    True
    >>> ssm_dcc.validate(LinearGauss(rho=0.0), y, n_draws="auto", rng=1).p_value > 0.05
    False
    """
    request = Request(
        engine=engine, rng=rng, n_jobs=n_jobs, progress=progress, checkpoint=checkpoint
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
    return as_result(request.run(plan.problem, settings, partial(run, plan)))


def read_plan(
    model: Any,
    observations: Observations,
    parameters_for: Callable[[int], Parameters],
    *,
    fixed: Any,
    probes: Any,
    n_draws: int | str,
    sizes: dict[str, int],
    condition_on: int,
    calibrate: int,
    n_jobs: int,
) -> tuple[Plan, Any]:
    """The plan, and the settings that a checkpoint belongs to."""
    if isinstance(n_draws, str) and n_draws != "auto":
        raise TypeError(f'`n_draws` must be a whole number or "auto", not {n_draws!r}.')
    is_automatic = isinstance(n_draws, str)
    checked = Sizes(
        MANY_THETAS["n_draws"] if is_automatic else whole_number("n_draws", n_draws, 1),
        whole_number("n_reference", sizes["n_reference"], 2),
        whole_number("n_test", sizes["n_test"], 1),
        whole_number("n_particles", sizes["n_particles"], 2),
        whole_number("condition_on", condition_on, 0),
    )
    given = {name: int(size) for name, size in sizes.items() if not isinstance(size, _Default)}
    calibrate = whole_number("calibrate", calibrate, 0)
    check_run_memory(checked, observations.panel, observations.values.shape[1], n_jobs)
    problem = build_problem(model, fixed, parameters_for(calibrate), observations, condition_on)
    functions = read_probes(probes, problem.observations.values, problem.spec.panel)
    plan = Plan(problem, checked, calibrate, functions, given if is_automatic else None)
    return plan, (checked.as_settings(), plan.given_sizes, calibrate, [*functions.items()])
