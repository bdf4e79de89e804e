"""`fit`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ssm_dcc._engines.interface import Engine
from ssm_dcc._engines.selection import run_on_best_engine
from ssm_dcc._inputs.options import check_execution, check_memory, whole_number
from ssm_dcc._output.public import Posterior
from ssm_dcc._pipeline.fitting import Fitter
from ssm_dcc._priors.prior import Prior
from ssm_dcc._priors.starting_values import read_start
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.tracebacks import with_short_traceback
from ssm_dcc._setup.parameters import Parameters
from ssm_dcc._setup.preparation import NUMBERS_PER_PARTICLE, seed_from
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
    engine: str = "auto",
    rng: Any = None,
    n_jobs: int = -1,
    progress: bool = True,
) -> Posterior:
    """Draw a model's parameters from their posterior, with no starting values.

    An exact engine searches for the main mode, and runs NUTS or Metropolis-Hastings. The guided
    engine runs Metropolis-Hastings on its Gaussian filter, and corrects the draws by its twisted
    filter. The bootstrap filter runs PMMH.

    Parameters
    ----------
    model
        A class or function that builds the model from keyword parameters.
    data
        As for `validate`.
    prior
        As for `validate`.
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
    n_draws
        How many draws to return.
    n_particles
        The particles of each filter. By default the variance of the log-likelihood decides.
    engine
        As for `validate`.
    rng
        As for `validate`.
    n_jobs
        As for `validate`.
    progress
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
    check_execution(engine, n_jobs)
    n_draws = whole_number("n_draws", n_draws, 1)
    n_particles = None if n_particles is None else whole_number("n_particles", n_particles, 2)
    seed = seed_from(rng)
    observations = read_observations(data, by, covariates, time)
    laws = Prior(prior)
    values = {} if start is None else read_start(start, laws)
    numbers = 100 * n_draws * (laws.size + 2) + (n_particles or 0) * NUMBERS_PER_PARTICLE
    check_memory(numbers, "Lower `n_draws` or `n_particles`.")
    problem = build_problem(
        model, fixed, Parameters(laws, {}, "posterior", start=values), observations
    )

    def sample(chosen: Engine) -> Posterior:
        fitter = Fitter(chosen, problem, seed, n_jobs, progress, Checkpoint(), n_particles)
        fitted = fitter.fit(n_draws)
        assert fitted.posterior is not None
        notes = [*chosen.notes, *problem.notes, *fitted.notes]
        return Posterior(**vars(replace(fitted.posterior, notes=notes)))

    return run_on_best_engine(engine, problem.spec, sample)
