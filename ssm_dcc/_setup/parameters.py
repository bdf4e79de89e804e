"""Where a run's parameters come from: one model, the user's draws, a posterior or an estimate."""

from dataclasses import dataclass, field
from typing import Any

from ssm_dcc._fitting.maximum import Top
from ssm_dcc._fitting.target import METHODS
from ssm_dcc._inputs.draws import Draws, Theta
from ssm_dcc._inputs.draws_reader import GivenDraws, read_draws
from ssm_dcc._priors.prior import Prior
from ssm_dcc._priors.starting_values import read_start
from ssm_dcc._results.fit_summary import PosteriorData
from ssm_dcc._results.maximum import MaximumData


@dataclass(frozen=True)
class Parameters:
    prior: Prior | None
    draws: Draws
    """Empty for one model, and until they are fitted."""
    origin: str
    """Either "fixed", "draws", "posterior", "mle" or "map"."""
    given: GivenDraws | None = None
    posterior: PosteriorData | None = None
    maximum: MaximumData | None = None
    """One that the user brings."""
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

    @property
    def top(self) -> Top | None:
        return self.maximum._top if self.maximum else None


def read_parameters(prior: Any, draws: Any, calibrate: int, start: Any) -> Parameters:
    laws = prior if isinstance(prior, Prior | None) else Prior(prior)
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
    if isinstance(draws, MaximumData):  # It knows its prior.
        if laws and set(laws.names) != set(draws._prior.names):
            raise ValueError("`prior` is not that of the maximum in `draws`. Leave it out.")
        given = read_draws(draws._draws)
        notes = list(draws._fit_notes)
        return Parameters(draws._prior, {}, "mle", given=given, maximum=draws, notes=notes)
    if laws and not calibrate:
        raise ValueError("Pass `prior` or `draws`, not both. Only `calibrate` needs the two.")
    if calibrate and not laws:
        raise ValueError("`calibrate` refits the model, so pass the `prior` behind your `draws`.")
    given = read_draws(draws)
    if isinstance(draws, PosteriorData):
        return Parameters(laws, {}, "draws", given, posterior=draws, notes=list(draws.notes))
    return Parameters(laws, {}, "draws", given)
