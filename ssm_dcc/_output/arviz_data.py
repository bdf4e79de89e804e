"""A posterior, or a whole result, as ArviZ's data."""

from typing import Any

import numpy as np

from ssm_dcc._inputs.draws import Draws
from ssm_dcc._output.storage import storable_names
from ssm_dcc._results.fit_summary import PosteriorData, unit_starts
from ssm_dcc._results.result import ResultData
from ssm_dcc._types import Array


def _by_chain(chain: Array) -> Array:
    """(chain, draw): the positions of the draws. Each chain is cut to the shortest."""
    chains = [np.flatnonzero(chain == number) for number in np.unique(chain)]
    return np.array([positions[: min(map(len, chains))] for positions in chains])


def _arviz() -> Any:
    try:
        import arviz
    except ModuleNotFoundError:
        raise ImportError("to_arviz needs ArviZ: pip install arviz.") from None
    return arviz


def _of_draws(draws: Draws, positions: Array) -> Any:
    arviz = _arviz()
    groups = {"posterior": {name: values[positions] for name, values in draws.items()}}
    is_old = arviz.__version__.startswith("0.")
    return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)


def of_posterior(posterior: PosteriorData) -> Any:
    return _of_draws(posterior.draws, _by_chain(posterior._chain))


def _row_labels(result: ResultData) -> Any:
    """The data's index if it names each row by one label, and else the rows' positions."""
    index = result._labels.as_index() if result._labels else None
    if index is None or index.nlevels > 1 or not index.is_unique:
        return np.arange(len(result.residuals))
    is_storable = isinstance(index.dtype, np.dtype)  # NetCDF has no zones and no periods.
    return index.rename("row") if is_storable else np.array(index.map(str), str)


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
    data = _of_draws(posterior.draws if posterior else fit.draws, positions)
    import xarray  # ArviZ brings it.

    rows = _row_labels(result)
    axes = {"row": rows, "component": list(display.names)}
    values = display.observed[np.argsort(display.order)].reshape(result.residuals.shape)
    observed = xarray.DataArray(values, dict(list(axes.items())[: values.ndim]))
    starts = unit_starts(display.panel, display.counted)
    units = {"row": rows[display.order[starts]]}
    if display.series and display.panel.n_series > 1:
        names = storable_names(display.series.names)
        units = {"series": [names[k] for k in display.panel.series[starts]]}
    axes = {"chain": np.arange(len(positions)), "draw": np.arange(positions.shape[1]), **units}
    terms = xarray.DataArray(fit.pointwise[positions], axes)
    # ArviZ pairs the two groups by the name y. Older programs ask for the terms as z.
    groups = {"observed_data": observed, "log_likelihood": terms.assign_coords(z=terms.variable)}
    datasets = {name: group.to_dataset(name="y") for name, group in groups.items()}
    if hasattr(data, "add_groups"):
        return type(data)(posterior=data.posterior, **datasets)
    return type(data).from_dict({"posterior": data["posterior"].to_dataset(), **datasets})
