"""`compare`."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from ssm_dcc._comparison.criteria import rank
from ssm_dcc._comparison.entries import check_comparable, read_entries
from ssm_dcc._output.public import Result
from ssm_dcc._runtime.tracebacks import CALLER, with_short_traceback

if TYPE_CHECKING:  # It needs `particles`, and a comparison of saved results does not.
    from ssm_dcc._output.maximum import Maximum


@with_short_traceback
def compare(results: Mapping[Any, "Result | Maximum"]) -> pd.DataFrame:
    """Rank several models of the same data, the best first.

    The best of several models may still be wrong, so each row also gives the verdict. A warning
    says where a figure is doubtful, and the table keeps those texts in `attrs["notes"]`.

    Parameters
    ----------
    results
        A dict from names to results of `validate`, `maximum_likelihood` or `load`. They must be for
        the same data and the same `condition_on`, and be all maxima or all posteriors. A fixed
        model fits both.

    Returns
    -------
    pandas.DataFrame
        A row for each name, with `n_parameters`, `p_value` and `verdict`. Maxima add
        `log_likelihood`, `aic` and `bic`. Posteriors add `elpd`, `elpd_difference`, which is its
        shortfall from the best, and `difference_standard_error`. The elpd sums the log density of
        each row given those before it, or of each series of a panel, under a posterior that leaves
        that term out. Rows that `condition_on` holds are left out of all of them.

    Examples
    --------
    >>> import numpy as np
    >>> from particles.kalman import LinearGauss
    >>> from scipy import stats
    >>> import ssm_dcc
    >>> y = ssm_dcc.simulate(LinearGauss(rho=0.9), 100, rng=0)[0]
    >>> options = {"n_draws": "auto", "rng": 1, "progress": False}
    >>> prior = {"rho": stats.uniform(0, 0.99)}
    >>> free = ssm_dcc.validate(LinearGauss, y, prior=prior, draws="mle", **options)
    >>> white = ssm_dcc.validate(LinearGauss(rho=0.0), y, **options)
    >>> ssm_dcc.compare({"white": white, "free": free}).verdict.to_dict()
    {'free': 'consistent', 'white': 'inconsistent'}
    """
    entries = read_entries(results)
    check_comparable(entries)
    rows, doubts = rank(entries)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=CALLER)
    table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="model", tupleize_cols=False))
    table.attrs["notes"] = doubts
    return table
