"""The public `Maximum`."""

from typing import Any

from ssm_dcc._errors import suggestion
from ssm_dcc._fitting.standard_errors import Z
from ssm_dcc._output.parameter_tables import estimates_table, table_text
from ssm_dcc._results.maximum import MaximumData
from ssm_dcc._runtime.tracebacks import with_short_traceback

PROFILE_POINTS = 24
PROFILE_REACH = 2.6
"""In standard errors, which is a little beyond the 99% interval."""


class Maximum(MaximumData):
    """The maximum of a model's likelihood. `maximum_likelihood` returns it.

    `validate` takes it as `draws`, and `compare` ranks it by its AIC.

    Examples
    --------
    >>> import ssm_dcc
    >>> from particles.kalman import LinearGauss
    >>> from scipy import stats
    >>> y = ssm_dcc.simulate(LinearGauss(rho=0.9), 100, rng=0)[0]
    >>> maximum = ssm_dcc.maximum_likelihood(LinearGauss, y, {"rho": stats.uniform(0, 0.99)}, rng=1)
    >>> list(maximum.estimates)
    ['estimate', 'sd', 'lower', 'upper']
    >>> maximum.plot_profile("rho").figure.savefig("profile.png")
    """

    def __repr__(self) -> str:
        error = self.log_likelihood_standard_error
        summary = (
            f"Log-likelihood {self.log_likelihood:.2f}{f' ± {error:.2g}' if error else ''}, "
            f"AIC {self.aic:.2f} and BIC {self.bic:.2f}, on the {self.engine} engine."
        )
        return table_text(estimates_table(self._fit, missing="-"), summary, self.notes)

    @property
    def estimates(self) -> Any:
        """A DataFrame of the parameters, with `estimate`, `sd`, `lower` and `upper` (95%).

        `sd` is the standard error. Where it and the interval are NaN, a note says why.
        """
        from ssm_dcc._output.frames import estimates_frame

        return estimates_frame(self._fit)

    @with_short_traceback
    def profile(self, name: str) -> Any:
        """Maximise over the other parameters, at each of some values of one.

        Parameters
        ----------
        name
            A row of `estimates`, such as "sigma" or "rates[1]".

        Returns
        -------
        pandas.DataFrame
            It has the columns `value` and `log_likelihood`. `attrs["interval"]` is the 95% interval
            of the likelihood ratio. Where the profile never falls that far, the interval ends where
            the prior's range does.
        """
        import pandas as pd

        names = self._fit.names
        if name not in names:
            hint = suggestion(str(name), names) or f" It has {', '.join(names[:20])}."
            raise ValueError(f"`estimates` has no row {name!r}.{hint}")
        if self._top.errors is None:
            raise ValueError("The likelihood has no bound, and so no profile. See `notes`.")
        scalar = names.index(name)
        estimate = self._fit.estimates[scalar, 0]
        profile = self._top.errors.profile(scalar)
        ends = sorted(float(estimate + profile.crossing(sign, Z, 1e-3).shift) for sign in (-1, 1))
        shifts, falls = profile.curve(PROFILE_REACH, PROFILE_POINTS)
        table = pd.DataFrame(
            {"value": estimate + shifts, "log_likelihood": self.log_likelihood - falls}
        )
        table.attrs["interval"] = tuple(ends)
        return table

    def plot_profile(self, name: str, ax: Any = None) -> Any:
        """Draw a parameter's profile log-likelihood, with its 95% interval.

        Parameters
        ----------
        name
            A row of `estimates`.
        ax
            A Matplotlib axes. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that it drew on.
        """
        from ssm_dcc._output.plots.parameters import plot_profile

        return plot_profile(self.profile(name), name, self.log_likelihood - Z**2 / 2, ax)
