"""The outcome of `validate`."""

import os
from dataclasses import dataclass
from typing import Any

from ssm_dcc._fitting.posterior import Posterior
from ssm_dcc._statistics.checks import Check
from ssm_dcc._types import Array


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Prints as a verdict in plain words. Its methods need neither the model nor the data."""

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
    posterior: Posterior | None
    engine: str
    notes: list[str]
    """What to know before trusting the result."""
    settings: dict[str, Any]
    versions: dict[str, str]
    _names: tuple[str, ...]
    _arrays: dict[str, Array]

    @property
    def pfa_u(self) -> float:
        """The share of simulated data sets whose T exceeds the observed T."""
        return float(self.pfa_u_by_draw.mean())

    @property
    def pfa(self) -> float:
        """The paper's criterion: min(pfa_u, 1 - pfa_u). Near zero, the model is inconsistent."""
        return min(self.pfa_u, 1 - self.pfa_u)

    def __repr__(self) -> str:
        from ssm_dcc._output.verdict import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from ssm_dcc._output.report import summary_html

        return summary_html(self)

    def plot_trajectories(self, ax: Any = None) -> Any:
        """The observed series against simulated ones.

        Takes one Matplotlib axes for each component, or makes them. Returns the axes: a single
        one for one component, and an array otherwise.
        """
        from ssm_dcc._output.trajectories import plot_trajectories

        return plot_trajectories(self, ax)

    def plot(self) -> Any:
        """A Matplotlib figure that shows where the model fails, on one page."""
        from ssm_dcc._output.page import plot_page

        return plot_page(self)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML file."""
        from ssm_dcc._output.report import write_report

        write_report(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, at exactly this path, for `ssm_dcc.load`."""
        from ssm_dcc._output.storage import save

        save(self, path)
