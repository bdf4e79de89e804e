"""Where a run's parameters come from: one model, the user's draws, a posterior or an estimate."""

from dataclasses import dataclass, field
from typing import Any

from ssm_dcc._fitting.crew import Crew
from ssm_dcc._fitting.metropolis import FREE, LOG_LIKELIHOOD, Target
from ssm_dcc._fitting.optimum import METHODS, maximise
from ssm_dcc._fitting.posterior import Posterior
from ssm_dcc._fitting.sampler import sample_posterior
from ssm_dcc._fitting.search import search
from ssm_dcc._inputs.draws import Draws
from ssm_dcc._inputs.draws_reader import GivenDraws, read_draws
from ssm_dcc._inputs.prior import Prior
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.progress import progress_bar
from ssm_dcc._types import Array


@dataclass
class Parameters:
    prior: Prior | None
    draws: Draws
    """Empty for one model, and until they are fitted."""
    method: str | None = None
    given: GivenDraws | None = None
    posterior: Posterior | None = None
    pool: Array | None = None
    """For a plug-in estimate, points that show how wide its peak is."""
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        if self.given:
            return self.given.names
        return self.prior.names if self.prior else []

    @property
    def origin(self) -> str:
        fitted = "posterior" if self.prior and not self.draws else None
        return self.method or fitted or ("draws" if self.draws else "fixed")

    def fit(
        self, target: Target, crew: Crew, n_draws: int, progress: bool, saved: Checkpoint
    ) -> None:
        if self.method is None:
            tune = not target.engine.exact
            self.posterior = sample_posterior(target, crew, n_draws, tune, progress, saved)
            self.draws = self.posterior.draws
            self.notes += self.posterior.notes
            return
        if not target.engine.exact:
            raise ValueError(
                f'draws="{self.method}" needs an exact likelihood, and the {target.engine.name} '
                "engine only estimates it. Leave `draws` out, to draw from the posterior."
            )
        with progress_bar(progress, "Fitting", "likelihoods") as bar:
            points = search(target, crew, saved, bar)
        self.pool = points[:, FREE]
        start = self.pool[points[:, LOG_LIKELIHOOD].argmax()]
        best = maximise(target, self.method, start, self.pool.std(axis=0) + 1e-9)
        self.draws = target.prior.constrain(best[None])[0]


def read_parameters(prior: Any, draws: Any, calibrate: int) -> Parameters:
    laws = None if prior is None else Prior(prior)
    if draws is None:
        return Parameters(laws, {})
    if isinstance(draws, str):
        if draws not in METHODS:
            raise ValueError(
                f'`draws` is {draws!r}. Pass "mle", "map" or the draws themselves; to read a '
                "file, use ssm_dcc.read_table."
            )
        if laws is None:
            raise ValueError(f'draws="{draws}" needs `prior`, which says where to search.')
        return Parameters(laws, {}, draws)
    if laws and not calibrate:
        raise ValueError("Pass `prior` or `draws`, not both. Only `calibrate` needs the two.")
    if calibrate and not laws:
        raise ValueError("`calibrate` refits the model, so pass the `prior` behind your `draws`.")
    if isinstance(draws, Posterior):
        return Parameters(
            laws, {}, given=read_draws(draws), posterior=draws, notes=list(draws.notes)
        )
    return Parameters(laws, {}, given=read_draws(draws))
