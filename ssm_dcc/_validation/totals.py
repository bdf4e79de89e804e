"""What the draws of a run have found so far. One draw's outcome is a total over that draw."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np

from ssm_dcc._types import Array

_NOT_YET: Any = None
LISTED = {"listed": True}
"""Marks a field that lists the draws along its first axis. All the others are sums."""
Record = TypeVar("Record", bound="_Additive")


@dataclass(frozen=True)
class _Additive:
    def __add__(self: Record, other: Record) -> Record:
        joined = {}
        for part in fields(self):
            ours = getattr(self, part.name)
            theirs = getattr(other, part.name)
            joined[part.name] = _joined(ours, theirs, is_listed="listed" in part.metadata)
        return type(self)(**joined)


def _joined(ours: Any, theirs: Any, is_listed: bool) -> Any:
    if ours is None or theirs is None:
        return theirs if ours is None else ours
    if isinstance(ours, dict):
        return {
            name: _joined(ours.get(name), theirs.get(name), is_listed) for name in ours | theirs
        }
    if is_listed:
        return np.concatenate([ours, theirs]) if len(theirs) else ours
    with np.errstate(invalid="ignore", over="ignore"):
        return ours + theirs


@dataclass(frozen=True)
class CriterionTotals(_Additive):
    pfa_u: Array = field(default=_NOT_YET, metadata=LISTED)
    """(draw,)."""
    t_observed: Array = field(default=_NOT_YET, metadata=LISTED)
    """(draw,)."""
    z: Array = _NOT_YET
    """(row,): the observed data's z."""
    mean_z: Array = _NOT_YET
    """(row,): m_t."""
    terms: Array = _NOT_YET
    """(row,): the observed data's terms of T."""


@dataclass(frozen=True)
class FilterTotals(_Additive):
    """How the filter fared."""

    ess: Array | None = None
    """(row,): the effective sample size on the observed data."""
    zero_density: Array = _NOT_YET
    """(row,): under how many draws the observation has a density of zero."""
    infinite_density: Array = _NOT_YET
    """(row,): under how many it has an infinite one."""
    n_fatal_draws: int = 0
    """The draws under which some observation has a density of zero."""
    n_zero_density_sets: int = 0
    """The simulated data sets in which some value has a density of zero."""
    n_rounded_sets: int = 0
    """The simulated data sets in which some value has an infinite density."""
    notes: Array = field(default=_NOT_YET, metadata=LISTED)


@dataclass(frozen=True)
class CheckTotals(_Additive):
    """The statistics from the draws that run the checks."""

    values: Array = field(default=_NOT_YET, metadata=LISTED)
    """(draw, data set, column), the observed data first."""
    details: dict[str, Array] = field(default_factory=dict, metadata=LISTED)
    """What the checks keep, as (draw, ...), under the check's name and the array's."""
    n_undefined: Array = _NOT_YET
    """(column,): how many values were NaN."""

    def details_of(self, check: str) -> dict[str, Array]:
        parts = ((key.rpartition("."), array) for key, array in self.details.items())
        return {name: array for (owner, _, name), array in parts if owner == check}


@dataclass(frozen=True)
class PlotTotals(_Additive):
    cdf_bounds: Array | None = None
    """(2, row, component): the observed data's, from the draws that run the checks."""
    trajectories: Array = field(default=_NOT_YET, metadata=LISTED)
    """(data set, row, component): some of the simulated data sets."""
    ranges: Array = field(default=_NOT_YET, metadata=LISTED)
    """(draw, 2, component): the lowest and the highest simulated value."""
    n_bands: int = 0
    """How many draws the three bands below are sums over."""
    z_band: Array = _NOT_YET
    """(3, row)."""
    ecdf_band: Array | None = None
    """(2, component, grid point)."""
    acf_band: Array | None = None
    """(2, component, lag)."""


@dataclass(frozen=True)
class Totals(_Additive):
    criterion: CriterionTotals = field(default_factory=CriterionTotals)
    filter: FilterTotals = field(default_factory=FilterTotals)
    checks: CheckTotals = field(default_factory=CheckTotals)
    plots: PlotTotals = field(default_factory=PlotTotals)

    @property
    def n_draws(self) -> int:
        return 0 if self.criterion.pfa_u is None else len(self.criterion.pfa_u)
