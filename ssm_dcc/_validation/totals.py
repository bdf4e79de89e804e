"""What the draws of a run have found so far. One draw's outcome is a total over that draw."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ssm_dcc._types import Array

_NOT_YET: Any = None
STACKED = {"stacked": True}
"""Marks a field that lists the draws along its first axis. All the others are sums."""


@dataclass(frozen=True)
class Totals:
    # From every draw.
    pfa_u: Array = field(default=_NOT_YET, metadata=STACKED)
    t_observed: Array = field(default=_NOT_YET, metadata=STACKED)
    trajectories: Array = field(default=_NOT_YET, metadata=STACKED)
    notes: Array = field(default=_NOT_YET, metadata=STACKED)
    z: Array = _NOT_YET
    """Of the observed data, by row, as are the next five."""
    mean_z: Array = _NOT_YET
    terms: Array = _NOT_YET
    zero_density: Array = _NOT_YET
    infinite_density: Array = _NOT_YET
    ess: Array | None = None
    n_fatal_draws: int = 0
    """Under which some observation has zero density."""
    n_dead_sets: int = 0
    n_rounded_sets: int = 0
    # From the draws that check the residuals.
    values: Array = field(default=_NOT_YET, metadata=STACKED)
    """(draw, data set, statistic), the observed data first."""
    cdf_bounds: Array | None = None
    forecasts: Array = field(default=_NOT_YET, metadata=STACKED)
    worst_state_rows: Array | None = None
    """(statistic, row): under how many draws the observed row is in the state that fits worst."""
    n_undefined: int = 0
    """Values of the probes."""
    series_scores: Array = field(default=_NOT_YET, metadata=STACKED)
    """(draw, score, series), of the observed data."""
    series_n_as_bad: Array = _NOT_YET
    series_largest: Array = field(default=_NOT_YET, metadata=STACKED)
    """(draw, series): the largest simulated misfit."""
    ranges: Array = field(default=_NOT_YET, metadata=STACKED)
    """(draw, 2, component): the lowest and the highest simulated value."""
    # From those of them that give the plots their bands.
    n_bands: int = 0
    z_band: Array = _NOT_YET
    ecdf_band: Array | None = None
    acf_band: Array | None = None

    @property
    def n_draws(self) -> int:
        return 0 if self.pfa_u is None else len(self.pfa_u)

    def __add__(self, other: "Totals") -> "Totals":
        joined = dict(vars(self))
        with np.errstate(invalid="ignore", over="ignore"):
            for name, theirs in vars(other).items():
                if (ours := joined[name]) is None or theirs is None:
                    joined[name] = theirs if ours is None else ours
                elif name in _STACKED_NAMES:
                    joined[name] = np.concatenate([ours, theirs]) if len(theirs) else ours
                else:
                    joined[name] = ours + theirs
        return Totals(**joined)


_STACKED_NAMES = {part.name for part in fields(Totals) if part.metadata.get("stacked")}
