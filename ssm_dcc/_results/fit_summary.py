"""What a fit found: a posterior, and what a comparison or a table of estimates needs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssm_dcc._inputs.draws import Draws, scalars, unwound
from ssm_dcc._inputs.panel import Panel
from ssm_dcc._types import Array


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorData:
    draws: dict[str, Array]
    """For each name, an array whose first axis counts the draws, chain after chain."""
    ess: dict[str, Any]
    """The effective size of `draws`, shaped as each parameter is."""
    r_hat: dict[str, Any]
    """Near 1 if the chains agree; shaped as each parameter is."""
    acceptance_rate: float
    """The share of the sampler's proposals that it accepted."""
    engine: str
    """The engine that computed the likelihood."""
    n_particles: int | None
    """None if the likelihood was exact."""
    notes: list[str]
    """What to know before trusting the draws."""
    _chain: Array = field(default_factory=lambda: np.empty(0, int))
    """(draw,): the chain that each draw comes from."""
    _periods: dict[str, float] = field(default_factory=dict)
    """The periods of the scalars that are angles, or otherwise periodic."""
    _estimates: Array | None = None
    """(scalar, 4): the summary of the aligned draws, if some are mirror images."""


ESTIMATE_COLUMNS = ["estimate", "sd", "lower", "upper"]
MOST_UNITS = 10_000


@dataclass(frozen=True, eq=False)
class FitSummary:
    n_parameters: int
    """The number of free ones."""
    names: list[str]
    """The names of the scalars."""
    estimates: Array
    """(scalar, 4), with the `ESTIMATE_COLUMNS`."""
    on_boundary: list[str] = field(default_factory=list)
    pointwise: Array | None = None
    """(draw, unit): the log-likelihood of each checked row, or of each series of a panel."""
    draws: Draws = field(default_factory=dict)
    """The user's own draws behind `pointwise`. Empty if those are the posterior's."""
    leaves_out_held_rows: bool = False
    """Whether the log-likelihood is that of the other rows, as it is at a maximum."""
    not_identified: list[str] = field(default_factory=list)


def posterior_estimates(draws: Draws, periods: dict[str, float]) -> Array:
    """(scalar, 4), with the `ESTIMATE_COLUMNS`."""
    rows = []
    for name, wrapped in scalars(draws).items():
        values = unwound(wrapped.astype(float), periods.get(name))
        rows.append([values.mean(), values.std(), *np.quantile(values, [0.025, 0.975])])
    return np.reshape(rows, (-1, len(ESTIMATE_COLUMNS)))


def unit_starts(panel: Panel, counted: Array) -> Array:
    """The first row of each unit, which is what cross-validation leaves out: a row, or a series.

    Long data get blocks of several, which bounds the memory.
    """
    starts = np.flatnonzero(counted)
    if panel.n_series > 1:
        starts = starts[np.unique(panel.series[starts], return_index=True)[1]]
    return starts[:: -(-len(starts) // MOST_UNITS)]


def sums_by_unit(z: Array, panel: Panel, counted: Array) -> Array:
    """(..., row) -> (..., unit)."""
    return np.add.reduceat(np.where(counted, z, 0.0), unit_starts(panel, counted), axis=-1)
