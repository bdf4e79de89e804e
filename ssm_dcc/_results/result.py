"""The outcome of `validate`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm_dcc._results.diagnosis import Diagnosis
from ssm_dcc._results.display import Display
from ssm_dcc._results.fit_summary import FitSummary, PosteriorData
from ssm_dcc._results.row_labels import RowLabels
from ssm_dcc._types import Array


@dataclass(frozen=True)
class CheckResult:
    """One of a result's checks, and the statistic that speaks most against the model in it."""

    p_value: float
    standard_error: float
    """The Monte Carlo error that comes from the simulated null distribution."""
    statistic: str
    component: int
    observed: float
    """The statistic on the observed data."""
    usual: tuple[float, float]
    """The null interval, which holds 95% of the simulated data sets, or of the refitted ones."""
    subject: str = ""
    """The covariate or the state that the statistic is about."""


@dataclass(frozen=True, eq=False, repr=False)
class ResultData:
    p_value: float
    """The p-value of all the checks together. It is never zero."""
    p_value_kind: str
    """Either "exact" (one fixed model), "conservative" (fitted parameters) or "calibrated".

    Or else "unreliable", which is no verdict: the fit failed, or the model passed under a filter
    too poor to have seen a fault.
    """
    p_value_standard_error: float
    """About how much another seed would move `p_value`."""
    checks: dict[str, CheckResult]
    """The checks "criterion", "dependence", "variance" and "shape", and others that apply."""
    pfa_u_by_draw: Array
    """(draw,): `pfa_u` under each draw."""
    standard_error: float
    """The Monte Carlo error of `pfa` and `pfa_u`, allowing for correlated draws."""
    contributions: Array
    """(row,): each time's term of T, averaged over the draws; zero where it is left out."""
    residuals: Array
    """The predictive CDF at each observation: uniform under the model, NaN where missing.

    Its shape is (row,) or (row, component), as that of the data is.
    """
    states: Array | None
    """(row, column), given all the data: each state's probability, or each component's mean."""
    draws: dict[str, Array]
    """The parameter values under which the model was checked."""
    posterior: PosteriorData | None
    engine: str
    """Either "exact", "guided", "compiled" or "numpy"."""
    notes: list[str]
    """What to know before trusting the result."""
    settings: dict[str, Any]
    """The sizes and the seed of the run."""
    versions: dict[str, str]
    """The versions of this package and of the libraries that it used."""
    _display: Display
    log_likelihood_standard_error: float | None = None
    """The filter's Monte Carlo error in `log_likelihood`, and zero on an exact engine.

    It is infinite if a filter died on the data, and None in a file from before it was measured.
    """
    paths: Array | None = None
    """(path, row, component): joint draws of the hidden states, given all the data."""
    state_quantiles: Array | None = None
    """(row, component, 3): the 2.5%, 50% and 97.5% points of a state. None for a finite chain."""
    viterbi: Array | None = None
    """(row,): the likeliest path of a finite chain, and otherwise None."""
    forecast_quantiles: Array | None = None
    """(row, component, 3): the same points of an observation, given the rows before it.

    Rows of NaN at the end of a series make it a forecast of several steps.
    """
    forecast_paths: Array | None = None
    """(path, forecast row, component): joint draws of those rows, for totals, peaks and so on.

    The forecast rows follow each series' last observation, in the data's order. None with none.
    """
    _diagnosis: Diagnosis | None = None
    _fit: FitSummary | None = None
    _labels: RowLabels | None = None

    @property
    def blame(self) -> str | None:
        """The law at fault: "PX0", "PX" or "PY". None if it passes, or the data cannot tell."""
        return self._diagnosis.blame if self._diagnosis else None

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the observed data, averaged over the draws.

        At a maximum it is the one that was maximised, without the rows that `condition_on` holds.
        """
        return float(self._terms.sum())

    @property
    def _terms(self) -> Array:
        """(row,): the terms of `log_likelihood`."""
        is_conditional = self._fit is not None and self._fit.leaves_out_held_rows
        is_free = self._display.panel.t >= is_conditional * self.settings["condition_on"]
        return np.where(is_free, self._display.z, 0.0)

    @property
    def pfa_u(self) -> float:
        """The share of simulated data sets whose T exceeds the observed T."""
        return float(self.pfa_u_by_draw.mean())

    @property
    def pfa(self) -> float:
        """The paper's criterion: min(pfa_u, 1 - pfa_u). Near zero, the model is inconsistent."""
        return min(self.pfa_u, 1 - self.pfa_u)
