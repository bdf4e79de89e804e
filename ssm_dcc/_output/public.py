"""The public `Result` and `Posterior`: the records of `_results`, with their views as methods.

Matplotlib is slow to import, so a view that draws is imported when it is asked for.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ssm_dcc._output import arviz_data, storage, verdict
from ssm_dcc._output.parameter_tables import posterior_table, table_text
from ssm_dcc._output.repairs import repair_columns
from ssm_dcc._output.series_table import series_columns
from ssm_dcc._results.fit_summary import PosteriorData
from ssm_dcc._results.result import ResultData
from ssm_dcc._runtime.archive import not_ours
from ssm_dcc._runtime.tracebacks import with_short_traceback


class Posterior(PosteriorData):
    """Draws of a model's parameters, and how far to trust them. `fit` returns it.

    Examples
    --------
    >>> import ssm_dcc
    >>> from particles.kalman import LinearGauss
    >>> from scipy import stats
    >>> y = ssm_dcc.simulate(LinearGauss(rho=0.9), 100, rng=0)[0]
    >>> prior = {"rho": stats.uniform(0, 0.99)}
    >>> posterior = ssm_dcc.fit(LinearGauss, y, prior, rng=1)
    >>> bool(posterior.r_hat["rho"] < 1.05)
    True
    >>> posterior.plot().savefig("chains.png")
    """

    def __repr__(self) -> str:
        likelihood = f"{self.n_particles} particles" if self.n_particles else "exact likelihood"
        rate = f"acceptance rate {self.acceptance_rate:.2f}"
        summary = f"{len(self._chain)} draws, {likelihood}, {rate}."
        return table_text(posterior_table(self), summary, self.notes)

    def plot(self) -> Any:
        """Draw each parameter's chains and histogram.

        Returns
        -------
        matplotlib.figure.Figure
            A row for each parameter.
        """
        from ssm_dcc._output.plots.parameters import plot_chains

        return plot_chains(self)

    def to_arviz(self) -> Any:
        """Give the chains to ArviZ.

        Returns
        -------
        arviz.InferenceData
            The draws as (chain, draw, ...). Each chain is cut to the shortest.
        """
        return arviz_data.of_posterior(self)


class Result(ResultData):
    """What `validate` found. It prints as a verdict, and needs neither the model nor the data.

    Examples
    --------
    >>> import ssm_dcc
    >>> from particles.kalman import LinearGauss
    >>> y = ssm_dcc.simulate(LinearGauss(), 50, rng=0)[0]
    >>> result = ssm_dcc.validate(LinearGauss(), y, n_draws="auto", rng=1)
    >>> result.p_value_kind
    'exact'
    >>> len(result.to_frame())
    50
    >>> result.plot().savefig("checks.png")
    >>> result.report("report.html")
    """

    posterior: Posterior | None
    """The fit, if `validate` drew the parameters from their posterior."""

    def __repr__(self) -> str:
        return verdict.as_text(self)

    def _repr_html_(self) -> str:
        from ssm_dcc._output.report import summary_html

        return summary_html(self)

    def plot_trajectories(self, ax: Any = None) -> Any:
        """Draw the observed series among simulated ones, or with its forecast, if it has one.

        Parameters
        ----------
        ax
            One Matplotlib axes for each component. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            One axes for one component, and an array otherwise. A panel gets a column of axes for
            each of its worst series.
        """
        from ssm_dcc._output.plots.trajectories import plot_trajectories

        return plot_trajectories(self, ax)

    @property
    def by_series(self) -> Any:
        """A DataFrame with a row for each series.

        `n` counts its observed rows. `p_value` judges it by itself, `p_adjusted` allows for the
        number of series, and `symptom` says what is wrong where `p_value` is low.
        """
        import pandas as pd

        names, columns = series_columns(self)
        by = self._display.series.by if self._display.series else None
        index = pd.Index(names, name=by, tupleize_cols=False)
        return pd.DataFrame(columns, index, copy=True)

    @property
    def repairs(self) -> Any:
        """A DataFrame of what to change, with the largest `gain` in log-likelihood first.

        `law` is "PX0", "PX" or "PY", `fault` is the kind of change, and `subject` names its
        covariate, times, period or component. Unless `is_refitted`, the gain is only an estimate.
        It is empty if the model passes.
        """
        import pandas as pd

        columns = repair_columns(self)
        types = {"gain": float, "is_refitted": bool}
        return None if columns is None else pd.DataFrame(columns).astype(types)

    @property
    def estimates(self) -> Any:
        """A DataFrame of the parameters, with `estimate`, `sd`, `lower` and `upper` (95%).

        For a maximum, `sd` is the standard error. Where it is NaN, a note says why.
        """
        from ssm_dcc._output.frames import estimates_frame

        return estimates_frame(self._fit) if self._fit else None

    def to_frame(self) -> Any:
        """Tabulate each row's residuals, forecasts and states.

        Returns
        -------
        pandas.DataFrame
            It is indexed as the data were.
        """
        from ssm_dcc._output.frames import rows_frame

        return rows_frame(self)

    def to_arviz(self) -> Any:
        """Give the fit to ArviZ, for `az.loo` and its plots.

        Returns
        -------
        arviz.InferenceData
            It holds the posterior, the observed data and the group `log_likelihood`.
        """
        return arviz_data.of_result(self)

    def plot_states(self) -> Any:
        """Draw the hidden states with their 95% bands, over the data where they share a scale.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each component. A finite chain shows its states' probabilities.
        """
        from ssm_dcc._output.plots.states import plot_states

        return plot_states(self)

    def plot(self) -> Any:
        """Show on one page where the model fails.

        Returns
        -------
        matplotlib.figure.Figure
            The checks that failed come first.
        """
        from ssm_dcc._output.plots.page import plot_page

        return plot_page(self)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the verdict, its tables and its plots as one self-contained HTML file.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced.
        """
        from ssm_dcc._output.report import write_report

        write_report(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, for `ssm_dcc.load`.

        Parameters
        ----------
        path
            The file to write. No suffix is added, and a file that exists is replaced.
        """
        storage.save(self, path)


def as_result(data: ResultData) -> Result:
    posterior: Any = data.posterior
    if posterior and not isinstance(posterior, Posterior):
        posterior = Posterior(**vars(posterior))
    return Result(**vars(data) | {"posterior": posterior})


@with_short_traceback
def load(path: str | os.PathLike[str]) -> Result:
    """Read the result that `Result.save` wrote. It needs no model, and no code in the file is run.

    Parameters
    ----------
    path
        A file from this or from any earlier release.

    Returns
    -------
    Result
        An attribute that an older release did not save is None.

    Examples
    --------
    >>> import ssm_dcc
    >>> from particles.kalman import LinearGauss
    >>> y = ssm_dcc.simulate(LinearGauss(), 50, rng=0)[0]
    >>> result = ssm_dcc.validate(LinearGauss(), y, n_draws="auto", rng=1)
    >>> result.save("result.npz")
    >>> ssm_dcc.load("result.npz").p_value == result.p_value
    True
    """
    source = Path(path).expanduser()
    result = as_result(storage.read(source))
    try:
        with np.errstate(all="ignore"):
            repr(result)  # Fails now, not later, if a part is wrong.
    except storage.MALFORMED as error:
        raise not_ours(source, "result") from error
    return result
