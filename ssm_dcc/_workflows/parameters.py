"""Where a run's parameters come from: one model, the user's draws, a posterior or an estimate."""

from dataclasses import dataclass, field, replace
from typing import Any

from ssm_dcc._fitting.chain_runner import ChainRunner
from ssm_dcc._fitting.optimum import METHODS, estimate
from ssm_dcc._fitting.posterior import sample_posterior
from ssm_dcc._fitting.prior import Prior
from ssm_dcc._fitting.target import Target
from ssm_dcc._inputs.draws import Draws
from ssm_dcc._inputs.draws_reader import GivenDraws, read_draws
from ssm_dcc._results.posterior import FAILED, PosteriorData
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.progress import progress_bar
from ssm_dcc._types import Array


@dataclass(frozen=True)
class Parameters:
    prior: Prior | None
    draws: Draws
    """Empty for one model, and until they are fitted."""
    origin: str
    """Either "fixed", "draws", "posterior", "mle" or "map"."""
    given: GivenDraws | None = None
    posterior: PosteriorData | None = None
    pool: Array | None = None
    """For a plug-in estimate, points that show how wide its peak is."""
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        if self.given:
            return self.given.names
        return self.prior.names if self.prior else []

    @property
    def method(self) -> str | None:
        return self.origin if self.origin in METHODS else None

    def fitted(
        self, target: Target, runner: ChainRunner, n_draws: int, progress: bool, saved: Checkpoint
    ) -> "Parameters":
        if self.method is None:
            tune = not target.engine.is_exact
            posterior = sample_posterior(target, runner, n_draws, tune, progress, saved)
            notes = [*self.notes, *runner.pool.notes, *posterior.notes]
            return replace(self, draws=posterior.draws, posterior=posterior, notes=notes)
        if not target.engine.is_exact:
            raise ValueError(
                f'draws="{self.method}" needs an exact likelihood, and the {target.engine.name} '
                "engine only estimates it. Leave `draws` out, to draw from the posterior."
            )
        with progress_bar(progress, "Fitting", "likelihoods") as bar:
            best = estimate(target, self.method, runner, saved, bar)
        notes = [
            *self.notes,
            *runner.pool.notes,
            *([FAILED + best.failure] if best.failure else []),
        ]
        draws = target.prior.constrain(best.free[None])[0]
        return replace(self, draws=draws, pool=best.pool, notes=notes)


def read_parameters(prior: Any, draws: Any, calibrate: int) -> Parameters:
    laws = None if prior is None else Prior(prior)
    if draws is None:
        return Parameters(laws, {}, "posterior" if laws else "fixed")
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
    if isinstance(draws, PosteriorData):
        return Parameters(
            laws, {}, "draws", given=read_draws(draws), posterior=draws, notes=list(draws.notes)
        )
    return Parameters(laws, {}, "draws", given=read_draws(draws))
