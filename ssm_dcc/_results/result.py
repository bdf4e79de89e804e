"""The outcome of `validate`."""

from dataclasses import dataclass
from typing import Any

from ssm_dcc._results.posterior import PosteriorData
from ssm_dcc._statistics.checks import Check
from ssm_dcc._types import Array


@dataclass(frozen=True, eq=False)
class Display:
    """What the verdict and the plots show, besides the public attributes."""

    names: tuple[str, ...]
    """Of the components."""
    observed: Array
    times: Array
    counted: Array
    """The rows that enter the checks."""
    trajectories: Array
    """(data set, row, component)."""
    z: Array
    z_band: Array
    """(3, row): the lower edge, the median and the upper edge."""
    t_observed: Array
    t_simulated: Array
    p_values: Array
    """(replicate, statistic), uncalibrated, with the observed data first."""
    ecdf_band: Array | None = None
    acf_band: Array | None = None


@dataclass(frozen=True, eq=False, repr=False)
class ResultData:
    p_value: float
    """Over all the checks together. It is never zero."""
    p_value_kind: str
    """Either "exact" (one fixed model), "conservative" (fitted parameters) or "calibrated"."""
    p_value_standard_error: float
    checks: dict[str, Check]
    """Under the names "criterion", "dependence", "variance" and "shape"."""
    pfa_u_by_draw: Array
    standard_error: float
    """The Monte Carlo error of `pfa` and `pfa_u`, allowing for correlated draws."""
    contributions: Array
    """Each time's term of T, averaged over the draws; zero where it is left out."""
    residuals: Array
    """The predictive CDF at each observation: uniform under the model, NaN where missing."""
    draws: dict[str, Array]
    posterior: PosteriorData | None
    engine: str
    notes: list[str]
    """What to know before trusting the result."""
    settings: dict[str, Any]
    versions: dict[str, str]
    _display: Display

    @property
    def pfa_u(self) -> float:
        """The share of simulated data sets whose T exceeds the observed T."""
        return float(self.pfa_u_by_draw.mean())

    @property
    def pfa(self) -> float:
        """The paper's criterion: min(pfa_u, 1 - pfa_u). Near zero, the model is inconsistent."""
        return min(self.pfa_u, 1 - self.pfa_u)
