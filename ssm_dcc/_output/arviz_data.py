"""A posterior, or a whole result, as ArviZ's data."""

from typing import Any

import numpy as np

from ssm_dcc._inputs.draws import Draws
from ssm_dcc._results.posterior import PosteriorData
from ssm_dcc._results.result import ResultData
from ssm_dcc._types import Array


def _by_chain(chain: Array) -> Array:
    """(chain, draw): the positions of the draws. Each chain is cut to the shortest."""
    chains = [np.flatnonzero(chain == number) for number in np.unique(chain)]
    return np.array([own[: min(map(len, chains))] for own in chains])


def _from_groups(draws: Draws, positions: Array, **others: dict[str, Array]) -> Any:
    try:
        import arviz
    except ModuleNotFoundError:
        raise ImportError("to_arviz needs ArviZ: pip install arviz.") from None
    groups: Any = {
        "posterior": {name: values[positions] for name, values in draws.items()},
        **others,
    }
    return (
        arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    )


def of_posterior(posterior: PosteriorData) -> Any:
    return _from_groups(posterior.draws, _by_chain(posterior._chain))


def of_result(result: ResultData) -> Any:
    fit = result._fit
    if fit is None:
        raise ValueError(
            "This result was saved by an earlier release, and lacks the pointwise log-likelihood. "
            "Run it again."
        )
    if fit.pointwise is None:
        raise ValueError(
            "ArviZ needs draws from a posterior, and this result has one value of the parameters. "
            "Run `validate` with `prior`, and leave `draws` out."
        )
    posterior = result.posterior
    positions = _by_chain(posterior._chain if posterior else np.zeros(len(fit.pointwise)))
    display = result._display
    observed = display.observed[np.argsort(display.order)].reshape(result.residuals.shape)
    return _from_groups(
        posterior.draws if posterior else fit.draws,
        positions,
        observed_data={"y": observed},
        log_likelihood={"z": fit.pointwise[positions]},
    )
