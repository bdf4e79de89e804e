"""Where a run's parameters come from: one model, the user's draws, a posterior or an estimate."""

from dataclasses import dataclass, field, replace
from typing import Any

from ssm_dcc._fitting.maximum import COLLAPSE, METHODS, Estimate, estimate, search_again
from ssm_dcc._fitting.mcmc.chain_runner import ChainRunner
from ssm_dcc._fitting.optimise.search import UNSURE
from ssm_dcc._fitting.posterior import sample_posterior
from ssm_dcc._fitting.target import Target
from ssm_dcc._inputs.draws import Draws, Theta
from ssm_dcc._inputs.draws_reader import GivenDraws, read_draws
from ssm_dcc._pipeline.long_runs import announce_slow_route
from ssm_dcc._priors.prior import Prior
from ssm_dcc._priors.starting_values import read_start
from ssm_dcc._results.posterior import FAILED, PosteriorData
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.progress import progress_bar

MOST_FURTHER_SEARCHES = 3


@dataclass(frozen=True)
class Parameters:
    prior: Prior | None
    draws: Draws
    """Empty for one model, and until they are fitted."""
    origin: str
    """Either "fixed", "draws", "posterior", "mle" or "map"."""
    given: GivenDraws | None = None
    posterior: PosteriorData | None = None
    estimate: Estimate | None = None
    start: Theta = field(default_factory=dict)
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
        if self.method and not target.engine.is_exact:
            raise ValueError(
                f'draws="{self.method}" needs an exact likelihood, and the {target.engine.name} '
                "engine only estimates it. Leave `draws` out, to draw from the posterior."
            )
        noted = replace(self, notes=self.notes + announce_slow_route(target))
        if self.method is None:
            tune = not target.engine.is_exact
            posterior = sample_posterior(target, runner, n_draws, tune, progress, saved)
            notes = [*noted.notes, *runner.pool.notes, *posterior.notes]
            return replace(self, draws=posterior.draws, posterior=posterior, notes=notes)
        with progress_bar(progress, "Fitting", "likelihoods") as bar:
            return noted._at(estimate(target, self.method, runner, saved, bar), target, runner)

    def searched_again(
        self, target: Target, runner: ChainRunner, number: int, progress: bool, saved: Checkpoint
    ) -> "Parameters":
        assert self.method and self.estimate
        with progress_bar(progress, "Confirming the maximum", "likelihoods") as bar:
            best = saved.get(f"search {number}", Estimate) or search_again(
                target, self.method, runner, self.estimate, number, bar
            )
        if number == MOST_FURTHER_SEARCHES - 1 and best.log_density > self.estimate.log_density:
            best = replace(best, is_sure=False)  # No search is left to confirm it.
        return self._at(saved.put(f"search {number}", best), target, runner)

    def _at(self, best: Estimate, target: Target, runner: ChainRunner) -> "Parameters":
        notes = [note for note in self.notes if note != UNSURE] + runner.pool.notes
        if best.is_degenerate:
            notes.append(FAILED + COLLAPSE)
        elif not best.is_sure:
            notes.append(UNSURE)
        draws = target.prior.constrain(best.unconstrained[None])[0]
        return replace(self, draws=draws, estimate=best, notes=notes)


def read_parameters(prior: Any, draws: Any, calibrate: int, start: Any) -> Parameters:
    laws = None if prior is None else Prior(prior)
    values = {}
    if start is not None and (laws and isinstance(draws, str | None)):
        values = read_start(start, laws)
    elif start:
        raise ValueError(
            "`start` is a starting point for a fit, and nothing is fitted here. Pass `prior` with "
            "no draws of your own, or give known values as `fixed`."
        )
    if draws is None:
        return Parameters(laws, {}, "posterior" if laws else "fixed", start=values)
    if isinstance(draws, str):
        if draws not in METHODS:
            raise ValueError(
                f'`draws` is {draws!r}. Pass "mle", "map" or the draws themselves; to read a '
                "file, use ssm_dcc.read_table."
            )
        if laws is None:
            raise ValueError(f'draws="{draws}" needs `prior`, which says where to search.')
        return Parameters(laws, {}, draws, start=values)
    if laws and not calibrate:
        raise ValueError("Pass `prior` or `draws`, not both. Only `calibrate` needs the two.")
    if calibrate and not laws:
        raise ValueError("`calibrate` refits the model, so pass the `prior` behind your `draws`.")
    if isinstance(draws, PosteriorData):
        return Parameters(
            laws, {}, "draws", given=read_draws(draws), posterior=draws, notes=list(draws.notes)
        )
    return Parameters(laws, {}, "draws", given=read_draws(draws))
